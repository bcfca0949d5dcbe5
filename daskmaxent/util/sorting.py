"""A radix sort of rows by several integer keys, of which the first is the most significant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.util.array_types import Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel

_MAX_DIGIT = 1 << 20
MAX_INT32 = 2**31 - 1
"""Rows, contexts and features are numbered in 32 bits."""


def check_fits_int32(count: int, what: str, fix: str) -> None:
    if count > MAX_INT32:
        raise InputError(f"{what} would be {count:,}, and the limit is {MAX_INT32:,}. {fix}")


def starts_of(groups: Ints, group_count: int) -> Longs:
    """Return each group's offset once the items are sorted by group, and then the total."""
    starts = np.zeros(group_count + 1, np.int64)
    np.cumsum(np.bincount(groups, minlength=group_count), out=starts[1:])
    return starts


@kernel(KernelUse.TRAINING)
def _counting_sort(key: Ints, rows: Ints, starts: Longs, sorted_rows: Ints) -> None:
    # Keys begin at -1, so starts[value + 1] = the number of rows whose key is below the value.
    for value in key:
        starts[value + 2] += 1
    for bucket in range(1, len(starts)):
        starts[bucket] += starts[bucket - 1]
    for row in rows:
        bucket = key[row] + 1
        sorted_rows[starts[bucket]] = row
        starts[bucket] += 1


def _split_into_digits(key: Ints) -> list[Ints]:
    """Cut a key with large values in two, the low half first, so that it needs few buckets."""
    if key.max(initial=0) <= _MAX_DIGIT:
        return [np.ascontiguousarray(key)]
    unsigned = key.astype(np.uint32) + np.uint32(1)
    return [(unsigned & 0xFFFF).view(np.int32), (unsigned >> 16).view(np.int32)]


def sort_order(keys: Sequence[Ints], size: int) -> Ints:
    """Return the stable order of the rows by each key in turn. No key may be below -1."""
    check_fits_int32(size, "The rows of one shard", "Use more --shards.")
    rows = np.arange(size, dtype=np.int32)
    sorted_rows = np.empty(size, np.int32)
    for key in reversed(keys):
        for digit in _split_into_digits(key):
            starts = np.zeros(int(digit.max(initial=0)) + 3, np.int64)
            _counting_sort(digit, rows, starts, sorted_rows)
            rows, sorted_rows = sorted_rows, rows
    return rows


def sort_rows(rows: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    """Sort stably by the named columns. `rows` is emptied as it goes, to save memory."""
    order = sort_order([rows[name] for name in keys], len(rows["word"])).astype(np.intp)
    return {name: rows.pop(name).take(order) for name in list(rows)}
