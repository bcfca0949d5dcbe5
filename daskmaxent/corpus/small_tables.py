"""Tables that are read whole, such as N-best lists."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.fields import Column
from daskmaxent.corpus.formats import read_rows
from daskmaxent.errors import InputError
from daskmaxent.storage.buffers import EMPTY, from_numpy, to_numpy
from daskmaxent.storage.streams import Stream
from daskmaxent.storage.text import MAX_SMALL_FILE_BYTES, check_size

_ROW_NUMBER = "#"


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
        check_size(size, MAX_SMALL_FILE_BYTES, stream.name)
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
