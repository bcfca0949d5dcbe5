"""`compile`: any model to a compiled file, which appears whole or not at all."""

import os
from contextlib import ExitStack

from daskmaxent.errors import InputError
from daskmaxent.formats.arpa.read_sections import ArpaSections
from daskmaxent.formats.compile_model import (
    SINGLE,
    CompileTarget,
    compile_arpa,
    compile_weights,
    least_bytes,
)
from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS
from daskmaxent.formats.destination import Destination
from daskmaxent.formats.open_model import OpenOptions, is_model_file, locate_model, open_model_file
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.storage import files
from daskmaxent.storage.outputs import check_not_an_input, open_output
from daskmaxent.util.option_spec import whole_number
from daskmaxent.util.progress import Progress

_LIKELY_NGRAM_BYTES = 12


def _content(
    model: StoredModel | str, bits: int, how: OpenOptions, stack: ExitStack
) -> StoredModel | ArpaSections:
    if isinstance(model, StoredModel):
        if not model.is_from_arpa or bits == SINGLE:
            return model
        model = model.folder.path
    path = locate_model(model)
    if not is_model_file(path):
        return StoredModel.open(path)
    content = stack.enter_context(open_model_file(path, how.encoding))
    return content if isinstance(content, ArpaSections) else StoredModel.of_compiled(content)


def compile_model(
    model: StoredModel | str,
    output: str,
    quantize: int | None,
    how: OpenOptions,
    progress: Progress,
) -> None:
    bits = (
        SINGLE if quantize is None else whole_number(2, MAX_QUANTIZED_BITS)("--quantize", quantize)
    )
    path = model if isinstance(model, str) else model.folder.path
    check_not_an_input(output, [path])
    if os.path.isdir(files.absolute_path(output)):
        raise InputError(
            f"{output} is a folder, and a compiled model is one file. Give -o another name."
        )
    destination = Destination(output)
    with ExitStack() as stack:
        content = _content(model, bits, how, stack)
        ngrams = (
            sum(content.counts) if isinstance(content, ArpaSections) else content.listed_features
        )
        likely_size = _LIKELY_NGRAM_BYTES * ngrams
        budget = MemoryBudget.of(how.memory, destination.upload_bytes(likely_size))
        file = stack.enter_context(open_output(output, expected_bytes=likely_size))
        job = CompileTarget(file, bits, budget, progress)
        stack.enter_context(progress.stage("compile", f"Compiling {path} to {output}"))
        destination.check_room(least_bytes(ngrams, bits), 0)
        if isinstance(content, ArpaSections):
            identity = compile_arpa(content, destination.scratch, job)
            if isinstance(model, StoredModel):  # Its file was read a second time.
                model.folder.check_not_replaced(identity)
        elif content.compiled and content.compiled.layout.value_bits == bits:
            content.compiled.verify()
            job.file.write(content.compiled.cells.data.cast("B"))
        else:
            compile_weights(content, job)
    progress.note("Done")
