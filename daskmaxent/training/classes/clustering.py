"""Word classes by exchange clustering: each word in turn moves to the class that most raises the
likelihood of a class bigram model (Kneser and Ney, 1993).

Class 0 is the sentence boundary: `<s>` before a word, and `</s>` after one.

A prepared corpus's bigrams, and from them its word classes.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from daskmaxent.counting.memory_estimate import CorpusSize
from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.counting.sharding import MAX_VOCAB_HINT
from daskmaxent.features.pairs import BYTES_TO_ADD_A_PAIR, PairCounts
from daskmaxent.objective.terms import Pairs
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import TaskBudget, retry_with_memory
from daskmaxent.runtime.memory import IDLE_BYTES, require_memory
from daskmaxent.storage import files
from daskmaxent.storage.arrow import take_strings, to_numpy
from daskmaxent.text.vocabulary import UNKNOWN, Vocabulary
from daskmaxent.util.array_types import FloatRows, Floats, Ints, Longs
from daskmaxent.util.fastmath import log
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.sorting import sort_order, starts_of

BOUNDARY = 0
_LEAST_COUNT, _LEAST_GROUP = 6, 10
"""Of a word that moves alone, and of rarer ones that move together."""
_ENDING = 3
"""In characters."""
_STAGES = ((4, 4), (16, 4), (64, 3), (None, 3))
"""How many words a class have joined, commonest first, and the rounds that follow."""


class _Neighbours(NamedTuple):
    """Of each word, on one side."""

    starts: Longs
    word: Ints
    counts: Floats


class _Side(NamedTuple):
    """[the neighbour's class, the word's class]"""

    counts: FloatRows
    terms: FloatRows
    """n ln n of those."""
    own: Floats
    """By class: the neighbours of the word that is moving."""
    classes: Ints
    """Those that it has."""


@jit_helper
def _term(count: float) -> float:
    return count * log(max(count, 1e-30))


@jit_helper
def _gather(neighbours: _Neighbours, word: int, class_of: Ints, side: _Side) -> int:
    found = 0
    for each in range(np.uint64(neighbours.starts[word]), np.uint64(neighbours.starts[word + 1])):
        other = np.uint32(class_of[np.uint32(neighbours.word[each])])
        side.classes[np.uint64(found)] = other
        found += side.own[other] == 0
        side.own[other] += neighbours.counts[each]
    return found


@jit_helper
def _add(side: _Side, mirror: _Side, row: int, column: int, count: float) -> None:
    side.counts[row, column] = mirror.counts[column, row] = total = side.counts[row, column] + count
    side.terms[row, column] = mirror.terms[column, row] = _term(total)


@jit_helper
def _add_gains(side: _Side, found: int, gains: Floats) -> None:
    for other in side.classes[:found]:
        counts, terms, own = side.counts[other], side.terms[other], side.own[other]
        for each in range(np.uint64(len(gains))):
            gains[each] += _term(counts[each] + own) - terms[each]


@kernel(KernelUse(0), reorder_sums=True)
def _exchange(
    before: _Neighbours,
    after: _Neighbours,
    repeats: Floats,
    counts: Floats,
    words: Ints,
    class_of: Ints,
    left: _Side,
    right: _Side,
    sizes: Floats,
    gains: Floats,
) -> int:
    """One round. The last class holds the words that have not joined. Returns how many moved."""
    moved = 0
    for word in words:
        lefts, rights = _gather(before, word, class_of, left), _gather(after, word, class_of, right)
        chosen = former = class_of[word]
        for sign in (-1.0, 1.0):
            for other in left.classes[:lefts]:
                _add(left, right, other, chosen, sign * left.own[other])
            for other in right.classes[:rights]:
                _add(right, left, other, chosen, sign * right.own[other])
            _add(left, right, chosen, chosen, sign * repeats[word])
            sizes[chosen] += sign * counts[word]
            if sign > 0:
                break
            for each in range(len(gains)):
                gains[each] = 2 * (_term(sizes[each]) - _term(sizes[each] + counts[word]))
            _add_gains(left, lefts, gains)
            _add_gains(right, rights, gains)
            best = -np.inf
            for each in range(BOUNDARY + 1, len(gains) - 1):
                one, other = left.own[each], right.own[each]
                if one * other + repeats[word] > 0:  # Both sides meet in the class's own cell.
                    within = left.counts[each, each]
                    gains[each] += _term(within + one + other + repeats[word]) + _term(within)
                    gains[each] -= _term(within + one) + _term(within + other)
                if gains[each] > best:
                    best, chosen = gains[each], each
        for other in left.classes[:lefts]:
            left.own[other] = 0.0
        for other in right.classes[:rights]:
            right.own[other] = 0.0
        class_of[word] = chosen
        moved += chosen != former
    return moved


def _neighbours(words: Ints, others: Ints, counts: Floats, size: int) -> _Neighbours:
    order = sort_order([words], len(words))
    return _Neighbours(starts_of(words, size), others[order], counts[order])


def representative_words(words: Vocabulary, classes: int) -> Ints:
    """For each word, the one that is clustered for it.

    A class found from a word's few occurrences would only repeat them, and make the classes look
    more telling than they are. So rare words move together: by their ending, or else with `<unk>`.
    """
    leaders = np.arange(len(words), dtype=np.int32)
    first = UNKNOWN + 1 + 2 * classes  # The commonest move alone, however short the text.
    rare = first + np.flatnonzero(words.counts[first:] < _LEAST_COUNT)
    endings = pc.utf8_slice_codeunits(take_strings(words.symbols, rare), -_ENDING)
    groups = to_numpy(endings.dictionary_encode().indices)
    firsts = rare[np.unique(groups, return_index=True)[1]]
    is_common = np.bincount(groups, words.counts[rare]) >= _LEAST_GROUP
    leaders[rare] = np.where(is_common, firsts, UNKNOWN)[groups]
    return leaders


def find_classes(bigrams: Pairs, counts: Floats, size: int, classes: int) -> Ints:
    """The class of each of `size` words. There may be fewer classes than asked for."""
    (first, second), repeated = bigrams, bigrams.cause == bigrams.word
    repeats = np.bincount(first[repeated], counts[repeated], size).astype(np.float64)
    of_word = (np.bincount(first, counts, size) + np.bincount(second, counts, size)) / 2
    ranked = UNKNOWN + np.argsort(-of_word[UNKNOWN:], kind="stable").astype(np.int32)
    ranked = ranked[of_word[ranked] > 0]
    classes = max(min(classes, len(ranked)), 1)
    class_of = np.full(size, waiting := classes + 1, np.int32)
    class_of[:UNKNOWN], class_of[ranked[:classes]] = BOUNDARY, 1 + np.arange(len(ranked[:classes]))
    width = waiting + 1
    cells = np.bincount(class_of[first] * width + class_of[second], counts, width * width)
    cells, sizes = cells.reshape(width, width), np.bincount(class_of, of_word, width)
    left, right = [
        _Side(
            each, each * np.log(np.maximum(each, 1e-30)), np.zeros(width), np.empty(width + 1, "i4")
        )
        for each in (cells, cells.T.copy())
    ]
    first, second, counts = first[~repeated], second[~repeated], counts[~repeated]
    before = _neighbours(second, first, counts, size)
    after = _neighbours(first, second, counts, size)
    for joined, rounds in _STAGES:
        words = ranked[: joined and joined * classes]
        for _ in range(rounds):
            state = left, right, sizes.astype(np.float64, copy=False), np.empty(width)
            if not _exchange(before, after, repeats, of_word, words, class_of, *state):
                break
    # A word never seen goes where most of the rarest are.
    rarest = class_of[ranked[-len(ranked) // 4 :]]
    class_of[class_of == waiting] = np.bincount(rarest, minlength=2)[1:].argmax() + 1
    return np.unique(class_of, return_inverse=True)[1].astype(np.int32)


_MOST_TOKENS = 8_000_000
"""In a text n times as long, the bigrams seen less than n times are left out."""
_LEAST_SHARE = 1 / 20
"""But not one that has this share of its rarer word's count, or that word would have none."""
_BYTES_A_BIGRAM, _BYTES_A_CELL = 70, 50


