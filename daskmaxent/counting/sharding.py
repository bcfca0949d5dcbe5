"""How many of the commonest words to split, and how much memory training then needs.

All the histories that end in one word go to one shard, where they form a *branch*. If that is too
large for a task, the word is *split*: each word before it makes a smaller branch, and its bigrams
join the *shared* features, which every task holds. So splitting trades the size of a shard against
that of the shared features. A pair of words cannot be split further.

How many shards to make, and which of them gets the histories that end in each word.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.memory_estimate import CorpusSize, MemoryEstimate, bytes_between_sweeps
from daskmaxent.counting.prepared_corpus import PreparedCorpus
from daskmaxent.objective.routing import Routing
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import ensure_task_memory
from daskmaxent.text.vocabulary import END, MARKERS, START
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs

MAX_VOCAB_HINT = ", or limit the vocabulary with --max-vocab"
WHOLE_WORD_SHARE = 0.75
"""The share of a task's memory for one unsplit word. The rest is for pieces of the split ones."""
SHARD_FILL = 0.9
"""Shards are planned this full, since they come out uneven."""
_LEAST_SHARD_SHARE = 0.2
"""The share of a task's memory below which smaller shards would not help."""
_MOST_SHARD_BYTES = 32 << 30
"""Far fewer n-grams fit in this than can be numbered in 32 bits."""
_BIGRAM_EXPONENT = 0.7
"""A word's count to this power is about the number of its bigrams."""
_TRIGRAM_EXPONENT = 0.95
"""The same for its trigrams, but a bound that holds even in shuffled text."""
_LIKELY_PAIR_SHARE = 0.5
"""In real text, a pair is followed by about this share of the most n-grams that could."""
_MOST_OVERESTIMATE = 4
"""A text is refused uncounted only if a shard's estimate is this many times too large."""
_LONG_TASK_TOKENS = 2_000_000
_MOST_SPLIT_WORDS = 100_000


class MemoryNeeds(NamedTuple):
    """Upper bounds for training."""

    task_bytes: float
    shared_features: float
    largest_branch: float
    """In n-grams."""


class _Splits:
    """What training needs. Entry n of every array is for splitting the first n words."""

    def __init__(self, tokens_after: Floats, size: CorpusSize, footprint: MemoryEstimate) -> None:
        self._size = size
        self._footprint = footprint
        self.likely_shared_ngrams = _shared_ngrams(tokens_after, _BIGRAM_EXPONENT, size.words)
        most_shared_ngrams = _shared_ngrams(tokens_after, _most_bigram_exponent(size), size.words)
        self.most_shared = most_shared_ngrams + size.other_features

        # Of the largest word that stays whole.
        self.word_tokens = _suffix_maxima(tokens_after)
        self._word_ngrams = _suffix_maxima(most_ngrams(tokens_after, size.words, footprint))
        self._word_visit_bytes = footprint.visit_bytes(self._word_ngrams, self.word_tokens)

        # Of the commonest pair, which is a branch of its own only once words are split.
        pair_tokens = np.full(len(tokens_after), min(size.commonest_pair, size.commonest_word))
        pair_tokens[0] = 0
        pair_ngrams = _most_ngrams_after_pair(pair_tokens, size.words, footprint)
        self._pair_visit_bytes = footprint.visit_bytes(pair_ngrams, pair_tokens)
        self.most_pair_bytes = self._pair_visit_bytes + footprint.branch_bytes(pair_ngrams)

        self.largest_branch = np.maximum(self._word_ngrams, pair_ngrams)

    def likely_shard_bytes(self) -> Floats:
        word_bytes = self._word_visit_bytes + self._footprint.branch_bytes(self._word_ngrams)
        pair_bytes = _LIKELY_PAIR_SHARE * self.most_pair_bytes
        return _infinite_if_too_large(np.maximum(word_bytes / WHOLE_WORD_SHARE, pair_bytes))

    def most_task_bytes(self, shards: int | None) -> Floats:
        """For a task that runs alone, on a shard that has both the largest word and the pair."""
        footprint = self._footprint
        visit_bytes = self._word_visit_bytes + self._pair_visit_bytes
        solving_bytes = footprint.branch_bytes(self.largest_branch)
        shard_bytes = _infinite_if_too_large((visit_bytes + solving_bytes) / WHOLE_WORD_SHARE)
        if shards:
            shard_bytes += _most_visit_bytes(self._size.tokens / shards, footprint) / SHARD_FILL
        shared_bytes = footprint.shared_bytes(self.most_shared, 1)
        in_a_sweep = np.maximum(shared_bytes + shard_bytes, shared_bytes / WHOLE_WORD_SHARE)
        between_sweeps = bytes_between_sweeps(self.most_shared, self._size.word_bytes)
        needed: Floats = np.maximum(in_a_sweep, between_sweeps)
        return needed


