"""Whether a plan fits the memory and the disks, checked before each stage that would find out."""

import math
from collections.abc import Sequence

from daskmaxent.counting.memory_estimate import (
    PRIOR_MEMORY_FACTOR,
    MemoryEstimate,
    bytes_between_sweeps,
)
from daskmaxent.counting.sharding import MAX_VOCAB_HINT
from daskmaxent.options import FitOptions
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import TaskBudget
from daskmaxent.runtime.memory import IDLE_BYTES, require_memory
from daskmaxent.storage import files
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.sweeps import ShardSize

_READING, _LOADING, _TRAINING = 7, 14, 50
"""The memory for each byte of a shard's file: about the least for its rows, the least with all
their n-grams, and the most for a visit."""
_PACKING = 4
"""How many times smaller rows are in such a file than in a prior's pieces."""
_UNEVENNESS = 1.5
_DIVISIBLE_BELOW = 0.6
"""Of a task's memory. If more goes to what no shard can do without, more shards hardly help."""
_LEAST_ROW_BYTES = 20
"""Of a prior's n-gram, on its way to a shard."""
_PRUNED_GROUPS = 5
"""A short context meets many conditions, so a pruned shard is as large as this many would be."""
_STATE_BYTES, _MODEL_BYTES = 12, 6
"""On disk, for each n-gram; in the model, at least."""
_PRUNING_BYTES, _WEIGHING_BYTES = 20, 60
"""The same in scratch files, at least."""


class Capacity:
    def __init__(self, plan: TrainingPlan, options: FitOptions, runtime: Runtime) -> None:
        self._plan, self._runtime, shared = plan, runtime, plan.feature_set.shared
        columns = shared.most_firing if options.solver == "iis" else 1
        others = bool(shared.conditions), plan.config.keeps_every_token
        self._footprint = MemoryEstimate(shared.ngrams.order, *others, columns)
        self._weighs_prior, prunes = options.needs_prior_counts, options.max_ngrams is not None
        self._scratch_bytes = _WEIGHING_BYTES if self._weighs_prior else _PRUNING_BYTES * prunes
        numbers = range(plan.prepared.shards)
        fractions = 1 + plan.config.weight_source.is_used  # They may double a file's size.
        inherited = shared.ngrams.prior_pieces
        self._prior_sizes = [sum(each.piece(n).size for each in inherited) for n in numbers]
        self._file_sizes = [
            plan.prepared.shard_bytes(n) // fractions + self._prior_sizes[n] // _PACKING
            for n in numbers
        ]

    def check_files(self) -> None:
        """From what is known before any shard is loaded."""
        size, runtime = self._plan.feature_set.shared.size, self._runtime
        what = f"A model with {size:,} features that all shards share"
        needed = bytes_between_sweeps(size, self._plan.word_bytes)
        require_memory(runtime.memory, IDLE_BYTES + needed, what, MAX_VOCAB_HINT)
        runtime.request_task_bytes(2 * self._shared_bytes)
        nested, largest = self._plan.feature_set.shared.ngrams, max(self._file_sizes)
        is_cut = nested.order < self._plan.prepared.config.order or max((1, *nested.cutoffs)) > 1
        needed = (_READING if is_cut else _LOADING) * largest
        self._make_room(needed, 0, "Loading the largest shard", _TRAINING * largest)

    def check_shards(self, sizes: Sequence[ShardSize]) -> None:
        of_shards = [self._working_bytes(size) for size in sizes]
        needed = max(of_shards)
        branch = max(each.branch for each in sizes)
        of_branch = self._footprint.visit_bytes(branch, 0) + self._footprint.branch_bytes(branch)
        # Contexts are dealt evenly, so only a single one can make a shard stand out.
        of_branch = max(of_branch, needed - _UNEVENNESS * sum(of_shards) / len(sizes))
        self._make_room(needed, of_branch, "The largest shard", needed)

    def check_disks(self, sizes: Sequence[ShardSize], work: str, output: str, begun: bool) -> None:
        """A sweep writes its states beside the last sweep's."""
        ngrams = sum(each.ngrams for each in sizes)
        each = (2 - begun) * _STATE_BYTES + self._scratch_bytes
        states, advice = each * ngrams, "Name a folder on a larger disk with"
        files.check_disk_space(work, states, f"training {ngrams:,} n-grams", f"{advice} --work-dir")
        files.check_disk_space(output, _MODEL_BYTES * ngrams, "the model", f"{advice} -o")

    def can_keep_shards(self) -> bool:
        """Loaded between sweeps, which saves a quarter of the time."""
        tokens = sum(self._plan.prepared.description["shard_tokens"])
        of_prior = sum(self._prior_sizes) / _LEAST_ROW_BYTES
        return self.can_keep((self._footprint.order - 1) * tokens + of_prior)

    def can_keep(self, ngrams: float) -> bool:
        footprint, runtime = self._footprint, self._runtime
        tokens = self._plan.prepared.description["shard_tokens"]
        if footprint.is_conditioned and self._plan.feature_set.shared.ngrams.order > 1:
            ngrams = max(ngrams, min(sum(tokens), _PRUNED_GROUPS * ngrams))
        kept = footprint.loaded_bytes(ngrams, sum(tokens)) + len(tokens) * self._shared_bytes
        return bool(kept < runtime.task_bytes * runtime.threads / 3)

    @property
    def _shared_bytes(self) -> float:
        size = self._plan.feature_set.shared.size
        return float(self._footprint.shared_bytes(size, self._runtime.threads))

    def _working_bytes(self, size: ShardSize) -> float:
        visit = self._footprint.visit_bytes(size.ngrams, size.tokens)
        weighing = PRIOR_MEMORY_FACTOR * visit * self._weighs_prior
        return float(max(visit + self._footprint.branch_bytes(size.branch), weighing))

    def _make_room(self, needed: float, of_branch: float, what: str, in_training: float) -> None:
        """For a shard that needs so much now, and `in_training` later. A refusal blames the
        number of shards only if more of them would help."""
        runtime = self._runtime
        runtime.request_task_bytes(needed + self._shared_bytes)
        shared = self._shared_bytes
        if shared + of_branch < _DIVISIBLE_BELOW * runtime.task_bytes:
            in_all = _UNEVENNESS * len(self._file_sizes) * in_training
            shards = math.ceil(in_all / (runtime.task_bytes - shared))
            advice = f", or count the text again under this limit, with --shards {shards} or more"
        elif shared > of_branch:
            what = f"A model with {self._plan.feature_set.shared.size:,} features that all shards share"
            advice = MAX_VOCAB_HINT
        else:
            what = "Training the n-grams that follow the commonest word or pair"
            advice = ", or make them fewer with --min-count or a lower --order"
        TaskBudget.of(runtime).check(needed + shared, what, advice)
