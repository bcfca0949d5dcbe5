"""Named columns as Parquet or a table, and back. Numbers are numpy arrays, text is Arrow's."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskmaxent.storage.arrow import from_numpy, to_numpy
from daskmaxent.util.array_types import Bools, Longs

Columns = dict[str, Any]


def to_table(columns: Mapping[str, Any]) -> pa.Table:
    arrays = [from_numpy(c) if isinstance(c, np.ndarray) else c for c in columns.values()]
    fields = [pa.field(n, a.type, nullable=False) for n, a in zip(columns, arrays, strict=True)]
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _column(chunks: pa.ChunkedArray) -> Any:
    arrays = chunks.chunks or [pa.nulls(0, chunks.type)]  # `combine_chunks` would import pandas.
    array = arrays[0] if len(arrays) == 1 else pa.concat_arrays(arrays)
    return array if _is_text(array.type) else np.require(to_numpy(array), requirements="W")


def from_table(table: pa.Table) -> Columns:
    return dict(zip(table.column_names, map(_column, table.columns), strict=True))


def write_parquet(columns: Mapping[str, Any], file: Any) -> None:
    """A page at a time, so that writing needs no second copy of the columns.

    As differences, ids are smaller than compressed and three times as quick to read. Weights
    hardly compress.
    """
    schema = (table := to_table(columns)).schema
    integers = (each.name for each in schema if pa.types.is_integer(each.type))
    pq.write_table(
        table,
        pa.PythonFile(file, mode="w"),
        compression={each.name: "snappy" if _is_text(each.type) else "none" for each in schema},
        column_encoding=dict.fromkeys(integers, "DELTA_BINARY_PACKED"),
        use_dictionary=False,
        write_statistics=False,
        row_group_size=1 << 26,
        write_batch_size=1 << 16,
    )


def to_parquet(columns: Mapping[str, Any]) -> bytes:
    write_parquet(columns, file := io.BytesIO())
    return file.getvalue()


def from_parquet(data: bytes) -> Columns:
    return from_table(pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False))


def take_rows(rows: Columns, chosen: Bools | Longs | slice) -> Columns:
    return {name: column[chosen] for name, column in rows.items()}


def concatenate(parts: list[Columns]) -> Columns:
    """Join numeric tables that have the same columns."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
