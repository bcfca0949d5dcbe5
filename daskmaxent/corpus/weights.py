"""The numbers that say how often a row or an n-gram counts."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.arrays import Floats
from daskmaxent.storage.buffers import from_strings, to_numpy

MOST_WEIGHT = 1e12
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
[_NO_NUMBER] = from_strings(["nan"])


class WeightSource(NamedTuple):
    """Where the input has them, if anywhere."""

    column: str | None = None
    are_counts: bool = False

    @property
    def is_used(self) -> bool:
        return self.are_counts or self.column is not None


UNWEIGHTED = WeightSource()


def weights_in(cells: pa.Array) -> Floats:
    """NaN where a cell holds no number from 0 to `MOST_WEIGHT`."""
    try:
        numbers = to_numpy(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(cells)
        is_number = pc.match_substring_regex(cells, _NUMBER)
        numbers = to_numpy(pc.if_else(is_number, cells, _NO_NUMBER).cast(pa.float64()))
    return np.where((numbers >= 0) & (numbers <= MOST_WEIGHT), numbers, np.nan)


def bad_weight(what: str, cell: str) -> str:
    return f"the {what} is {cell[:40]!r}, which is no number from 0 to {MOST_WEIGHT:g}."
