"""A model from a path: a folder, a compiled file or an ARPA file, told apart by content."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from daskmaxent.errors import InputError
from daskmaxent.model.arpa.regrouping import read_unigrams
from daskmaxent.model.arpa.sections import Sections
from daskmaxent.model.compiling import (
    DOUBLE,
    SINGLE,
    Job,
    compile_arpa,
    compile_weights,
    least_bytes,
)
from daskmaxent.model.division import vocabulary_bytes
from daskmaxent.model.memory_needs import Budget, ModelSize
from daskmaxent.model.stored import StoredModel, without_weights
from daskmaxent.model.trie.container import MARK, Compiled
from daskmaxent.progress import Progress
from daskmaxent.runtime.memory import release_freed_memory
from daskmaxent.storage import files
from daskmaxent.storage.folder import kind_of
from daskmaxent.storage.image import Image, mapped
from daskmaxent.storage.spool import naming_scratch
from daskmaxent.storage.streams import Stream, open_stream

KENLM_MARK = b"mmap lm http"
_LARGE_NGRAMS = 3_000_000
_OTHERS = {
    KENLM_MARK: "a KenLM binary, which only --mix takes. Name the ARPA file that it was built from",
    b"Trie Language Model": "a PocketSphinx binary. `pocketsphinx_lm_convert` makes ARPA of it",
    b"Darpa Trigram LM": "a Sphinx binary. `pocketsphinx_lm_convert` makes ARPA of it",
    b"SRILM_BINARY_NGRAM": "an SRILM binary. `ngram -write-lm` makes ARPA of it",
}


class Opening(NamedTuple):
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

    def job(self, image: Image, bits: int) -> Job:
        return Job(image.file, bits, Budget.of(self.memory), Progress(shown=False))


def locate_model(path: files.PathLike) -> str:
    return files.STANDARD_STREAM if path == files.STANDARD_STREAM else files.locate(path)


def is_model_file(path: str) -> bool:
    """Of a located path. Some web servers answer for a folder's path too."""
    if path == files.STANDARD_STREAM:
        return True
    if files.is_url(path):
        return kind_of(path) is None and files.is_file(path)
    return os.path.exists(path) and not os.path.isdir(path)


@contextmanager
def content_of(path: str, encoding: str | None) -> Iterator[Compiled | Sections]:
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
            yield Sections(stream, encoding)


def _compiled(path: str, stream: Stream) -> Compiled:
    if stream.compression is None and path != files.STANDARD_STREAM and os.path.isfile(path):
        return Compiled.of(mapped(stream.inner), path)
    image = Image()
    with naming_scratch():
        shutil.copyfileobj(stream, image.file, 1 << 20)
        compiled = Compiled.in_image(image, path)
    compiled.verify()
    return compiled


def open_model(path: files.PathLike, how: Opening, takes_arpa: bool = True) -> StoredModel:
    """A folder's n-grams wait for `laid_out`."""
    path = locate_model(path)
    if not is_model_file(path):
        return StoredModel.open(path)
    with content_of(path, how.encoding) as content:
        if isinstance(content, Sections):
            if not takes_arpa:
                raise without_weights(path)
            how.advise(path, ngrams := sum(content.counts))
            image = Image(least_bytes(ngrams, SINGLE), f"opening {path}")
            with naming_scratch():
                compile_arpa(content, tempfile.gettempdir(), how.job(image, SINGLE))
                release_freed_memory()
                content = Compiled.in_image(image, path)
    stored = StoredModel.of_compiled(content)
    if how.memory and not stored.is_plain:  # N-grams alone are scored where they lie.
        Budget(how.memory).runtime(vocabulary_bytes(stored), 0, f"Opening {path}")
    return stored


def size_of(path: str, encoding: str | None) -> ModelSize:
    """Of a located path. An ARPA file is read only to the end of its unigrams."""
    if not is_model_file(path):
        return StoredModel.open(path).size
    with content_of(path, encoding) as content:
        if isinstance(content, Sections):
            return read_unigrams(content, Budget(0))[1]
        return StoredModel.of_compiled(content).size


def score_bits(stored: StoredModel) -> int:
    """The files that are compiled from one model differ only in this."""
    return stored.compiled.layout.value_bits if stored.compiled else DOUBLE


def check_unchanged(stored: StoredModel, data: str, bits: int | None) -> None:
    """Refuse to stand in for another model that had this path."""
    stored.folder.check_is(data)
    if bits not in (None, score_bits(stored)):
        raise stored.folder.replaced()


def laid_out(stored: StoredModel, how: Opening) -> Compiled:
    """A folder keeps double precision."""
    if stored.compiled:
        return stored.compiled
    how.advise(path := stored.folder.path, ngrams := stored.listed_features)
    image = Image(least_bytes(ngrams, DOUBLE), f"opening {path}")
    with naming_scratch():
        compile_weights(stored, how.job(image, DOUBLE))
        release_freed_memory()
        return Compiled.in_image(image, path)
