"""Choose trigger pairs by mutual information."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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


class Cooccurrences(NamedTuple):
    """What a self-trigger or an n-gram explains is not counted."""

    table: NDArray[np.unsignedinteger]
    """[word, cause]: how often the word came with the cause, but not itself, in its window. Its
    type is just wide enough, since there are millions of cells."""
    of_others: Longs
    """By cause: the same for all other tokens."""
    tokens: Longs
    """By word: those that the table covers. Word 0 has all the others."""

    def __add__(self, other: "Cooccurrences") -> "Cooccurrences":  # type: ignore[override]
        wide_enough = np.min_scalar_type(int(self.table.max()) + int(other.table.max()))
        table = np.add(self.table, other.table, dtype=wide_enough)
        return Cooccurrences(table, self.of_others + other.of_others, self.tokens + other.tokens)

    @property
    def bytes_to_add(self) -> int:
        return 2 * self.table.nbytes


def count_cooccurrences(
    stream: Ints, earlier: Ints, window: int, vocabulary_size: int
) -> Cooccurrences:
    """Of one block, which has far fewer than 2**31 words."""
    candidates = min(vocabulary_size, PAIR_CANDIDATES)
    counts = np.zeros((candidates, candidates), np.int32)
    seen_at = np.full(vocabulary_size, -1, np.int64)
    _count_first_mentions(stream, earlier, window, seen_at, np.empty(window + 1, np.int32), counts)
    # Word 0 is never in a stream, so the kernel keeps these in its row and its column.
    of_others, tokens = counts[0].astype(np.int64), counts[:, 0].astype(np.int64)
    counts[0] = counts[:, 0] = 0
    return Cooccurrences(counts.astype(np.min_scalar_type(counts.max())), of_others, tokens)


def select_pairs(counted: Cooccurrences, count: int) -> Pairs:
    """The pairs with the highest mutual information."""
    cooccurrences, of_others, tokens = counted
    in_window = cooccurrences.sum(axis=0, dtype=np.float64) + of_others
    word, cause = np.nonzero(cooccurrences >= _LEAST_PAIR_COUNT)
    kept = np.flatnonzero((word > UNKNOWN) & (cause > UNKNOWN))
    kept = kept[np.argsort(cause[kept], kind="stable")]
    word, cause = word[kept], cause[kept]
    observed = cooccurrences[word, cause].astype(np.float64)
    expected = tokens[word] * in_window[cause] / tokens.sum()
    scores = association(observed, expected) * (observed > expected)
    return strongest(Pairs(cause.astype(np.int32), word.astype(np.int32)), scores, count)


class PairTally(Tally):
    def __init__(self, wanted: int) -> None:
        self._wanted = wanted
        self._total: Cooccurrences | None = None

    def add(self, counted: Cooccurrences | None) -> None:
        self._total = counted

    def finish(self, alphabets: Alphabets) -> Stored:
        pairs = Pairs.none() if self._total is None else select_pairs(self._total, self._wanted)
        return {"trigger_pairs": pairs._asdict()}, {}
