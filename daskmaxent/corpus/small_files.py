"""Files that are read whole: N-best lists, automata, configurations."""

import os
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus import limits
from daskmaxent.corpus.columns import Column
from daskmaxent.corpus.decoding import read_lines
from daskmaxent.corpus.formats import read_rows
from daskmaxent.corpus.streams import Stream, open_stream
from daskmaxent.errors import InputError
from daskmaxent.storage.buffers import EMPTY, from_numpy, to_numpy

_ROW_NUMBER = "#"


def read_text(
    path: str | os.PathLike,
    encoding: str | None = None,
    max_bytes: int | None = None,
    verbatim: bool = False,
) -> str:
    """The decompressed, decoded text, in which every line ends in a line feed."""
    with open_stream(path) as stream:
        return text_in(stream, encoding, max_bytes, verbatim)


def text_in(stream: Stream, encoding: str | None, max_bytes: int | None, verbatim: bool) -> str:
    text = bytearray()
    for chunk in read_lines(stream, encoding, verbatim):
        text += chunk.text
        _check_size(len(text), max_bytes or limits.MAX_SMALL_FILE_BYTES, stream.name)
    return text.decode()


def _check_size(size: int, limit: int, name: str) -> None:
    if size > limit:
        raise InputError(
            f"{name}: it is larger than the limit of {limit >> 20:,} MiB for this kind of file. "
            "Check that it is the right file, or make it smaller."
        )


def table_in(
    stream: Stream,
    required: Sequence[str],
    optional: Sequence[str] = (),
    encoding: str | None = None,
    verbatim: bool = False,
) -> pa.Table:
    """The named columns that are present, as strings with "" for a missing value.

    Empty rows are left out. A last column, for `row_place`, holds each row's place in the file.
    """
    columns = [Column(name, name in required) for name in (*required, *optional)]
    batches, size = [], 0
    for rows in read_rows(stream, columns, encoding, verbatim):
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
    """Such as "lists.tsv, line 7", for a row of what `table_in` gave, even once it is sorted."""
    return f"{table.schema.metadata[b'place'].decode()} {table[_ROW_NUMBER][row].as_py()}"
