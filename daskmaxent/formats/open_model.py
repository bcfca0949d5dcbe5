"""Opening a model: a folder, a compiled file or an ARPA file, told apart by their content.

Scoring always reads a compiled file, so the other two are compiled in memory first. A *located*
path is one that `locate_model` has returned.
"""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from daskmaxent.errors import InputError
from daskmaxent.formats.arpa.read_sections import ArpaSections
from daskmaxent.formats.arpa.read_unigrams import read_unigrams
from daskmaxent.formats.compile_model import (
    DOUBLE_BITS,
    SINGLE_BITS,
    CompileTarget,
    compile_arpa,
    compile_weights,
    min_file_bytes,
)
from daskmaxent.formats.compiled.container import MARK, CompiledFile
from daskmaxent.formats.folder.partitions import ModelSize
from daskmaxent.formats.folder.parts import vocabulary_bytes
from daskmaxent.formats.stored_model import StoredModel, no_weights_error
from daskmaxent.options import ArpaTextOptions
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.runtime.memory import release_freed_memory
from daskmaxent.storage import files
from daskmaxent.storage.folder import read_folder_type
from daskmaxent.storage.scratch import TempBuffer, explain_full_disk, map_file
from daskmaxent.storage.streams import Stream, open_stream
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.subwords.storing import chosen_tokenizer
from daskmaxent.util.progress import Progress

KENLM_MARK = b"mmap lm http"
_MIN_NGRAMS_FOR_ADVICE = 3_000_000
_FOREIGN_FORMATS = {
    KENLM_MARK: "a KenLM binary, which only --mix takes. Name the ARPA file that it was built from",
    b"Trie Language Model": "a PocketSphinx binary. `pocketsphinx_lm_convert` makes ARPA of it",
    b"Darpa Trigram LM": "a Sphinx binary. `pocketsphinx_lm_convert` makes ARPA of it",
    b"SRILM_BINARY_NGRAM": "an SRILM binary. `ngram -write-lm` makes ARPA of it",
}


class OpenOptions(NamedTuple):
    """How to open a model that is not compiled."""

    encoding: str | None = None
    memory: int | None = None
    notify: Callable[[str], None] | None = None  # It is told if compiling would save a wait.
    normalizer: Normalizer | None = None  # This says how to cut text for an ARPA file.


def arpa_normalizer(options: ArpaTextOptions) -> Normalizer | None:
    """Return None if no option is given. As in training, lower-casing also normalises Unicode."""
    verbatim = not options.lowercase
    tokenizer = chosen_tokenizer(options.characters, options.tokenizer, verbatim)
    if tokenizer is None and verbatim:
        return None
    return Normalizer(options.lowercase, verbatim=verbatim, tokenizer=tokenizer)


def check_cuts_text_so(stored: StoredModel, asked: Normalizer | None) -> None:
    """The options for an ARPA file may be given for another model, if they change nothing."""
    own = stored.normalizer
    if asked and (asked.tokenizer not in (None, own.tokenizer) or asked.lowercase > own.lowercase):
        raise InputError(
            f"{stored.folder.path} stores how its text is cut, and that is not what --characters, "
            "--tokenizer or --lowercase asks for. They are for ARPA files; leave them out."
        )


def locate_model(path: files.PathLike) -> str:
    return files.STANDARD_STREAM if path == files.STANDARD_STREAM else files.absolute_path(path)


def is_model_file(path: str) -> bool:
    """Return whether a located path names a file, as against a model's folder."""
    if path == files.STANDARD_STREAM:
        return True
    if files.is_url(path):  # Some web servers answer for a folder's path too.
        return read_folder_type(path) is None and files.is_file(path)
    return os.path.exists(path) and not os.path.isdir(path)


