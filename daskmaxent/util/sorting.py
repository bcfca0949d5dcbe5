"""Sorting rows by several integer keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.util.array_types import Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel

_MAX_DIGIT = 1 << 20
MOST_NUMBERED = 2**31 - 1
"""Rows, contexts and features are numbered in 32 bits."""


def check_numbered(count: int, what: str, fix: str) -> None:
    if count > MOST_NUMBERED:
        raise InputError(f"{what} would be {count:,}, and the limit is {MOST_NUMBERED:,}. {fix}")


def starts_of(owners: Ints, count: int) -> Longs:
    """Offsets of each owner's run, once items are sorted by owner."""
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(owners, minlength=count), out=starts[1:])
    return starts


@kernel(KernelUse.TRAINING)
def _counting_sort(key: Ints, rows: Ints, places: Longs, sorted_rows: Ints) -> None:
    for value in key:
        places[value + 2] += 1
    for value in range(1, len(places)):
        places[value] += places[value - 1]
    for row in rows:
        value = key[row] + 1
        sorted_rows[places[value]] = row
        places[value] += 1


def _digits(key: Ints) -> list[Ints]:
    """Cut a key with large values in two, least significant half first, to keep the tally small."""
    if key.max(initial=0) <= _MAX_DIGIT:
        return [np.ascontiguousarray(key)]
    unsigned = key.astype(np.uint32) + np.uint32(1)
    return [(unsigned & 0xFFFF).view(np.int32), (unsigned >> 16).view(np.int32)]


def sort_order(keys: Sequence[Ints], size: int) -> Ints:
    """Return the stable order of `size` rows by the first key, then the second, and so on.

    It is a radix sort, and no key may be below -1.
    """
    check_numbered(size, "The rows of one shard", "Use more --shards.")
    rows = np.arange(size, dtype=np.int32)
    spare = np.empty(size, np.int32)
    for key in reversed(keys):
        for digit in _digits(key):
            tally = np.zeros(int(digit.max(initial=0)) + 3, np.int64)
            _counting_sort(digit, rows, tally, spare)
            rows, spare = spare, rows
    return rows


def sort_rows(rows: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    """Sort stably by the named columns. `rows` is emptied as it goes, to save memory."""
    order = sort_order([rows[name] for name in keys], len(rows["word"])).astype(np.intp)
    return {name: rows.pop(name).take(order) for name in list(rows)}