def choose_split(
    tokens_after: Floats,
    size: CorpusSize,
    footprint: MemoryEstimate,
    shards: int | None,
    runtime: Runtime,
) -> tuple[int, float]:
    """The number of words to split, and the bytes that this leaves for a shard.

    Splitting can cost sweeps, so it is the fewest with which the likely n-grams fit on all the
    threads. Before that comes being *safe*: even the most n-grams fit, on the fewest threads.
    """
    splits = _Splits(tokens_after, size, footprint)
    _make_room_for(splits, size, footprint, runtime)

    likely_shared = splits.likely_shared_ngrams + size.other_features
    shared_bytes = footprint.shared_bytes(likely_shared, runtime.threads)
    likely_bytes = shared_bytes + splits.likely_shard_bytes()
    is_safe = splits.most_task_bytes(shards) <= runtime.max_task_bytes
    fits = likely_bytes <= max(runtime.task_bytes, likely_bytes.min())
    most_word_tokens = max(_LONG_TASK_TOKENS, size.tokens / runtime.threads / 2)
    keeps_threads_busy = splits.word_tokens <= most_word_tokens
    count = _first_best(is_safe, fits, keeps_threads_busy)

    if is_safe[count]:
        set_aside = (
            footprint.shared_bytes(splits.most_shared[count], 1) + splits.most_pair_bytes[count]
        )
    else:
        set_aside = shared_bytes[count] + _LIKELY_PAIR_SHARE * splits.most_pair_bytes[count]
    shard_bytes = min(runtime.task_bytes - shared_bytes[count], runtime.max_task_bytes - set_aside)
    shard_bytes = max(shard_bytes, _LEAST_SHARD_SHARE * runtime.task_bytes)
    return count, min(shard_bytes, _MOST_SHARD_BYTES)


def needs_of_text(size: CorpusSize, footprint: MemoryEstimate, shards: int | None) -> MemoryNeeds:
    """With this much, `choose_split` has a safe choice."""
    splits = _Splits(_most_tokens_after(size), size, footprint)
    needed = splits.most_task_bytes(shards)
    best = needed.argmin()
    return MemoryNeeds(needed[best], splits.most_shared[best], splits.largest_branch[best])


def needs_of_prepared(
    size: CorpusSize, footprint: MemoryEstimate, prepared: PreparedCorpus
) -> MemoryNeeds:
    """`size` may be larger than the corpus's own, by a prior that is spread over its shards."""
    shard_tokens = prepared.description["shard_tokens"]
    growth = max(size.tokens / max(sum(shard_tokens), 1), 1)
    tokens = growth * max(shard_tokens)
    branch_tokens = min(tokens, max(size.commonest_word, size.sentences))
    branch = footprint.ngrams_a_token * branch_tokens
    shard_bytes = _most_visit_bytes(tokens, footprint) + footprint.branch_bytes(branch)
    shared = size.words + size.other_features + len(prepared.read("split_bigrams")["word"])
    return MemoryNeeds(footprint.shared_bytes(shared, 1) + shard_bytes, shared, branch)


def most_ngrams(tokens_after: Floats, words: float, footprint: MemoryEstimate) -> Floats:
    """In each word's branch."""
    order = footprint.order
    if footprint.by_token:  # Every token then takes about the same time.
        return footprint.ngrams_a_token * tokens_after
    longer = (order > 2) * tokens_after**_TRIGRAM_EXPONENT + max(order - 3, 0) * tokens_after
    longer[START] = 0  # No word comes before it, so it has only bigrams.
    return np.minimum(tokens_after, words) + longer


def _most_ngrams_after_pair(tokens: Floats, words: float, footprint: MemoryEstimate) -> Floats:
    order = footprint.order
    if footprint.by_token:
        return footprint.ngrams_a_token * tokens
    return (order > 2) * np.minimum(tokens, words) + max(order - 3, 0) * tokens


def _make_room_for(
    splits: _Splits, size: CorpusSize, footprint: MemoryEstimate, runtime: Runtime
) -> None:
    """Run fewer threads if that helps, and refuse a text that is sure not to fit."""
    shard_bytes = splits.likely_shard_bytes()
    likely_shared = splits.likely_shared_ngrams + size.other_features
    shared_bytes = footprint.shared_bytes(likely_shared, runtime.threads)
    # Fewer threads are better than so many split words that their bigrams crowd out the shards.
    runtime.request_task_bytes((shared_bytes + np.maximum(shard_bytes, shared_bytes)).min())

    # What is only a bound on the other kinds' features is no reason to refuse.
    of_ngrams = footprint._replace(columns=1)
    least_shared_bytes = of_ngrams.shared_bytes(splits.likely_shared_ngrams, runtime.threads)
    least_bytes = (least_shared_bytes + shard_bytes / _MOST_OVERESTIMATE).min()
    what = f"A text of {size.tokens:,.0f} tokens and {size.words:,.0f} words"
    ensure_task_memory(runtime, least_bytes, what, f"{MAX_VOCAB_HINT}, or lower the --order")


def _most_tokens_after(size: CorpusSize) -> Floats:
    """For the three markers, and then the words. The nth commonest has at most an nth of all."""
    ranks = np.arange(1, min(size.words, _MOST_SPLIT_WORDS) + 2)
    after_words = np.minimum(size.commonest_word, size.tokens / ranks)
    return np.concatenate([[size.sentences, 0, size.commonest_word], after_words])


