"""Building the shards of a model with classes, and splitting the subproblems that need it.

The runs of whole subproblems (see `sizes.py`) are built first. A task leaves out any that is too
large for its memory. Those are then split (see `splitting.py`), and so are any that would keep many
threads waiting. Their parts and heads become further shards.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.levels import FeatureSelection
from daskmaxent.objective.classes.parts import Split
from daskmaxent.objective.classes.subproblem import build_subproblem
from daskmaxent.optim.classes.shard import SplitShards
from daskmaxent.runtime.budget import TaskBudget, ensure_task_memory, retry_with_memory
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.training.classes import build_tasks
from daskmaxent.training.classes.build_tasks import (
    SHARD,
    SMALLER_SHARD_HINT,
    Build,
    BuildSubproblem,
    BuiltShard,
)
from daskmaxent.training.classes.shuffle import RowFiles
from daskmaxent.training.classes.sizes import ShardLayout
from daskmaxent.training.classes.splitting import SplitRows, choose_splits, split_rows
from daskmaxent.training.classes.stored_shards import StoredShards
from daskmaxent.training.estimator import ShardSize
from daskmaxent.training.sweeps import Sweeps

_KEPT_OVERHEAD = 1.5
"""The allocator cannot give back the memory that is freed between shards that are kept."""
_MIN_THREADS_TO_SPREAD = 8
_MIN_TASKS_PER_THREAD = 3
_MIN_WORK_TO_SPREAD = 50_000_000
"""A split subproblem needs more sweeps, so it must save much waiting to be worth them."""


class ShardBuilder:
    """Builds the shards from the shuffled rows, and again after each round of pruning."""

    shards: StoredShards
    """Those that were built last."""

    def __init__(
        self,
        factorization: ClassFactorization,
        rows: RowFiles,
        selection: FeatureSelection,
        withheld_rows: Columns | None,
        sweeps: Sweeps,
        splits: list[Split] | None,
        build_subproblem: BuildSubproblem = build_subproblem,
    ) -> None:
        """`splits` are those of any checkpoint, which nothing may change."""
        self.splits = splits
        self.withheld_rows = withheld_rows
        self._factorization = factorization
        self._rows = rows
        self._selection = selection
        self._layout = ShardLayout.of(factorization, rows.sizes)
        self._sweeps = sweeps
        self._build_subproblem = build_subproblem
        self._split_rows: list[SplitRows] = []

    def build(self, masks: Sequence[ShuffleFile] = ()) -> list[ShardSize]:
        """Build the shards, and have the sweeps use them. `masks` are those of a `Build`."""
        sweeps, runtime = self._sweeps, self._sweeps.runtime
        build = Build(
            self._factorization,
            self._rows,
            self._layout,
            self._selection,
            self.withheld_rows,
            masks,
            left_out=None,
            budget=TaskBudget.of(runtime),
            folder=sweeps.new_folder("shards"),
            build_subproblem=self._build_subproblem,
        )
        by_number = self._build_runs(build)
        splits = self._number_splits()
        by_number |= self._build_splits(build, splits)
        built = [by_number[number] for number in range(len(by_number))]

        largest = max(shard.visit_bytes for shard in built)
        ensure_task_memory(runtime, largest, SHARD, SMALLER_SHARD_HINT)
        kept_per_task = sum(shard.held_bytes for shard in built) / runtime.threads
        sweeps.keeps_shards = _KEPT_OVERHEAD * kept_per_task + largest < runtime.task_bytes
        self.shards = StoredShards(self._factorization, [shard.file for shard in built], splits)
        sweeps.use_plan(self.shards)
        return [shard.size for shard in built]

    def remove_rows(self) -> None:
        """Free the disk, once there will be no other build."""
        for folder in [self._rows.folder, *(rows.folder for rows in self._split_rows)]:
            self._sweeps.remove_later(folder)

    def _build_runs(self, build: Build) -> dict[int, BuiltShard]:
        """Build the whole subproblems. The first time, also choose and cut the others."""
        factorization, rows, sweeps = self._factorization, self._rows, self._sweeps
        if self.splits is not None:
            build = replace(build, left_out=frozenset(split.subproblem for split in self.splits))
        runs = [(number,) for number in range(len(self._layout.runs))]
        built = self._run(build, build_tasks.run_shard, runs)
        if self.splits is None:
            too_large = {each for shard in built.values() for each in shard.too_large}
            too_long = self._too_long(list(built.values()))
            chosen = frozenset(too_large | too_long)
            outdated = [(number,) for number, shard in built.items() if too_long & {*shard.work}]
            built |= self._run(replace(build, left_out=chosen), build_tasks.run_shard, outdated)
            parts = {subproblem: self._layout.parts(subproblem) for subproblem in sorted(chosen)}
            self.splits = choose_splits(factorization, rows, parts, sweeps)
        self._split_rows = self._split_rows or split_rows(factorization, rows, self.splits, sweeps)
        return built

    def _too_long(self, built: list[BuiltShard]) -> set[int]:
        """Return the subproblems for which the other threads would wait in each sweep."""
        threads = self._sweeps.runtime.threads
        if threads < _MIN_THREADS_TO_SPREAD:
            return set()
        by_subproblem = {number: work for shard in built for number, work in shard.work.items()}
        even_share = sum(by_subproblem.values()) / (_MIN_TASKS_PER_THREAD * threads)
        limit = max(even_share, _MIN_WORK_TO_SPREAD)
        too_long = (number for number, work in by_subproblem.items() if work > limit)
        return {number for number in too_long if self._layout.parts(number) > 1}

    def _number_splits(self) -> list[SplitShards]:
        """Each split's parts and then its heads follow the runs."""
        numbered = []
        first = len(self._layout.runs)
        for split in self.splits or ():
            parts = range(first, first + split.parts)
            heads = range(parts.stop, parts.stop + split.heads(self._factorization))
            numbered.append(SplitShards(split, parts, heads))
            first = heads.stop
        return numbered

    def _build_splits(self, build: Build, splits: list[SplitShards]) -> dict[int, BuiltShard]:
        """Build the heads, and then the parts, which read them."""
        pairs = list(zip(splits, self._split_rows, strict=True))
        head_arguments = [(number, split, rows) for split, rows in pairs for number in split.heads]
        heads = self._run(build, build_tasks.head_shard, head_arguments)
        part_arguments = [
            (number, split, rows.by_part, [heads[head].file for head in split.heads])
            for split, rows in pairs
            for number in split.parts
        ]
        return heads | self._run(build, build_tasks.part_shard, part_arguments)

    def _run(
        self, build: Build, task: Callable[..., list[BuiltShard]], by_shard: Sequence[tuple]
    ) -> dict[int, BuiltShard]:
        """Each shard's arguments begin with its number."""
        sweeps = self._sweeps

        def run(budget: TaskBudget) -> list[BuiltShard]:
            shared = sweeps.broadcast(replace(build, budget=budget), build.folder)
            arguments = [(shared, *own) for own in by_shard]
            return sweeps.reduce("Features", task, arguments, operator.add)

        built = retry_with_memory(sweeps.runtime, run) if by_shard else []
        return {number: shard for (number, *_), shard in zip(by_shard, built, strict=True)}
