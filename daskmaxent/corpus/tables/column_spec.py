"""Finding a table's columns by name."""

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
    """A column to read. `option` is the command-line option that names another."""

    name: str
    required: bool
    option: str | None = None
    is_kept: bool = False
    """Its values are wanted as they are, and not as text."""
    counts_blanks: bool = False
    """If it is a table's only column, a blank line is a row."""


class Rows(NamedTuple):
    """Some rows of a table: for each column found, strings with "" for a missing value."""

    cells: dict[str, pa.Array]
    numbers: Longs
    unit: str  # what `numbers` count: "line" or "row"
    header: Sequence[str] = ()
    kept: Mapping[str, RawColumn] = {}


class Field(NamedTuple):
    """Where a column's values are: in a cell, or under these keys within it."""

    position: int
    path: tuple[str, ...]

    def within(self, cell: Any) -> Any:
        """Raises KeyError if the cell has no such field."""
        for key in self.path:
            cell = (cell if isinstance(cell, dict) else {})[key]
        return cell

    def within_each(self, cells: pa.Array) -> pa.Array:
        return pc.struct_field(cells, list(self.path)) if self.path else cells


def names_of(columns: Sequence[ColumnSpec], kept: bool) -> list[str]:
    return [column.name for column in columns if column.is_kept == kept]


def _header_key(name: str) -> str:
    name = unicodedata.normalize("NFC", name.replace(BYTE_ORDER_MARK, "")).casefold()
    return " ".join(name.replace("_", " ").replace("-", " ").split())


def positions_of(column: ColumnSpec, header: Sequence[str]) -> list[int]:
    """The cells that name a column exactly or, failing that, but for case and spacing."""
    key = _header_key(column.name)
    return [index for index, name in enumerate(header) if name == column.name] or [
        index for index, name in enumerate(header) if _header_key(name) == key
    ]


def match_columns(
    header: Sequence[str], columns: Sequence[ColumnSpec], place: str
) -> dict[str, int]:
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


def match_fields(
    header: Sequence[str], columns: Sequence[ColumnSpec], place: str
) -> dict[str, Field]:
    """As `match_columns`, where `a.b` may also be the field `b` of the column `a`."""
    found = {}
    for column in columns:
        parts = column.name.split(".")
        for cut in range(len(parts), 0, -1):
            outer = ColumnSpec(".".join(parts[:cut]), required=False)
            if positions := match_columns(header, [outer], place):
                found[column.name] = Field(positions[outer.name], tuple(parts[cut:]))
                break
        if column.required and column.name not in found:
            raise missing_column(column, header, place)
    return found


def missing_column(column: ColumnSpec, header: Sequence[str], place: str) -> InputError:
    names = ", ".join(repr(name[:40]) for name in header[:12]) + (", ..." if header[12:] else "")
    other = f", or name another with {column.option}" if column.option else ""
    return InputError(
        f"{place}: no column is named {column.name!r}; found {names or 'none'}. "
        f"Give the table a header with that name{other}."
    )
