"""Choosing the shards: how many there are, which words are split, and where the others go.

All the histories that end in one word go to one shard, where they form a *branch*. If that is too
large for a task, the word is *split*: each word before it makes a smaller branch, and its bigrams
join the *shared* features, which every task holds. So splitting trades the size of a shard against
that of the shared features. A pair of words cannot be split further.

The choice is made before any n-gram is counted, from `tokens_after`: how many tokens follow each
word. The same estimates say how much memory training will need.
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
from daskmaxent.util.array_types import Floats, Ints, Longs

MAX_VOCAB_HINT = ", or limit the vocabulary with --max-vocab"
_WHOLE_WORD_SHARE = 0.75
"""The share of a task's memory for one unsplit word. The rest is for pieces of the split ones."""
_SHARD_FILL = 0.9
"""Shards are planned this full, since they come out uneven."""
_MIN_SHARD_SHARE = 0.2
"""The share of a task's memory below which smaller shards would not help."""
_MAX_SHARD_BYTES = 32 << 30
"""Far fewer n-grams fit in this than can be numbered in 32 bits."""
_BIGRAM_EXPONENT = 0.7
"""A word's count to this power is about the number of its bigrams."""
_TRIGRAM_EXPONENT = 0.95
"""A word's count to this power bounds the number of its trigrams, even in shuffled text."""
_LIKELY_PAIR_SHARE = 0.5
"""In real text, a pair is followed by about this share of the most n-grams that could."""
_MAX_OVERESTIMATE = 4
"""A text is refused uncounted only if a shard's estimate is this many times too large."""
_LONG_TASK_TOKENS = 2_000_000
_MAX_SPLIT_WORDS = 100_000
_TOKENS_PER_SHARD = 1_000_000
_SHARD_TOKENS_PER_WORD = 10
"""Every task reads the shared weights, so a shard should hold several times as many tokens."""
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class MemoryNeeds(NamedTuple):
    """Upper bounds for training."""

    task_bytes: float
    shared_features: float
    largest_branch: float
    """The number of its n-grams."""


def choose_routing(
    word_counts: Longs,
    size: CorpusSize,
    estimate: MemoryEstimate,
    shards: int | None,
    runtime: Runtime,
) -> Routing:
    """Plan from the words' counts alone. Training checks the true numbers of n-grams."""
    tokens_after = word_counts.astype(np.float64)
    tokens_after[START] = word_counts[END]
    tokens_after[END] = 0
    costs = _SplitCosts(tokens_after, size, estimate)
    split_words, shard_bytes = _choose_split(costs, shards, runtime)
    del costs

    ngrams = _max_ngrams(tokens_after, len(word_counts), estimate)
    visit_bytes = estimate.visit_bytes(ngrams, tokens_after)
    branch_bytes = estimate.branch_bytes(ngrams)
    if shards is None:
        min_shards = _min_shards(visit_bytes, branch_bytes, split_words, shard_bytes)
        shard_tokens = max(_TOKENS_PER_SHARD, _SHARD_TOKENS_PER_WORD * len(word_counts))
        preferred = tokens_after.sum() / shard_tokens
        threads = runtime.threads
        shards = threads * max(math.ceil(min_shards / threads), round(preferred / threads), 1)

    # A split word is spread over all the shards, so it weighs on none in particular.
    visit_bytes[:split_words] = 0
    branch_bytes[:split_words] = 0
    return Routing(shards, split_words, _assign_shards(visit_bytes, branch_bytes, shards))


def needs_of_text(size: CorpusSize, estimate: MemoryEstimate, shards: int | None) -> MemoryNeeds:
    """Return the least memory with which `_choose_split` has a safe choice."""
    costs = _SplitCosts(_max_tokens_after(size), size, estimate)
    needed = costs.max_task_bytes(shards)
    best = needed.argmin()
    return MemoryNeeds(needed[best], costs.max_shared[best], costs.largest_branch[best])


def needs_of_prepared(
    size: CorpusSize, estimate: MemoryEstimate, prepared: PreparedCorpus
) -> MemoryNeeds:
    """`size` may be larger than the corpus's own, by a prior that is spread over its shards."""
    shard_tokens = prepared.description["shard_tokens"]
    growth = max(size.tokens / max(sum(shard_tokens), 1), 1)
    tokens = growth * max(shard_tokens)
    branch_tokens = min(tokens, max(size.commonest_word, size.sentences))
    branch = estimate.ngrams_per_token * branch_tokens
    shard_bytes = _max_visit_bytes(tokens, estimate) + estimate.branch_bytes(branch)
    shared = size.words + size.other_features + len(prepared.read("split_bigrams")["word"])
    return MemoryNeeds(estimate.shared_bytes(shared, 1) + shard_bytes, shared, branch)


