"""What the cache reads: the distinct words of the document's last tokens, and each one's *pattern*,
a few numbers in logarithmic bins, packed into one integer."""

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
"""Each field's bins, by their least values. docs/formats.md says what the fields are."""
BITS = {name: (len(edges) - 1).bit_length() for name, edges in EDGES.items()}
SHIFTS = dict(zip(BITS, accumulate(BITS.values(), initial=0), strict=False))
_LONGEST_MATCH, _CONTEXTS = EDGES["match"][-1], 3
_LENGTH, _DISTANCE, _COUNT, _MATCH_DISTANCE, _REPEATS = range(5)
_TALLIED = "length", "distance", "count", "match distance", "repeats 2"
_MATCH_SHIFT, _SURPRISE_SHIFT = SHIFTS["match"], SHIFTS["surprise"]
_ORDER_BITS, _CHANCES_BITS = BITS["repeats 2"] + BITS["chances 2"], BITS["repeats 2"]
_LARGEST = 2048
"""No bin begins above it."""
_AT_ONCE = 1 << 17
"""Words in one shortlist, at most, unless one token has more."""


def binned(name: str, values: Longs) -> Longs:
    """In their place in a pattern."""
    return np.maximum(np.searchsorted(EDGES[name], values, "right") - 1, 0) << SHIFTS[name]


_BINS = np.concatenate([binned(name, np.arange(_LARGEST)) for name in _TALLIED])
SURPRISES = binned("surprise", 1022 - np.arange(_LARGEST))
"""By the exponent's bits of a probability."""


class _Window(NamedTuple):
    """A *type* is a word's place among the distinct words of the text."""

    types: Longs
    """By position, as is the next."""
    previous: Longs
    """The type's last position before."""
    word: Ints
    """By type, as are the next four."""
    rarity: Longs
    last: Longs
    times: Longs
    slot: Longs
    held: Longs
    """By slot, as are the next: the types in the window. A word keeps its slot while it can."""
    held_word: Ints
    held_last: Longs
    held_pattern: Longs
    repeats: Longs
    """[slot, length of context], and 0 between tokens."""
    chances: Longs
    bounds: Longs
    """Where the window begins and ends, and how many slots are used."""
    bins: Longs
    size: int


@jit_helper
def _bin(window: _Window, field: int, value: int) -> int:
    return window.bins[np.uint64(field * _LARGEST + min(value, _LARGEST - 1))]


@jit_helper
def _show(window: _Window, own: int) -> None:
    slot = window.slot[own]
    window.held[slot], window.held_word[slot] = own, window.word[own]
    window.held_last[slot] = window.last[own]
    window.held_pattern[slot] = window.rarity[own] | _bin(window, _COUNT, window.times[own])


@jit_helper
def _slide(window: _Window, begin: int, end: int) -> int:
    """Returns how many slots are used."""
    used = window.bounds[2]
    for position in range(window.bounds[1], end):
        own = window.types[position]
        window.previous[position], window.last[own] = window.last[own], position
        if window.word[own] != UNKNOWN:
            if not window.times[own]:
                window.slot[own], used = used, used + 1
            window.times[own] += 1
            _show(window, own)
    for position in range(window.bounds[0], begin):
        own = window.types[position]
        if window.word[own] != UNKNOWN:
            window.times[own] -= 1
            if not window.times[own]:
                used -= 1
                window.slot[window.held[used]], own = window.slot[own], window.held[used]
            _show(window, own)
    window.bounds[0], window.bounds[1], window.bounds[2] = begin, end, used
    return used


