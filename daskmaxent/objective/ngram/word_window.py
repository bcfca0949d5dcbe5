"""Listing the words that a window on the document boosts, for training and for scoring.

`WindowTerms` defines the features. A pair is *active* when its first word is in the window.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.jit import jit_helper

_PAIRS_ALWAYS_WRITTEN = 8


class WindowTable(NamedTuple):
    """`WindowTerms`, as the kernels read it."""

    windows: Longs
    pair_bands: int
    pair_starts: Longs
    """Where the pairs of each word in the window begin."""
    pair_word: Ints


class WindowBuffers(NamedTuple):
    """What `gather_boosted` fills: a list of distinct words, and the pairs that are active."""

    words: Ints
    factor: Floats
    """For each listed word, the product of exp(weight) over its features."""
    band_ends: Longs
    """The words last seen in band k are listed from `band_ends[k]` to `band_ends[k + 1]`."""
    active_pairs: Ints
    pair_place: Ints
    """For each active pair, its word's place in the list."""
    listed_at: Longs
    """For each word, its place in the list plus the call's stamp, which makes clearing needless."""

    @classmethod
    def allocate(cls, table: WindowTable) -> "WindowBuffers":
        words, pairs = len(table.pair_starts) - 1, len(table.pair_word)
        return cls(
            words=np.empty(words + 1, np.int32),
            factor=np.empty(words + 1),
            band_ends=np.zeros(len(table.windows) + 1, np.int64),
            active_pairs=np.empty(pairs + _PAIRS_ALWAYS_WRITTEN, np.int32),
            pair_place=np.empty(pairs, np.int32),
            listed_at=np.full(words, -1, np.int64),
        )


@jit_helper
def gather_boosted(
    table: WindowTable, feature_factor: Floats, recent: Ints, call: int, window: WindowBuffers
) -> tuple[int, int]:
    """List the words that the document's `recent` words boost, and the active pairs.

    Return how many there are of each. `call` must grow from one call on a window to the next.
    """
    words, factor, band_ends, active_pairs, pair_place, listed_at = window
    vocabulary_size = len(listed_at)
    stamp = call * vocabulary_size
    listed = nearest = 0
    # Each word of the window gets the factor of the band in which it last occurred.
    for band in range(len(table.windows)):
        farthest = min(table.windows[band], len(recent))
        for distance in range(nearest + 1, farthest + 1):
            word = np.uint32(recent[np.uint64(len(recent) - distance)])
            words[np.uint64(listed)] = word
            listed += listed_at[word] < stamp  # No branch: repeats are unpredictable.
            listed_at[word] = stamp
        band_factor = feature_factor[band * vocabulary_size :]
        for slot in range(np.uint64(band_ends[band]), np.uint64(listed)):
            factor[slot] = band_factor[np.uint32(words[slot])]
        band_ends[band + 1] = listed
        nearest = farthest
    if len(pair_place) == 0:
        return listed, 0

    active = 0
    for index in range(listed):
        listed_at[np.uint32(words[index])] = stamp + index
    for index in range(band_ends[table.pair_bands]):
        source = np.uint32(words[index])
        first = table.pair_starts[source]
        count = table.pair_starts[source + np.uint32(1)] - first
        # Writing a fixed few, wanted or not, spares a branch that would often be mispredicted.
        for offset in range(_PAIRS_ALWAYS_WRITTEN):
            active_pairs[np.uint64(active + offset)] = first + offset
        for offset in range(_PAIRS_ALWAYS_WRITTEN, count):
            active_pairs[np.uint64(active + offset)] = first + offset
        active += count

    # Each active pair multiplies its word's factor, and lists the word if it is new.
    pair_factor = feature_factor[len(table.windows) * vocabulary_size :]
    for index in range(active):
        pair = np.uint32(active_pairs[index])
        word = np.uint32(table.pair_word[pair])
        words[np.uint64(listed)] = word
        factor[np.uint64(listed)] = 1.0
        # An unlisted word's place is negative, which is huge once it is unsigned.
        place = min(np.uint64(listed_at[word] - stamp), np.uint64(listed))
        listed += place == np.uint64(listed)
        listed_at[word] = stamp + np.int64(place)
        pair_place[index] = place
        factor[place] *= pair_factor[pair]
    return listed, active
