"""Columns of the user's values, of any type, which are copied from an input to an output."""

import base64
import json
from collections.abc import Sequence
from datetime import date, time
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.storage.arrow import EMPTY, from_numpy, from_strings, is_text, regex_mask
from daskmaxent.util.array_types import Longs

[_QUOTE] = from_strings(['"'])
[_NULL] = from_strings(["null"])
_JSON_ESCAPES = {"\\": "\\\\", '"': '\\"', "\n": "\\n", "\t": "\\t", "\r": "\\r"}
_OTHER_CONTROLS = r"[\x00-\x08\x0b\x0c\x0e-\x1f]"
_JSON_METADATA = {b"daskmaxent": b"json"}
"""Marks the field of an Arrow table that holds JSON text."""


class RawColumn(NamedTuple):
    values: pa.Array
    is_json: bool = False
    """Whether each value is JSON text. That lets the values of one column differ in type."""

    @classmethod
    def of(cls, values: pa.Array | pa.ChunkedArray | list[Any]) -> "RawColumn":
        return cls.of_values(values) if isinstance(values, list) else cls(plain_array(values))

    @classmethod
    def of_values(cls, values: Sequence[Any]) -> "RawColumn":
        return cls(from_strings(list(map(_dump_json, values))), is_json=True)

    def take(self, rows: Longs) -> "RawColumn":
        """The rows must be ascending, so that as many rows as values means all of them."""
        if len(rows) == len(self.values):
            return self
        return self._replace(values=self.values.take(from_numpy(rows)))

    def field(self, name: str) -> pa.Field:
        return pa.field(name, self.values.type, metadata=_JSON_METADATA if self.is_json else None)

    def to_json(self) -> pa.Array:
        return self.values if self.is_json else format_json(self.values)

    def to_cells(self, delimiter: str) -> pa.Array:
        """Return cells for TSV or CSV. Text stays as it is, null is empty and all else is JSON."""
        if not self.is_json and is_text(self.values.type):
            text = pc.coalesce(self.values.cast(pa.large_string()), EMPTY)
        else:
            text = self.to_json()
            text = pc.if_else(pc.equal(text, _NULL), EMPTY, text)
            if regex_mask(text, '^"').any():
                text = from_strings(list(map(_unquote_json, text.to_pylist())))
        needs_quotes = pc.match_substring_regex(text, f'["\r\n{delimiter}]')
        return pc.if_else(needs_quotes, _quote(pc.replace_substring(text, '"', '""')), text)

    def to_arrow(self, data_type: pa.DataType | None = None) -> pa.Array:
        """Return values of one type. If there is no such type, raise what `pa.array` raises."""
        if not self.is_json:
            return self.values if data_type is None else self.values.cast(data_type)
        return pa.array(json.loads(f"[{','.join(self.values.to_pylist())}]"), data_type)


def raw_columns(table: pa.Table) -> dict[str, RawColumn]:
    pairs = zip(table.schema, table.columns, strict=True)
    return {
        field.name: RawColumn(plain_array(column), field.metadata == _JSON_METADATA)
        for field, column in pairs
    }


def raw_table(columns: dict[str, RawColumn]) -> pa.Table:
    schema = pa.schema([column.field(name) for name, column in columns.items()])
    return pa.Table.from_arrays([column.values for column in columns.values()], schema=schema)


def plain_array(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return the values in one chunk, and of a type that Arrow's compute functions take."""
    if isinstance(values, pa.ChunkedArray):
        values = pa.concat_arrays(values.chunks or [pa.nulls(0, values.type)])
    if pa.types.is_dictionary(values.type):
        return plain_array(values.dictionary).take(values.indices)
    if pa.types.is_run_end_encoded(values.type):
        return pc.run_end_decode(values)
    large_types = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return values.cast(large_types[values.type]) if values.type in large_types else values


def format_json(values: pa.Array) -> pa.Array:
    """Return each value as JSON text. NaN and the infinities, which JSON lacks, become null."""
    data_type = values.type
    is_exact_number = pa.types.is_integer(data_type) or pa.types.is_decimal(data_type)
    if data_type in (pa.float32(), pa.float64()):
        text = pc.if_else(pc.is_finite(values), values.cast(pa.large_string()), _NULL)
    elif is_exact_number or pa.types.is_boolean(data_type):
        text = values.cast(pa.large_string())
    elif is_text(data_type) and not regex_mask(values.drop_null(), _OTHER_CONTROLS).any():
        text = values.cast(pa.large_string())
        for character, escape in _JSON_ESCAPES.items():
            text = pc.replace_substring(text, character, escape)
        text = _quote(text)
    elif pa.types.is_timestamp(data_type):  # Python's datetime would lose the nanoseconds.
        return format_json(pc.replace_substring(values.cast(pa.large_string()), " ", "T"))
    else:
        text = RawColumn.of_values(values.to_pylist()).values
    return pc.coalesce(text, _NULL)


def _quote(strings: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(_QUOTE, strings, _QUOTE, EMPTY)


def _to_json_type(value: Any) -> Any:
    """Convert a value for which JSON has no type."""
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeError:
            return base64.b64encode(value).decode()
    if isinstance(value, date | time):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else str(value)


_JSON_ENCODER = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=_to_json_type)


def _dump_json(value: Any) -> str:
    text = _JSON_ENCODER.encode(value)
    return text if text.isascii() else _escape_surrogates(text)


def _unquote_json(text: str) -> str:
    """Return the content of a JSON string, and any other JSON value as it is."""
    return _escape_surrogates(json.loads(text)) if text.startswith('"') else text


def _escape_surrogates(text: str) -> str:
    """UTF-8 cannot hold half a surrogate pair, so write one as the escape that it came from."""
    return text.encode(errors="backslashreplace").decode()
