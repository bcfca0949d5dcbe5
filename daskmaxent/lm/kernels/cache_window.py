"""Listing the cache's candidates, the distinct words of its window, with their patterns.

`features/cache_patterns.py` defines the patterns. The window is indexed afresh for each state that
a kernel is given, and the index then slides along with the tokens. A candidate keeps its *slot* in
the list while it can, which lets `candidate_lookup.py` reuse its results.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.features.cache_patterns import (
    BITS,
    EDGES,
    MAX_SPAN_WIDTH,
    SHIFTS,
    SPAN_MASKS,
    SPAN_SHIFTS,
    to_bins,
)
from daskmaxent.lm.kernels.state_row import StateRow, push_window
from daskmaxent.objective.terms import CacheTerms
from daskmaxent.text.vocabulary import ABSENT, UNKNOWN
from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.jit import jit_helper

_MAX_MATCH = EDGES["match"][-1]
_MATCH_SHIFT = SHIFTS["match"]
_MATCH_MASK = (1 << BITS["match"]) - 1
_ORDERS = 3  # Repeats and chances are counted for orders 2, 3 and 4.
_BITS_PER_ORDER = BITS["repeats 2"] + BITS["chances 2"]
_REPEATS_BITS = BITS["repeats 2"]

_BINNED_VALUES = 2048  # Every bin begins below this, and a double has as many exponents.
_LENGTH_BINS, _DISTANCE_BINS, _COUNT_BINS, _MATCH_DISTANCE_BINS, _REPEATS_BINS, _SURPRISE_BINS = (
    range(6)
)
_BINS = np.concatenate(
    [
        to_bins("length", np.arange(_BINNED_VALUES)),
        to_bins("distance", np.arange(_BINNED_VALUES)),
        to_bins("count", np.arange(_BINNED_VALUES)),
        to_bins("match distance", np.arange(_BINNED_VALUES)),
        to_bins("repeats 2", np.arange(_BINNED_VALUES)),
        # A probability's exponent bits index these, which saves taking a logarithm.
        to_bins("surprise", 1022 - np.arange(_BINNED_VALUES)),
    ]
)

# Each word has these four cells side by side, since they are read together.
_COUNT, _LAST_POSITION, _SLOT, _RARITY = range(4)
_CELLS_PER_WORD = 4
# These index `CacheWindow.counters`.
_CANDIDATES, _POSITION = range(2)


class CacheWindow(NamedTuple):
    """One thread's index of a window. Without a cache, `is_used` is false."""

    is_used: bool
    span_factors: Floats
    bins: Longs  # [field, value]
    by_word: Ints  # [word, cell]
    counters: Longs
    # By slot:
    words: Ints
    patterns: Longs  # These lack the surprise.
    probabilities: Floats  # These are the base model's, which fills in them and the factors.
    factors: Floats
    # These serve `_add_matches`.
    occurrences: Ints
    repeats: Ints  # [slot, order - 2]
    chances: Ints  # [order - 2]

    @classmethod
    def allocate(cls, terms: CacheTerms | None, word_counts: Longs) -> "CacheWindow":
        size = terms.window if terms else 0
        slots = size + 2  # A word enters before another leaves, and one more slot is written.
        by_word = np.zeros((len(word_counts) if terms else 0, _CELLS_PER_WORD), np.int32)
        if terms:
            shares = np.maximum(word_counts, 1) / max(word_counts.sum(), 1)
            by_word[:, _RARITY] = to_bins("rarity", (-np.log2(shares)).astype(np.int64))
            by_word[UNKNOWN, _COUNT] = 1  # It never seems new, and so never becomes a candidate.
        return cls(
            is_used=terms is not None,
            span_factors=terms.span_factors if terms else np.empty(0),
            bins=_BINS,
            by_word=by_word.ravel(),
            counters=np.zeros(2, np.int64),
            words=np.zeros(slots, np.int32),
            patterns=np.zeros(slots, np.int64),
            probabilities=np.zeros(slots),
            factors=np.zeros(slots),
            occurrences=np.zeros(slots, np.int32),
            repeats=np.zeros(_ORDERS * slots, np.int32),
            chances=np.zeros(_ORDERS, np.int32),
        )


@jit_helper
def candidate_count(cache: CacheWindow) -> int:
    return cache.counters[_CANDIDATES]


@jit_helper
def index_window(cache: CacheWindow, state: StateRow) -> None:
    """Index the state's window. The index must be clear."""
    if not cache.is_used:
        return
    count = 0
    for position in range(np.uint64(state.window_length[0])):
        count = _enter(cache, count, state.window[position], position)
    cache.counters[_CANDIDATES] = count
    cache.counters[_POSITION] = state.window_length[0]


@jit_helper
def clear_index(cache: CacheWindow) -> None:
    """The list of candidates stays, but `slot_of_word` and `slide_window` can no longer be used."""
    if not cache.is_used:
        return
    for slot in range(np.uint64(candidate_count(cache))):
        cache.by_word[_cell(cache.words[slot], _COUNT)] = 0
    cache.by_word[_cell(UNKNOWN, _COUNT)] = 1


@jit_helper
def slide_window(cache: CacheWindow, state: StateRow, word: int) -> None:
    """Add a token to the state's window, and to its index."""
    count = _enter(cache, candidate_count(cache), word, cache.counters[_POSITION])
    cache.counters[_POSITION] += 1
    leaving = push_window(state, word)
    if leaving != ABSENT:
        cache.by_word[_cell(leaving, _COUNT)] -= 1
        if cache.by_word[_cell(leaving, _COUNT)] == 0:  # The last slot's word fills the gap.
            count -= 1
            cache.words[cache.by_word[_cell(leaving, _SLOT)]] = cache.words[count]
    cache.counters[_CANDIDATES] = count


