"""Finding the cache's candidates, the distinct words in a sliding window, and their patterns.

A word's *pattern* packs these fields into one integer, each as the number of a logarithmic bin:

    length            how many tokens the window has
    distance, count   how far back the word last occurred, and how often it is in the window
    rarity            -log2 of its share of the training text
    surprise          -log2 of its probability under the base model
    match             the longest run of the last tokens that it has followed before, up to 7
    match distance    how far back that last happened
    chances n         how often the last n - 1 tokens occur earlier in the window
    repeats n         how often the word followed them

`</s>` and `<unk>` are tokens of the window, but `<unk>` is never a candidate.
"""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.terms import Candidates
from daskmaxent.text.vocabulary import UNKNOWN
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

EDGES = {
    "length": (1, 8, 24, 64, 128, 256, 450, 1024),
    "distance": (1, 2, 3, 4, 6, 9, 14, 22, 36, 60, 100, 160, 250, 400, 800, 2000),
    "count": (1, 2, 3, 4, 6, 9, 16, 32),
    "rarity": tuple(range(4, 20)),
    "surprise": (*range(11), 12, 14, 16, 18, 21),
    "match": (0, 1, 2, 3, 4, 5, 6, 7),
    "match distance": (0, 1, 3, 6, 14, 36, 100, 250),
    **{f"{name} {order}": (0, 1, 2, 4) for order in (2, 3, 4) for name in ("repeats", "chances")},
}
"""Each field's bins begin at these values. The first field has a pattern's lowest bits."""
BITS = {field: (len(edges) - 1).bit_length() for field, edges in EDGES.items()}
SHIFTS = dict(zip(BITS, accumulate(BITS.values(), initial=0), strict=False))

_MAX_MATCH = EDGES["match"][-1]
_MATCH_SHIFT = SHIFTS["match"]
_ORDERS = 3  # Repeats and chances are counted for orders 2, 3 and 4.
_BITS_PER_ORDER = BITS["repeats 2"] + BITS["chances 2"]
_REPEATS_BITS = BITS["repeats 2"]
_MAX_CANDIDATES_PER_RUN = 1 << 17  # A run of just one token may have more.
_BINNED_VALUES = 2048  # Every bin begins below this, and a double has as many exponents.


def _to_bins(field: str, values: Longs) -> Longs:
    """Return the values' bins, shifted to the field's place in a pattern."""
    return np.maximum(np.searchsorted(EDGES[field], values, "right") - 1, 0) << SHIFTS[field]


_LOOKUP_FIELDS = "length", "distance", "count", "match distance", "repeats 2"
_LENGTH, _DISTANCE, _COUNT, _MATCH_DISTANCE, _REPEATS = range(len(_LOOKUP_FIELDS))
_BINS = np.concatenate([_to_bins(field, np.arange(_BINNED_VALUES)) for field in _LOOKUP_FIELDS])
"""Kernels look a bin up in this, as [field, value]."""
SURPRISE_BINS = _to_bins("surprise", 1022 - np.arange(_BINNED_VALUES))
"""A probability's exponent bits index this, which saves taking a logarithm."""


class _SlidingWindow(NamedTuple):
    """A *type* is a word's index among the distinct words of the whole stream.

    Each type in the window has a *slot*, its place among a token's candidates. It keeps that slot
    while it can, which lets `lm/kernels/candidate_lookup.py` reuse its results.
    """

    size: int
    bounds: Longs  # The window's first position, its end, and the number of slots in use.
    bins: Longs
    # By position in the stream:
    types: Longs
    previous_occurrence: Longs
    # By type:
    type_word: Ints
    type_rarity: Longs
    type_last_position: Longs
    type_count: Longs
    type_slot: Longs
    # By slot:
    slot_type: Longs
    slot_word: Ints
    slot_last_position: Longs
    slot_pattern: Longs
    # These are 0 between tokens.
    repeats: Longs  # [slot, order - 2]
    chances: Longs  # [order - 2]

    @classmethod
    def over(cls, stream: Ints, size: int, shares: Floats) -> "_SlidingWindow":
        words, types = np.unique(stream, return_inverse=True)
        return cls(
            size=size,
            bounds=np.zeros(3, np.int64),
            bins=_BINS,
            types=types,
            previous_occurrence=np.empty_like(types),
            type_word=words,
            type_rarity=_to_bins("rarity", (-np.log2(shares[words])).astype(np.int64)),
            type_last_position=np.full(len(words), -1, np.int64),
            type_count=np.zeros(len(words), np.int64),
            type_slot=np.zeros(len(words), np.int64),
            slot_type=np.empty(len(words), np.int64),
            slot_word=np.empty_like(words),
            slot_last_position=np.empty(len(words), np.int64),
            slot_pattern=np.empty(len(words), np.int64),
            repeats=np.zeros(_ORDERS * len(words), np.int64),
            chances=np.zeros(_ORDERS, np.int64),
        )


