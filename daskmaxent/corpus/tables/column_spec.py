"""Finding a table's columns by name, and the form in which every parser returns them."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.words import BYTE_ORDER_MARK
from daskmaxent.errors import InputError
from daskmaxent.storage.raw_columns import RawColumn
from daskmaxent.util.array_types import Longs


class ColumnSpec(NamedTuple):
    """A column to read. In a list of them, the text's column comes first."""

    name: str
    required: bool
    option: str | None = None
    """The command-line option that names another column."""
    is_kept: bool = False
    """Whether its values are copied to the results as they are, and not read as text."""
    counts_blanks: bool = False
    """Whether a blank line is a row, if this is the table's only column."""


class TableRows(NamedTuple):
    """Consecutive rows of a table."""

    cells: dict[str, pa.Array]
    """The strings of each column that was found. A missing value is an empty string."""
    numbers: Longs
    unit: str
    """What `numbers` count: "line" or "row"."""
    header: Sequence[str] = ()
    kept: Mapping[str, RawColumn] = {}
    # Only TSV and CSV have the rest.
    ends: Longs | None = None
    """The number of the line after each row, since a quoted cell may have line breaks."""
    delimiter: bytes = b""
    header_lines: int = 0
    """How many lines the header takes, with any title above it."""


class FieldPath(NamedTuple):
    """Where a column's values are: in the cell at `position`, or under the keys of `path` in it."""

    position: int
    path: tuple[str, ...]

    def value_in(self, cell: Any) -> Any:
        """Raise KeyError if the cell has no such field."""
        for key in self.path:
            cell = (cell if isinstance(cell, dict) else {})[key]
        return cell

    def values_in(self, cells: pa.Array) -> pa.Array:
        return pc.struct_field(cells, list(self.path)) if self.path else cells

    def dotted_name(self, header: Sequence[str]) -> str:
        return ".".join([header[self.position], *self.path])


def column_names(columns: Sequence[ColumnSpec], kept: bool) -> list[str]:
    return [column.name for column in columns if column.is_kept == kept]


def find_column(name: str, header: Sequence[str]) -> list[int]:
    """Return the positions with exactly this name or, failing that, ignoring case and spacing."""
    if exact := [position for position, cell in enumerate(header) if cell == name]:
        return exact
    key = _header_key(name)
    return [position for position, cell in enumerate(header) if _header_key(cell) == key]


def _header_key(name: str) -> str:
    name = unicodedata.normalize("NFC", name.replace(BYTE_ORDER_MARK, "")).casefold()
    return " ".join(name.replace("_", " ").replace("-", " ").split())


def match_columns(
    header: Sequence[str], columns: Sequence[ColumnSpec], location: str
) -> dict[str, int]:
    """Return the position of each column that is present. A required one must be."""
    fields = match_fields(header, columns, location, nested=False)
    return {name: field.position for name, field in fields.items()}


def match_fields(
    header: Sequence[str], columns: Sequence[ColumnSpec], location: str, nested: bool = True
) -> dict[str, FieldPath]:
    """Match as `match_columns` does. If `nested`, `a.b` may be the field `b` of the column `a`."""
    fields = {}
    for column in columns:
        keys = column.name.split(".") if nested else [column.name]
        for cut in range(len(keys), 0, -1):
            name = ".".join(keys[:cut])
            positions = find_column(name, header)
            if len(positions) > 1:
                raise InputError(
                    f"{location}: {len(positions)} columns are named {name!r}. Rename all but one."
                )
            if positions:
                fields[column.name] = FieldPath(positions[0], tuple(keys[cut:]))
                break
        if column.required and column.name not in fields:
            raise missing_column_error(column, header, location)
    return fields


def missing_column_error(column: ColumnSpec, header: Sequence[str], location: str) -> InputError:
    names = ", ".join(repr(name[:40]) for name in header[:12]) + (", ..." if header[12:] else "")
    alternative = f", or name another with {column.option}" if column.option else ""
    return InputError(
        f"{location}: no column is named {column.name!r}; found {names or 'none'}. "
        f"Give the table a header with that name{alternative}."
    )
