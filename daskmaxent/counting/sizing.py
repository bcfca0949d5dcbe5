"""How many shards to make, and which of them gets the histories that end in each word."""

import heapq
import math

import numpy as np

from daskmaxent.arrays import Floats, Ints, Longs
from daskmaxent.counting.corpus_size import CorpusSize
from daskmaxent.counting.footprint import MemoryEstimate
from daskmaxent.counting.shard_splitting import (
    SHARD_FILL,
    WHOLE_WORD_SHARE,
    choose_split,
    most_ngrams,
)
from daskmaxent.expansion.routing import Routing
from daskmaxent.runtime.base import Runtime
from daskmaxent.symbols.alphabet import END, MARKERS, START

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