class _SplitCosts:
    """What training needs. Entry n of every array is for splitting the first n words."""

    def __init__(self, tokens_after: Floats, size: CorpusSize, estimate: MemoryEstimate) -> None:
        self.size = size
        self.estimate = estimate
        self.likely_shared_ngrams = _shared_ngrams(tokens_after, _BIGRAM_EXPONENT, size.words)
        self.likely_shared = self.likely_shared_ngrams + size.other_features
        max_shared_ngrams = _shared_ngrams(tokens_after, _max_bigram_exponent(size), size.words)
        self.max_shared = max_shared_ngrams + size.other_features

        # These are for the largest word that stays whole.
        self.word_tokens = _suffix_maxima(tokens_after)
        self._word_ngrams = _suffix_maxima(_max_ngrams(tokens_after, size.words, estimate))
        self._word_visit_bytes = estimate.visit_bytes(self._word_ngrams, self.word_tokens)

        # These are for the commonest pair, which is a branch of its own only once words are split.
        pair_tokens = np.full(len(tokens_after), min(size.commonest_pair, size.commonest_word))
        pair_tokens[0] = 0
        pair_ngrams = _max_ngrams_after_pair(pair_tokens, size.words, estimate)
        self._pair_visit_bytes = estimate.visit_bytes(pair_ngrams, pair_tokens)
        self.max_pair_bytes = self._pair_visit_bytes + estimate.branch_bytes(pair_ngrams)

        self.largest_branch = np.maximum(self._word_ngrams, pair_ngrams)

    def likely_shard_bytes(self) -> Floats:
        word_bytes = self._word_visit_bytes + self.estimate.branch_bytes(self._word_ngrams)
        pair_bytes = _LIKELY_PAIR_SHARE * self.max_pair_bytes
        return _infinite_if_too_large(np.maximum(word_bytes / _WHOLE_WORD_SHARE, pair_bytes))

    def max_task_bytes(self, shards: int | None) -> Floats:
        """Bound a task that runs alone, on a shard that has both the largest word and the pair."""
        estimate = self.estimate
        visit_bytes = self._word_visit_bytes + self._pair_visit_bytes
        solving_bytes = estimate.branch_bytes(self.largest_branch)
        shard_bytes = _infinite_if_too_large((visit_bytes + solving_bytes) / _WHOLE_WORD_SHARE)
        if shards:
            shard_bytes += _max_visit_bytes(self.size.tokens / shards, estimate) / _SHARD_FILL
        shared_bytes = estimate.shared_bytes(self.max_shared, 1)
        sweep_bytes = np.maximum(shared_bytes + shard_bytes, shared_bytes / _WHOLE_WORD_SHARE)
        between_sweeps = bytes_between_sweeps(self.max_shared, self.size.word_bytes)
        return np.maximum(sweep_bytes, between_sweeps)


def _choose_split(costs: _SplitCosts, shards: int | None, runtime: Runtime) -> tuple[int, float]:
    """Return the number of words to split, and the bytes that this leaves for a shard.

    Splitting can cost sweeps, so this takes the fewest words that best meet three aims, in order:
    1. It is *safe*: even the most n-grams possible fit, on the fewest threads.
    2. The likely n-grams fit on all the threads.
    3. No word's task is so long that the other threads wait for it.
    """
    _ensure_memory(costs, runtime)
    estimate = costs.estimate
    shared_bytes = estimate.shared_bytes(costs.likely_shared, runtime.threads)
    likely_bytes = shared_bytes + costs.likely_shard_bytes()
    is_safe = costs.max_task_bytes(shards) <= runtime.max_task_bytes
    fits = likely_bytes <= max(runtime.task_bytes, likely_bytes.min())
    max_word_tokens = max(_LONG_TASK_TOKENS, costs.size.tokens / runtime.threads / 2)
    keeps_threads_busy = costs.word_tokens <= max_word_tokens
    count = int((4 * is_safe + 2 * fits + keeps_threads_busy).argmax())

    if is_safe[count]:
        reserved = estimate.shared_bytes(costs.max_shared[count], 1) + costs.max_pair_bytes[count]
    else:
        reserved = shared_bytes[count] + _LIKELY_PAIR_SHARE * costs.max_pair_bytes[count]
    shard_bytes = min(runtime.task_bytes - shared_bytes[count], runtime.max_task_bytes - reserved)
    shard_bytes = max(shard_bytes, _MIN_SHARD_SHARE * runtime.task_bytes)
    return count, min(shard_bytes, _MAX_SHARD_BYTES)


def _max_ngrams(tokens_after: Floats, words: float, estimate: MemoryEstimate) -> Floats:
    """Bound the n-grams in each word's branch."""
    order = estimate.order
    if estimate.by_token:  # Every token then takes about the same time.
        return estimate.ngrams_per_token * tokens_after
    longer = max(order - 3, 0) * tokens_after
    if order > 2:
        longer += tokens_after**_TRIGRAM_EXPONENT
    longer[START] = 0  # No word comes before it, so it has only bigrams.
    return np.minimum(tokens_after, words) + longer


def _max_ngrams_after_pair(tokens: Floats, words: float, estimate: MemoryEstimate) -> Floats:
    if estimate.by_token:
        return estimate.ngrams_per_token * tokens
    trigrams = np.minimum(tokens, words) if estimate.order > 2 else 0
    return trigrams + max(estimate.order - 3, 0) * tokens


