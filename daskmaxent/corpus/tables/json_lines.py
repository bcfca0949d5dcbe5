"""JSON Lines. Arrow parses each chunk whose objects are all alike, and `json` the others."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.tables.column_spec import (
    ColumnSpec,
    Field,
    Rows,
    match_fields,
    missing_column,
    names_of,
)
from daskmaxent.corpus.tables.values import array_as_text, rows_of_values
from daskmaxent.storage.bad_records import BadRecords, Location
from daskmaxent.storage.decoding import LineChunk, count_lines
from daskmaxent.storage.raw_columns import RawColumn, as_json, plain_array
from daskmaxent.storage.scratch import spool_until

_ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
# Numbers keep their spelling: 1.10 is a word, and a long id has no nearest float. Arrow drops
# the sign of -0, and the two parsers must agree.
_decode = json.JSONDecoder(
    parse_float=str, parse_int=lambda digits: "0" if digits == "-0" else digits, strict=False
).decode
_decode_as_is = json.JSONDecoder(strict=False).decode


def first_object(text: bytes) -> dict[str, Any] | None:
    """The first line's object, if it is one."""
    first = text.lstrip().partition(b"\n")[0]
    try:
        return json.loads(first) if first.startswith(b"{") else None
    except (ValueError, RecursionError):
        return None


def read_json_lines(
    chunks: Iterable[LineChunk], columns: Sequence[ColumnSpec], name: str, faults: BadRecords
) -> Iterator[Rows]:
    """Writers leave out a key whose value is null, so a column is missing only if no row has it."""
    parser = _Parser(columns, name, faults)
    rows = _parsed(parser, chunks, columns)
    if not columns[0].counts_blanks:
        return rows
    # Each record's result is printed, so none may go out before a mistyped name is refused.
    required = {column.name for column in columns if column.required}
    return spool_until(rows, lambda: required <= parser.seen)


def _parsed(
    parser: "_Parser", chunks: Iterable[LineChunk], columns: Sequence[ColumnSpec]
) -> Iterator[Rows]:
    name, faults = parser.name, parser.faults
    for chunk in chunks:
        yield parser.parse_with_arrow(chunk) or parser.parse_each_line(chunk)
    for column in columns:
        if column.required and parser.first is not None and column.name not in parser.seen:
            raise missing_column(column, list(_field_names(parser.first)), name)
    if parser.first_gap:
        faults.warn(
            f"{name}, line {parser.first_gap}: the object has no {columns[0].name!r}. "
            "Such rows were read as empty."
        )


def _field_names(record: dict[str, Any], depth: int = 3) -> Iterator[str]:
    for key, value in record.items():
        if isinstance(value, dict) and value and depth:
            yield from (f"{key}.{inner}" for inner in _field_names(value, depth - 1))
        else:
            yield key


def _arrow_type(value: Any) -> pa.DataType:
    if isinstance(value, dict):
        return pa.struct({key: _arrow_type(inner) for key, inner in value.items()})
    return _ARROW_TYPES[type(value)]


class _Parser:
    def __init__(self, columns: Sequence[ColumnSpec], name: str, faults: BadRecords) -> None:
        self.columns = [column._replace(required=False) for column in columns]
        self.name, self.faults = name, faults
        self.read, self.kept = names_of(columns, kept=False), names_of(columns, kept=True)
        self.seen: set[str] = set()
        self.first: dict[str, Any] | None = None
        self.first_gap = 0
        self.fields_for = lru_cache(256)(self._fields_for)

    def _fields_for(self, keys: tuple[str, ...]) -> dict[str, tuple[str, Field]]:
        found = match_fields(keys, self.columns, self.name)
        return {column: (keys[field.position], field) for column, field in found.items()}

    def _values(self, record: dict[str, Any]) -> dict[str, Any]:
        """Of the columns that the object has."""
        values = {}
        for name, (key, field) in self.fields_for(tuple(record)).items():
            with suppress(KeyError):
                values[name] = field.within(record[key])
        self.seen.update(values)
        self.first = self.first or record
        return values

    def parse_with_arrow(self, chunk: LineChunk) -> Rows | None:
        from pyarrow import json as arrow_json

        first = first_object(chunk.text) or {}
        values = self._values(first) if first else {}
        if self.columns[0].name not in values:
            return None
        if any(type(value) not in (str, int) for value in values.values()):
            return None
        # Unless every column is there under its exact name, an unexpected key may be one of them.
        is_complete = all(column.name in first for column in self.columns)
        fields = self.fields_for(tuple(first))
        try:
            keys = fields if is_complete else first
            table = arrow_json.read_json(
                pa.BufferReader(chunk.text),
                arrow_json.ReadOptions(use_threads=False, block_size=len(chunk.text) + 1),
                arrow_json.ParseOptions(
                    explicit_schema=pa.schema([(key, _arrow_type(first[key])) for key in keys]),
                    unexpected_field_behavior="ignore" if is_complete else "error",
                ),
            )
            found = {name: field.within_each(table[key]) for name, (key, field) in fields.items()}
            cells = {name: array_as_text(column, self.name) for name, column in found.items()}
        except (pa.ArrowException, KeyError, ValueError, RecursionError):
            return None
        has_gaps = any(column.null_count for column in found.values())
        if has_gaps or len(table) != count_lines(chunk.text):
            return None
        absent = pa.nulls(len(table))
        kept = {
            name: RawColumn(as_json(plain_array(found.get(name, absent))), True)
            for name in self.kept
        }
        numbers = np.arange(len(table), dtype=np.int64) + chunk.first_line
        return Rows(cells, numbers, "line", list(first), kept)

    def parse_each_line(self, chunk: LineChunk) -> Rows:
        cells, numbers = rows_of_values(self._records(chunk), self.read, self.faults)
        found = {name: cells[name] for name in self.read if name in self.seen}
        lines = chunk.text.decode().split("\n") if self.kept else []
        read = (lines[row].strip() for row in (numbers - chunk.first_line).tolist())
        records = [self._values(_decode_as_is(line)) for line in read] if self.kept else []
        kept = {
            name: RawColumn.of_values([each.get(name) for each in records]) for name in self.kept
        }
        return Rows(found, numbers, "line", list(self.first or ()), kept)

    def _records(self, chunk: LineChunk) -> Iterator[tuple[Location, dict[str, Any]]]:
        for number, line in enumerate(chunk.text.decode().split("\n"), chunk.first_line):
            place = Location(self.name, "line", number)
            if line.strip() and (record := self._parse_object(line.strip(), place)) is not None:
                values = self._values(record)
                if record and self.columns[0].name not in values:
                    self.first_gap = self.first_gap or number
                yield place, values

    def _parse_object(self, line: str, place: Location) -> dict[str, Any] | None:
        try:
            record = _decode(line) if line.startswith("{") else None
        except json.JSONDecodeError as error:
            cause = f"not valid JSON ({error.msg}: column {error.colno})"
        except RecursionError:
            cause = "the JSON is nested too deeply"
        else:
            if isinstance(record, dict):
                return record
            cause = "not a JSON object"
        self.faults.reject(
            place,
            f'{cause}. Write one whole object on each line, such as {{"text": "a sentence"}}; '
            '`jq -c ".[]"` converts an array.',
        )
        return None
