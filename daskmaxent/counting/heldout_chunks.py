"""Choosing the chunks of a text that are held out to fit a prior's strength or the cache.

They are long, and end where documents do if they can: words recur within a document, so sentences
drawn at random would make the rest of the text look more useful than it is.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from daskmaxent.counting.stored_block import StoredBlock
from daskmaxent.util.array_types import Bools, Ints, Longs

HELDOUT_SHARE = 0.15
_MAX_HELDOUT_WORDS = 100_000
_CHUNKS = 4


def choose_heldout_bounds(blocks: Sequence[StoredBlock]) -> Longs:
    """Return where each chunk begins and ends, in words from the start of the text. Every bound
    lies between two sentences."""
    firsts = np.cumsum([0, *(block.words for block in blocks)], dtype=np.int64)
    words = firsts[-1]
    size = int(min(HELDOUT_SHARE * words, _MAX_HELDOUT_WORDS) / _CHUNKS)
    half = size // 2

    @cache
    def starts_in(block: int) -> tuple[Longs, Longs]:
        """Return those of its sentences, and those of its documents."""
        starts, starts_document = blocks[block].sentence_starts()
        return firsts[block] + starts, firsts[block] + starts[starts_document]

    def next_sentence(position: int) -> int:
        block = int(firsts[1:-1].searchsorted(position, "right"))
        starts = np.append(starts_in(block)[0], firsts[block + 1])
        return int(starts[starts[:-1].searchsorted(position)])

    def snap_to_document(position: int) -> int:
        """Move to the nearest start of a document, if that is less than half a chunk away."""
        low, high = firsts[:-1].searchsorted([position - half, position + half], "right")
        starts = [starts_in(block)[1] for block in range(max(low - 1, 0), high)]
        moves = np.concatenate(starts) - position
        moves = moves[np.abs(moves) < half]
        return position + int(moves[np.abs(moves).argmin()]) if len(moves) else position

    bounds = []
    for chunk in range(_CHUNKS):
        middle = words * (2 * chunk + 1) // (2 * _CHUNKS)
        first = snap_to_document(middle - half)
        bounds += [first, snap_to_document(first + size)]
    return np.array(list(map(next_sentence, bounds)), np.int64)


def follows_heldout(bounds: Longs, first_word: int) -> bool:
    """Return whether the sentence before a block is held out."""
    return bool(bounds.searchsorted(first_word) % 2)


def heldout_mask(bounds: Longs, first_word: int, lengths: Ints) -> Bools | None:
    """Mark a block's tokens whose sentences begin in a chunk. Return None if there are none."""
    starts = first_word + np.cumsum(lengths, dtype=np.int64) - lengths
    is_heldout = bounds.searchsorted(starts, "right") % 2 == 1
    return np.repeat(is_heldout, lengths + 1) if is_heldout.any() else None
