"""Reading a table's values as text, as topic labels and as weights.

A weight says how often a row, or an n-gram of a count file, counts.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.words import BYTE_ORDER_MARK
from daskmaxent.errors import InputError
from daskmaxent.storage.arrow import EMPTY, from_strings, to_numpy
from daskmaxent.storage.bad_records import BadRecords, Location
from daskmaxent.util.array_types import Floats, Longs

_MAX_WEIGHT = 1e12
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_WHOLE_FLOAT = re.compile(r"(-?[0-9]+)\.0+")
[_NAN_TEXT] = from_strings(["nan"])


def array_as_text(values: pa.Array | pa.ChunkedArray, location: str) -> pa.Array:
    """Convert to large strings. A null or a NaN becomes an empty one."""
    if isinstance(values, pa.ChunkedArray):
        chunks = [array_as_text(chunk, location) for chunk in values.chunks]
        return pa.concat_arrays(chunks or [from_strings([])])
    if pa.types.is_dictionary(values.type):  # Arrow cannot decode every type, such as Polars's.
        return pc.coalesce(array_as_text(values.dictionary, location).take(values.indices), EMPTY)
    try:
        if pa.types.is_run_end_encoded(values.type):
            values = pc.run_end_decode(values)
        text = values.cast(pa.large_string())
        text.validate(full=True)
    except pa.ArrowException as error:
        raise InputError(
            f"{location}: values of type {values.type} cannot be read as UTF-8 text. "
            "Store one string in each cell, or name a field within it as COLUMN.FIELD."
        ) from error
    if pa.types.is_floating(values.type):
        text = pc.if_else(pc.is_nan(values), EMPTY, text)
    return pc.coalesce(text, EMPTY) if text.null_count else text


def value_as_text(value: object) -> str:
    """Raise ValueError, with the cause, for a value that is not one string or number."""
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, str):
        value.encode()  # This fails on half a surrogate pair.
        return value
    if value is None or (isinstance(value, float | Decimal) and value != value):
        return ""
    if isinstance(value, Iterable):
        raise ValueError(f"it is a {type(value).__name__}")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def bad_value_message(error: ValueError) -> str:
    """Say what is wrong with a value that `value_as_text` refused, and how to mend it."""
    if isinstance(error, UnicodeEncodeError):
        return (
            f"is not valid Unicode: it holds a lone surrogate, {error.object[error.start]!a}, as "
            "text does that was cut inside an emoji or wrongly decoded. Remove that character."
        )
    if isinstance(error, UnicodeDecodeError):
        return f"is not valid UTF-8 (byte 0x{error.object[error.start]:02X}). Decode it first."
    return f"cannot be read as text: {error}. Store one string, or name a field as NAME.FIELD."


def records_as_text(
    records: Iterable[tuple[Location, dict[str, Any]]],
    names: Sequence[str],
    bad_records: BadRecords,
) -> tuple[dict[str, pa.Array], Longs]:
    """Return the good records' cells and numbers. This is slow, but can locate a bad value."""
    cells: dict[str, list[str]] = {name: [] for name in names}
    numbers = []
    for location, record in records:
        row = {}
        try:
            for name in names:
                row[name] = value_as_text(record.get(name))
        except ValueError as error:
            bad_records.reject(location, f"the value of {name!r} {bad_value_message(error)}")
            continue
        numbers.append(location.number)
        for name, text in row.items():
            cells[name].append(text)
    return {name: from_strings(cells[name]) for name in names}, np.array(numbers, np.int64)


def topic_label(cell: str) -> str:
    """Put the label on one line, and read 3.0 as 3, which a table with gaps stores as a float."""
    label = " ".join(cell.replace(BYTE_ORDER_MARK, "").split())
    whole = _WHOLE_FLOAT.fullmatch(label)
    return whole[1] if whole else label


def topic_key(label: str) -> str:
    """Labels with equal keys name one topic."""
    decomposed = unicodedata.normalize("NFD", topic_label(label))
    return unicodedata.normalize("NFC", decomposed.casefold())


class WeightSource(NamedTuple):
    """Where the input's weights are: in a table's column, in count files, or nowhere."""

    column: str | None = None
    are_counts: bool = False

    @property
    def is_used(self) -> bool:
        return self.are_counts or self.column is not None


UNWEIGHTED = WeightSource()


def parse_weights(cells: pa.Array) -> Floats:
    """Give NaN for a cell that holds no number from 0 to `_MAX_WEIGHT`."""
    try:
        numbers = to_numpy(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(cells)
        is_number = pc.match_substring_regex(cells, _NUMBER)
        numbers = to_numpy(pc.if_else(is_number, cells, _NAN_TEXT).cast(pa.float64()))
    return np.where((numbers >= 0) & (numbers <= _MAX_WEIGHT), numbers, np.nan)


def bad_weight_message(noun: str, cell: str) -> str:
    return f"the {noun} is {cell[:40]!r}, which is no number from 0 to {_MAX_WEIGHT:g}."
