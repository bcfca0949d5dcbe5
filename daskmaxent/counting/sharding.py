"""Choosing the shards: how many there are, which contexts are split, and where the branches go.

All the histories that end in one word go to one shard, where they form a *branch*. If that is too
large for a task, the word is *split*: each word before it makes a smaller branch, which may be
split in turn. `split_costs.py` says what that costs. Training checks the true numbers of n-grams.
"""

import heapq
import math
from collections.abc import Callable, Sequence

import numpy as np

from daskmaxent.counting.context_sample import Candidates, HistorySample, add_longer_contexts
from daskmaxent.counting.memory_estimate import CorpusSize, MemoryEstimate
from daskmaxent.counting.split_costs import BRANCH_SHARE, MAX_SHARD_BYTES, SHARD_FILL, SplitCosts
from daskmaxent.objective.routing import PlacedBranches, Routing
from daskmaxent.objective.split_contexts import SplitContexts, context_keys
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import ensure_task_memory
from daskmaxent.text.vocabulary import ABSENT, END, START
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs

MAX_VOCAB_HINT = ", or limit the vocabulary with --max-vocab"
_MIN_SHARD_SHARE = 0.2
"""The share of a task's memory below which smaller shards would not help."""
_MAX_OVERESTIMATE = 4
"""A text is refused uncounted only if a shard's estimate is this many times too large."""
_LONG_TASK_TOKENS = 2_000_000
_TOKENS_PER_SHARD = 1_000_000
_SHARD_TOKENS_PER_WORD = 10
"""Every task reads the shared weights, so a shard should hold several times as many tokens."""
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def choose_routing(
    word_counts: Longs,
    size: CorpusSize,
    estimate: MemoryEstimate,
    shards: int | None,
    runtime: Runtime,
    sample: Callable[[], Sequence[HistorySample]],
) -> Routing:
    """Plan from the words' counts. The histories are sampled only if a word must be split."""
    tokens_after = word_counts.astype(np.float64)
    tokens_after[START] = word_counts[END]
    tokens_after[END] = 0
    costs = SplitCosts(Candidates.of_words(tokens_after), size, estimate)
    split_count, shard_bytes = _choose_split(costs, shards, runtime)
    if split_count and estimate.order > 2:
        costs = SplitCosts(add_longer_contexts(costs.candidates, sample()), size, estimate)
        split_count, shard_bytes = _choose_split(costs, shards, runtime)

    candidates = costs.candidates
    is_split = np.zeros(len(candidates.word), np.bool_)
    is_split[costs.order[:split_count]] = True
    is_branch = ~is_split & np.append(is_split, True)[candidates.parent]
    branches = costs.order[is_branch[costs.order]]  # The largest comes first.
    visit_bytes = estimate.visit_bytes(costs.ngrams[branches], candidates.tokens[branches])
    branch_bytes = estimate.branch_bytes(costs.ngrams[branches])
    if shards is None:
        hashed_bytes = _hashed_bytes(costs, is_split, is_branch)
        min_shards = _min_shards(visit_bytes, branch_bytes, hashed_bytes, shard_bytes)
        shard_tokens = max(_TOKENS_PER_SHARD, _SHARD_TOKENS_PER_WORD * len(word_counts))
        preferred = tokens_after.sum() / shard_tokens
        threads = runtime.threads
        shards = threads * max(math.ceil(min_shards / threads), round(preferred / threads), 1)

    shard_of = np.zeros(len(is_split), np.int32)
    shard_of[branches] = _assign_shards(visit_bytes, branch_bytes, shards)
    split, parent_numbers = _split_contexts(candidates, is_split)
    longer = branches[candidates.length[branches] > 1]
    longer = longer[np.argsort(context_keys(parent_numbers[longer], candidates.word[longer]))]
    placed = PlacedBranches(parent_numbers[longer], candidates.word[longer], shard_of[longer])
    return Routing(shards, shard_of[: len(word_counts)], split, placed)


def _choose_split(costs: SplitCosts, shards: int | None, runtime: Runtime) -> tuple[int, float]:
    """Return the number of contexts to split, and the bytes that this leaves for a shard.

    Splitting can cost sweeps, so this takes the fewest contexts that best meet three aims in turn:
    1. It is *safe*: even the most n-grams possible fit, on the fewest threads.
    2. The likely n-grams fit on all the threads.
    3. No branch's task is so long that the other threads wait for it.
    """
    _ensure_memory(costs, runtime)
    estimate = costs.estimate
    shared_bytes = estimate.shared_bytes(costs.likely_shared, runtime.threads)
    likely_bytes = shared_bytes + costs.shard_bytes
    is_safe = costs.max_task_bytes(shards) <= runtime.max_task_bytes
    fits = likely_bytes <= max(runtime.task_bytes, likely_bytes.min())
    max_branch_tokens = max(_LONG_TASK_TOKENS, costs.size.tokens / runtime.threads / 2)
    keeps_threads_busy = costs.branch_tokens <= max_branch_tokens
    count = int((4 * is_safe + 2 * fits + keeps_threads_busy).argmax())

    reserved = shared_bytes[count]
    if is_safe[count]:
        reserved = estimate.shared_bytes(costs.max_shared[count], 1)
    shard_bytes = min(runtime.task_bytes - shared_bytes[count], runtime.max_task_bytes - reserved)
    shard_bytes = max(shard_bytes, _MIN_SHARD_SHARE * runtime.task_bytes)
    return count, min(shard_bytes, MAX_SHARD_BYTES)


