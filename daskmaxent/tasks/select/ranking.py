"""Keeping each record's place and cost on disk, and finding the lowest costs in bounded memory."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from daskmaxent.storage.scratch import Spool

RANKED = np.dtype(
    [("cost", "<f8"), ("first", "<i8"), ("lines", "<i4"), ("file", "<i4"), ("words", "<i4")]
)
"""A record has a number of `lines`, or one row, from number `first` of a file. Its `cost` is a
perplexity or a ratio of two, so it is never negative, and a low one is good."""
RankedRecords = NDArray[np.void]

_RECORDS_AT_ONCE = 1 << 17
_DIGIT_BITS = 16


class Ranking:
    def __init__(self, spool: Spool) -> None:
        self.count = 0
        self._spool = spool

    def add(self, records: RankedRecords) -> None:
        self._spool.append([records.view(np.uint8)])
        self.count += len(records)

    def lowest(self, count: int) -> Iterator[RankedRecords]:
        """Yield the `count` lowest records, in the input's order. The first of equals are taken."""
        if count >= self.count:
            yield from self._batches()
            return
        threshold, ties_left = self._find_threshold(count)
        for records in self._batches():
            keys = _keys(records)
            is_chosen = keys < threshold
            ties = np.flatnonzero(keys == threshold)[:ties_left]
            is_chosen[ties] = True
            ties_left -= len(ties)
            yield records[is_chosen]

    def _find_threshold(self, count: int) -> tuple[int, int]:
        """Return the highest key among the lowest records, and how many of them have it.

        Each pass counts the next digit of the keys that begin as the threshold does.
        """
        threshold = 0
        for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
            histogram = np.zeros(1 << _DIGIT_BITS, np.int64)
            for records in self._batches():
                digits = (_keys(records) - threshold) >> shift
                digits = digits[(digits >= 0) & (digits < len(histogram))]
                histogram += np.bincount(digits, minlength=len(histogram))
            digit = int(histogram.cumsum().searchsorted(count))
            count -= int(histogram[:digit].sum())
            threshold += digit << shift
        return threshold, count

    def _batches(self) -> Iterator[RankedRecords]:
        for first in range(0, self.count, _RECORDS_AT_ONCE):
            end = min(first + _RECORDS_AT_ONCE, self.count)
            yield self._spool.read([(first * RANKED.itemsize, end * RANKED.itemsize)]).view(RANKED)


def _keys(records: RankedRecords) -> NDArray[np.int64]:
    """The bits of floats that are not negative sort as the floats do."""
    return records["cost"].view(np.int64)