def _ensure_memory(costs: _SplitCosts, runtime: Runtime) -> None:
    """Run fewer threads if that helps, and refuse a text that is sure not to fit."""
    shard_bytes = costs.likely_shard_bytes()
    shared_bytes = costs.estimate.shared_bytes(costs.likely_shared, runtime.threads)
    # Fewer threads are better than so many split words that their bigrams crowd out the shards.
    runtime.request_task_bytes((shared_bytes + np.maximum(shard_bytes, shared_bytes)).min())

    # What is only a bound on the other templates' features is no reason to refuse.
    ngrams_only = costs.estimate._replace(columns=1)
    min_shared_bytes = ngrams_only.shared_bytes(costs.likely_shared_ngrams, runtime.threads)
    min_bytes = (min_shared_bytes + shard_bytes / _MAX_OVERESTIMATE).min()
    what = f"A text of {costs.size.tokens:,.0f} tokens and {costs.size.words:,.0f} words"
    ensure_task_memory(runtime, min_bytes, what, f"{MAX_VOCAB_HINT}, or lower the --order")


def _max_tokens_after(size: CorpusSize) -> Floats:
    """Bound `tokens_after`. After the three markers, the nth word has at most an nth of all."""
    ranks = np.arange(1, min(size.words, _MAX_SPLIT_WORDS) + 2)
    after_words = np.minimum(size.commonest_word, size.tokens / ranks)
    return np.concatenate([[size.sentences, 0, size.commonest_word], after_words])


def _max_bigram_exponent(size: CorpusSize) -> float:
    """The words after one word grow a little faster than the vocabulary does (Heaps' law)."""
    heaps_exponent = math.log(max(size.words, 1), max(size.tokens, 2))
    return min(max(heaps_exponent + 0.1, _BIGRAM_EXPONENT), 1)


def _max_visit_bytes(tokens: float, estimate: MemoryEstimate) -> float:
    return float(estimate.visit_bytes(estimate.ngrams_per_token * tokens, tokens))


def _shared_ngrams(tokens_after: Floats, exponent: float, words: float) -> Floats:
    """Count the unigrams and the split words' bigrams, for each number of split words."""
    bigrams = np.minimum(tokens_after[:-1] ** exponent, words)
    return words + np.append(0, np.cumsum(bigrams))


def _infinite_if_too_large(shard_bytes: Floats) -> Floats:
    """Rule out shards over the limit, unless even splitting every word leaves one that large."""
    return np.where(shard_bytes <= max(_MAX_SHARD_BYTES, shard_bytes[-1]), shard_bytes, np.inf)


def _suffix_maxima(values: Floats) -> Floats:
    return np.maximum.accumulate(values[::-1])[::-1]


def _min_shards(
    visit_bytes: Floats, branch_bytes: Floats, split_words: int, shard_bytes: float
) -> float:
    """A shard needs the `visit_bytes` of all its words, and the `branch_bytes` of its largest."""
    rough_shards = math.ceil(2 * visit_bytes.sum() / shard_bytes)
    # The markers come first, whatever their counts.
    first_branches = branch_bytes[split_words : split_words + rough_shards + len(MARKERS)]
    largest_branches = np.sort(first_branches)[-rough_shards:]
    all_words_bytes = (visit_bytes.sum() + largest_branches.sum()) / _SHARD_FILL
    split_words_bytes = visit_bytes[:split_words].sum() / (1 - _WHOLE_WORD_SHARE)
    return float(max(all_words_bytes, split_words_bytes) / shard_bytes)


def _assign_shards(visit_bytes: Floats, branch_bytes: Floats, shards: int) -> Ints:
    """Common words go, heaviest first, to the lightest shard; rare ones fill what is left."""
    shard_of_word = np.empty(len(visit_bytes), np.int32)
    common_words = 1000 + 20 * shards
    loads = [(0.0, shard) for shard in range(shards)]
    for word in np.argsort(-visit_bytes[:common_words], kind="stable").tolist():
        load, shard = loads[0]
        shard_of_word[word] = shard
        if not load:  # A shard's first word is its largest.
            load = branch_bytes[word]
        heapq.heapreplace(loads, (load + visit_bytes[word], shard))

    # The rare words raise the lighter shards to one level.
    sorted_loads, sorted_shards = np.array(sorted(loads)).T
    rare_bytes = visit_bytes[common_words:]
    level = ((np.cumsum(sorted_loads) + rare_bytes.sum()) / np.arange(1, shards + 1)).min()
    spare_ends = np.cumsum(np.maximum(level - sorted_loads, 1e-9))
    # Steps of the golden ratio spread any run of words evenly over the spare capacity.
    positions = np.arange(len(rare_bytes)) * _GOLDEN_RATIO % 1 * spare_ends[-1]
    shard_of_word[common_words:] = sorted_shards[spare_ends.searchsorted(positions)]
    return shard_of_word
