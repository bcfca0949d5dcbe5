"""Pairs of a cause and an outcome: counting them, choosing among them, and uniting two sets."""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Floats, Ints, Longs
from daskmaxent.expansion.terms import Pairs


class PairCounts(NamedTuple):
    keys: Longs
    """Distinct and ascending; see `Pairs.keys`."""
    counts: Floats

    @classmethod
    def of(cls, causes: Ints, words: Ints, counts: Ints | None = None) -> "PairCounts":
        keys = Pairs(causes, words).keys()
        if counts is not None:
            return _added(keys, counts)
        keys.sort()
        firsts = _run_starts(keys)
        return cls(keys[firsts], np.diff(firsts, append=len(keys)).astype(np.float64))


def _run_starts(keys: Longs) -> Longs:
    return np.flatnonzero(np.diff(keys, prepend=-1) > 0)


def _added(keys: Longs, counts: Floats | Ints) -> PairCounts:
    order = np.argsort(keys, kind="stable")  # Merges sorted parts in linear time.
    keys = keys[order]
    firsts = _run_starts(keys)
    return PairCounts(keys[firsts], np.add.reduceat(counts[order], firsts, dtype=np.float64))


class PairCounter:
    def __init__(self) -> None:
        self._parts = [PairCounts(np.empty(0, np.int64), np.empty(0))]

    def add(self, counts: PairCounts | None) -> None:
        if counts is not None:
            self._parts.append(counts)
        if sum(len(part.keys) for part in self._parts[1:]) > len(self._parts[0].keys) + 500_000:
            self._parts = [self.total()]

    def total(self) -> PairCounts:
        keys, counts = zip(*self._parts, strict=True)
        return _added(np.concatenate(keys), np.concatenate(counts))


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
