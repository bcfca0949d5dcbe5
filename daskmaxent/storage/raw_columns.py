"""Users' values of any type, carried from a table to a table as they were."""

import base64
import json
from collections.abc import Sequence
from datetime import date, time
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.storage.arrow import EMPTY, from_numpy, from_strings, regex_mask
from daskmaxent.util.array_types import Longs

_QUOTE, _NULL = from_strings(['"', "null"])
_ESCAPES = {"\\": "\\\\", '"': '\\"', "\n": "\\n", "\t": "\\t", "\r": "\\r"}
_OTHER_CONTROLS = r"[\x00-\x08\x0b\x0c\x0e-\x1f]"
_JSON = {b"daskmaxent": b"json"}


class RawColumn(NamedTuple):
    values: pa.Array
    is_json: bool = False
    """Then each is the text of a JSON value, since they need not have one type."""

    @classmethod
    def of(cls, values: pa.Array | pa.ChunkedArray | list[Any]) -> "RawColumn":
        return cls.of_values(values) if isinstance(values, list) else cls(plain_array(values))

    @classmethod
    def of_values(cls, values: Sequence[Any]) -> "RawColumn":
        return cls(from_strings(list(map(_dumped, values))), is_json=True)

    def take(self, rows: Longs) -> "RawColumn":
        """Of ascending rows."""
        if len(rows) == len(self.values):
            return self
        return self._replace(values=self.values.take(from_numpy(rows)))

    def field(self, name: str) -> pa.Field:
        return pa.field(name, self.values.type, metadata=_JSON if self.is_json else None)


def raw_columns(table: pa.Table) -> dict[str, RawColumn]:
    pairs = zip(table.schema, table.columns, strict=True)
    return {
        field.name: RawColumn(plain_array(column), field.metadata == _JSON)
        for field, column in pairs
    }


def raw_table(columns: dict[str, RawColumn]) -> pa.Table:
    schema = pa.schema([column.field(name) for name, column in columns.items()])
    return pa.Table.from_arrays([column.values for column in columns.values()], schema=schema)


def plain_array(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """In one piece, and of a type that Arrow's functions take."""
    if isinstance(values, pa.ChunkedArray):
        values = pa.concat_arrays(values.chunks or [pa.nulls(0, values.type)])
    if pa.types.is_dictionary(values.type):
        return plain_array(values.dictionary).take(values.indices)
    if pa.types.is_run_end_encoded(values.type):
        return pc.run_end_decode(values)
    wide = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
    return values.cast(wide[values.type]) if values.type in wide else values


def _outside_json(value: Any) -> Any:
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeError:
            return base64.b64encode(value).decode()
    if isinstance(value, date | time):
        return value.isoformat()
    return value.tolist() if hasattr(value, "tolist") else str(value)


_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=_outside_json).encode


def _dumped(value: Any) -> str:
    # Half a surrogate pair is written as the escape that it was.
    text = _encode(value)
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


def _is_text(values: pa.Array) -> bool:
    return values.type in (pa.string(), pa.large_string())


def as_json(values: pa.Array) -> pa.Array:
    """Each value's text. A number that JSON lacks is null."""
    kind = values.type
    if kind in (pa.float32(), pa.float64()):
        text = pc.if_else(pc.is_finite(values), values.cast(pa.large_string()), _NULL)
    elif pa.types.is_integer(kind) or pa.types.is_boolean(kind) or pa.types.is_decimal(kind):
        text = values.cast(pa.large_string())
    elif _is_text(values) and not regex_mask(values.drop_null(), _OTHER_CONTROLS).any():
        text = values.cast(pa.large_string())
        for character, escape in _ESCAPES.items():
            text = pc.replace_substring(text, character, escape)
        text = pc.binary_join_element_wise(_QUOTE, text, _QUOTE, EMPTY)
    elif pa.types.is_timestamp(kind):  # Python's have no nanoseconds.
        return as_json(pc.replace_substring(values.cast(pa.large_string()), " ", "T"))
    else:
        text = RawColumn.of_values(values.to_pylist()).values
    return pc.coalesce(text, _NULL)


def json_of(column: RawColumn) -> pa.Array:
    return column.values if column.is_json else as_json(column.values)


def as_cells(column: RawColumn, delimiter: str) -> pa.Array:
    """For TSV or CSV: text as it is, null as nothing, all else as JSON; quoted where need be."""
    values = column.values
    if not column.is_json and _is_text(values):
        text = pc.coalesce(values.cast(pa.large_string()), EMPTY)
    else:
        text = pc.if_else(pc.equal(text := json_of(column), _NULL), EMPTY, text)
        if regex_mask(text, '^"').any():
            strings = (json.loads(v) if v[:1] == '"' else v for v in text.to_pylist())
            text = from_strings([v.encode(errors="backslashreplace").decode() for v in strings])
    quoted = pc.binary_join_element_wise(
        _QUOTE, pc.replace_substring(text, '"', '""'), _QUOTE, EMPTY
    )
    return pc.if_else(pc.match_substring_regex(text, f'["\r\n{delimiter}]'), quoted, text)


def typed(column: RawColumn, kind: pa.DataType | None = None) -> pa.Array:
    """Raises what `pa.array` raises, if the values have no one type."""
    if not column.is_json:
        return column.values if kind is None else column.values.cast(kind)
    return pa.array(json.loads(f"[{','.join(column.values.to_pylist())}]"), kind)
