"""Whether a plan fits the memory and the disks, checked before each stage that would find out."""

import math
from collections.abc import Sequence

from daskmaxent.counting.footprint import STEP_BYTES, WEIGHING_A_PRIOR, Footprint
from daskmaxent.counting.room import make_room
from daskmaxent.counting.sizing import FEWER_SHARED
from daskmaxent.options import FitOptions
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import IDLE_BYTES, check_enough
from daskmaxent.storage import files
from daskmaxent.training.plan import Plan
from daskmaxent.training.sweeps import ShardSize

_READING, _LOADING, _TRAINING = 7, 14, 50
"""The memory for each byte of a shard's file: about the least for its rows, the least with all
their n-grams, and the most for a visit."""
_PACKING = 4
"""How many times smaller rows are in such a file than in a prior's pieces."""
_UNEVENNESS = 1.5
_LEAST_ROW_BYTES = 20
"""Of a prior's n-gram, on its way to a shard."""
_PRUNED_GROUPS = 5
"""A short context meets many conditions, so a pruned shard is as large as this many would be."""
_STATE_BYTES, _MODEL_BYTES = 12, 6
"""On disk, for each n-gram; in the model, at least."""
_PRUNING_BYTES, _WEIGHING_BYTES = 20, 60
"""The same in scratch files, at least."""


class Capacity:
    def __init__(self, plan: Plan, options: FitOptions, runtime: Runtime) -> None:
        self._plan, self._runtime, shared = plan, runtime, plan.factor.shared
        columns = shared.most_firing if options.solver == "iis" else 1
        others = bool(shared.conditioned), plan.recipe.keeps_every_token
        self._footprint = Footprint(shared.nested.order, *others, columns)
        self._weighs_prior, prunes = options.weighs_prior, options.max_ngrams is not None
        self._scratch_bytes = _WEIGHING_BYTES if self._weighs_prior else _PRUNING_BYTES * prunes
        numbers = range(plan.prepared.shards)
        fractions = 1 + plan.recipe.weighing.is_used  # They may double a file's size.
        inherited = shared.nested.inherited
        self._prior_sizes = [sum(each.piece(n).size for each in inherited) for n in numbers]
        self._file_sizes = [
            plan.prepared.shard_bytes(n) // fractions + self._prior_sizes[n] // _PACKING
            for n in numbers
        ]

    def check_files(self) -> None:
        """From what is known before any shard is loaded."""
        size, runtime = self._plan.factor.shared.size, self._runtime
        what = f"A model with {size:,} features that all shards share"
        check_enough(runtime.memory, IDLE_BYTES + STEP_BYTES * size, what, FEWER_SHARED)
        runtime.widen(2 * self._shared_bytes)
        make_room(runtime, self._shared_bytes, what, FEWER_SHARED)
        nested, largest = self._plan.factor.shared.nested, max(self._file_sizes)
        is_cut = nested.order < self._plan.prepared.recipe.order or max((1, *nested.cutoffs)) > 1
        needed, advice = _READING if is_cut else _LOADING, self._more_shards(_TRAINING * largest)
        self._make_room(needed * largest, "Loading the largest shard", advice)

    def check_shards(self, sizes: Sequence[ShardSize]) -> None:
        footprint, largest = self._footprint, max(sizes, key=self._working_bytes)
        advice = self._more_shards(_UNEVENNESS * (needed := self._working_bytes(largest)))
        if footprint.visit(largest.branch, 0) + footprint.branch(largest.branch) > self._most_bytes:
            advice += "; if one pair of words is that large, only --min-count or --order helps"
        self._make_room(needed, "The largest shard", advice)

    def check_disks(self, sizes: Sequence[ShardSize], work: str, output: str, begun: bool) -> None:
        """A sweep writes its states beside the last sweep's."""
        ngrams = sum(each.ngrams for each in sizes)
        each = (2 - begun) * _STATE_BYTES + self._scratch_bytes
        states, advice = each * ngrams, "Name a folder on a larger disk with"
        files.check_room(work, states, f"training {ngrams:,} n-grams", f"{advice} --work-dir")
        files.check_room(output, _MODEL_BYTES * ngrams, "the model", f"{advice} -o")

    def can_keep_shards(self) -> bool:
        """Loaded between sweeps, which saves a quarter of the time."""
        tokens = sum(self._plan.prepared.description["shard_tokens"])
        of_prior = sum(self._prior_sizes) / _LEAST_ROW_BYTES
        return self.can_keep((self._footprint.order - 1) * tokens + of_prior)

    def can_keep(self, ngrams: float) -> bool:
        footprint, runtime = self._footprint, self._runtime
        tokens = self._plan.prepared.description["shard_tokens"]
        if footprint.is_conditioned and self._plan.factor.shared.nested.order > 1:
            ngrams = max(ngrams, min(sum(tokens), _PRUNED_GROUPS * ngrams))
        kept = footprint.loaded(ngrams, sum(tokens)) + len(tokens) * self._shared_bytes
        return bool(kept < runtime.task_bytes * runtime.threads / 3)

    @property
    def _shared_bytes(self) -> float:
        size = self._plan.factor.shared.size
        return float(self._footprint.of_shared(size, self._runtime.threads))

    def _working_bytes(self, size: ShardSize) -> float:
        visit = self._footprint.visit(size.ngrams, size.tokens)
        weighing = WEIGHING_A_PRIOR * visit * self._weighs_prior
        return float(max(visit + self._footprint.branch(size.branch), weighing))

    @property
    def _most_bytes(self) -> float:
        """For a shard itself."""
        return max(self._runtime.task_bytes - self._shared_bytes, 1)

    def _more_shards(self, needed: float) -> str:
        shards = math.ceil(len(self._file_sizes) * needed / self._most_bytes)
        return f", or count the text again under this limit, with --shards {shards} or more"

    def _make_room(self, needed: float, what: str, advice: str) -> None:
        make_room(self._runtime, needed + self._shared_bytes, what, advice)
