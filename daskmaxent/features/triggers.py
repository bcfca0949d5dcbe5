"""Trigger features: a word occurred among the document's last W words, and the word is that one.

Every word triggers itself. With several windows, a self-trigger has one weight for each band of
distances, and the most recent occurrence decides the band. A pair has one weight and one window.
The weights of triggers are laid out as [band, word] for the self-triggers, then the pairs.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Floats, Ints, Longs
from daskmaxent.compiled import helper
from daskmaxent.features.conditions import Pairs
from daskmaxent.features.ngrams import starts_of
from daskmaxent.markers import UNKNOWN

UNTIED_WORDS = 1500
"""The commonest words have self-trigger weights of their own; the rest share by log2 of count."""
_PAIR_REACH = 100


class Triggers(NamedTuple):
    """The trigger features, as the kernels read them."""

    windows: Longs
    """Ascending; empty without triggers."""
    pair_bands: int
    """Pairs fire in this many of the nearest bands."""
    pair_starts: Longs
    """By triggering word."""
    pair_word: Ints

    @classmethod
    def of(cls, windows: tuple[int, ...], pairs: Pairs, vocabulary_size: int) -> "Triggers":
        starts = starts_of(pairs.cause, vocabulary_size)
        return cls(np.array(windows, np.int64), pair_bands(windows), starts, pairs.word)

    @property
    def size(self) -> int:
        return len(self.windows) * (len(self.pair_starts) - 1) + len(self.pair_word)

    def most_firing(self) -> int:
        """A bound on the number of triggers that fire for one word."""
        if not len(self.windows):
            return 0
        incoming = np.bincount(self.pair_word).max(initial=0)
        return int(min(1 + incoming, self.windows[-1]))


def pair_bands(windows: tuple[int, ...]) -> int:
    """Pairs use the longest window of at most 100 words, or else the shortest."""
    return max(sum(window <= _PAIR_REACH for window in windows), 1) if windows else 0


def tie_self_triggers(word_counts: Longs) -> Ints:
    """For each word, the number of the weight that its self-trigger uses within a band."""
    words = np.arange(len(word_counts))
    shared = UNTIED_WORDS + np.log2(np.maximum(word_counts, 1)).astype(np.int64)
    tied = np.where(words < UNTIED_WORDS, words, shared)
    return np.unique(tied, return_inverse=True)[1].astype(np.int32)


class Window(NamedTuple):
    """What `gather_triggered` fills. Its caller sets the boosts back to 1."""

    triggered: Ints
    band_ends: Longs
    """Self-triggers of band k are `triggered[band_ends[k]:band_ends[k + 1]]`."""
    active_pairs: Ints
    boost: Floats
    """By word: the product of exp(weight) over its triggers."""
    seen_at: Ints

    @classmethod
    def fresh(cls, triggers: Triggers) -> "Window":
        words = len(triggers.pair_starts) - 1
        return cls(
            triggered=np.empty(words + 1, np.int32),
            band_ends=np.zeros(len(triggers.windows) + 1, np.int64),
            active_pairs=np.empty(len(triggers.pair_word), np.int32),
            boost=np.ones(words),
            seen_at=np.full(words, -1, np.int32),
        )


@helper
def gather_triggered(
    triggers: Triggers, factor: Floats, recent: Ints, stamp: int, window: Window
) -> tuple[int, int]:
    """List the words that the document's `recent` words trigger, and the active pairs; returns
    how many of each. No two calls on a window may have the same stamp."""
    triggered, band_ends, active_pairs, boost, seen_at = window
    words, found, nearest = len(boost), 0, 0
    for band in range(len(triggers.windows)):
        farthest = min(triggers.windows[band], len(recent))
        for distance in range(nearest + 1, farthest + 1):
            word = np.uint32(recent[np.uint64(len(recent) - distance)])
            triggered[np.uint64(found)] = word
            found += seen_at[word] != stamp  # No branch: repeats are unpredictable.
            seen_at[word] = stamp
        for index in range(np.uint64(band_ends[band]), np.uint64(found)):
            word = np.uint32(triggered[index])
            boost[word] = factor[np.uint64(band * words + word)]
        band_ends[band + 1], nearest = found, farthest
    active, first_pair = 0, len(triggers.windows) * words
    if len(triggers.pair_word):
        for index in range(band_ends[triggers.pair_bands]):
            cause = np.uint32(triggered[index])
            for pair in range(triggers.pair_starts[cause], triggers.pair_starts[cause + 1]):
                word = np.uint32(triggers.pair_word[np.uint64(pair)])
                triggered[np.uint64(found)] = word
                found += seen_at[word] != stamp
                seen_at[word] = stamp
                boost[word] *= factor[np.uint64(first_pair + pair)]
                active_pairs[np.uint64(active)] = pair
                active += 1
    return found, active


def expected_active(triggers: Triggers, word_counts: Longs, document_length: float) -> Floats:
    """About how many self-triggers, and how many pairs, are active at a token."""
    share = word_counts / word_counts.sum()
    share[:UNKNOWN] = 0
    reach = np.minimum(triggers.windows[[-1, triggers.pair_bands - 1]], document_length / 2)
    in_window = -np.expm1(-reach[:, None] * share)
    return np.array([in_window[0].sum(), (in_window[1] * np.diff(triggers.pair_starts)).sum()])
