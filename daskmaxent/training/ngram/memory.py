"""Whether the shards of n-grams fit the memory, checked before each stage that would find out."""

import math
from collections.abc import Sequence

import numpy as np

from daskmaxent.counting.memory_estimate import PRIOR_MEMORY_FACTOR, MemoryEstimate
from daskmaxent.counting.sharding import MAX_VOCAB_HINT
from daskmaxent.optim.branch_ranges import Branches
from daskmaxent.optim.initial_weights import backed_off_counts
from daskmaxent.optim.solver import NgramShard
from daskmaxent.options import FitOptions
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import TaskBudget
from daskmaxent.training.estimator import ShardSize
from daskmaxent.training.memory import check_coordinator_memory, describe_shared_features
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.sweeps import ShardLoader, ShardSums, load_shard

# For each byte of a shard's file, its rows take about this much memory at least, the rows with all
# their n-grams this much at least, and a visit this much at most.
_READING_PER_FILE_BYTE = 7
_LOADING_PER_FILE_BYTE = 14
_TRAINING_PER_FILE_BYTE = 50

_FILE_COMPRESSION = 4
"""Rows are this many times smaller in a shard's file than in a prior's scratch files."""
_MIN_BYTES_PER_PRIOR_NGRAM = 20
"""A prior's n-gram takes at least this much of those scratch files."""
_MAX_IMBALANCE = 1.5
"""The largest shard is expected to be at most this many times the mean."""
_MAX_INDIVISIBLE_SHARE = 0.6
"""If more of a task's memory goes to the shared features, more shards hardly help."""
_ROWS_PER_PRUNED_NGRAM = 5
"""A short context meets many conditions, so a pruned shard is as large as one with this many times
its n-grams."""


class ShardMemory:
    def __init__(self, plan: TrainingPlan, options: FitOptions, runtime: Runtime) -> None:
        self._plan = plan
        self._runtime = runtime
        self._shared = shared = plan.feature_set.shared
        self._has_pseudo_counts = options.needs_prior_counts
        self._tokens = sum(plan.prepared.description["shard_tokens"])
        columns = shared.max_firing if options.solver == "iis" else 1
        self._estimate = MemoryEstimate(
            shared.ngrams.order, bool(shared.conditions), plan.config.keeps_every_token, columns
        )
        self._prior_bytes = [
            sum(file.piece(number).size for file in shared.ngrams.prior_pieces)
            for number in range(plan.prepared.shards)
        ]
        inflation = 2 if plan.config.weight_source.is_used else 1  # Fractions compress badly.
        self._file_bytes = [
            plan.prepared.shard_bytes(number) // inflation + prior_bytes // _FILE_COMPRESSION
            for number, prior_bytes in enumerate(self._prior_bytes)
        ]

    def check_before_loading(self) -> None:
        """Judge by the shared features and the sizes of the shards' files."""
        check_coordinator_memory(self._runtime, self._plan, self._shared.size, MAX_VOCAB_HINT)
        self._runtime.request_task_bytes(2 * self._shared_bytes)
        ngrams = self._shared.ngrams
        has_lower_order = ngrams.order < self._plan.prepared.config.order
        omits_ngrams = has_lower_order or max(ngrams.cutoffs, default=1) > 1
        largest = max(self._file_bytes)
        needed = (_READING_PER_FILE_BYTE if omits_ngrams else _LOADING_PER_FILE_BYTE) * largest
        self._require(needed, "Loading the largest shard", _TRAINING_PER_FILE_BYTE * largest)

    def check_before_training(self, sizes: Sequence[ShardSize]) -> None:
        needed = max(map(self._working_bytes, sizes))
        self._require(needed, "The largest shard", needed)

    def can_keep_unpruned_shards(self) -> bool:
        prior_ngrams = sum(self._prior_bytes) / _MIN_BYTES_PER_PRIOR_NGRAM
        return self.can_keep_shards((self._estimate.order - 1) * self._tokens + prior_ngrams)

    def can_keep_shards(self, ngrams: float) -> bool:
        """Return whether shards with so many n-grams in all can stay in memory between sweeps,
        which saves a quarter of the time."""
        if self._estimate.is_conditioned and self._shared.ngrams.order > 1:
            ngrams = max(ngrams, min(self._tokens, _ROWS_PER_PRUNED_NGRAM * ngrams))
        local_bytes = self._estimate.loaded_bytes(ngrams, self._tokens)
        needed = local_bytes + self._plan.prepared.shards * self._shared_bytes
        return bool(needed < self._runtime.task_bytes * self._runtime.threads / 3)

    @property
    def _shared_bytes(self) -> float:
        return float(self._estimate.shared_bytes(self._shared.size, self._runtime.threads))

    def _working_bytes(self, size: ShardSize) -> float:
        visit_bytes = self._estimate.visit_bytes(size.features, size.tokens)
        solving_bytes = visit_bytes + self._estimate.branch_bytes(size.largest_part)
        pseudo_count_bytes = PRIOR_MEMORY_FACTOR * visit_bytes if self._has_pseudo_counts else 0
        return float(max(solving_bytes, pseudo_count_bytes))

    def _require(self, needed: float, what: str, visit_bytes: float) -> None:
        """Get a task the bytes that a shard needs, or refuse. A refusal blames the number of shards
        only if more would help, and then asks for enough to bring down `visit_bytes` too."""
        runtime = self._runtime
        runtime.request_task_bytes(needed + self._shared_bytes)
        shared_bytes = self._shared_bytes  # The request may have changed the number of threads.
        if shared_bytes < _MAX_INDIVISIBLE_SHARE * runtime.task_bytes:
            total_bytes = _MAX_IMBALANCE * len(self._file_bytes) * visit_bytes
            shards = math.ceil(total_bytes / (runtime.task_bytes - shared_bytes))
            advice = f", or count the text again under this limit, with --shards {shards} or more"
        else:
            what = describe_shared_features(self._shared.size)
            advice = MAX_VOCAB_HINT
        TaskBudget.of(runtime).check(needed + shared_bytes, what, advice)


def survey_shard(source: NgramShard | ShardLoader[NgramShard], number: int) -> ShardSums:
    """Return a shard's size, with two sums for each shared feature: its count, and its
    `backed_off_counts`."""
    shard = load_shard(source, number)
    expansion = shard.expansion
    counts = np.zeros((len(expansion.shared_counts), 2))
    counts[:, 0] = expansion.shared_counts
    counts[: expansion.shared_ngram_count, 1] = backed_off_counts(expansion)
    largest_branch = Branches.of(expansion.tree).largest().features
    tokens = int(expansion.context_counts.sum())
    ngrams = sum(shard.groups.values())
    size = ShardSize(tokens, ngrams, expansion.term_count, largest_branch, shard.groups)
    return ShardSums(expansion.partial_sums([], [np.empty(0)], counts), [size])
