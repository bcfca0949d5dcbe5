"""Pairs of a cause and an outcome: counting them, choosing among them, and uniting two sets."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.terms import Pairs
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import Floats, Ints, Longs

BYTES_TO_ADD_A_PAIR = 80


class PairCounts(NamedTuple):
    keys: Longs
    """Distinct and ascending; see `Pairs.keys`."""
    counts: Floats
    """Exact up to 2**53."""

    @classmethod
    def of(cls, causes: Ints, words: Ints, counts: Ints | None = None) -> "PairCounts":
        keys = Pairs(causes, words).keys()
        if counts is not None:
            return _added(keys, counts)
        keys.sort()
        firsts = _run_starts(keys)
        return cls(keys[firsts], np.diff(firsts, append=len(keys)).astype(np.float64))

    @classmethod
    def total(cls, parts: Iterable["PairCounts"]) -> "PairCounts":
        keys, counts = zip((np.empty(0, np.int64), np.empty(0)), *parts, strict=True)
        return _added(np.concatenate(keys), np.concatenate(counts))

    def __add__(self, other: "PairCounts") -> "PairCounts":  # type: ignore[override]
        return self.total([self, other])

    @property
    def bytes_to_add(self) -> int:
        return BYTES_TO_ADD_A_PAIR * len(self.keys)


def _run_starts(keys: Longs) -> Longs:
    return np.flatnonzero(np.diff(keys, prepend=-1) > 0)


def _added(keys: Longs, counts: Floats | Ints) -> PairCounts:
    order = np.argsort(keys, kind="stable")  # Merges sorted parts in linear time.
    keys = keys[order]
    firsts = _run_starts(keys)
    return PairCounts(keys[firsts], np.add.reduceat(counts[order], firsts, dtype=np.float64))


def counts_less(table: Columns, counts: str, taken: PairCounts, least: int) -> Columns:
    """Of a table of sorted pairs: the rows that are left with `least` or more."""
    keys = Pairs(table["cause"], table["word"]).keys()
    _, ours, theirs = np.intersect1d(keys, taken.keys, assume_unique=True, return_indices=True)
    table[counts][ours] -= taken.counts[theirs].astype(table[counts].dtype)
    return {name: column[table[counts] >= least] for name, column in table.items()}


def association(observed: Floats, expected: Floats) -> Floats:
    """A pair's share of the mutual information, in nats over the corpus: n ln(n / e) - n + e."""
    return observed * np.log(observed / expected) - observed + expected


def strongest(pairs: Pairs, scores: Floats, count: int) -> Pairs:
    """The best `count` of sorted pairs, without those that are independent up to rounding."""
    best = np.argsort(-scores, kind="stable")[:count]
    chosen = np.sort(best[scores[best] > 1e-9])
    return Pairs(pairs.cause[chosen], pairs.word[chosen])


def unite(ours: Pairs, theirs: Pairs, weights: Floats, forgotten: int) -> tuple[Pairs, Floats]:
    """Both sets, and their weights where they have one, without those of one outcome."""
    kept = theirs.word != forgotten
    keys = np.union1d(ours.keys(), theirs.keys()[kept])
    centre = np.zeros(len(keys))
    centre[np.searchsorted(keys, theirs.keys()[kept])] = weights[kept]
    return Pairs.from_keys(keys), centre
