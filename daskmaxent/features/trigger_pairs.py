"""Choosing trigger pairs by their mutual information.

A pair is a *trigger*, which is a word in the window, and the later word that it raises. Only a
word's *first mention* in its window is counted, since a self-trigger explains the others.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from daskmaxent.features.pairs import most_informative, mutual_information
from daskmaxent.features.template import Tally
from daskmaxent.objective.terms import Pairs
from daskmaxent.storage.folder import FolderContent
from daskmaxent.text.vocabulary import UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel

_MAX_PAIRED_WORDS = 3000  # Pairs are sought among this many of the commonest words.
_NGRAM_LOOKBACK = 2  # An n-gram explains a trigger that is as near as this.
_MIN_PAIR_COUNT = 5
_TRIGGERS_PER_STRIPE = 64
_UINT16_RANGE = 1 << 16
_Uint16Rows = Annotated[NDArray[Any], "uint16", 2]


class Cooccurrences(NamedTuple):
    table: _Uint16Rows
    """[word, trigger] counts the word's first mentions that had the trigger in their window. The
    table has millions of cells, so it is wider than 16 bits only once it has to be."""
    other_tokens: Longs
    """For each trigger, this counts all the other tokens that had it in their window."""
    tokens: Longs
    """This counts each word's first mentions. Word 0 stands for all the other tokens."""

    def __add__(self, other: "Cooccurrences") -> "Cooccurrences":  # type: ignore[override]
        max_count = int(self.table.max()) + int(other.table.max())
        dtype = np.min_scalar_type(max(max_count, _UINT16_RANGE - 1))
        table = np.add(self.table, other.table, dtype=dtype)
        other_tokens = self.other_tokens + other.other_tokens
        return Cooccurrences(table, other_tokens, self.tokens + other.tokens)

    @property
    def bytes_to_add(self) -> int:
        return 2 * self.table.nbytes

    @staticmethod
    def max_bytes_to_add(word_count: float) -> float:
        """The table then has 32 bits."""
        return 2 * 4 * min(word_count, _MAX_PAIRED_WORDS) ** 2


def count_cooccurrences(stream: Ints, earlier: Ints, window: int, word_count: int) -> Cooccurrences:
    """Count a block, of far fewer than 2**32 words. `earlier` is as in `WindowTerms`."""
    size = min(word_count, _MAX_PAIRED_WORDS)
    table = np.zeros((size, size), np.uint16)
    counts = Cooccurrences(table, np.zeros(size, np.int64), np.zeros(size, np.int64))
    seen_at = np.full(word_count, -1, np.int64)
    triggers = np.empty(window + 1, np.int32)
    overflows = np.empty(len(stream) * min(window, size) // _UINT16_RANGE, np.int64)
    overflow_count = _count_mentions(stream, earlier, window, seen_at, triggers, counts, overflows)
    if overflow_count:
        table = table.astype(np.uint32)
        counts = counts._replace(table=table)
        np.add.at(table.reshape(-1), overflows[:overflow_count], _UINT16_RANGE)
    return counts


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def _count_mentions(
    stream: Ints,
    earlier: Ints,
    window: int,
    seen_at: Longs,
    triggers: Ints,
    counts: Cooccurrences,
    overflows: Longs,
) -> int:
    """Add to the counts. List a cell each time that it wraps around to 0, and return how often."""
    table, other_tokens, tokens = counts
    size = len(table)
    overflow_count = 0
    for position in range(len(stream)):
        word = stream[position]
        trigger_count = 0
        for distance in range(1, min(earlier[position], window, position) + 1):
            trigger = np.uint32(stream[np.uint64(position - distance)])
            triggers[np.uint64(trigger_count)] = trigger
            is_new = seen_at[trigger] != position
            trigger_count += is_new & (trigger < size) & (distance > _NGRAM_LOOKBACK)
            seen_at[trigger] = position
        row = word if word < size and seen_at[word] != position else 0
        tokens[row] += 1
        cells = table[row]
        for index in range(trigger_count):
            trigger = np.uint32(triggers[index])
            if not row:
                other_tokens[trigger] += 1
                continue
            cells[trigger] += 1
            if not cells[trigger]:
                overflows[overflow_count] = row * size + trigger
                overflow_count += 1
    return overflow_count


def select_pairs(counts: Cooccurrences, pair_count: int) -> Pairs:
    """Return the most informative of the pairs that occur more often than chance would have it."""
    table, other_tokens, tokens = counts
    trigger_totals = table.sum(axis=0, dtype=np.float64) + other_tokens
    first_word = UNKNOWN + 1
    best_keys = np.empty(0, np.int64)
    best_scores = np.empty(0)
    threshold = 0.0
    # Taking a stripe of the table at a time bounds the memory.
    for first_trigger in range(first_word, len(table), _TRIGGERS_PER_STRIPE):
        stripe = table[first_word:, first_trigger : first_trigger + _TRIGGERS_PER_STRIPE]
        stripe = np.ascontiguousarray(stripe.T)
        cells = np.flatnonzero(stripe >= _MIN_PAIR_COUNT)
        triggers, words = np.divmod(cells, stripe.shape[1])
        triggers += first_trigger
        words += first_word
        observed = stripe.take(cells).astype(float)
        expected = tokens[words] * trigger_totals[triggers] / tokens.sum()
        scores = mutual_information(observed, expected)
        is_kept = (observed > expected) & (scores > threshold)
        best_keys = np.append(best_keys, Pairs(triggers, words).keys()[is_kept])
        best_scores = np.append(best_scores, scores[is_kept])
        if len(best_scores) > pair_count:
            threshold = np.partition(best_scores, -pair_count)[-pair_count]
            best_keys = best_keys[best_scores >= threshold]
            best_scores = best_scores[best_scores >= threshold]
    return most_informative(Pairs.from_keys(best_keys), best_scores, pair_count)


class TriggerTally(Tally):
    def __init__(self, pair_count: int) -> None:
        self._pair_count = pair_count

    def finish(self, total: Cooccurrences | None, vocabulary: Vocabulary) -> FolderContent:
        triggers, words = Pairs.none() if total is None else select_pairs(total, self._pair_count)
        return {"trigger_pairs": {"cause": triggers, "word": words}}, {}