def _telling(bigrams: PairCounts, counts: Longs, least: int) -> PairCounts:
    if least <= 1:
        return bigrams
    rarer = np.minimum(*(counts.take(words) for words in Pairs.from_keys(bigrams.keys)))
    kept = bigrams.counts >= np.minimum(least, _LEAST_SHARE * rarer)
    return PairCounts(bigrams.keys[kept], bigrams.counts[kept])


def _bigrams(given: tuple[PreparedCorpus, int, Longs, int], number: int) -> PairCounts:
    prepared, split_words, counts, least = given
    rows = prepared.read(shard_name(number))
    whole = slice(rows["before_1"].searchsorted(split_words), None)
    bigrams = PairCounts.of(*(rows[name][whole] for name in ("before_1", "word", "count")))
    return _telling(bigrams, counts, least)


def _add_bigrams(one: PairCounts, other: PairCounts, room: TaskBudget) -> PairCounts:
    room.check(one.bytes_to_add + other.bytes_to_add, "Adding up the bigrams", MAX_VOCAB_HINT)
    return one + other


def most_bytes(classes: int, size: CorpusSize) -> float:
    """For `classes_of`."""
    telling = _MOST_TOKENS + size.words / _LEAST_SHARE
    bigrams = min(size.tokens, size.words**2, telling)
    return BYTES_TO_ADD_A_PAIR * bigrams + _BYTES_A_CELL * classes**2


def classes_of(
    prepared: PreparedCorpus, words: Vocabulary, classes: int, runtime: Runtime, scratch: str
) -> Ints:
    counts = np.append(words.counts[1], words.counts[1:])  # A sentence starts as often as one ends.
    least, split = math.ceil(counts.sum() / _MOST_TOKENS), prepared.read("split_bigrams")
    given = prepared, prepared.description["split_words"], counts, least
    shared = runtime.broadcast(given, files.join(scratch, "bigrams"))
    arguments = [(shared, number) for number in range(prepared.shards)]
    own = retry_with_memory(
        runtime, lambda r: runtime.reduce(_bigrams, arguments, partial(_add_bigrams, room=r))
    )
    bigrams = own + _telling(PairCounts.of(*split.values()), counts, least)
    needed = _BYTES_A_BIGRAM * len(bigrams.keys) + _BYTES_A_CELL * classes**2
    require_memory(runtime.memory, IDLE_BYTES + needed, "Finding the classes", MAX_VOCAB_HINT)
    leaders = representative_words(words, classes)
    first, second = Pairs.from_keys(bigrams.keys)
    tied = PairCounts.of(leaders[first], leaders[second], bigrams.counts)
    del bigrams, own, first, second
    return find_classes(Pairs.from_keys(tied.keys), tied.counts, len(counts), classes)[leaders]
