"""Named columns as Parquet or Arrow bytes, and back. Numbers are numpy arrays, text is Arrow's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

Columns = dict[str, Any]


def _table(columns: Mapping[str, Any]) -> pa.Table:
    return pa.Table.from_arrays([pa.array(c) for c in columns.values()], names=list(columns))


def _columns(table: pa.Table) -> Columns:
    return {
        name: column.combine_chunks() if _is_text(column.type) else column.to_numpy()
        for name, column in zip(table.column_names, table.columns, strict=True)
    }


def _is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def to_parquet(columns: Mapping[str, Any], compress: bool = True) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    pq.write_table(
        _table(columns),
        sink,
        compression="snappy" if compress else "none",
        use_dictionary=False,
        write_statistics=False,
        row_group_size=1 << 26,
        write_batch_size=1 << 16,
    )
    return sink.getvalue()


def from_parquet(data: bytes) -> Columns:
    return _columns(pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False))


def to_arrow(columns: Mapping[str, Any]) -> pa.Buffer:
    """For files that last only while a corpus is prepared: nothing is encoded."""
    table = _table(columns)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def from_arrow(data: bytes) -> Columns:
    return _columns(pa.ipc.open_stream(data).read_all())


def concatenate(parts: list[Columns]) -> Columns:
    """Join numeric tables that have the same columns."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
