"""Exchange clustering (Kneser and Ney, 1993): from bigram counts to word classes.

Each word in turn moves to the class that most raises the likelihood of a class bigram model. With
N(c, d) bigrams from class c to class d, and N(c) tokens in class c, that is but for a constant

    Σ N(c, d) · ln N(c, d)  -  2 · Σ N(c) · ln N(c)

Class 0 is the sentence boundary: `<s>` before a word, and `</s>` after one. Words join in stages,
commonest first, and until then they wait in one more class, which is the last. `cluster` forms the
classes, and `place_words` adds further words to them.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.terms import Pairs
from daskmaxent.text.vocabulary import UNKNOWN
from daskmaxent.util.array_types import FloatRows, Floats, Ints, Longs
from daskmaxent.util.fastmath import log
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.sorting import sort_order, starts_of

_BOUNDARY_CLASS = 0
_STAGES = ((4, 4), (16, 4), (64, 3), (None, 3))
"""For each stage: how many words for each class have joined (None for all), and its rounds."""
_PLACING_ROUNDS = 2


class Clustering(NamedTuple):
    class_of: Ints
    pair_counts: FloatRows
    """N(c, d), with the waiting class last."""
    fallback_class: int
    """A word that was never seen goes where most of the rarest quarter are."""

    @property
    def waiting_class(self) -> int:
        return len(self.pair_counts) - 1

    def finished(self) -> Ints:
        """Return the class of each word, with no word waiting and no class empty."""
        class_of = np.where(self.class_of == self.waiting_class, self.fallback_class, self.class_of)
        return np.unique(class_of, return_inverse=True)[1].astype(np.int32)


class _WordNeighbours(NamedTuple):
    """The other words that occur on one side of each word, and how often."""

    starts: Longs
    word: Ints
    counts: Floats


class _ClassBigrams(NamedTuple):
    """The class bigrams as seen from one side. Each table is the other side's, transposed."""

    counts: FloatRows
    """N, indexed by [the neighbour's class, the word's class]."""
    n_log_n: FloatRows
    neighbour_counts: Floats
    """For each class, how often it is on this side of the word that is moving."""
    neighbour_classes: Ints
    """This begins with the classes for which that count is not 0."""

    @classmethod
    def of(cls, counts: FloatRows) -> "_ClassBigrams":
        n_log_n = counts * np.log(np.maximum(counts, 1e-30))
        return cls(counts, n_log_n, np.zeros(len(counts)), np.empty(len(counts) + 1, np.int32))


@jit_helper
def _n_log_n(count: float) -> float:
    return count * log(max(count, 1e-30))


@jit_helper
def _count_neighbours(
    neighbours: _WordNeighbours, word: int, class_of: Ints, side: _ClassBigrams
) -> int:
    """Count the word's neighbours by class, and return how many classes they are in."""
    distinct = 0
    for slot in range(np.uint64(neighbours.starts[word]), np.uint64(neighbours.starts[word + 1])):
        other = np.uint32(class_of[np.uint32(neighbours.word[slot])])
        side.neighbour_classes[np.uint64(distinct)] = other
        distinct += side.neighbour_counts[other] == 0
        side.neighbour_counts[other] += neighbours.counts[slot]
    return distinct


@jit_helper
def _add_count(
    side: _ClassBigrams, mirror: _ClassBigrams, row: int, column: int, count: float
) -> None:
    total = side.counts[row, column] + count
    side.counts[row, column] = mirror.counts[column, row] = total
    side.n_log_n[row, column] = mirror.n_log_n[column, row] = _n_log_n(total)


@jit_helper
def _add_gains(side: _ClassBigrams, distinct: int, gains: Floats) -> None:
    # gain(c) += Σ f(N(d, c) + n(d)) - f(N(d, c)) over the neighbours' classes d, with f = n ln n
    for other in side.neighbour_classes[:distinct]:
        counts = side.counts[other]
        n_log_n = side.n_log_n[other]
        added = side.neighbour_counts[other]
        for target in range(np.uint64(len(gains))):
            gains[target] += _n_log_n(counts[target] + added) - n_log_n[target]


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def _exchange_round(
    before: _WordNeighbours,
    after: _WordNeighbours,
    repeats: Floats,
    unigrams: Floats,
    words: Ints,
    class_of: Ints,
    left: _ClassBigrams,
    right: _ClassBigrams,
    class_counts: Floats,
    gains: Floats,
) -> int:
    """Move each of the words to its best class, and return how many moved. `repeats` counts the
    bigrams of a word with itself, which are not among its neighbours."""
    moved = 0
    for word in words:
        left_classes = _count_neighbours(before, word, class_of, left)
        right_classes = _count_neighbours(after, word, class_of, right)
        chosen = former = class_of[word]
        # The first pass takes the word out of its class and chooses one. The second puts it there.
        for sign in (-1.0, 1.0):
            for other in left.neighbour_classes[:left_classes]:
                _add_count(left, right, other, chosen, sign * left.neighbour_counts[other])
            for other in right.neighbour_classes[:right_classes]:
                _add_count(right, left, other, chosen, sign * right.neighbour_counts[other])
            _add_count(left, right, chosen, chosen, sign * repeats[word])
            class_counts[chosen] += sign * unigrams[word]
            if sign > 0:
                break
            # gain(c) = 2 · (f(N(c)) - f(N(c) + N(word))) + the gains of both sides
            for target in range(len(gains)):
                size = class_counts[target]
                gains[target] = 2 * (_n_log_n(size) - _n_log_n(size + unigrams[word]))
            _add_gains(left, left_classes, gains)
            _add_gains(right, right_classes, gains)
            best_gain = -np.inf
            for target in range(_BOUNDARY_CLASS + 1, len(gains) - 1):
                on_left = left.neighbour_counts[target]
                on_right = right.neighbour_counts[target]
                # Both sides and the repeats add to N(c, c), so their gains there are not separate.
                if on_left * on_right + repeats[word] > 0:
                    within = left.counts[target, target]
                    with_word = within + on_left + on_right + repeats[word]
                    gains[target] += _n_log_n(with_word) + _n_log_n(within)
                    gains[target] -= _n_log_n(within + on_left) + _n_log_n(within + on_right)
                if gains[target] > best_gain:
                    best_gain = gains[target]
                    chosen = target
        for other in left.neighbour_classes[:left_classes]:
            left.neighbour_counts[other] = 0.0
        for other in right.neighbour_classes[:right_classes]:
            right.neighbour_counts[other] = 0.0
        class_of[word] = chosen
        moved += chosen != former
    return moved