@contextmanager
def open_model_file(path: str, encoding: str | None) -> Iterator[CompiledFile | ArpaSections]:
    with open_stream(path) as stream:
        for mark, description in _FOREIGN_FORMATS.items():
            if mark in stream.head[: len(mark) + 4]:
                raise InputError(f"{path} is {description}.")
        # A file that has lost some of its mark is a damaged one of ours, not bad text.
        if stream.head.startswith(MARK[:2]) or stream.head.startswith(MARK[2:], 2):
            yield _open_compiled(path, stream)
        elif b"\0\0\0\0" in stream.head:
            raise InputError(
                f"{path} is not a model: it is no ARPA file, and no compiled one unless it is "
                "damaged. Check the path."
            )
        else:
            yield ArpaSections(stream, encoding)


def _open_compiled(path: str, stream: Stream) -> CompiledFile:
    if stream.compression is None and path != files.STANDARD_STREAM and os.path.isfile(path):
        return CompiledFile.of(map_file(stream.inner), path)
    buffer = TempBuffer()
    with explain_full_disk():
        shutil.copyfileobj(stream, buffer.file, 1 << 20)
        compiled = CompiledFile.in_buffer(buffer, path)
    compiled.verify()
    return compiled


def open_model(path: files.PathLike, options: OpenOptions, takes_arpa: bool = True) -> StoredModel:
    """An ARPA file is compiled here. A folder's n-grams wait for `compile_in_memory`."""
    path = locate_model(path)
    if not is_model_file(path):
        stored = StoredModel.open(path)
        check_cuts_text_so(stored, options.normalizer)
        return stored
    with open_model_file(path, options.encoding) as content:
        if isinstance(content, ArpaSections):
            if not takes_arpa:
                raise no_weights_error(path)
            write = partial(compile_arpa, content, options.normalizer, tempfile.gettempdir())
            content = _compile_to_buffer(write, path, sum(content.counts), SINGLE_BITS, options)
    stored = StoredModel.of_compiled(content)
    check_cuts_text_so(stored, options.normalizer)
    # N-grams alone are scored where they lie, but other features have to fit in memory.
    if options.memory and not stored.has_only_ngrams:
        MemoryBudget(options.memory).runtime(vocabulary_bytes(stored), 0, f"Opening {path}")
    return stored


def read_model_size(path: str, encoding: str | None) -> ModelSize:
    """The path must be located. An ARPA file is read only to the end of its unigrams."""
    if not is_model_file(path):
        return StoredModel.open(path).size
    with open_model_file(path, encoding) as content:
        if isinstance(content, ArpaSections):
            return read_unigrams(content, MemoryBudget(0))[1]
        return StoredModel.of_compiled(content).size


def score_bits(stored: StoredModel) -> int:
    """Return the bits of each score. Files compiled from one model differ only in this."""
    return stored.compiled.layout.value_bits if stored.compiled else DOUBLE_BITS


def check_unchanged(stored: StoredModel, identity: str, bits: int | None) -> None:
    """Refuse to stand in for another model that had this path."""
    stored.folder.check_not_replaced(identity)
    if bits not in (None, score_bits(stored)):
        raise stored.folder.replaced_error()


def compile_in_memory(stored: StoredModel, options: OpenOptions) -> CompiledFile:
    """Return the model's compiled file. One that is made here keeps double precision."""
    if stored.compiled:
        return stored.compiled
    write = partial(compile_weights, stored)
    path = stored.folder.path
    return _compile_to_buffer(write, path, stored.listed_features, DOUBLE_BITS, options)


def _compile_to_buffer(
    write: Callable[..., object], path: str, ngram_count: int, bits: int, options: OpenOptions
) -> CompiledFile:
    if options.notify and ngram_count >= _MIN_NGRAMS_FOR_ADVICE:
        options.notify(
            f"Laying out the {ngram_count:,} n-grams of {path}. `daskmaxent compile` makes a file "
            "that opens at once, and saves this wait."
        )
    buffer = TempBuffer(min_file_bytes(ngram_count, bits), f"opening {path}")
    budget = MemoryBudget.of(options.memory)
    with explain_full_disk():
        write(CompileTarget(buffer.file, bits, budget, Progress(shown=False)))
        release_freed_memory()
        return CompiledFile.in_buffer(buffer, path)