@jit_helper
def _find_matches(window: _Window, begin: int, end: int, patterns: Longs) -> int:
    """Mark the words that have followed this context before. Returns what all words get."""
    types, chances, repeats, common = window.types, window.chances, window.repeats, 0
    for stage in range(2):
        position = window.previous[end - 1]
        while position >= begin:
            length = 1
            while length < min(_LONGEST_MATCH, position - begin + 1):
                if types[position - length] != types[end - 1 - length]:
                    break
                length += 1
            follower = types[position + 1]
            is_listed, slot = window.word[follower] != UNKNOWN, window.slot[follower]
            for context in range(min(length, _CONTEXTS)):
                chances[context] += stage == 0
                if is_listed and stage == 0:
                    repeats[slot * _CONTEXTS + context] += 1
                elif is_listed:
                    found = _bin(window, _REPEATS, repeats[slot * _CONTEXTS + context])
                    patterns[slot] |= found << _ORDER_BITS * context
                    repeats[slot * _CONTEXTS + context] = 0
            if (
                is_listed
                and stage == 0
                and length > (patterns[slot] >> _MATCH_SHIFT & _LONGEST_MATCH)
            ):
                patterns[slot] &= (1 << _MATCH_SHIFT) - 1
                distance = _bin(window, _MATCH_DISTANCE, end - 1 - position)
                patterns[slot] |= length << _MATCH_SHIFT | distance
            position = window.previous[position]
    for context in range(_CONTEXTS):
        common |= _bin(window, _REPEATS, chances[context]) << _ORDER_BITS * context + _CHANCES_BITS
        chances[context] = 0
    return common


@kernel(KernelUse(0))
def _list(window: _Window, first: int, starts_document: Bools, listed: Candidates) -> int:
    """For the tokens from position `first` on, as many as there is room for. Returns how many."""
    for token in range(len(starts_document)):
        end, at = first + token, listed.starts[token]
        begin = end if starts_document[token] else max(window.bounds[0], end - window.size)
        used = _slide(window, begin, end)
        if at + used > len(listed.word):
            return token
        listed.starts[token + 1], words, patterns = at + used, listed.word[at:], listed.pattern[at:]
        for slot in range(np.uint64(used)):
            distance = _bin(window, _DISTANCE, end - window.held_last[slot])
            words[slot], patterns[slot] = (
                window.held_word[slot],
                window.held_pattern[slot] | distance,
            )
        if used:
            common = _find_matches(window, begin, end, patterns) | _bin(
                window, _LENGTH, end - begin
            )
            for slot in range(np.uint64(used)):
                patterns[slot] |= common
    return len(starts_document)


@jit_helper
def with_surprise(surprises: Longs, listed: Candidates, place: int) -> int:
    bits = np.float64(listed.probability[place]).view(np.int64)
    return listed.pattern[place] | surprises[np.uint64(bits >> 52 & _LARGEST - 1)]


@kernel(KernelUse(0))
def add_surprises(surprises: Longs, listed: Candidates) -> None:
    for each in range(np.uint64(len(listed.word))):
        listed.pattern[each] = with_surprise(surprises, listed, each)


def shortlists(
    stream: Ints, starts_document: Bools, size: int, shares: Floats
) -> Iterator[tuple[slice, Candidates]]:
    """For the last tokens of the stream. Each shortlist is overwritten by the next."""
    word, types = np.unique(stream, return_inverse=True)
    bits = (-np.log2(shares[word])).astype(np.int64)
    last = np.full(len(word), -1, np.int64)
    count, slot = np.zeros((2, len(word)), np.int64)
    held, held_last, held_pattern = np.empty((3, len(word)), np.int64)
    of_slots = held, np.empty_like(word), held_last, held_pattern
    tallies = np.zeros(_CONTEXTS * len(word), np.int64), np.zeros(_CONTEXTS, np.int64)
    of_types = word, binned("rarity", bits), last, count, slot
    bounds = np.zeros(3, np.int64)
    window = _Window(
        types, np.empty_like(types), *of_types, *of_slots, *tallies, bounds, _BINS, size
    )
    tokens, most, done = len(starts_document), min(size, len(word)), 0
    _, *arrays = Candidates.allocate(min(max(_AT_ONCE, most), most * tokens))
    while done < tokens:
        some = starts_document[done : done + _AT_ONCE // 64]
        starts = np.zeros(len(some) + 1, np.int64)
        found = _list(window, len(stream) - tokens + done, some, Candidates(starts, *arrays))
        listed = Candidates(starts[: found + 1], *(each[: starts[found]] for each in arrays))
        yield slice(done, done := done + found), listed
