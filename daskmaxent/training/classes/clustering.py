"""The word classes of a prepared corpus: gathering its bigrams for `exchange.py` to cluster."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from daskmaxent.counting.memory_estimate import CorpusSize
from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.counting.sharding import MAX_VOCAB_HINT
from daskmaxent.features.pairs import ADDING_BYTES_PER_PAIR, PairCounts
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.objective.terms import Pairs
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import TaskBudget, retry_with_memory
from daskmaxent.runtime.memory import IDLE_BYTES, require_memory
from daskmaxent.storage import files
from daskmaxent.storage.arrow import take_strings, to_numpy
from daskmaxent.storage.columns import take_rows
from daskmaxent.text.vocabulary import ABSENT, END, UNKNOWN, Vocabulary
from daskmaxent.training.classes.exchange import find_classes
from daskmaxent.util.array_types import Ints, Longs

_MIN_COUNT_TO_MOVE_ALONE = 6
_MIN_GROUP_COUNT = 10
_ENDING_CHARACTERS = 3
_MAX_TOKENS_WITHOUT_CUTOFF = 8_000_000
"""In a text n times as long, the bigrams seen less than n times are left out."""
_MIN_SHARE_OF_RARER_WORD = 1 / 20
"""A bigram with this share of its rarer word's count stays, or that word might have none."""
_BYTES_PER_BIGRAM = 70
_BYTES_PER_CLASS_PAIR = 50


class _BigramCutoff(NamedTuple):
    word_counts: Longs
    min_count: int

    def apply(self, bigrams: PairCounts) -> PairCounts:
        if self.min_count <= 1:
            return bigrams
        rarer_count = np.minimum(*map(self.word_counts.take, Pairs.from_keys(bigrams.keys)))
        kept = bigrams.counts >= np.minimum(self.min_count, _MIN_SHARE_OF_RARER_WORD * rarer_count)
        return PairCounts(bigrams.keys[kept], bigrams.counts[kept])


def cluster_words(
    prepared: PreparedCorpus, vocabulary: Vocabulary, classes: int, runtime: Runtime, scratch: str
) -> Ints:
    """Return the class of each word."""
    bigrams = _gather_bigrams(prepared, vocabulary, runtime, scratch)
    needed = _BYTES_PER_BIGRAM * len(bigrams.keys) + _BYTES_PER_CLASS_PAIR * classes**2
    require_memory(runtime.memory, IDLE_BYTES + needed, "Finding the classes", MAX_VOCAB_HINT)
    representatives = _representative_words(vocabulary, classes)
    first, second = Pairs.from_keys(bigrams.keys)
    bigrams = PairCounts.of(representatives[first], representatives[second], bigrams.counts)
    del first, second
    class_of = find_classes(Pairs.from_keys(bigrams.keys), bigrams.counts, len(vocabulary), classes)
    return class_of[representatives]


def max_clustering_bytes(classes: int, size: CorpusSize) -> float:
    after_cutoff = _MAX_TOKENS_WITHOUT_CUTOFF + size.words / _MIN_SHARE_OF_RARER_WORD
    bigrams = min(size.tokens, size.words**2, after_cutoff)
    return ADDING_BYTES_PER_PAIR * bigrams + _BYTES_PER_CLASS_PAIR * classes**2


def _gather_bigrams(
    prepared: PreparedCorpus, vocabulary: Vocabulary, runtime: Runtime, scratch: str
) -> PairCounts:
    # `<s>` gets the count of `</s>`, since a sentence starts as often as one ends.
    word_counts = np.append(vocabulary.counts[END], vocabulary.counts[END:])
    cutoff = _BigramCutoff(word_counts, math.ceil(word_counts.sum() / _MAX_TOKENS_WITHOUT_CUTOFF))
    split = SplitContexts.from_table(prepared.read("split_contexts")).up_to(1)
    request = runtime.broadcast((prepared, split, cutoff), files.join(scratch, "bigrams"))
    arguments = [(request, number) for number in range(prepared.shards)]

    def add_up(budget: TaskBudget) -> PairCounts:
        return runtime.reduce(_shard_bigrams, arguments, partial(_add_bigrams, budget=budget))

    local = retry_with_memory(runtime, add_up)
    shared = prepared.read("split_ngrams")
    contexts, words, counts = take_rows(shared, shared["cause"] < len(split.word)).values()
    return local + cutoff.apply(PairCounts.of(split.word[contexts], words, counts))


def _shard_bigrams(
    request: tuple[PreparedCorpus, SplitContexts, _BigramCutoff], number: int
) -> PairCounts:
    """Return the bigrams after words that are not split, whose whole counts are in this shard."""
    prepared, split, cutoff = request
    rows = prepared.read(shard_name(number))
    rows = {name: rows[name] for name in ("before_1", "word", "count")}
    is_local = (rows["before_1"] != ABSENT) & ~np.isin(rows["before_1"], split.word)
    bigrams = PairCounts.of(*take_rows(rows, is_local).values())
    return cutoff.apply(bigrams)


def _add_bigrams(left: PairCounts, right: PairCounts, budget: TaskBudget) -> PairCounts:
    budget.check(left.bytes_to_add + right.bytes_to_add, "Adding up the bigrams", MAX_VOCAB_HINT)
    return left + right


def _representative_words(vocabulary: Vocabulary, classes: int) -> Ints:
    """Return, for each word, the word that is clustered in its place.

    A class found from a word's few occurrences would only repeat them, and make the classes look
    more telling than they are. So rare words move together in groups that share an ending, or with
    `<unk>` if the group is rare too.
    """
    representatives = np.arange(len(vocabulary), dtype=np.int32)
    first = UNKNOWN + 1 + 2 * classes  # The commonest move alone, however short the text.
    rare = first + np.flatnonzero(vocabulary.counts[first:] < _MIN_COUNT_TO_MOVE_ALONE)
    endings = pc.utf8_slice_codeunits(take_strings(vocabulary.symbols, rare), -_ENDING_CHARACTERS)
    groups = to_numpy(endings.dictionary_encode().indices)
    group_firsts = rare[np.unique(groups, return_index=True)[1]]
    is_common = np.bincount(groups, vocabulary.counts[rare]) >= _MIN_GROUP_COUNT
    representatives[rare] = np.where(is_common, group_firsts, UNKNOWN)[groups]
    return representatives
