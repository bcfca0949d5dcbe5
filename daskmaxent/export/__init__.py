"""A model in other tools' formats: ARPA, a table of features, and an HTML report."""

import gzip
import os
from collections.abc import Iterator
from contextlib import nullcontext

import pyarrow as pa

from daskmaxent.corpus import normalize_word
from daskmaxent.corpus.buffers import from_strings
from daskmaxent.errors import InputError
from daskmaxent.export.arpa import arpa_text
from daskmaxent.export.tsv import tsv_text
from daskmaxent.markers import MARKERS, UNKNOWN
from daskmaxent.model.stored import StoredModel
from daskmaxent.storage import files

_GZIP_LEVEL = 3


def export_model(
    stored: StoredModel,
    path: files.PathLike,
    *,
    topic: str | None = None,
    unk: str = MARKERS[UNKNOWN],
) -> None:
    """Write the format that the file's name asks for."""
    name = os.fspath(path)
    is_compressed = name.lower().endswith(".gz")
    suffix = os.path.splitext(name.lower().removesuffix(".gz"))[1]
    pieces: Iterator[bytes]
    if suffix == ".arpa":
        pieces = arpa_text(stored, _spellings(stored, unk), topic)
    elif suffix != ".tsv":
        raise InputError(
            f"{name}: the name does not say which format to write. End it in .arpa or .tsv, "
            "with .gz after that to compress."
        )
    elif topic is not None:
        raise InputError(
            f"{name}: the table holds every topic's features. Leave out --topic, or export to "
            "a file that ends in .arpa."
        )
    else:
        pieces = tsv_text(stored, _spellings(stored, unk))
    with (
        files.writing(files.locate(name)) as raw,
        gzip.GzipFile("", "wb", _GZIP_LEVEL, raw, mtime=0)
        if is_compressed
        else nullcontext(raw) as file,
    ):
        file.writelines(pieces)


def _spellings(stored: StoredModel, unk: str) -> pa.Array:
    """The vocabulary, with the unknown word spelled as asked."""
    words = stored.vocabulary.cast(pa.large_string())
    if unk == MARKERS[UNKNOWN]:
        return words
    if unk.split() != [unk] or not unk.isprintable():
        raise InputError(f"--unk is {unk!r}; give one word, without white space")
    if normalize_word(unk, lowercase=False) in words.to_pylist():
        raise InputError(f"--unk is {unk!r}, which is a word of the model; give another spelling")
    return pa.concat_arrays([words[:UNKNOWN], from_strings([unk]), words[UNKNOWN + 1 :]])
