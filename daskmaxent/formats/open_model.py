"""A model from a path: a folder, a compiled file or an ARPA file, told apart by content."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from daskmaxent.errors import InputError
from daskmaxent.formats.arpa.read_ngrams import read_unigrams
from daskmaxent.formats.arpa.read_sections import ArpaSections
from daskmaxent.formats.compile_model import (
    DOUBLE,
    SINGLE,
    CompileTarget,
    compile_arpa,
    compile_weights,
    least_bytes,
)
from daskmaxent.formats.compiled.container import MARK, CompiledFile
from daskmaxent.formats.folder.parts import vocabulary_bytes
from daskmaxent.formats.stored_model import StoredModel, without_weights
from daskmaxent.runtime.budget import MemoryBudget, ModelSize
from daskmaxent.runtime.memory import release_freed_memory
from daskmaxent.storage import files
from daskmaxent.storage.folder import read_folder_type
from daskmaxent.storage.scratch import TempBuffer, explain_full_disk, map_file
from daskmaxent.storage.streams import Stream, open_stream
from daskmaxent.util.progress import Progress

KENLM_MARK = b"mmap lm http"
_LARGE_NGRAMS = 3_000_000
_OTHERS = {
    KENLM_MARK: "a KenLM binary, which only --mix takes. Name the ARPA file that it was built from",
    b"Trie Language Model": "a PocketSphinx binary. `pocketsphinx_lm_convert` makes ARPA of it",
    b"Darpa Trigram LM": "a Sphinx binary. `pocketsphinx_lm_convert` makes ARPA of it",
    b"SRILM_BINARY_NGRAM": "an SRILM binary. `ngram -write-lm` makes ARPA of it",
}


class OpenOptions(NamedTuple):
    """How to open a model that is not compiled."""

    encoding: str | None = None
    memory: int | None = None
    notify: Callable[[str], None] | None = None
    """Is told, once, if compiling would save a wait."""

    def advise(self, name: str, ngrams: int) -> None:
        if self.notify and ngrams >= _LARGE_NGRAMS:
            self.notify(
                f"Laying out the {ngrams:,} n-grams of {name}. `daskmaxent compile` makes a file "
                "that opens at once, and saves this wait."
            )

    def job(self, image: TempBuffer, bits: int) -> CompileTarget:
        return CompileTarget(image.file, bits, MemoryBudget.of(self.memory), Progress(shown=False))


def locate_model(path: files.PathLike) -> str:
    return files.STANDARD_STREAM if path == files.STANDARD_STREAM else files.absolute_path(path)


def is_model_file(path: str) -> bool:
    """Of a located path. Some web servers answer for a folder's path too."""
    if path == files.STANDARD_STREAM:
        return True
    if files.is_url(path):
        return read_folder_type(path) is None and files.is_file(path)
    return os.path.exists(path) and not os.path.isdir(path)


@contextmanager
def open_model_file(path: str, encoding: str | None) -> Iterator[CompiledFile | ArpaSections]:
    with open_stream(path) as stream:
        for mark, what in _OTHERS.items():
            if mark in stream.head[: len(mark) + 4]:
                raise InputError(f"{path} is {what}.")
        # A file that has lost some of its mark is a damaged one of ours, not bad text.
        if stream.head.startswith(MARK[:2]) or stream.head.startswith(MARK[2:], 2):
            yield _compiled(path, stream)
        elif b"\0\0\0\0" in stream.head:
            raise InputError(
                f"{path} is not a model: it is no ARPA file, and no compiled one unless it is "
                "damaged. Check the path."
            )
        else:
            yield ArpaSections(stream, encoding)


def _compiled(path: str, stream: Stream) -> CompiledFile:
    if stream.compression is None and path != files.STANDARD_STREAM and os.path.isfile(path):
        return CompiledFile.of(map_file(stream.inner), path)
    image = TempBuffer()
    with explain_full_disk():
        shutil.copyfileobj(stream, image.file, 1 << 20)
        compiled = CompiledFile.in_buffer(image, path)
    compiled.verify()
    return compiled


def open_model(path: files.PathLike, how: OpenOptions, takes_arpa: bool = True) -> StoredModel:
    """A folder's n-grams wait for `compile_in_memory`."""
    path = locate_model(path)
    if not is_model_file(path):
        return StoredModel.open(path)
    with open_model_file(path, how.encoding) as content:
        if isinstance(content, ArpaSections):
            if not takes_arpa:
                raise without_weights(path)
            how.advise(path, ngrams := sum(content.counts))
            image = TempBuffer(least_bytes(ngrams, SINGLE), f"opening {path}")
            with explain_full_disk():
                compile_arpa(content, tempfile.gettempdir(), how.job(image, SINGLE))
                release_freed_memory()
                content = CompiledFile.in_buffer(image, path)
    stored = StoredModel.of_compiled(content)
    if how.memory and not stored.has_only_ngrams:  # N-grams alone are scored where they lie.
        MemoryBudget(how.memory).runtime(vocabulary_bytes(stored), 0, f"Opening {path}")
    return stored


def read_model_size(path: str, encoding: str | None) -> ModelSize:
    """Of a located path. An ARPA file is read only to the end of its unigrams."""
    if not is_model_file(path):
        return StoredModel.open(path).size
    with open_model_file(path, encoding) as content:
        if isinstance(content, ArpaSections):
            return read_unigrams(content, MemoryBudget(0))[1]
        return StoredModel.of_compiled(content).size


def score_bits(stored: StoredModel) -> int:
    """The files that are compiled from one model differ only in this."""
    return stored.compiled.layout.value_bits if stored.compiled else DOUBLE


def check_unchanged(stored: StoredModel, data: str, bits: int | None) -> None:
    """Refuse to stand in for another model that had this path."""
    stored.folder.check_not_replaced(data)
    if bits not in (None, score_bits(stored)):
        raise stored.folder.replaced_error()


def compile_in_memory(stored: StoredModel, how: OpenOptions) -> CompiledFile:
    """A folder keeps double precision."""
    if stored.compiled:
        return stored.compiled
    how.advise(path := stored.folder.path, ngrams := stored.listed_features)
    image = TempBuffer(least_bytes(ngrams, DOUBLE), f"opening {path}")
    with explain_full_disk():
        compile_weights(stored, how.job(image, DOUBLE))
        release_freed_memory()
        return CompiledFile.in_buffer(image, path)
