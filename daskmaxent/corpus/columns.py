"""Finding a table's columns by name, and reading their values as text."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.arrays import Longs
from daskmaxent.corpus.buffers import EMPTY, from_strings
from daskmaxent.corpus.words import BYTE_ORDER_MARK
from daskmaxent.errors import InputError

_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)\.0+")


class Column(NamedTuple):
    """A column to read. `option` is the command-line option that names another."""

    name: str
    required: bool
    option: str | None = None


class Rows(NamedTuple):
    """Some rows of a table: for each column found, strings with "" for a missing value."""

    cells: dict[str, pa.Array]
    numbers: Longs
    unit: str  # what `numbers` count: "line" or "row"


def _header_key(name: str) -> str:
    name = unicodedata.normalize("NFC", name.replace(BYTE_ORDER_MARK, "")).casefold()
    return " ".join(name.replace("_", " ").replace("-", " ").split())


def positions_of(column: Column, header: Sequence[str]) -> list[int]:
    """The cells that name a column exactly or, failing that, but for case and spacing."""
    key = _header_key(column.name)
    return [index for index, name in enumerate(header) if name == column.name] or [
        index for index, name in enumerate(header) if _header_key(name) == key
    ]


def match_columns(header: Sequence[str], columns: Sequence[Column], place: str) -> dict[str, int]:
    """The position of each column that is present."""
    found = {}
    for column in columns:
        positions = positions_of(column, header)
        if len(positions) > 1:
            raise InputError(
                f"{place}: {len(positions)} columns are named {column.name!r}. Rename all but one."
            )
        if positions:
            found[column.name] = positions[0]
        elif column.required:
            raise missing_column(column, header, place)
    return found


def missing_column(column: Column, header: Sequence[str], place: str) -> InputError:
    names = ", ".join(repr(name[:40]) for name in header[:12]) + (", ..." if header[12:] else "")
    other = f", or name another with {column.option}" if column.option else ""
    return InputError(
        f"{place}: no column is named {column.name!r}; found {names or 'none'}. "
        f"Give the table a header with that name{other}."
    )


def array_as_text(values: pa.Array | pa.ChunkedArray, place: str) -> pa.Array:
    if isinstance(values, pa.ChunkedArray):
        return pa.concat_arrays(
            [array_as_text(chunk, place) for chunk in values.chunks] or [from_strings([])]
        )
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    try:
        text = values.cast(pa.large_string())
        text.validate(full=True)
    except pa.ArrowException as error:
        raise InputError(
            f"{place}: values of type {values.type} cannot be read as UTF-8 text. "
            "Store one string in each cell."
        ) from error
    if pa.types.is_floating(values.type):
        text = pc.if_else(pc.is_nan(values), EMPTY, text)
    return pc.coalesce(text, EMPTY) if text.null_count else text


def value_as_text(value: object) -> str:
    """Raises ValueError, with the cause, for a value that is not one string or number."""
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, str):
        value.encode()  # fails on half a surrogate pair
        return value
    if value is None or (isinstance(value, float | Decimal) and value != value):
        return ""
    if isinstance(value, Iterable):
        raise ValueError(f"it is a {type(value).__name__}")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def bad_value(place: str, error: ValueError) -> InputError:
    cause = "it is not valid Unicode" if isinstance(error, UnicodeError) else error
    return InputError(f"{place}: the value cannot be read as text: {cause}. Store one string.")


def topic_label(cell: str) -> str:
    """The label as written, on one line. A table with gaps has 3.0 for topic 3."""
    label = " ".join(cell.replace(BYTE_ORDER_MARK, "").split())
    whole = _WHOLE_NUMBER.fullmatch(label)
    return whole[1] if whole else label


def topic_key(label: str) -> str:
    """Labels with equal keys name one topic."""
    decomposed = unicodedata.normalize("NFD", topic_label(label))
    return unicodedata.normalize("NFC", decomposed.casefold())
