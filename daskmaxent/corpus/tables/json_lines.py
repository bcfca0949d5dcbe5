"""Reading JSON Lines. Arrow parses each chunk whose objects are all alike, and `json` the rest."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.tables.column_spec import (
    ColumnSpec,
    FieldPath,
    TableRows,
    column_names,
    match_fields,
    missing_column_error,
)
from daskmaxent.corpus.tables.values import array_as_text, records_as_text
from daskmaxent.storage.bad_records import BadRecords, Location
from daskmaxent.storage.decoding import LineChunk, count_lines
from daskmaxent.storage.raw_columns import RawColumn, format_json, plain_array
from daskmaxent.storage.scratch import spool_until

_ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
# Numbers stay as they are written: 1.10 is a word, and a long id has no nearest float. Arrow drops
# the sign of -0, and the two parsers must agree.
_decode_as_text = json.JSONDecoder(
    parse_float=str, parse_int=lambda digits: "0" if digits == "-0" else digits, strict=False
).decode
_decode_typed = json.JSONDecoder(strict=False).decode


def first_object(text: bytes) -> dict[str, Any] | None:
    """Return the object on the first line, if that line is one."""
    line = text.lstrip().partition(b"\n")[0]
    try:
        return json.loads(line) if line.startswith(b"{") else None
    except (ValueError, RecursionError):
        return None


def read_json_lines(
    chunks: Iterable[LineChunk], columns: Sequence[ColumnSpec], name: str, bad_records: BadRecords
) -> Iterator[TableRows]:
    """Writers leave out a key whose value is null, so a column is missing only if no row has it."""
    parser = _JsonLinesParser(columns, name, bad_records)
    rows = parser.parse(chunks)
    if not columns[0].counts_blanks:
        return rows
    # Each record's result is printed, so none may go out before a mistyped name is refused.
    return spool_until(rows, lambda: not parser.missing_columns())


class _JsonLinesParser:
    def __init__(self, columns: Sequence[ColumnSpec], name: str, bad_records: BadRecords) -> None:
        self._columns = columns
        self._name = name
        self._bad_records = bad_records
        self._text_name = columns[0].name
        self._kept_names = column_names(columns, kept=True)
        self._seen_names: set[str] = set()
        self._first_record: dict[str, Any] | None = None
        self._first_line_without_text = 0
        self._fields_for = lru_cache(256)(self._match_keys)

    def parse(self, chunks: Iterable[LineChunk]) -> Iterator[TableRows]:
        for chunk in chunks:
            yield self._parse_with_arrow(chunk) or self._parse_in_python(chunk)
        if self._first_record is not None and (missing := self.missing_columns()):
            header = list(_dotted_names(self._first_record))
            raise missing_column_error(missing[0], header, self._name)
        if self._first_line_without_text:
            self._bad_records.warn(
                f"{self._name}, line {self._first_line_without_text}: the object has no "
                f"{self._text_name!r}. Such rows were read as empty."
            )

    def missing_columns(self) -> list[ColumnSpec]:
        """Return the required columns that no object has had so far."""
        required = (column for column in self._columns if column.required)
        return [column for column in required if column.name not in self._seen_names]

    def _match_keys(self, keys: tuple[str, ...]) -> dict[str, tuple[str, FieldPath]]:
        """Map each column that an object with these keys has to its key and its path."""
        optional = [column._replace(required=False) for column in self._columns]
        fields = match_fields(keys, optional, self._name)
        return {name: (keys[field.position], field) for name, field in fields.items()}

    def _extract(self, record: dict[str, Any]) -> dict[str, Any]:
        """Return the values of the columns that the object has, and note that they were seen."""
        values = {}
        for name, (key, field) in self._fields_for(tuple(record)).items():
            with suppress(KeyError):
                values[name] = field.value_in(record[key])
        self._seen_names.update(values)
        self._first_record = self._first_record or record
        return values

    def _parse_with_arrow(self, chunk: LineChunk) -> TableRows | None:
        """Take the first object for the schema. Return None if another may not fit it."""
        from pyarrow import json as arrow_json

        first = first_object(chunk.text) or {}
        values = self._extract(first) if first else {}
        if self._text_name not in values:
            return None
        if any(type(value) not in (str, int) for value in values.values()):
            return None
        # Unless every column is there under its exact name, an unexpected key may be one of them.
        is_complete = all(column.name in first for column in self._columns)
        fields = self._fields_for(tuple(first))
        keys = fields if is_complete else first
        try:
            table = arrow_json.read_json(
                pa.BufferReader(chunk.text),
                arrow_json.ReadOptions(use_threads=False, block_size=len(chunk.text) + 1),
                arrow_json.ParseOptions(
                    explicit_schema=pa.schema([(key, _arrow_type(first[key])) for key in keys]),
                    unexpected_field_behavior="ignore" if is_complete else "error",
                ),
            )
            typed = {name: field.values_in(table[key]) for name, (key, field) in fields.items()}
            cells = {name: array_as_text(column, self._name) for name, column in typed.items()}
        except (pa.ArrowException, KeyError, ValueError, RecursionError):
            return None
        has_gaps = any(column.null_count for column in typed.values())
        if has_gaps or len(table) != count_lines(chunk.text):
            return None
        absent = pa.nulls(len(table))
        kept = {
            name: RawColumn(format_json(plain_array(typed.get(name, absent))), True)
            for name in self._kept_names
        }
        numbers = np.arange(len(table), dtype=np.int64) + chunk.first_line
        return TableRows(cells, numbers, "line", list(first), kept)

    def _parse_in_python(self, chunk: LineChunk) -> TableRows:
        names = column_names(self._columns, kept=False)
        cells, numbers = records_as_text(self._records(chunk), names, self._bad_records)
        cells = {name: cells[name] for name in names if name in self._seen_names}
        kept = {}
        if self._kept_names:  # Kept numbers must be numbers, so the lines are decoded again.
            lines = chunk.text.decode().split("\n")
            good_lines = (lines[row].strip() for row in (numbers - chunk.first_line).tolist())
            records = [self._extract(_decode_typed(line)) for line in good_lines]
            for name in self._kept_names:
                kept[name] = RawColumn.of_values([record.get(name) for record in records])
        return TableRows(cells, numbers, "line", list(self._first_record or ()), kept)

    def _records(self, chunk: LineChunk) -> Iterator[tuple[Location, dict[str, Any]]]:
        for number, line in enumerate(chunk.text.decode().split("\n"), chunk.first_line):
            location = Location(self._name, "line", number)
            record = self._parse_object(line.strip(), location) if line.strip() else None
            if record is not None:
                values = self._extract(record)
                if record and self._text_name not in values:
                    self._first_line_without_text = self._first_line_without_text or number
                yield location, values

    def _parse_object(self, line: str, location: Location) -> dict[str, Any] | None:
        try:
            if line.startswith("{"):
                return _decode_as_text(line)
            cause = "not a JSON object"
        except json.JSONDecodeError as error:
            cause = f"not valid JSON ({error.msg}: column {error.colno})"
        except RecursionError:
            cause = "the JSON is nested too deeply"
        self._bad_records.reject(
            location,
            f'{cause}. Write one whole object on each line, such as {{"text": "a sentence"}}; '
            '`jq -c ".[]"` converts an array.',
        )
        return None


def _dotted_names(record: dict[str, Any], depth: int = 3) -> Iterator[str]:
    for key, value in record.items():
        if isinstance(value, dict) and value and depth:
            yield from (f"{key}.{inner}" for inner in _dotted_names(value, depth - 1))
        else:
            yield key


def _arrow_type(value: Any) -> pa.DataType:
    if isinstance(value, dict):
        return pa.struct({key: _arrow_type(inner) for key, inner in value.items()})
    return _ARROW_TYPES[type(value)]