def find_candidates(
    stream: Ints, starts_document: Bools, window_size: int, shares: Floats
) -> Iterator[tuple[slice, Candidates]]:
    """Yield runs of tokens with their candidates. Each run's arrays are overwritten by the next.

    The tokens are the last `len(starts_document)` of the stream. Their patterns lack the surprise.
    """
    window = _SlidingWindow.over(stream, window_size, shares)
    token_count = len(starts_document)
    max_per_token = min(window_size, len(window.type_word))
    capacity = min(max(_MAX_CANDIDATES_PER_RUN, max_per_token), max_per_token * token_count)
    _, *buffers = Candidates.allocate(capacity)
    done = 0
    while done < token_count:
        upcoming = starts_document[done : done + _MAX_CANDIDATES_PER_RUN // 64]
        starts = np.zeros(len(upcoming) + 1, np.int64)
        position = len(stream) - token_count + done
        run_length = _fill_candidates(window, position, upcoming, Candidates(starts, *buffers))
        filled = (buffer[: starts[run_length]] for buffer in buffers)
        yield slice(done, done + run_length), Candidates(starts[: run_length + 1], *filled)
        done += run_length


@kernel(KernelUse.ON_DEMAND)
def _fill_candidates(
    window: _SlidingWindow, first_position: int, starts_document: Bools, candidates: Candidates
) -> int:
    """List the candidates of as many tokens as fit, and return the number of those tokens."""
    for token in range(len(starts_document)):
        end = first_position + token
        begin = end if starts_document[token] else max(window.bounds[0], end - window.size)
        slot_count = _slide(window, begin, end)
        offset = candidates.starts[token]
        if offset + slot_count > len(candidates.word):
            return token
        candidates.starts[token + 1] = offset + slot_count
        words = candidates.word[offset:]
        patterns = candidates.pattern[offset:]
        for slot in range(np.uint64(slot_count)):
            distance = _bin(window, _DISTANCE, end - window.slot_last_position[slot])
            word, pattern = window.slot_word[slot], window.slot_pattern[slot]
            words[slot] = word
            patterns[slot] = pattern | distance
        if slot_count:
            common_bits = _add_matches(window, begin, end, patterns)
            common_bits |= _bin(window, _LENGTH, end - begin)
            for slot in range(np.uint64(slot_count)):
                patterns[slot] |= common_bits
    return len(starts_document)


@jit_helper
def _bin(window: _SlidingWindow, field: int, value: int) -> int:
    return window.bins[np.uint64(field * _BINNED_VALUES + min(value, _BINNED_VALUES - 1))]


@jit_helper
def _slide(window: _SlidingWindow, begin: int, end: int) -> int:
    """Move the window forward to these positions. Return the number of slots in use."""
    slot_count = window.bounds[2]
    for position in range(window.bounds[1], end):
        entering = window.types[position]
        window.previous_occurrence[position] = window.type_last_position[entering]
        window.type_last_position[entering] = position
        if window.type_word[entering] != UNKNOWN:
            if not window.type_count[entering]:
                window.type_slot[entering] = slot_count
                slot_count += 1
            window.type_count[entering] += 1
            _update_slot(window, entering)
    for position in range(window.bounds[0], begin):
        leaving = changed = window.types[position]
        if window.type_word[leaving] != UNKNOWN:
            window.type_count[leaving] -= 1
            if not window.type_count[leaving]:  # The type in the last slot fills the gap.
                slot_count -= 1
                changed = window.slot_type[slot_count]
                window.type_slot[changed] = window.type_slot[leaving]
            _update_slot(window, changed)
    window.bounds[0], window.bounds[1], window.bounds[2] = begin, end, slot_count
    return slot_count


@jit_helper
def _update_slot(window: _SlidingWindow, word_type: int) -> None:
    slot = window.type_slot[word_type]
    window.slot_type[slot] = word_type
    window.slot_word[slot] = window.type_word[word_type]
    window.slot_last_position[slot] = window.type_last_position[word_type]
    count = _bin(window, _COUNT, window.type_count[word_type])
    window.slot_pattern[slot] = window.type_rarity[word_type] | count


@jit_helper
def _add_matches(window: _SlidingWindow, begin: int, end: int, patterns: Longs) -> int:
    """Add the match and the repeats of the words that have followed the last token before.

    Return the bits of the chances, which are the same for every word.
    """
    types, chances, repeats = window.types, window.chances, window.repeats
    # Both passes visit the last token's earlier occurrences, nearest first. The first pass counts,
    # and the second moves the repeats into the patterns.
    for pass_number in range(2):
        is_counting = pass_number == 0
        position = window.previous_occurrence[end - 1]
        while position >= begin:
            match = 1
            while match < min(_MAX_MATCH, position - begin + 1):
                if types[position - match] != types[end - 1 - match]:
                    break
                match += 1
            follower = types[position + 1]
            is_candidate = window.type_word[follower] != UNKNOWN
            slot = window.type_slot[follower]
            for level in range(min(match, _ORDERS)):
                chances[level] += is_counting
                if is_candidate and is_counting:
                    repeats[slot * _ORDERS + level] += 1
                elif is_candidate:
                    repeat_bits = _bin(window, _REPEATS, repeats[slot * _ORDERS + level])
                    patterns[slot] |= repeat_bits << (_BITS_PER_ORDER * level)
                    repeats[slot * _ORDERS + level] = 0
            if is_candidate and is_counting and match > patterns[slot] >> _MATCH_SHIFT & _MAX_MATCH:
                patterns[slot] &= (1 << _MATCH_SHIFT) - 1
                distance = _bin(window, _MATCH_DISTANCE, end - 1 - position)
                patterns[slot] |= (match << _MATCH_SHIFT) | distance
            position = window.previous_occurrence[position]
    chance_bits = 0
    for level in range(_ORDERS):
        # Chances have the same bins as repeats, and lie just above them.
        shift = _BITS_PER_ORDER * level + _REPEATS_BITS
        chance_bits |= _bin(window, _REPEATS, chances[level]) << shift
        chances[level] = 0
    return chance_bits
