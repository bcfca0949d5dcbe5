"""`compile`: any model to a compiled file, which appears whole or not at all."""

import os
from contextlib import ExitStack

from daskmaxent.declaring import whole_number
from daskmaxent.errors import InputError
from daskmaxent.export.destination import Destination
from daskmaxent.model.arpa.sections import Sections
from daskmaxent.model.compiling import SINGLE, Job, compile_arpa, compile_folder, least_bytes
from daskmaxent.model.opening import Opening, content_of, is_model_file
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.trie.container import Compiled
from daskmaxent.model.trie.layout import MOST_CODE_BITS
from daskmaxent.progress import Progress
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage import files
from daskmaxent.storage.outputs import check_replaces_none, open_output

_Content = StoredModel | Compiled | Sections


def _content(model: StoredModel | str, bits: int, how: Opening, stack: ExitStack) -> _Content:
    if isinstance(model, StoredModel):
        if model.compiled is None or model.compiled.layout.value_bits == bits:
            return model.compiled or model
        model = model.folder.path
    if not is_model_file(path := files.locate(model)):
        return StoredModel.open(path)
    content = stack.enter_context(content_of(path, how.encoding))
    if isinstance(content, Compiled) and content.layout.value_bits != bits:
        raise InputError(
            f"{path} is compiled already, with {content.layout.value_bits} bits a score. For "
            "another number, compile the folder or the ARPA file that it came from."
        )
    return content


def compile_model(
    model: StoredModel | str, output: str, quantize: int | None, how: Opening, progress: Progress
) -> None:
    bits = SINGLE if quantize is None else whole_number(2, MOST_CODE_BITS)("--quantize", quantize)
    path = model if isinstance(model, str) else model.folder.path
    check_replaces_none(output, [path])
    if os.path.isdir(files.locate(output)):
        raise InputError(
            f"{output} is a folder, and a compiled model is one file. Give -o another name."
        )
    destination, runtime = Destination(output), ThreadRuntime(memory=how.memory)
    with ExitStack() as stack:
        content = _content(model, bits, how, stack)
        job = Job(stack.enter_context(open_output(output)), bits, runtime, progress)
        stack.enter_context(progress.stage("compile", f"Compiling {path} to {output}"))
        if isinstance(content, StoredModel):
            destination.check_room(least_bytes(sum(content.ngram_counts), bits), 0)
            compile_folder(content, job)
        elif isinstance(content, Sections):
            destination.check_room(least_bytes(sum(content.counts), bits), 0)
            compile_arpa(content, destination.scratch, job)
        else:
            content.verify()
            job.file.write(content.cells.data.cast("B"))
    progress.note("Done")
