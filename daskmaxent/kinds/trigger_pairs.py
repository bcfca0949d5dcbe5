"""Choose trigger pairs by mutual information."""

from typing import Any

import numpy as np

from daskmaxent.arrays import IntRows, Ints, Longs
from daskmaxent.compiled import Use, kernel
from daskmaxent.expansion.terms import Pairs
from daskmaxent.kinds.kind import Tally
from daskmaxent.kinds.pairs import association, strongest
from daskmaxent.storage.folder import Stored
from daskmaxent.symbols.alphabet import UNKNOWN, Alphabets

PAIR_CANDIDATES = 3000
"""Pairs are sought among this many of the commonest words."""
_NGRAM_REACH = 2
_LEAST_PAIR_COUNT = 5


@kernel(Use.TRAINING)
def _count_first_mentions(
    stream: Ints, earlier: Ints, window: int, seen_at: Longs, found: Ints, counts: IntRows
) -> None:
    candidates = len(counts)
    for place in range(len(stream)):
        word = stream[place]
        distinct = 0
        for distance in range(1, min(earlier[place], window, place) + 1):
            cause = stream[place - distance]
            found[distinct] = cause
            distinct += (seen_at[cause] != place) & (cause < candidates) & (distance > _NGRAM_REACH)
            seen_at[cause] = place
        row = word if word < candidates and seen_at[word] != place else 0
        for index in range(distinct):
            counts[row, found[index]] += 1
        counts[row, 0] += 1


def count_cooccurrences(stream: Ints, earlier: Ints, window: int, vocabulary_size: int) -> IntRows:
    """[word, cause]: how often the word came with the cause, but not itself, in its window.

    What a self-trigger or an n-gram explains is not counted. Word 0 is never in a stream, so its
    row takes all other tokens and its column each row's number of tokens.
    """
    candidates = min(vocabulary_size, PAIR_CANDIDATES)
    counts = np.zeros((candidates, candidates), np.int32)
    seen_at = np.full(vocabulary_size, -1, np.int64)
    _count_first_mentions(stream, earlier, window, seen_at, np.empty(window + 1, np.int32), counts)
    return counts


def select_pairs(cooccurrences: IntRows, count: int) -> Pairs:
    """The pairs with the highest mutual information."""
    in_window = cooccurrences.sum(axis=0, dtype=np.float64)
    word, cause = np.nonzero(cooccurrences >= _LEAST_PAIR_COUNT)
    kept = np.flatnonzero((word > UNKNOWN) & (cause > UNKNOWN))
    kept = kept[np.argsort(cause[kept], kind="stable")]
    word, cause = word[kept], cause[kept]
    observed = cooccurrences[word, cause].astype(np.float64)
    expected = cooccurrences[word, 0] * in_window[cause] / in_window[0]
    scores = association(observed, expected) * (observed > expected)
    return strongest(Pairs(cause.astype(np.int32), word.astype(np.int32)), scores, count)


class PairTally(Tally):
    def __init__(self, wanted: int) -> None:
        self._wanted = wanted
        self._total: Any = None

    def add(self, counted: IntRows | None) -> None:
        if counted is not None:
            self._total = counted + (0 if self._total is None else self._total)

    def finish(self, alphabets: Alphabets) -> Stored:
        pairs = Pairs.none() if self._total is None else select_pairs(self._total, self._wanted)
        return {"trigger_pairs": pairs._asdict()}, {}