def _neighbours(words: Ints, others: Ints, counts: Floats, size: int) -> _WordNeighbours:
    order = sort_order([words], len(words))
    return _WordNeighbours(starts_of(words, size), others[order], counts[order])


class _Exchange:
    """Moves words between the classes, and keeps `class_of` and `pair_counts` up to date."""

    def __init__(
        self, bigrams: Pairs, counts: Floats, class_of: Ints, pair_counts: FloatRows
    ) -> None:
        size = len(class_of)
        self._class_of = class_of
        self._unigrams = _unigrams(bigrams, counts, size)
        self._class_counts = (pair_counts.sum(axis=0) + pair_counts.sum(axis=1)) / 2
        self._left = _ClassBigrams.of(pair_counts)
        self._right = _ClassBigrams.of(pair_counts.T.copy())
        first, second = bigrams
        is_repeat = first == second
        self._repeats = np.bincount(first[is_repeat], counts[is_repeat], size).astype(np.float64)
        first, second, counts = first[~is_repeat], second[~is_repeat], counts[~is_repeat]
        self._before = _neighbours(second, first, counts, size)
        self._after = _neighbours(first, second, counts, size)

    def move(self, words: Ints, rounds: int) -> None:
        of_words = self._before, self._after, self._repeats, self._unigrams
        of_classes = self._left, self._right, self._class_counts
        gains = np.empty(len(self._class_counts))
        for _ in range(rounds):
            if not _exchange_round(*of_words, words, self._class_of, *of_classes, gains):
                break


def _unigrams(bigrams: Pairs, counts: Floats, size: int) -> Floats:
    first, second = bigrams
    return (np.bincount(first, counts, size) + np.bincount(second, counts, size)) / 2


def _commonest_first(bigrams: Pairs, counts: Floats, words: range) -> Ints:
    """Return those of the words that occur."""
    unigrams = _unigrams(bigrams, counts, words.stop)[words.start : words.stop]
    by_count = np.argsort(-unigrams, kind="stable")[: np.count_nonzero(unigrams)]
    return (words.start + by_count).astype(np.int32)


def cluster(bigrams: Pairs, counts: Floats, size: int, classes: int, waiting: int) -> Clustering:
    """Cluster `size` words, but for the last `waiting`. There may be fewer classes than asked."""
    by_count = _commonest_first(bigrams, counts, range(UNKNOWN, size - waiting))

    # Each class begins with one of the commonest words.
    classes = max(min(classes, len(by_count)), 1)
    waiting_class = classes + 1
    class_of = np.full(size, waiting_class, np.int32)
    class_of[:UNKNOWN] = _BOUNDARY_CLASS
    seeds = by_count[:classes]
    class_of[seeds] = 1 + np.arange(len(seeds))

    width = waiting_class + 1
    cells = class_of[bigrams.context] * width + class_of[bigrams.word]
    pair_counts = np.bincount(cells, counts, width * width).reshape(width, width)
    exchange = _Exchange(bigrams, counts, class_of, pair_counts)
    for words_per_class, rounds in _STAGES:
        words = by_count[: words_per_class * classes] if words_per_class else by_count
        exchange.move(words, rounds)

    rarest = class_of[by_count[-len(by_count) // 4 :]]
    fallback_class = int(np.bincount(rarest, minlength=2)[1:].argmax()) + 1
    return Clustering(class_of, pair_counts, fallback_class)


def place_words(clustering: Clustering, bigrams: Pairs, counts: Floats, new_words: int) -> Ints:
    """Return the classes of new words, which are numbered after the clustering's. It must have
    counted their bigrams as those of a waiting word."""
    known_words = len(clustering.class_of)
    class_of = np.pad(clustering.class_of, (0, new_words), constant_values=clustering.waiting_class)
    by_count = _commonest_first(bigrams, counts, range(known_words, len(class_of)))
    exchange = _Exchange(bigrams, counts, class_of, clustering.pair_counts.copy())
    exchange.move(by_count, _PLACING_ROUNDS)
    return class_of[known_words:]
