"""Condition features: the history has this topic, or is in this state, and the word is that one."""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Floats, Ints, Longs
from daskmaxent.markers import UNKNOWN


class Pairs(NamedTuple):
    """Features as (cause, word), sorted. The cause is a topic, a state or a triggering word."""

    cause: Ints
    word: Ints

    @classmethod
    def none(cls) -> "Pairs":
        return cls(np.empty(0, np.int32), np.empty(0, np.int32))

    @classmethod
    def from_keys(cls, keys: Longs) -> "Pairs":
        return cls((keys >> 32).astype(np.int32), keys.astype(np.int32))

    def keys(self) -> Longs:
        """One integer a pair, in the pairs' own order."""
        return self.cause.astype(np.int64) << 32 | self.word


def association(observed: Floats, expected: Floats) -> Floats:
    """A pair's share of the mutual information, in nats over the corpus: n ln(n / e) - n + e."""
    return observed * np.log(observed / expected) - observed + expected


def strongest(pairs: Pairs, scores: Floats, count: int) -> Pairs:
    """The best `count` of sorted pairs, without those that are independent up to rounding."""
    best = np.argsort(-scores, kind="stable")[:count]
    chosen = np.sort(best[scores[best] > 1e-9])
    return Pairs(pairs.cause[chosen], pairs.word[chosen])


class ConditionCounts(NamedTuple):
    """The (condition, word) pairs seen at least twice."""

    pairs: Pairs
    observed: Floats
    expected: Floats
    """The count if condition and word were independent."""

    @classmethod
    def of(cls, keys: Longs, counts: Floats) -> "ConditionCounts":
        cause, word = Pairs.from_keys(keys)
        expected = np.bincount(cause, counts)[cause] * np.bincount(word, counts)[word]
        kept = counts >= 2
        return cls(Pairs(cause[kept], word[kept]), counts[kept], expected[kept] / counts.sum())

    def select(self, count: int, without: int = -1) -> Pairs:
        """The `count` most informative pairs, leaving out one condition."""
        scores = association(self.observed, self.expected) * (self.pairs.cause != without)
        return strongest(self.pairs, scores, count)

    def typical_words(self, condition: int, count: int) -> Ints:
        """The words that most exceed their expected count in a condition."""
        mine = slice(*np.searchsorted(self.pairs.cause, [condition, condition + 1]))
        observed, expected = self.observed[mine], self.expected[mine]
        words = self.pairs.word[mine]
        scores = association(observed, expected) * (observed > expected) * (words > UNKNOWN)
        best = np.argsort(-scores, kind="stable")[:count]
        return words[best[scores[best] > 0]]
