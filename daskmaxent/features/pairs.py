"""Counting, selecting and merging (context, word) pairs, where the context is a single id."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.objective.terms import Pairs, histories_of
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import Floats, Ints, Longs

ADDING_BYTES_PER_PAIR = 80
_MIN_INFORMATION = 1e-9  # A pair with less is independent, but for rounding.


class PairCounts(NamedTuple):
    """The keys are those of `Pairs.keys`, distinct and ascending. Counts are exact up to 2**53."""

    keys: Longs
    counts: Floats

    @classmethod
    def of(cls, contexts: Ints, words: Ints, counts: Ints | None = None) -> "PairCounts":
        keys = Pairs(contexts, words).keys()
        if counts is not None:
            return _sum_by_key(keys, counts)
        keys.sort()
        starts = _run_starts(keys)
        return cls(keys[starts], np.diff(starts, append=len(keys)).astype(np.float64))

    @classmethod
    def total(cls, parts: Iterable["PairCounts"]) -> "PairCounts":
        empty = cls(np.empty(0, np.int64), np.empty(0))
        keys, counts = zip(empty, *parts, strict=True)
        return _sum_by_key(np.concatenate(keys), np.concatenate(counts))

    def __add__(self, other: "PairCounts") -> "PairCounts":  # type: ignore[override]
        return self.total([self, other])

    @property
    def bytes_to_add(self) -> int:
        return ADDING_BYTES_PER_PAIR * len(self.keys)


def _run_starts(keys: Longs) -> Longs:
    return np.flatnonzero(np.diff(keys, prepend=-1) > 0)


def _sum_by_key(keys: Longs, counts: Floats | Ints) -> PairCounts:
    order = np.argsort(keys, kind="stable")  # This merges sorted parts in linear time.
    keys = keys[order]
    starts = _run_starts(keys)
    return PairCounts(keys[starts], np.add.reduceat(counts[order], starts, dtype=np.float64))


def count_split_ngrams(split: SplitContexts, rows: Columns) -> PairCounts:
    """Count the rows' n-grams whose contexts are split. A row without a `count` counts 1."""
    contexts, _ = split.longest(histories_of(rows), len(rows["word"]))
    places = np.flatnonzero(contexts)
    counts = rows["count"][places] if "count" in rows else None
    level = PairCounts.of(contexts[places], rows["word"][places], counts)
    by_length = []
    while len(level.keys):  # Each round adds the counts to the next shorter suffixes.
        by_length.append(level)
        contexts, words = Pairs.from_keys(level.keys)
        has_suffix = split.parent[contexts] > 0
        suffixes = split.parent[contexts[has_suffix]]
        level = PairCounts.of(suffixes, words[has_suffix], level.counts[has_suffix])
    return PairCounts.total(by_length)


def subtract_counts(table: Columns, column: str, removed: PairCounts, min_count: int) -> Columns:
    """Lower a sorted table's counts in place, and return the rows that still reach `min_count`."""
    keys = Pairs(table["cause"], table["word"]).keys()
    _, rows, matches = np.intersect1d(keys, removed.keys, assume_unique=True, return_indices=True)
    counts = table[column]
    counts[rows] -= removed.counts[matches].astype(counts.dtype)
    return {name: table[name][counts >= min_count] for name in table}


def mutual_information(observed: Floats, expected: Floats) -> Floats:
    """Return each pair's part of it, in nats over the corpus. `expected` assumes independence."""
    return observed * np.log(observed / expected) - observed + expected


def top_indices(scores: Floats, count: int, above: float = 0.0) -> Longs:
    """Return where the `count` highest scores above a floor are, best first. Ties keep order."""
    best = np.argsort(-scores, kind="stable")[:count]
    return best[scores[best] > above]


def most_informative(pairs: Pairs, information: Floats, count: int) -> Pairs:
    """Return the best `count` of sorted pairs, still sorted."""
    chosen = np.sort(top_indices(information, count, _MIN_INFORMATION))
    return Pairs(pairs.context[chosen], pairs.word[chosen])


def merge_pairs(
    pairs: Pairs, prior_pairs: Pairs, prior_weights: Floats, dropped_word: int
) -> tuple[Pairs, Floats]:
    """Add a prior's pairs, but for one word's. Also return each pair's prior weight, or 0."""
    is_kept = prior_pairs.word != dropped_word
    keys = np.union1d(pairs.keys(), prior_pairs.keys()[is_kept])
    centre = np.zeros(len(keys))
    centre[np.searchsorted(keys, prior_pairs.keys()[is_kept])] = prior_weights[is_kept]
    return Pairs.from_keys(keys), centre
