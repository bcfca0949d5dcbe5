"""The memory that training needs, for each number of contexts that could be split.

Splitting a context makes its branch smaller, and adds its n-grams to the shared features, which
every task holds. The largest contexts are split first. These estimates come before any n-gram is
counted, from how many tokens follow each context.
"""

import math
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.context_sample import Candidates
from daskmaxent.counting.memory_estimate import CorpusSize, MemoryEstimate, bytes_between_sweeps
from daskmaxent.counting.prepared_corpus import PreparedCorpus
from daskmaxent.text.vocabulary import ABSENT, START, UNKNOWN
from daskmaxent.util.array_types import Floats

BRANCH_SHARE = 0.75
"""The share of a task's memory for one branch. The rest is for small ones that a hash places."""
SHARD_FILL = 0.9
"""Shards are planned this full, since they come out uneven."""
MAX_SHARD_BYTES = 32 << 30
"""Far fewer n-grams fit in this than can be numbered in 32 bits."""
_FOLLOWER_EXPONENT = 0.7
"""A context's count to this power is about the number of words that follow it."""
_TRIGRAM_EXPONENT = 0.95
"""A word's count to this power bounds the number of its trigrams, even in shuffled text."""
_MAX_FORECAST_CONTEXTS = 100_000


class MemoryNeeds(NamedTuple):
    """Upper bounds for training."""

    task_bytes: float
    shared_features: float
    largest_branch: float
    """The number of its n-grams."""


class SplitCosts:
    """Entry n of an array of costs is for splitting the first n candidates in `order`."""

    def __init__(self, candidates: Candidates, size: CorpusSize, estimate: MemoryEstimate) -> None:
        self.candidates = candidates
        self.size = size
        self.estimate = estimate
        self.ngrams = _max_ngrams(candidates, size.words, estimate)
        """A bound on the n-grams in each candidate's branch."""
        self.order = np.argsort(-self.ngrams, kind="stable")
        """A parent is never smaller than its child, so it comes first."""
        tokens = candidates.tokens[self.order]

        self.likely_shared_ngrams = _shared_ngrams(tokens, _FOLLOWER_EXPONENT, size.words)
        self.likely_shared = self.likely_shared_ngrams + size.other_features
        max_shared_ngrams = _shared_ngrams(tokens, _max_follower_exponent(size), size.words)
        self.max_shared = max_shared_ngrams + size.other_features

        # Once anything is split, a context that is no candidate may be the largest branch.
        unlisted = candidates.unlisted_tokens
        unlisted_ngrams = _max_ngrams(_contexts_of(2, np.array([unlisted])), size.words, estimate)
        self.branch_tokens = np.maximum(np.maximum.accumulate(tokens[::-1])[::-1], unlisted)
        self.largest_branch = np.maximum(self.ngrams[self.order], unlisted_ngrams)
        branch_bytes = estimate.visit_bytes(self.largest_branch, self.branch_tokens)
        branch_bytes += estimate.branch_bytes(self.largest_branch)
        self.shard_bytes = _infinite_if_too_large(branch_bytes / BRANCH_SHARE)
        """The least that a shard with the largest branch takes."""

    def max_task_bytes(self, shards: int | None) -> Floats:
        """Bound a task that runs alone."""
        estimate = self.estimate
        shard_bytes = self.shard_bytes
        if shards:
            even_bytes = _max_visit_bytes(self.size.tokens / shards, estimate) / SHARD_FILL
            shard_bytes = shard_bytes + even_bytes
        shared_bytes = estimate.shared_bytes(self.max_shared, 1)
        sweep_bytes = np.maximum(shared_bytes + shard_bytes, shared_bytes / BRANCH_SHARE)
        between_sweeps = bytes_between_sweeps(self.max_shared, self.size.word_bytes)
        return np.maximum(sweep_bytes, between_sweeps)


def needs_of_text(size: CorpusSize, estimate: MemoryEstimate, shards: int | None) -> MemoryNeeds:
    """Return the least memory with which any text of this size has a safe choice."""
    costs = SplitCosts(_worst_candidates(size, estimate.order), size, estimate)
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
    shared = size.words + size.other_features + len(prepared.read("split_ngrams")["word"])
    return MemoryNeeds(estimate.shared_bytes(shared, 1) + shard_bytes, shared, branch)


def _worst_candidates(size: CorpusSize, order: int) -> Candidates:
    """Among the contexts of one length, the nth commonest has at most an nth of all the tokens."""
    ranks = np.arange(1, min(size.words, _MAX_FORECAST_CONTEXTS) + 2)
    after_words = np.minimum(size.commonest_word, size.tokens / ranks)
    words = Candidates.of_words(np.append([size.sentences, 0, size.commonest_word], after_words))
    ranks = np.arange(1, _MAX_FORECAST_CONTEXTS // order)
    after_longer = np.minimum(min(size.commonest_pair, size.commonest_word), size.tokens / ranks)
    longer = [_contexts_of(length, after_longer) for length in range(2, order)]
    return words.joined(longer, after_longer[-1] if longer else 0.0)


def _contexts_of(length: int, tokens: Floats) -> Candidates:
    """Return contexts of which only the sizes matter."""
    ones = np.ones(len(tokens), np.int32)
    return Candidates(ABSENT * ones, UNKNOWN * ones, length * ones, tokens)


def _max_ngrams(candidates: Candidates, words: float, estimate: MemoryEstimate) -> Floats:
    tokens, length = candidates.tokens, candidates.length
    if estimate.by_token:  # Every token then takes about the same time.
        return estimate.ngrams_per_token * tokens
    ngrams = np.minimum(tokens, float(words))
    # Each further word multiplies the possible n-grams by the vocabulary. None comes before `<s>`.
    for further in range(1, estimate.order - 1):
        fits = (length + further < estimate.order) & (candidates.word != START)
        bound = np.where(length + further == 2, tokens**_TRIGRAM_EXPONENT, tokens)
        ngrams += fits * np.minimum(bound, float(words) ** (further + 1))
    return ngrams


def _max_follower_exponent(size: CorpusSize) -> float:
    """The words after one word grow a little faster than the vocabulary does (Heaps' law)."""
    heaps_exponent = math.log(max(size.words, 1), max(size.tokens, 2))
    return min(max(heaps_exponent + 0.1, _FOLLOWER_EXPONENT), 1)


def _max_visit_bytes(tokens: float, estimate: MemoryEstimate) -> float:
    return float(estimate.visit_bytes(estimate.ngrams_per_token * tokens, tokens))


def _shared_ngrams(tokens: Floats, exponent: float, words: float) -> Floats:
    """Count the unigrams and the split contexts' n-grams, for each number of split contexts."""
    followers = np.minimum(tokens[:-1] ** exponent, words)
    return words + np.append(0, np.cumsum(followers))


def _infinite_if_too_large(shard_bytes: Floats) -> Floats:
    """Rule out shards over the limit, unless splitting every candidate leaves one that large."""
    return np.where(shard_bytes <= max(MAX_SHARD_BYTES, shard_bytes[-1]), shard_bytes, np.inf)
