"""The words that a window on the document raises, as `terms.PerToken` describes."""

from typing import NamedTuple

import numpy as np

from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.jit import jit_helper

_FEW_PAIRS = 8


class WindowTable(NamedTuple):
    """`PerToken`, as the kernels read it."""

    windows: Longs
    pair_bands: int
    pair_starts: Longs
    """By cause."""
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
    """By word: a stamp, which makes clearing needless, plus its place in the list."""

    @classmethod
    def allocate(cls, table: WindowTable) -> "WindowBuffers":
        words, pairs = len(table.pair_starts) - 1, len(table.pair_word)
        return cls(
            words=np.empty(words + 1, np.int32),
            factor=np.empty(words + 1),
            band_ends=np.zeros(len(table.windows) + 1, np.int64),
            active_pairs=np.empty(pairs + _FEW_PAIRS, np.int32),
            pair_place=np.empty(pairs, np.int32),
            listed_at=np.full(words, -1, np.int64),
        )


@jit_helper
def gather_boosted(
    table: WindowTable, factor: Floats, recent: Ints, call: int, window: WindowBuffers
) -> tuple[int, int]:
    """List the words that the document's `recent` words raise, and the active pairs; returns
    how many of each. `call` must grow from one call on a window to the next."""
    raised, boost, band_ends, active_pairs, pair_place, listed_at = window
    words = len(listed_at)
    stamp, found, nearest = call * words, 0, 0
    for band in range(len(table.windows)):
        farthest = min(table.windows[band], len(recent))
        for distance in range(nearest + 1, farthest + 1):
            word = np.uint32(recent[np.uint64(len(recent) - distance)])
            raised[np.uint64(found)] = word
            found += listed_at[word] < stamp  # No branch: repeats are unpredictable.
            listed_at[word] = stamp
        in_band = factor[band * words :]
        for listed in range(np.uint64(band_ends[band]), np.uint64(found)):
            boost[listed] = in_band[np.uint32(raised[listed])]
        band_ends[band + 1], nearest = found, farthest
    if len(pair_place) == 0:
        return found, 0
    active = 0
    for index in range(found):
        listed_at[np.uint32(raised[index])] = stamp + index
    for index in range(band_ends[table.pair_bands]):
        cause = np.uint32(raised[index])
        first = table.pair_starts[cause]
        count = table.pair_starts[cause + np.uint32(1)] - first
        # Writing a fixed few, wanted or not, spares a branch that would often be mispredicted.
        for each in range(_FEW_PAIRS):
            active_pairs[np.uint64(active + each)] = first + each
        for each in range(_FEW_PAIRS, count):
            active_pairs[np.uint64(active + each)] = first + each
        active += count
    of_pair = factor[len(table.windows) * words :]
    for index in range(active):
        pair = np.uint32(active_pairs[index])
        word = np.uint32(table.pair_word[pair])
        raised[np.uint64(found)], boost[np.uint64(found)] = word, 1.0
        place = min(np.uint64(listed_at[word] - stamp), np.uint64(found))  # Unlisted: negative.
        found += place == np.uint64(found)
        listed_at[word], pair_place[index] = stamp + np.int64(place), place
        boost[place] *= of_pair[pair]
    return found, active