@jit_helper
def fill_patterns(cache: CacheWindow, state: StateRow) -> None:
    """Find the candidates' patterns, and index their slots. Call this before the window slides."""
    count = np.uint64(candidate_count(cache))
    length = state.window_length[0]
    position = cache.counters[_POSITION]
    for slot in range(count):
        word = cache.words[slot]
        cache.by_word[_cell(word, _SLOT)] = slot
        distance = position - cache.by_word[_cell(word, _LAST_POSITION)]
        pattern = cache.by_word[_cell(word, _RARITY)] | _bin(cache, _DISTANCE_BINS, distance)
        cache.patterns[slot] = pattern | _bin(
            cache, _COUNT_BINS, cache.by_word[_cell(word, _COUNT)]
        )
    if count:
        common_bits = _add_matches(cache, state.window[:length]) | _bin(cache, _LENGTH_BINS, length)
        for slot in range(count):
            cache.patterns[slot] |= common_bits


@jit_helper
def whole_pattern(cache: CacheWindow, slot: int, probability: float) -> int:
    """Return a candidate's pattern, with the surprise of this probability."""
    bits = int(np.float64(probability).view(np.int64))
    exponent = (bits >> 52) & 0x7FF  # A double has 11 bits of exponent.
    return cache.patterns[slot] | _bin(cache, _SURPRISE_BINS, exponent)


@jit_helper
def factor_at(cache: CacheWindow, slot: int, probability: float) -> float:
    """Return a candidate's factor, if the base model gives it this probability."""
    pattern = whole_pattern(cache, slot, probability)
    # factor = Π span_factors[span, the pattern's bits in that span]
    factor = 1.0
    for span in range(len(SPAN_SHIFTS)):
        cell = (pattern >> SPAN_SHIFTS[span]) & SPAN_MASKS[span]
        factor *= cache.span_factors[np.uint64((span << MAX_SPAN_WIDTH) + cell)]
    return factor


@jit_helper
def slot_of_word(cache: CacheWindow, word: int) -> int:
    """Return `ABSENT` if the word is no candidate."""
    is_candidate = word != UNKNOWN and cache.by_word[_cell(word, _COUNT)] > 0
    return cache.by_word[_cell(word, _SLOT)] if is_candidate else ABSENT


@jit_helper
def factor_of_word(cache: CacheWindow, word: int) -> float:
    """The base model must have filled in the word's factor, if it is a candidate."""
    slot_after = np.uint64(0)  # A search without a branch is quick, and needs no index.
    for slot in range(np.uint64(candidate_count(cache))):
        slot_after += (slot + np.uint64(1)) * np.uint64(cache.words[slot] == word)
    return cache.factors[slot_after - np.uint64(1)] if slot_after else 1.0


@jit_helper
def _cell(word: int, field: int) -> int:
    return np.uint64(_CELLS_PER_WORD * word + field)  # type: ignore[return-value]


@jit_helper
def _bin(cache: CacheWindow, field: int, value: int) -> int:
    return cache.bins[np.uint64(field * _BINNED_VALUES + min(value, _BINNED_VALUES - 1))]


@jit_helper
def _enter(cache: CacheWindow, count: int, word: int, position: int) -> int:
    """Count a token, and return the new number of candidates.

    The word is always written after the last, and kept if it is new, which saves a branch.
    """
    times_seen = cache.by_word[_cell(word, _COUNT)]
    cache.by_word[_cell(word, _COUNT)] = times_seen + 1
    cache.by_word[_cell(word, _LAST_POSITION)] = position
    cache.words[np.uint64(count)] = word
    return count + (times_seen == 0)


@jit_helper
def _add_matches(cache: CacheWindow, window: Ints) -> int:
    """Add the match and the repeats of the words that have followed the last token before.

    Return the bits of the chances, which are the same for every word.
    """
    patterns, chances, repeats = cache.patterns, cache.chances, cache.repeats
    last = len(window) - 1
    last_word = window[last]
    occurrence_count = np.uint64(0)
    for position in range(np.uint64(last)):
        if window[position] == last_word:
            cache.occurrences[occurrence_count] = position
            occurrence_count += np.uint64(1)

    # Count what followed each occurrence. Of equally long matches, the nearest stays.
    for position in cache.occurrences[:occurrence_count]:
        match = 1
        while match < min(_MAX_MATCH, position + 1):
            if window[position - match] != window[last - match]:
                break
            match += 1
        slot = slot_of_word(cache, window[position + 1])
        for level in range(min(match, _ORDERS)):
            chances[level] += 1
            if slot != ABSENT:
                repeats[slot * _ORDERS + level] += 1
        if slot != ABSENT and match >= ((patterns[slot] >> _MATCH_SHIFT) & _MATCH_MASK):
            patterns[slot] &= (1 << _MATCH_SHIFT) - 1
            patterns[slot] |= (match << _MATCH_SHIFT) | _bin(
                cache, _MATCH_DISTANCE_BINS, last - position
            )

    # Move the counts into the patterns, and leave them at 0.
    for position in cache.occurrences[:occurrence_count]:
        slot = slot_of_word(cache, window[position + 1])
        for level in range(_ORDERS * (slot != ABSENT)):
            repeat_bits = _bin(cache, _REPEATS_BINS, repeats[slot * _ORDERS + level])
            patterns[slot] |= repeat_bits << (_BITS_PER_ORDER * level)
            repeats[slot * _ORDERS + level] = 0
    chance_bits = 0
    for level in range(_ORDERS):
        # Chances have the same bins as repeats, and lie just above them.
        shift = _BITS_PER_ORDER * level + _REPEATS_BITS
        chance_bits |= _bin(cache, _REPEATS_BINS, chances[level]) << shift
        chances[level] = 0
    return chance_bits
