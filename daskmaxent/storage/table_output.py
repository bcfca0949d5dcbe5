"""Tables that come one after another, as one file of rows or as one table."""

import json
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from daskmaxent.storage.arrow import EMPTY, from_strings, strings_to_bytes, with_newlines
from daskmaxent.storage.inputs import format_suffix
from daskmaxent.storage.raw_columns import (
    RawColumn,
    as_cells,
    json_of,
    raw_columns,
    raw_table,
    typed,
)
from daskmaxent.storage.scratch import Spool

_DELIMITERS = {".tsv": "\t", ".tab": "\t", ".csv": ","}
_ROW_GROUP_BYTES = 32 << 20
_NO_ONE_TYPE = (pa.ArrowException, ValueError, OverflowError, TypeError)


def _json_lines(table: pa.Table) -> bytes:
    pieces = []
    for place, (name, column) in enumerate(raw_columns(table).items()):
        key = ("," if place else "{") + json.dumps(name, ensure_ascii=False) + ":"
        pieces += [*from_strings([key]), json_of(column)]
    return strings_to_bytes(pc.binary_join_element_wise(*pieces, *from_strings(["}\n"]), EMPTY))[0]


def _delimited(delimiter: str, table: pa.Table) -> bytes:
    cells = (as_cells(column, delimiter) for column in raw_columns(table).values())
    return strings_to_bytes(
        with_newlines(pc.binary_join_element_wise(*cells, *from_strings([delimiter])))
    )[0]


def _as_it_is(table: pa.Table) -> pa.Table:
    return table


class RowFormat(NamedTuple):
    """JSON Lines, unless the file's name says TSV, CSV or Parquet."""

    suffix: str

    @classmethod
    def of(cls, path: str) -> "RowFormat":
        return cls(format_suffix(path))

    @property
    def encode(self) -> Callable[[pa.Table], Any]:
        """What a task can do for `write`."""
        if self.suffix in _DELIMITERS:
            return partial(_delimited, _DELIMITERS[self.suffix])
        return _as_it_is if self.suffix == ".parquet" else _json_lines

    def write(self, file: IO[bytes], empty: pa.Table, encoded: Iterable[Any], scratch: str) -> None:
        """`empty` has the columns, and their types where no row tells them."""
        if self.suffix == ".parquet":
            _write_parquet(file, empty, encoded, scratch)
            return
        if self.suffix in _DELIMITERS:
            names = {name: RawColumn(from_strings([name])) for name in empty.column_names}
            file.write(self.encode(raw_table(names)))
        for lines in encoded:
            file.write(lines)
            file.flush()


class _Types:
    """The type that all of a column's values fit. If they have none, they become JSON text."""

    def __init__(self, empty: pa.Table) -> None:
        self._types: dict[str, Any] = {field.name: field.type for field in empty.schema}

    def add(self, table: pa.Table) -> None:
        for name, column in raw_columns(table).items():
            before, self._types[name] = self._types[name], None
            with suppress(*_NO_ONE_TYPE):
                if before is not None:
                    both = [pa.schema({name: kind}) for kind in (before, typed(column).type)]
                    self._types[name] = pa.unify_schemas(both, promote_options="permissive")[0].type

    def check(self, table: pa.Table) -> None:
        """After all are added: a whole number may be too long for a column that has fractions."""
        for name, column in raw_columns(table).items():
            try:
                if (kind := self._types[name]) is not None and kind != column.values.type:
                    pq.write_table(
                        pa.table({name: typed(column, kind)[:0]}), pa.BufferOutputStream()
                    )
            except _NO_ONE_TYPE:
                self._types[name] = None

    def conformed(self, table: pa.Table) -> pa.Table:
        pairs = zip(self._types.items(), raw_columns(table).values(), strict=True)
        columns = {n: json_of(each) if t is None else typed(each, t) for (n, t), each in pairs}
        return raw_table({name: RawColumn(values) for name, values in columns.items()})


def _of_one_schema(empty: pa.Table, tables: Callable[[], Iterable[pa.Table]]) -> Iterator[pa.Table]:
    types = _Types(empty)
    for look in (types.add, types.check):
        for table in tables():
            look(table)
    yield types.conformed(empty)
    yield from map(types.conformed, tables())


def unify_tables(empty: pa.Table, tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(_of_one_schema(empty, lambda: tables))


def _write_parquet(
    file: IO[bytes], empty: pa.Table, tables: Iterable[pa.Table], scratch: str
) -> None:
    """The schema comes first, and the last row may change it, so the rows wait on disk."""
    with closing(Spool(scratch)) as spool:
        spans = [spool.append([memoryview(pickle.dumps(table))]) for table in tables]
        same = _of_one_schema(empty, lambda: (pickle.loads(spool.read([span])) for span in spans))
        held, size = [next(same)], 0
        with pq.ParquetWriter(pa.PythonFile(file, mode="w"), held[0].schema) as writer:
            for table in same:
                held.append(table)
                if (size := size + table.nbytes) >= _ROW_GROUP_BYTES:
                    writer.write_table(pa.concat_tables(held))
                    held, size = [], 0
            if held:
                writer.write_table(pa.concat_tables(held))
