"""Choose trigger pairs by mutual information."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskmaxent.features.pairs import association, strongest
from daskmaxent.features.template import Tally
from daskmaxent.objective.terms import Pairs
from daskmaxent.storage.folder import FolderContent
from daskmaxent.text.vocabulary import UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel

PAIR_CANDIDATES = 3000
"""Pairs are sought among this many of the commonest words."""
_NGRAM_REACH = 2
_LEAST_PAIR_COUNT = 5
_CAUSES_AT_ONCE = 64
_ShortRows = Annotated[NDArray[Any], "uint16", 2]
_WRAP = 1 << 16


class Cooccurrences(NamedTuple):
    """What a self-trigger or an n-gram explains is not counted."""

    table: _ShortRows
    """[word, cause]: how often the word came with the cause, but not itself, in its window. It has
    millions of cells, so it is wider than 16 bits only once it has to be."""
    of_others: Longs
    """By cause: the same for all other tokens."""
    tokens: Longs
    """By word: those that the table covers. Word 0 has all the others."""

    def __add__(self, other: "Cooccurrences") -> "Cooccurrences":  # type: ignore[override]
        wide_enough = np.min_scalar_type(max(int(self.table.max()) + int(other.table.max()), 256))
        table = np.add(self.table, other.table, dtype=wide_enough)
        return Cooccurrences(table, self.of_others + other.of_others, self.tokens + other.tokens)

    @property
    def bytes_to_add(self) -> int:
        return 2 * self.table.nbytes


def most_bytes_to_add(words: float) -> float:
    """`Cooccurrences.bytes_to_add`, once the table has 32 bits."""
    return 2 * 4 * min(words, PAIR_CANDIDATES) ** 2


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def _count_first_mentions(
    stream: Ints,
    earlier: Ints,
    window: int,
    seen_at: Longs,
    found: Ints,
    counted: Cooccurrences,
    wrapped: Longs,
) -> int:
    """Lists a cell of the table each time that it wraps around to 0; returns how many."""
    table, of_others, tokens = counted
    candidates, wraps = len(table), 0
    for place in range(len(stream)):
        word = stream[place]
        distinct = 0
        for distance in range(1, min(earlier[place], window, place) + 1):
            cause = np.uint32(stream[np.uint64(place - distance)])
            found[np.uint64(distinct)] = cause
            distinct += (seen_at[cause] != place) & (cause < candidates) & (distance > _NGRAM_REACH)
            seen_at[cause] = place
        row = word if word < candidates and seen_at[word] != place else 0
        tokens[row] += 1
        cells = table[row]
        for index in range(distinct):
            cause = np.uint32(found[index])
            if not row:
                of_others[cause] += 1
                continue
            cells[cause] += 1
            if not cells[cause]:
                wrapped[wraps] = row * candidates + cause
                wraps += 1
    return wraps


def count_cooccurrences(
    stream: Ints, earlier: Ints, window: int, vocabulary_size: int
) -> Cooccurrences:
    """Of one block, which has far fewer than 2**32 words."""
    size = min(vocabulary_size, PAIR_CANDIDATES)
    counted = Cooccurrences(np.zeros((size, size), np.uint16), *np.zeros((2, size), np.int64))
    seen_at, found = np.full(vocabulary_size, -1, np.int64), np.empty(window + 1, np.int32)
    wrapped = np.empty(len(stream) * min(window, size) // _WRAP, np.int64)
    if wraps := _count_first_mentions(stream, earlier, window, seen_at, found, counted, wrapped):
        counted = counted._replace(table=counted.table.astype(np.uint32))
        np.add.at(counted.table.reshape(-1), wrapped[:wraps], _WRAP)
    return counted


def select_pairs(counted: Cooccurrences, count: int) -> Pairs:
    """The pairs with the highest mutual information."""
    table, of_others, tokens = counted
    in_window = table.sum(axis=0, dtype=np.float64) + of_others
    keys, scores, least = np.empty(0, np.int64), np.empty(0), 0.0
    for first in range(UNKNOWN + 1, len(table), _CAUSES_AT_ONCE):
        stripe = np.ascontiguousarray(table[UNKNOWN + 1 :, first : first + _CAUSES_AT_ONCE].T)
        cells = np.flatnonzero(stripe >= _LEAST_PAIR_COUNT)
        cause, word = np.divmod(cells, stripe.shape[1])
        cause, word, observed = cause + first, word + UNKNOWN + 1, stripe.take(cells).astype(float)
        expected = tokens[word] * in_window[cause] / tokens.sum()
        more = association(observed, expected) * (observed > expected)
        keys = np.append(keys, Pairs(cause, word).keys()[more > least])
        scores = np.append(scores, more[more > least])
        if len(scores) > count:
            least = np.partition(scores, -count)[-count]
            keys, scores = keys[scores >= least], scores[scores >= least]
    return strongest(Pairs.from_keys(keys), scores, count)


class PairTally(Tally):
    def __init__(self, wanted: int) -> None:
        self._wanted = wanted

    def finish(self, counted: Cooccurrences | None, vocabulary: Vocabulary) -> FolderContent:
        pairs = Pairs.none() if counted is None else select_pairs(counted, self._wanted)
        return {"trigger_pairs": pairs._asdict()}, {}
