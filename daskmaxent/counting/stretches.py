"""The stretches of a text on which adaptation tries how firmly to hold a prior.

They are long, and end where documents do if they can: words recur within a document, so sentences
drawn at random would make the rest of the text look more useful than it is.
"""

from collections.abc import Sequence

import numpy as np

from daskmaxent.arrays import Bools, Ints, Longs
from daskmaxent.counting.tokenizing import StoredBlock

HELDOUT_SHARE = 0.15
_MOST_WORDS, _STRETCHES = 100_000, 4


def choose_stretches(blocks: Sequence[StoredBlock]) -> Longs:
    """Where each begins and ends, in words from the start of the text."""
    firsts = np.cumsum([0, *(block.words for block in blocks)], dtype=np.int64)
    size, bounds = int(min(HELDOUT_SHARE * firsts[-1], _MOST_WORDS) / _STRETCHES), []

    def snapped(place: int) -> int:
        low, high = firsts[:-1].searchsorted([place - size // 2, place + size // 2], "right")
        near = [firsts[n] + blocks[n].document_starts() for n in range(max(low - 1, 0), high)]
        moves = np.concatenate(near) - place
        moves = moves[np.abs(moves) < size // 2]
        return place + int(moves[np.abs(moves).argmin()]) if len(moves) else place

    for middle in firsts[-1] * (2 * np.arange(_STRETCHES, dtype=np.int64) + 1) // (2 * _STRETCHES):
        bounds += [begin := snapped(middle - size // 2), snapped(begin + size)]
    return np.array(bounds, np.int64)


def in_stretches(bounds: Longs, first_word: int, lengths: Ints) -> Bools | None:
    """Which tokens of a block are in sentences that begin in one; None if none are."""
    starts = first_word + np.cumsum(lengths, dtype=np.int64) - lengths
    is_held = bounds.searchsorted(starts, "right") % 2 == 1
    return np.repeat(is_held, lengths + 1) if is_held.any() else None
