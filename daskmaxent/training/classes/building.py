"""Building the shards of a model with classes once, and splitting the subproblems that need it.

The runs of whole subproblems are built first. A task leaves out any that it finds too large, and
those are then split (see `splitting.py`). Their parts and heads become further shards.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.levels import FeatureSelection
from daskmaxent.objective.classes.parts import Head, Split, build_head, build_part
from daskmaxent.objective.classes.subproblem import Subproblem, build_subproblem
from daskmaxent.objective.classes.withholding import withhold
from daskmaxent.optim.classes.shard import SplitShards
from daskmaxent.runtime.budget import TaskBudget, ensure_task_memory, retry_with_memory
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, take_rows
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.training.classes.shuffle import RowFiles, rows_of_subproblem, sorted_rows
from daskmaxent.training.classes.sizes import ShardLayout, building_bytes, held_bytes, visit_bytes
from daskmaxent.training.classes.splitting import SplitRows, choose_splits, split_rows
from daskmaxent.training.classes.stored_shards import ShardContent, ShardFile, StoredShards
from daskmaxent.training.estimator import ShardSize
from daskmaxent.training.sweeps import Sweeps

_SMALLER_SHARD_HINT = ", or make it smaller with --min-count, a lower --order or more --classes"
_KEPT_OVERHEAD = 1.5
"""The allocator cannot give back the memory that is freed between shards that are kept."""
_WHAT = "A shard of the classes' features"


class BuiltShard(NamedTuple):
    file: ShardFile
    size: ShardSize
    held_bytes: int
    visit_bytes: float
    too_large: Sequence[int] = ()
    """The subproblems of its run that it lacks, since they must be split."""


class _TooLarge(Exception):
    """A subproblem must be split."""


@dataclass(frozen=True)
class _Build:
    """What every task of one build needs."""

    factorization: ClassFactorization
    rows: RowFiles
    layout: ShardLayout
    selection: FeatureSelection
    withheld_rows: Columns | None
    masks: Sequence[ShuffleFile]
    """After pruning, each shard has a file that says which features its members keep."""
    split: frozenset[int] | None
    """The subproblems that are split, or None if the tasks are to find them."""
    budget: TaskBudget
    folder: str

    def selection_for(self, shard: int, member: int) -> FeatureSelection:
        if not self.masks:
            return self.selection
        kept = self.masks[shard].piece(member).read()["kept"]
        return self.selection._replace(kept=kept.view(np.bool_))

    def check(self, needed_bytes: float) -> None:
        self.budget.check(needed_bytes, _WHAT, _SMALLER_SHARD_HINT)

    def store(
        self, number: int, members: list[Any], split: SplitShards | None = None
    ) -> BuiltShard:
        subproblems = [member for member in members if not isinstance(member, Head)]
        features = [member.features.size for member in members]
        size = ShardSize(
            tokens=int(sum(subproblem.traversal.walk.counts.sum() for subproblem in subproblems)),
            features=sum(features),
            work=sum(subproblem.traversal.work() for subproblem in subproblems),
            largest_part=max(features, default=0),
            groups={},
        )
        withheld = []
        for index, member in enumerate(members if self.withheld_rows else ()):
            rows = self._own_withheld_rows(number, member.number, split)
            members[index], before = withhold(self.factorization, member, rows, self.selection)
            withheld.append(before)
        path = files.join(self.folder, f"shard-{number}")
        file = ShardFile.write(path, ShardContent(members, withheld))
        return BuiltShard(file, size, held_bytes(members), visit_bytes(self.factorization, members))

    def _own_withheld_rows(self, shard: int, subproblem: int, split: SplitShards | None) -> Columns:
        assert self.withheld_rows is not None
        rows = rows_of_subproblem(self.factorization, subproblem, self.withheld_rows)
        if split is None or shard in split.heads:
            return rows
        part_of_row = split.split.part_of(self.factorization, rows)
        return take_rows(rows, part_of_row == split.parts.index(shard))


class ShardBuilder:
    """Builds the shards from the shuffled rows, and again after each cut of pruning."""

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
    ) -> None:
        """`splits` are those of a checkpoint, which nothing may change."""
        self._selection = selection
        self.withheld_rows = withheld_rows
        self.splits = splits
        self._factorization = factorization
        self._rows = rows
        self._layout = ShardLayout.of(factorization, rows.sizes)
        self._sweeps = sweeps
        self._split_rows: list[SplitRows] | None = None

    def build(self, masks: Sequence[ShuffleFile] = ()) -> list[ShardSize]:
        """Build the shards, and have the sweeps use them."""
        sweeps = self._sweeps
        folder = sweeps.new_folder("shards")
        split = None if self.splits is None else frozenset(each.subproblem for each in self.splits)
        build = _Build(
            self._factorization,
            self._rows,
            self._layout,
            self._selection,
            self.withheld_rows,
            masks,
            split,
            TaskBudget.of(sweeps.runtime),
            folder,
        )
        built = self._run(build, _build_run, [(n,) for n in range(len(self._layout.runs))])
        too_large = [subproblem for shard in built for subproblem in shard.too_large]
        splits = []
        for rows in self._split(too_large):
            parts = range(len(built), len(built) + rows.split.parts)
            heads = range(parts.stop, parts.stop + rows.split.heads(self._factorization))
            splits.append(SplitShards(rows.split, parts, heads))
            built += [None] * len(splits[-1].numbers)  # type: ignore[list-item]
        if splits:
            self._build_splits(build, splits, built)

        largest = max(shard.visit_bytes for shard in built)
        ensure_task_memory(sweeps.runtime, largest, _WHAT, _SMALLER_SHARD_HINT)
        kept_per_task = sum(shard.held_bytes for shard in built) / sweeps.runtime.threads
        sweeps.keeps_shards = _KEPT_OVERHEAD * kept_per_task + largest < sweeps.runtime.task_bytes
        self.shards = StoredShards(self._factorization, [shard.file for shard in built], splits)
        sweeps.use_plan(self.shards)
        return [shard.size for shard in built]

    def remove_rows(self) -> None:
        """Free the disk, once there will be no other build."""
        for folder in [self._rows.folder, *(rows.folder for rows in self._split_rows or ())]:
            self._sweeps.remove_later(folder)

    def _split(self, too_large: list[int]) -> list[SplitRows]:
        factorization, rows, sweeps = self._factorization, self._rows, self._sweeps
        if self.splits is None:
            parts = {subproblem: self._layout.parts(subproblem) for subproblem in too_large}
            self.splits = choose_splits(factorization, rows, parts, sweeps)
        if self._split_rows is None:
            self._split_rows = split_rows(factorization, rows, self.splits, sweeps)
        return self._split_rows

    def _build_splits(
        self, build: _Build, splits: list[SplitShards], built: list[BuiltShard]
    ) -> None:
        """Fill in the heads among the built shards, and then the parts, which need them."""
        pairs = list(zip(splits, self._split_rows or (), strict=True))
        heads = [(number, split, rows) for split, rows in pairs for number in split.heads]
        for (number, *_), shard in zip(heads, self._run(build, _build_head, heads), strict=True):
            built[number] = shard
        parts = [
            (number, split, rows.by_part, [built[head].file for head in split.heads])
            for split, rows in pairs
            for number in split.parts
        ]
        for (number, *_), shard in zip(parts, self._run(build, _build_part, parts), strict=True):
            built[number] = shard

    def _run(
        self, build: _Build, task: Callable[..., list[BuiltShard]], arguments: Sequence[tuple]
    ) -> list[BuiltShard]:
        sweeps = self._sweeps

        def run(budget: TaskBudget) -> list[BuiltShard]:
            shared = sweeps.broadcast(replace(build, budget=budget), build.folder)
            return sweeps.reduce("Features", task, [(shared, *a) for a in arguments], operator.add)

        return retry_with_memory(sweeps.runtime, run)


def _build_run(build: _Build, number: int) -> list[BuiltShard]:
    layout = build.layout
    run = layout.runs[number]
    wanted = [each for each in range(run.start, run.stop) if layout.rows[each]]
    wanted = [each for each in wanted if each not in (build.split or ())]
    too_large = [each for each in wanted if _must_split(build, each, _row_bytes(layout, each))]
    wanted = [each for each in wanted if each not in too_large]
    unread_bytes = build.rows.row_type.itemsize * layout.rows[wanted].sum()
    build.check(2 * unread_bytes)

    built: list[Subproblem] = []
    records = build.rows.read(wanted)
    for subproblem in wanted:
        selection = build.selection_for(number, len(built))
        try:
            others_bytes = unread_bytes + held_bytes(built)
            built.append(_build_whole(build, subproblem, records, selection, others_bytes))
        except _TooLarge:
            too_large.append(subproblem)
    return [build.store(number, built)._replace(too_large=sorted(too_large))]


def _row_bytes(layout: ShardLayout, subproblem: int) -> float:
    return building_bytes(layout.rows[subproblem], 0)


def _must_split(build: _Build, subproblem: int, needed_bytes: float) -> bool:
    may_split = build.split is None and build.layout.parts(subproblem) > 1
    return may_split and _exceeds_memory(build, needed_bytes)


def _exceeds_memory(build: _Build, needed_bytes: float) -> bool:
    return needed_bytes > build.budget.task_bytes


def _build_whole(
    build: _Build,
    number: int,
    records: Iterator[np.ndarray],
    selection: FeatureSelection,
    others_bytes: float,
) -> Subproblem:
    """Build the subproblem whose rows come next."""

    def check_size(features: int) -> None:
        needed = others_bytes + building_bytes(build.layout.rows[number], features)
        if _must_split(build, number, needed):
            raise _TooLarge
        build.check(needed)

    factorization = build.factorization
    rows = sorted_rows(factorization, number, next(records))
    check_size(0)
    subproblem = build_subproblem(factorization, number, rows, selection, check_size)
    if _must_split(build, number, others_bytes + visit_bytes(factorization, [subproblem])):
        raise _TooLarge
    return subproblem


def _build_head(
    build: _Build, number: int, split: SplitShards, rows: SplitRows
) -> list[BuiltShard]:
    index = split.heads.index(number)
    by_chain = rows.of_head(build.factorization, index)
    selection = build.selection_for(number, 0)
    head = build_head(build.factorization, split.split.subproblem, index == 0, by_chain, selection)
    return [build.store(number, [head], split)]


def _build_part(
    build: _Build, number: int, split: SplitShards, by_part: RowFiles, head_files: list[ShardFile]
) -> list[BuiltShard]:
    factorization, subproblem = build.factorization, split.split.subproblem
    index = split.parts.index(number)

    def check_size(features: int) -> None:
        build.check(building_bytes(by_part.sizes[index], 2 * features))  # It numbers them twice.

    check_size(0)
    rows = sorted_rows(factorization, subproblem, next(by_part.read([index])))
    heads = (head for file in head_files for head in file.read().members)
    selection = build.selection_for(number, 0)
    part = build_part(factorization, subproblem, rows, selection, heads, check_size)
    return [build.store(number, [part], split)]
