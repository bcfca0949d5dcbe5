"""Writing a series of Arrow tables as one file of rows, or joining them into one table.

The tables have the same columns, but a column's type may differ from one table to the next. The
argument `empty` is a table without rows: it has the columns, and their types if no row tells them.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from daskmaxent.storage.arrow import EMPTY, from_strings, strings_to_bytes, with_newlines
from daskmaxent.storage.inputs import format_suffix
from daskmaxent.storage.raw_columns import RawColumn, raw_columns, raw_table
from daskmaxent.storage.scratch import Spool

_DELIMITERS = {".tsv": "\t", ".tab": "\t", ".csv": ","}
_ROW_GROUP_BYTES = 32 << 20
_CONVERSION_ERRORS = (pa.ArrowException, ValueError, OverflowError, TypeError)


class RowFormat(NamedTuple):
    """JSON Lines, unless the file's name says TSV, CSV or Parquet."""

    suffix: str

    @classmethod
    def of(cls, path: str) -> "RowFormat":
        return cls(format_suffix(path))

    def encode(self, table: pa.Table) -> Any:
        """Prepare a table for `write`. This is the part of the work that a task can do."""
        if self.suffix in _DELIMITERS:
            return _encode_delimited(table, _DELIMITERS[self.suffix])
        return table if self.suffix == ".parquet" else _encode_json_lines(table)

    def write(self, file: IO[bytes], empty: pa.Table, encoded: Iterable[Any], scratch: str) -> None:
        if self.suffix == ".parquet":
            _write_parquet(file, empty, encoded, scratch)
            return
        if self.suffix in _DELIMITERS:
            header = {name: RawColumn(from_strings([name])) for name in empty.column_names}
            file.write(self.encode(raw_table(header)))
        for lines in encoded:
            file.write(lines)
            file.flush()


def unify_tables(empty: pa.Table, tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(_with_one_schema(empty, lambda: tables))


def _encode_json_lines(table: pa.Table) -> bytes:
    pieces = []
    for position, (name, column) in enumerate(raw_columns(table).items()):
        opening = "," if position else "{"
        key = json.dumps(name, ensure_ascii=False)
        pieces += from_strings([f"{opening}{key}:"])
        pieces.append(column.to_json())
    pieces += from_strings(["}\n"])
    return strings_to_bytes(pc.binary_join_element_wise(*pieces, EMPTY))[0]


def _encode_delimited(table: pa.Table, delimiter: str) -> bytes:
    [separator] = from_strings([delimiter])
    cells = (column.to_cells(delimiter) for column in raw_columns(table).values())
    lines = with_newlines(pc.binary_join_element_wise(*cells, separator))
    return strings_to_bytes(lines)[0]


def _write_parquet(
    file: IO[bytes], empty: pa.Table, tables: Iterable[pa.Table], scratch: str
) -> None:
    """The schema comes first, and the last row may change it, so the rows wait on disk."""
    with closing(Spool(scratch)) as spool:
        spans = [spool.dump(table) for table in tables]
        converted = _with_one_schema(empty, lambda: map(spool.load, spans))
        write_row_groups(file, next(converted).schema, converted)


def write_row_groups(
    file: IO[bytes], schema: pa.Schema, tables: Iterable[pa.Table], compression: str = "snappy"
) -> None:
    """Write tables of one schema as a Parquet file."""
    row_group = [pa.Table.from_batches([], schema)]
    row_group_bytes = 0
    with pq.ParquetWriter(pa.PythonFile(file, mode="w"), schema, compression=compression) as writer:
        for table in tables:
            row_group.append(table)
            row_group_bytes += table.nbytes
            if row_group_bytes >= _ROW_GROUP_BYTES:
                writer.write_table(pa.concat_tables(row_group))
                row_group = []
                row_group_bytes = 0
        if row_group:
            writer.write_table(pa.concat_tables(row_group))


def _with_one_schema(
    empty: pa.Table, read_tables: Callable[[], Iterable[pa.Table]]
) -> Iterator[pa.Table]:
    """Yield `empty` and then the tables, each column in a type that all its values fit.

    A column that has no such type becomes JSON text, for which `types` holds None.
    """
    types = {field.name: field.type for field in empty.schema}
    for table in read_tables():
        for name, column in raw_columns(table).items():
            types[name] = _widen_type(types[name], column)
    # This needs a second pass: a whole number may be too long for a column that has fractions.
    for table in read_tables():
        for name, column in raw_columns(table).items():
            if types[name] is not None and not _fits_type(column, types[name]):
                types[name] = None
    yield _convert(types, empty)
    yield from map(partial(_convert, types), read_tables())


def _widen_type(data_type: pa.DataType | None, column: RawColumn) -> pa.DataType | None:
    """Return a type that holds both `data_type` and the column's values, if there is one."""
    if data_type is None:
        return None
    try:
        schemas = [pa.schema({"column": data_type}), pa.schema({"column": column.to_arrow().type})]
        return pa.unify_schemas(schemas, promote_options="permissive")[0].type
    except _CONVERSION_ERRORS:
        return None


def _fits_type(column: RawColumn, data_type: pa.DataType) -> bool:
    """Return whether the values convert to the type, and Parquet can store that type."""
    if data_type == column.values.type:
        return True
    try:
        no_rows = pa.table({"column": column.to_arrow(data_type)[:0]})
        pq.write_table(no_rows, pa.BufferOutputStream())
    except _CONVERSION_ERRORS:
        return False
    return True


def _convert(types: dict[str, pa.DataType | None], table: pa.Table) -> pa.Table:
    converted = {}
    for (name, data_type), column in zip(types.items(), raw_columns(table).values(), strict=True):
        values = column.to_json() if data_type is None else column.to_arrow(data_type)
        converted[name] = RawColumn(values)
    return raw_table(converted)
