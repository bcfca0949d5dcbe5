"""Tables as dictionaries of columns, to and from Arrow and Parquet."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskmaxent.storage.arrow import from_numpy, is_text, to_numpy
from daskmaxent.util.array_types import Bools, Longs

Columns = dict[str, Any]
"""Each column is a numpy array of numbers or an Arrow array of strings."""


def to_table(columns: Mapping[str, Any]) -> pa.Table:
    arrays = {
        name: from_numpy(column) if isinstance(column, np.ndarray) else column
        for name, column in columns.items()
    }
    fields = [pa.field(name, array.type, nullable=False) for name, array in arrays.items()]
    return pa.Table.from_arrays(list(arrays.values()), schema=pa.schema(fields))


def from_table(table: pa.Table) -> Columns:
    return dict(zip(table.column_names, map(_from_chunks, table.columns), strict=True))


def _from_chunks(column: pa.ChunkedArray) -> Any:
    chunks = column.chunks or [pa.nulls(0, column.type)]  # `combine_chunks` would import pandas.
    array = chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)
    return array if is_text(array.type) else np.require(to_numpy(array), requirements="W")


def write_parquet(columns: Mapping[str, Any], file: Any) -> None:
    """Write a page at a time, so that no second copy of the columns is needed.

    Ids are smaller as differences than compressed, and three times as quick to read. Weights
    hardly compress.
    """
    table = to_table(columns)
    codecs = {field.name: "snappy" if is_text(field.type) else "none" for field in table.schema}
    integer_columns = [field.name for field in table.schema if pa.types.is_integer(field.type)]
    pq.write_table(
        table,
        pa.PythonFile(file, mode="w"),
        compression=codecs,
        column_encoding=dict.fromkeys(integer_columns, "DELTA_BINARY_PACKED"),
        use_dictionary=False,
        write_statistics=False,
        row_group_size=1 << 26,
        write_batch_size=1 << 16,
    )


def to_parquet(columns: Mapping[str, Any]) -> bytes:
    file = io.BytesIO()
    write_parquet(columns, file)
    return file.getvalue()


def from_parquet(data: bytes) -> Columns:
    return from_table(pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False))


def take_rows(rows: Columns, selection: Bools | Longs | slice) -> Columns:
    return {name: column[selection] for name, column in rows.items()}


def concatenate(parts: list[Columns]) -> Columns:
    """Join numeric tables that have the same columns."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