def _ensure_memory(costs: SplitCosts, runtime: Runtime) -> None:
    """Run fewer threads if that helps, and refuse a text that is sure not to fit."""
    shard_bytes = costs.shard_bytes
    shared_bytes = costs.estimate.shared_bytes(costs.likely_shared, runtime.threads)
    # Fewer threads are better than so many split contexts that their n-grams crowd out the shards.
    runtime.request_task_bytes((shared_bytes + np.maximum(shard_bytes, shared_bytes)).min())

    # What is only a bound on the other templates' features is no reason to refuse.
    ngrams_only = costs.estimate._replace(columns=1)
    min_shared_bytes = ngrams_only.shared_bytes(costs.likely_shared_ngrams, runtime.threads)
    min_bytes = (min_shared_bytes + shard_bytes / _MAX_OVERESTIMATE).min()
    what = f"A text of {costs.size.tokens:,.0f} tokens and {costs.size.words:,.0f} words"
    ensure_task_memory(runtime, min_bytes, what, f"{MAX_VOCAB_HINT}, or lower the --order")


def _split_contexts(candidates: Candidates, is_split: Bools) -> tuple[SplitContexts, Ints]:
    """Return their tree, and the number there of each candidate's parent, if that is split."""
    # Candidates are in the order of their lengths, and of their parents and words within one.
    split = np.flatnonzero(is_split)
    numbers = np.append(np.cumsum(is_split, dtype=np.int32), np.int32(0))
    parent_numbers = numbers[candidates.parent]
    parents, words = (
        np.pad(column[split], (1, 0), constant_values=ABSENT)
        for column in (parent_numbers, candidates.word)
    )
    return SplitContexts.of(parents, words), parent_numbers


def _hashed_bytes(costs: SplitCosts, is_split: Bools, is_branch: Bools) -> float:
    """Bound what the branches that are no candidates take, all together."""
    tokens, is_word = costs.candidates.tokens, costs.candidates.length == 1
    split_words = is_split & is_word
    split_bytes = costs.estimate.visit_bytes(costs.ngrams[split_words], tokens[split_words]).sum()
    placed_share = tokens[is_branch & ~is_word].sum() / max(tokens[split_words].sum(), 1)
    return float(split_bytes * max(1 - placed_share, 0))


def _min_shards(
    visit_bytes: Floats, branch_bytes: Floats, hashed_bytes: float, shard_bytes: float
) -> float:
    """A shard needs the `visit_bytes` of its branches, and the `branch_bytes` of its largest."""
    total_bytes = visit_bytes.sum() + hashed_bytes
    rough_shards = math.ceil(2 * total_bytes / shard_bytes)
    total_bytes = (total_bytes + branch_bytes[:rough_shards].sum()) / SHARD_FILL
    return float(max(total_bytes, hashed_bytes / (1 - BRANCH_SHARE)) / shard_bytes)


def _assign_shards(visit_bytes: Floats, branch_bytes: Floats, shards: int) -> Ints:
    """Large branches go, heaviest first, to the lightest shard; small ones fill what is left."""
    shard_of_branch = np.empty(len(visit_bytes), np.int32)
    large_count = 1000 + 20 * shards
    loads = [(0.0, shard) for shard in range(shards)]
    for branch in range(min(large_count, len(visit_bytes))):
        load, shard = loads[0]
        shard_of_branch[branch] = shard
        if not load:  # A shard's first branch is its largest.
            load = branch_bytes[branch]
        heapq.heapreplace(loads, (load + visit_bytes[branch], shard))

    # The small branches raise the lighter shards to one level.
    sorted_loads, sorted_shards = np.array(sorted(loads)).T
    small_bytes = visit_bytes[large_count:]
    level = ((np.cumsum(sorted_loads) + small_bytes.sum()) / np.arange(1, shards + 1)).min()
    spare_ends = np.cumsum(np.maximum(level - sorted_loads, 1e-9))
    # Steps of the golden ratio spread any run of branches evenly over the spare capacity.
    positions = np.arange(len(small_bytes)) * _GOLDEN_RATIO % 1 * spare_ends[-1]
    shard_of_branch[large_count:] = sorted_shards[spare_ends.searchsorted(positions)]
    return shard_of_branch
