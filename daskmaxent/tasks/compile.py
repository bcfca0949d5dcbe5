"""Writing a model of any form as a compiled file, which appears whole or not at all."""

import os
from contextlib import ExitStack

from daskmaxent.errors import InputError
from daskmaxent.formats.arpa.read_sections import ArpaSections
from daskmaxent.formats.compile_model import (
    SINGLE_BITS,
    CompileTarget,
    compile_arpa,
    compile_weights,
    min_file_bytes,
)
from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS
from daskmaxent.formats.destination import Destination
from daskmaxent.formats.open_model import (
    OpenOptions,
    check_cuts_text_so,
    is_model_file,
    locate_model,
    open_model_file,
)
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.storage import files
from daskmaxent.storage.outputs import check_not_an_input, open_output
from daskmaxent.util.option_spec import whole_number
from daskmaxent.util.progress import Progress

_TYPICAL_BYTES_PER_NGRAM = 12


def compile_model(
    model: StoredModel | str,
    output: str,
    quantize: int | None,
    open_options: OpenOptions,
    progress: Progress,
) -> None:
    """Compile an open model or the one at a path. `quantize` is the bits to keep of each score."""
    bits = SINGLE_BITS
    if quantize is not None:
        bits = whole_number(2, MAX_QUANTIZED_BITS)("--quantize", quantize)
    path = model if isinstance(model, str) else model.folder.path
    check_not_an_input(output, [path])
    if os.path.isdir(files.absolute_path(output)):
        raise InputError(
            f"{output} is a folder, and a compiled model is one file. Give -o another name."
        )
    destination = Destination(output)
    with ExitStack() as stack:
        source = _open_input(model, bits, open_options.encoding, stack)
        if isinstance(source, StoredModel):
            check_cuts_text_so(source, open_options.normalizer)
        ngrams = sum(source.counts) if isinstance(source, ArpaSections) else source.listed_features
        expected_bytes = _TYPICAL_BYTES_PER_NGRAM * ngrams
        budget = MemoryBudget.of(open_options.memory, destination.upload_bytes(expected_bytes))
        file = stack.enter_context(open_output(output, expected_bytes=expected_bytes))
        target = CompileTarget(file, bits, budget, progress)
        stack.enter_context(progress.stage("compile", f"Compiling {path} to {output}"))
        destination.check_disk_space(min_file_bytes(ngrams, bits), 0)
        if isinstance(source, ArpaSections):
            identity = compile_arpa(source, open_options.normalizer, destination.scratch, target)
            if isinstance(model, StoredModel):  # Its file was read a second time.
                model.folder.check_not_replaced(identity)
        elif source.compiled and source.compiled.layout.value_bits == bits:
            source.compiled.verify()
            file.write(source.compiled.cells.data.cast("B"))
        else:
            compile_weights(source, target)
    progress.note("Done")


def _open_input(
    model: StoredModel | str, bits: int, encoding: str | None, stack: ExitStack
) -> StoredModel | ArpaSections:
    """Open a model without compiling it in memory. Its file stays open until `stack` closes."""
    if isinstance(model, StoredModel):
        if not model.is_from_arpa or bits == SINGLE_BITS:
            return model
        model = model.folder.path  # It has no weights to quantise, so its file is read again.
    path = locate_model(model)
    if not is_model_file(path):
        return StoredModel.open(path)
    content = stack.enter_context(open_model_file(path, encoding))
    return content if isinstance(content, ArpaSections) else StoredModel.of_compiled(content)
