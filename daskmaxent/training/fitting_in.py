"""Whether a plan fits the memory and the disks, checked before each stage that would find out."""

import math
from collections.abc import Sequence

from daskmaxent.counting.footprint import STEP_BYTES, Footprint
from daskmaxent.counting.prepared import shard_name
from daskmaxent.counting.room import make_room
from daskmaxent.counting.sizing import FEWER_SHARED
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import IDLE_BYTES, check_enough
from daskmaxent.storage import files
from daskmaxent.training.plan import Plan
from daskmaxent.training.sweeps import ShardSize

_LOADING = 6
"""About the least memory that loading a shard takes, for each byte of its file."""
_MOST_A_BYTE = 24
"""About the most that training on it takes, likewise."""
_LEAST_ROW_BYTES = 20
"""Of a prior's n-gram, on its way to a shard."""
_STATE_BYTES, _MODEL_BYTES = 12, 6
"""On disk, for each n-gram; in the model, at least."""


class Fit:
    def __init__(self, plan: Plan, solver: str, runtime: Runtime) -> None:
        self._plan, self._runtime, shared = plan, runtime, plan.factor.shared
        columns = shared.most_firing if solver == "iis" else 1
        others = bool(shared.conditioned), plan.recipe.keeps_every_token
        self._footprint = Footprint(shared.nested.order, *others, columns)
        numbers = range(plan.prepared.shards)
        inherited = shared.nested.inherited
        self._prior_sizes = [sum(each.piece(n).size for each in inherited) for n in numbers]
        self._file_sizes = [
            plan.prepared.receipts[shard_name(n)].size + self._prior_sizes[n] for n in numbers
        ]

    def check_files(self) -> None:
        """From what is known before any shard is loaded."""
        size, runtime = self._plan.factor.shared.size, self._runtime
        what = f"A model with {size:,} features that all shards share"
        check_enough(runtime.memory, IDLE_BYTES + STEP_BYTES * size, what, FEWER_SHARED)
        runtime.widen(2 * self._shared_bytes)
        make_room(runtime, self._shared_bytes, what, FEWER_SHARED)
        largest = max(self._file_sizes)
        self._make_room(_LOADING * largest, "Loading the largest shard", _MOST_A_BYTE / _LOADING)

    def check_shards(self, sizes: Sequence[ShardSize]) -> None:
        self._make_room(max(map(self._working_bytes, sizes)), "The largest shard", 1.5)

    def check_disks(self, sizes: Sequence[ShardSize], work: str, output: str, begun: bool) -> None:
        """A sweep writes its states beside the last sweep's."""
        ngrams = sum(each.ngrams for each in sizes)
        states, advice = (2 - begun) * _STATE_BYTES * ngrams, "Name a folder on a larger disk with"
        files.check_room(work, states, f"training {ngrams:,} n-grams", f"{advice} --work-dir")
        files.check_room(output, _MODEL_BYTES * ngrams, "the model", f"{advice} -o")

    def can_keep_shards(self) -> bool:
        """Loaded between sweeps, which saves a quarter of the time."""
        footprint, runtime = self._footprint, self._runtime
        tokens = self._plan.prepared.description["shard_tokens"]
        of_prior = sum(self._prior_sizes) / _LEAST_ROW_BYTES
        ngrams = (footprint.order - 1) * sum(tokens) + of_prior
        kept = footprint.loaded(ngrams, sum(tokens)) + len(tokens) * self._shared_bytes
        return bool(kept < runtime.task_bytes * runtime.threads / 3)

    @property
    def _shared_bytes(self) -> float:
        return float(
            self._footprint.of_shared(self._plan.factor.shared.size, self._runtime.threads)
        )

    def _working_bytes(self, size: ShardSize) -> float:
        footprint = self._footprint
        return float(footprint.visit(size.ngrams, size.tokens) + footprint.branch(size.branch))

    def _make_room(self, needed: float, what: str, margin: float) -> None:
        runtime = self._runtime
        runtime.widen(needed + self._shared_bytes)
        left = max(runtime.task_bytes - self._shared_bytes, 1)
        shards = math.ceil(len(self._file_sizes) * margin * needed / left)
        advice = f", or count the text again under this limit, with --shards {shards} or more"
        make_room(runtime, needed + self._shared_bytes, what, advice)
