"""A prepared corpus's bigrams, and from them its word classes."""

import math
from functools import partial

import numpy as np

from daskmaxent.arrays import Ints, Longs
from daskmaxent.counting.corpus_size import CorpusSize
from daskmaxent.counting.prepared import PreparedCorpus, shard_name
from daskmaxent.counting.room import TaskBudget, retry_with_memory
from daskmaxent.counting.shard_splitting import MAX_VOCAB_HINT
from daskmaxent.expansion.terms import Pairs
from daskmaxent.kinds.exchange import find_classes, representative_words
from daskmaxent.kinds.pairs import BYTES_TO_ADD_A_PAIR, PairCounts
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import IDLE_BYTES, require_memory
from daskmaxent.storage import files
from daskmaxent.symbols.alphabet import Vocabulary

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


def _add(one: PairCounts, other: PairCounts, room: TaskBudget) -> PairCounts:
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
        runtime, lambda r: runtime.reduce(_bigrams, arguments, partial(_add, room=r))
    )
    bigrams = own + _telling(PairCounts.of(*split.values()), counts, least)
    needed = _BYTES_A_BIGRAM * len(bigrams.keys) + _BYTES_A_CELL * classes**2
    require_memory(runtime.memory, IDLE_BYTES + needed, "Finding the classes", MAX_VOCAB_HINT)
    leaders = representative_words(words, classes)
    first, second = Pairs.from_keys(bigrams.keys)
    tied = PairCounts.of(leaders[first], leaders[second], bigrams.counts)
    del bigrams, own, first, second
    return find_classes(Pairs.from_keys(tied.keys), tied.counts, len(counts), classes)[leaders]
