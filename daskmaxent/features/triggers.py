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
_PAIR_OVERLAP = 0.3
_FEW_PAIRS = 8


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


def pair_overlap(pairs: Pairs) -> Floats:
    """For each pair, a guess at how many pairs fire for its word when it does."""
    return 1 + _PAIR_OVERLAP * (np.bincount(pairs.word)[pairs.word] - 1.0)


def pair_bands(windows: tuple[int, ...]) -> int:
    """Pairs use the longest window of at most 100 words, or else the shortest."""
    return max(sum(window <= _PAIR_REACH for window in windows), 1) if windows else 0


def tie_self_triggers(word_counts: Longs) -> Ints:
    """For each word, the number of the weight that its self-trigger uses within a band."""
    words = np.arange(len(word_counts))
    # A word seen once never recurs in training, though it does later: it goes with the next class.
    shared = UNTIED_WORDS + np.log2(np.maximum(word_counts, 2)).astype(np.int64)
    tied = np.where(words < UNTIED_WORDS, words, shared)
    return np.unique(tied, return_inverse=True)[1].astype(np.int32)


class Window(NamedTuple):
    """What `gather_triggered` fills: a list of distinct words, and the pairs that are active."""

    triggered: Ints
    boost: Floats
    """For each listed word, the product of exp(weight) over its triggers."""
    band_ends: Longs
    """Self-triggers of band k are listed from `band_ends[k]` to `band_ends[k + 1]`."""
    active_pairs: Ints
    pair_place: Ints
    """For each active pair, its word's place in the list."""
    listed_at: Longs
    """By word: a stamp, which makes clearing needless, plus its place in the list."""

    @classmethod
    def fresh(cls, triggers: Triggers) -> "Window":
        words, pairs = len(triggers.pair_starts) - 1, len(triggers.pair_word)
        return cls(
            triggered=np.empty(words + 1, np.int32),
            boost=np.empty(words + 1),
            band_ends=np.zeros(len(triggers.windows) + 1, np.int64),
            active_pairs=np.empty(pairs + _FEW_PAIRS, np.int32),
            pair_place=np.empty(pairs, np.int32),
            listed_at=np.full(words, -1, np.int64),
        )


@helper
def gather_triggered(
    triggers: Triggers, factor: Floats, recent: Ints, call: int, window: Window
) -> tuple[int, int]:
    """List the words that the document's `recent` words trigger, and the active pairs; returns
    how many of each. `call` must grow from one call on a window to the next."""
    triggered, boost, band_ends, active_pairs, pair_place, listed_at = window
    words = len(listed_at)
    stamp, found, nearest = call * words, 0, 0
    for band in range(len(triggers.windows)):
        farthest = min(triggers.windows[band], len(recent))
        for distance in range(nearest + 1, farthest + 1):
            word = np.uint32(recent[np.uint64(len(recent) - distance)])
            triggered[np.uint64(found)] = word
            found += listed_at[word] < stamp  # No branch: repeats are unpredictable.
            listed_at[word] = stamp
        in_band = factor[band * words :]
        for listed in range(np.uint64(band_ends[band]), np.uint64(found)):
            boost[listed] = in_band[np.uint32(triggered[listed])]
        band_ends[band + 1], nearest = found, farthest
    if len(pair_place) == 0:
        return found, 0
    active = 0
    for index in range(found):
        listed_at[np.uint32(triggered[index])] = stamp + index
    for index in range(band_ends[triggers.pair_bands]):
        cause = np.uint32(triggered[index])
        first = triggers.pair_starts[cause]
        count = triggers.pair_starts[cause + np.uint32(1)] - first
        # Writing a fixed few, wanted or not, spares a branch that would often be mispredicted.
        for each in range(_FEW_PAIRS):
            active_pairs[np.uint64(active + each)] = first + each
        for each in range(_FEW_PAIRS, count):
            active_pairs[np.uint64(active + each)] = first + each
        active += count
    of_pair = factor[len(triggers.windows) * words :]
    for index in range(active):
        pair = np.uint32(active_pairs[index])
        word = np.uint32(triggers.pair_word[pair])
        triggered[np.uint64(found)], boost[np.uint64(found)] = word, 1.0
        place = min(np.uint64(listed_at[word] - stamp), np.uint64(found))  # Unlisted: negative.
        found += place == np.uint64(found)
        listed_at[word], pair_place[index] = stamp + np.int64(place), place
        boost[place] *= of_pair[pair]
    return found, active


def expected_active(triggers: Triggers, word_counts: Longs, document_length: float) -> Floats:
    """About how many self-triggers, and how many pairs, are active at a token."""
    share = word_counts / word_counts.sum()
    share[:UNKNOWN] = 0
    reach = np.minimum(triggers.windows[[-1, triggers.pair_bands - 1]], document_length / 2)
    in_window = -np.expm1(-reach[:, None] * share)
    return np.array([in_window[0].sum(), (in_window[1] * np.diff(triggers.pair_starts)).sum()])