def _most_bigram_exponent(size: CorpusSize) -> float:
    """The words after one word grow a little faster than the vocabulary does (Heaps' law)."""
    heaps_exponent = math.log(max(size.words, 1), max(size.tokens, 2))
    return min(max(heaps_exponent + 0.1, _BIGRAM_EXPONENT), 1)


def _most_visit_bytes(tokens: float, footprint: MemoryEstimate) -> float:
    return float(footprint.visit_bytes(footprint.ngrams_a_token * tokens, tokens))


def _shared_ngrams(tokens_after: Floats, exponent: float, words: float) -> Floats:
    """The unigrams, and the split words' bigrams."""
    bigrams = np.minimum(tokens_after[:-1] ** exponent, words)
    return words + np.append(0, np.cumsum(bigrams))


def _infinite_if_too_large(shard_bytes: Floats) -> Floats:
    """Unless even splitting every word leaves a shard that large."""
    return np.where(shard_bytes <= max(_MOST_SHARD_BYTES, shard_bytes[-1]), shard_bytes, np.inf)


def _suffix_maxima(values: Floats) -> Floats:
    return np.maximum.accumulate(values[::-1])[::-1]


def _first_best(*conditions: Bools) -> int:
    """The first index that meets them best. A condition outweighs all those after it."""
    merit = np.zeros(len(conditions[0]), np.int64)
    for condition in conditions:
        merit = 2 * merit + condition
    return int(merit.argmax())


_TOKENS_A_SHARD = 1_000_000
_TOKENS_A_WORD = 10
"""Every task reads the shared weights, so a shard should hold several times as many tokens."""
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def choose_routing(
    word_counts: Longs,
    size: CorpusSize,
    footprint: MemoryEstimate,
    shards: int | None,
    runtime: Runtime,
) -> Routing:
    """By the most n-grams that the words' counts make likely. Training checks the true numbers."""
    tokens_after = word_counts.astype(np.float64)
    tokens_after[START] = word_counts[END]
    tokens_after[END] = 0
    split_words, shard_bytes = choose_split(tokens_after, size, footprint, shards, runtime)

    ngrams = most_ngrams(tokens_after, len(word_counts), footprint)
    visit_bytes = footprint.visit_bytes(ngrams, tokens_after)
    branch_bytes = footprint.branch_bytes(ngrams)
    if shards is None:
        least = _least_shards(visit_bytes, branch_bytes, split_words, shard_bytes)
        preferred = tokens_after.sum() / max(_TOKENS_A_SHARD, _TOKENS_A_WORD * len(word_counts))
        threads = runtime.threads
        shards = threads * max(math.ceil(least / threads), round(preferred / threads), 1)

    # A split word is spread over all the shards, so it weighs on none in particular.
    visit_bytes[:split_words] = 0
    branch_bytes[:split_words] = 0
    return Routing(shards, split_words, _assign_shards(visit_bytes, branch_bytes, shards))


def _least_shards(
    visit_bytes: Floats, branch_bytes: Floats, split_words: int, shard_bytes: float
) -> float:
    """A shard needs the `visit_bytes` of all its words, and the `branch_bytes` of its largest."""
    rough_shards = math.ceil(2 * visit_bytes.sum() / shard_bytes)
    # The markers come first, whatever their counts.
    of_first_words = branch_bytes[split_words : split_words + rough_shards + len(MARKERS)]
    largest_branches = np.sort(of_first_words)[-rough_shards:]
    for_all_words = (visit_bytes.sum() + largest_branches.sum()) / SHARD_FILL
    for_split_words = visit_bytes[:split_words].sum() / (1 - WHOLE_WORD_SHARE)
    return float(max(for_all_words, for_split_words) / shard_bytes)


def _assign_shards(visit_bytes: Floats, branch_bytes: Floats, shards: int) -> Ints:
    """Common words go, heaviest first, to the lightest shard; rare ones fill what is left."""
    shard_of_word = np.empty(len(visit_bytes), np.int32)
    common = 1000 + 20 * shards
    loads = [(0.0, shard) for shard in range(shards)]
    for word in np.argsort(-visit_bytes[:common], kind="stable").tolist():
        load, shard = loads[0]
        shard_of_word[word] = shard
        if not load:  # A shard's first word is its largest.
            load = branch_bytes[word]
        heapq.heapreplace(loads, (load + visit_bytes[word], shard))

    # The rare words raise the lighter shards to one level.
    sorted_loads, numbers = np.array(sorted(loads)).T
    rare_bytes = visit_bytes[common:]
    level = ((np.cumsum(sorted_loads) + rare_bytes.sum()) / np.arange(1, shards + 1)).min()
    spare_ends = np.cumsum(np.maximum(level - sorted_loads, 1e-9))
    # Steps of the golden ratio spread any run of words evenly over the spare room.
    places = np.arange(len(rare_bytes)) * _GOLDEN_RATIO % 1 * spare_ends[-1]
    shard_of_word[common:] = numbers[spare_ends.searchsorted(places)]
    return shard_of_word
