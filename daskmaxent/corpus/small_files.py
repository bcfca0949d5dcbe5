"""Files that are read whole: vocabularies, N-best lists, automata, configurations."""

import os
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus import limits
from daskmaxent.corpus.buffers import EMPTY, from_numpy, to_numpy
from daskmaxent.corpus.columns import Column
from daskmaxent.corpus.decoding import read_lines
from daskmaxent.corpus.formats import read_rows
from daskmaxent.corpus.locations import display_name
from daskmaxent.corpus.streams import open_stream
from daskmaxent.corpus.words import split_words
from daskmaxent.errors import InputError

_ROW_NUMBER = "#"
_NUMBER = re.compile(r"[-+]?[0-9][0-9,]*\.?[0-9]*([eE][-+]?[0-9]+)?")
_KALDI_SYMBOL = re.compile(r"<eps>|#[0-9]+")


def read_text(
    path: str | os.PathLike, encoding: str | None = None, max_bytes: int | None = None
) -> str:
    """The decompressed, decoded text, in which every line ends in a line feed."""
    text = bytearray()
    with open_stream(os.path.expanduser(path)) as stream:
        for chunk in read_lines(stream, encoding):
            text += chunk.text
            _check_size(len(text), max_bytes or limits.MAX_SMALL_FILE_BYTES, stream.name)
    return text.decode()


def _check_size(size: int, limit: int, name: str) -> None:
    if size > limit:
        raise InputError(
            f"{name}: it is larger than the limit of {limit >> 20:,} MiB for this kind of file. "
            "Check that it is the right file, or make it smaller."
        )


def read_vocabulary(
    path: str | os.PathLike, lowercase: bool, encoding: str | None = None
) -> list[str]:
    """The distinct words of a file with one on each line, perhaps beside a count or an id."""
    name = display_name(os.fspath(path))
    lines = enumerate(read_text(path, encoding).split("\n"), 1)
    entries = [(number, fields) for number, line in lines if (fields := line.split(maxsplit=2))]
    pairs = [fields for _, fields in entries if len(fields) == 2]
    # `uniq -c` puts the count first.
    is_count_first = all(_NUMBER.fullmatch(first) for first, _ in pairs) and not all(
        _NUMBER.fullmatch(second) for _, second in pairs
    )
    is_symbol_table = ["<eps>", "0"] in pairs[:1]
    words = []
    for number, fields in entries:
        word, *others = fields[::-1] if is_count_first else fields
        if len(others) > 1 or (others and not _NUMBER.fullmatch(others[0])):
            raise InputError(
                f"{name}, line {number}: {' '.join(fields)[:60]!r} is not one word. A vocabulary "
                "has one word on each line, alone or beside a number."
            )
        if len(word) > limits.MAX_WORD_CHARACTERS:
            raise limits.long_word_error(f"{name}, line {number}", word)
        if not (is_symbol_table and _KALDI_SYMBOL.fullmatch(word)):
            words.append(word)
    distinct = list(dict.fromkeys(split_words(" ".join(words), lowercase)))
    if not distinct:
        raise InputError(f"{name}: the vocabulary is empty. Put one word on each line.")
    return distinct


def read_table(
    path: str | os.PathLike,
    required: Sequence[str],
    optional: Sequence[str] = (),
    encoding: str | None = None,
) -> pa.Table:
    """The named columns that are present, as strings with "" for a missing value.

    Empty rows are left out. A last column, for `row_place`, holds each row's place in the file.
    """
    columns = [Column(name, name in required) for name in (*required, *optional)]
    batches, size = [], 0
    with open_stream(os.path.expanduser(path)) as stream:
        for rows in read_rows(stream, columns, encoding):
            batches.append(rows)
            size += sum(values.nbytes for values in rows.cells.values())
            _check_size(size, limits.MAX_SMALL_FILE_BYTES, stream.name)
    if not any(len(rows.numbers) for rows in batches):
        raise InputError(
            f"{stream.name}: the table is empty. It needs a header that names "
            f"{', '.join(required)}, and rows under it."
        )
    numbers = np.concatenate([rows.numbers for rows in batches])
    is_filled = np.zeros(len(numbers), np.bool_)
    cells = {}
    for name, *_ in columns:
        if any(name in rows.cells for rows in batches):
            parts = [rows.cells.get(name, pa.repeat(EMPTY, len(rows.numbers))) for rows in batches]
            cells[name] = pa.concat_arrays(parts).cast(pa.string())
            is_filled |= to_numpy(pc.binary_length(pc.utf8_trim_whitespace(cells[name]))) > 0
    cells[_ROW_NUMBER] = from_numpy(numbers)
    place = f"{stream.name}, {batches[0].unit}".encode(errors="backslashreplace")
    table = pa.Table.from_arrays(list(cells.values()), list(cells), metadata={"place": place})
    return table.take(from_numpy(np.flatnonzero(is_filled)))


def row_place(table: pa.Table, row: int) -> str:
    """Such as "lists.tsv, line 7", for a row of what `read_table` gave, even once it is sorted."""
    return f"{table.schema.metadata[b'place'].decode()} {table[_ROW_NUMBER][row].as_py()}"
