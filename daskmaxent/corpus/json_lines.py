"""JSON Lines. Arrow parses each chunk whose objects are all alike, and `json` the others."""

import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.buffers import from_strings
from daskmaxent.corpus.columns import (
    Column,
    Rows,
    array_as_text,
    bad_value,
    match_columns,
    missing_column,
    value_as_text,
)
from daskmaxent.corpus.decoding import Lines, count_lines
from daskmaxent.errors import InputError, InputWarning

_ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
# Numbers keep their spelling: 1.10 is a word, and a long id has no nearest float. Arrow drops
# the sign of -0, and the two parsers must agree.
_decode = json.JSONDecoder(
    parse_float=str, parse_int=lambda digits: "0" if digits == "-0" else digits, strict=False
).decode


def first_object(text: bytes) -> dict[str, Any] | None:
    """The first line's object, if it is one."""
    first = text.lstrip().partition(b"\n")[0]
    try:
        return json.loads(first) if first.startswith(b"{") else None
    except (ValueError, RecursionError):
        return None


def read_json_lines(
    chunks: Iterable[Lines], columns: Sequence[Column], name: str
) -> Iterator[Rows]:
    """Writers leave out a key whose value is null, so a column is missing only if no row has it."""
    parser = _Parser(columns, name)
    for chunk in chunks:
        yield parser.parse_with_arrow(chunk) or parser.parse_each_line(chunk)
    for column in columns:
        if column.required and parser.first_keys is not None and column.name not in parser.seen:
            raise missing_column(column, parser.first_keys, name)
    if parser.first_gap:
        warnings.warn(
            f"{name}, line {parser.first_gap}: the object has no {columns[0].name!r}. "
            "Such rows were read as empty.",
            InputWarning,
            stacklevel=2,
        )


class _Parser:
    def __init__(self, columns: Sequence[Column], name: str) -> None:
        self.columns = [column._replace(required=False) for column in columns]
        self.name = name
        self.seen: set[str] = set()
        self.first_keys: tuple[str, ...] | None = None
        self.first_gap = 0
        self.keys_for = lru_cache(256)(self._keys_for)

    def _keys_for(self, keys: tuple[str, ...]) -> dict[str, str]:
        found = match_columns(keys, self.columns, self.name)
        self.seen.update(found)
        self.first_keys = self.first_keys or keys
        return {column: keys[position] for column, position in found.items()}

    def parse_with_arrow(self, chunk: Lines) -> Rows | None:
        from pyarrow import json as arrow_json

        first = first_object(chunk.text) or {}
        keys = self.keys_for(tuple(first)) if first else {}
        if self.columns[0].name not in keys:
            return None
        if any(type(first[key]) not in (str, int) for key in keys.values()):
            return None
        # Unless every column is there under its exact name, an unexpected key may be one of them.
        is_complete = all(column.name in first for column in self.columns)
        try:
            fields = dict.fromkeys(keys.values() if is_complete else first)
            schema = pa.schema([(key, _ARROW_TYPES[type(first[key])]) for key in fields])
            table = arrow_json.read_json(
                pa.BufferReader(chunk.text),
                arrow_json.ReadOptions(use_threads=False, block_size=len(chunk.text) + 1),
                arrow_json.ParseOptions(
                    explicit_schema=schema,
                    unexpected_field_behavior="ignore" if is_complete else "error",
                ),
            )
            cells = {name: array_as_text(table[key], self.name) for name, key in keys.items()}
        except (pa.ArrowException, KeyError, ValueError):
            return None
        has_gaps = any(table[key].null_count for key in keys.values())
        if has_gaps or len(table) != count_lines(chunk.text):
            return None
        return Rows(cells, np.arange(len(table)) + chunk.first_line, "line")

    def parse_each_line(self, chunk: Lines) -> Rows:
        cells: dict[str, list[str]] = {column.name: [] for column in self.columns}
        numbers = []
        for number, line in enumerate(chunk.text.decode().split("\n"), chunk.first_line):
            if not line.strip():
                continue
            record = self._parse_object(line.strip(), number)
            keys = self.keys_for(tuple(record))
            if record and self.columns[0].name not in keys:
                self.first_gap = self.first_gap or number
            for name, values in cells.items():
                try:
                    values.append(value_as_text(record[keys[name]]) if name in keys else "")
                except ValueError as error:
                    raise bad_value(f"{self.name}, line {number}, key {name!r}", error) from error
            numbers.append(number)
        found = {name: from_strings(values) for name, values in cells.items() if name in self.seen}
        return Rows(found, np.array(numbers, np.int64), "line")

    def _parse_object(self, line: str, number: int) -> dict[str, Any]:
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
        raise InputError(
            f"{self.name}, line {number}: {cause}. Write one whole object on each line, such as "
            '{"text": "a sentence"}; `jq -c ".[]"` converts an array.'
        )
