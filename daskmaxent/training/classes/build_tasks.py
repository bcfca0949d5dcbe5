"""The tasks that build one shard of a model with classes, and store it. See `building.py`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.levels import FeatureSelection
from daskmaxent.objective.classes.parts import Head, build_head, build_part
from daskmaxent.objective.classes.subproblem import Subproblem
from daskmaxent.objective.classes.withholding import withhold
from daskmaxent.optim.classes.shard import SplitShards
from daskmaxent.runtime.budget import TaskBudget
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, take_rows
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.training.classes.shuffle import RowFiles, rows_of_subproblem, sorted_rows
from daskmaxent.training.classes.sizes import (
    ShardLayout,
    building_bytes,
    head_building_bytes,
    held_bytes,
    pass_work,
    visit_bytes,
)
from daskmaxent.training.classes.splitting import SplitRows
from daskmaxent.training.classes.stored_shards import ShardContent, ShardFile
from daskmaxent.training.estimator import ShardSize

SHARD = "A shard of the classes' features"
SMALLER_SHARD_HINT = ", or make it smaller with --min-count, a lower --order or more --classes"

BuildSubproblem = Callable[..., Subproblem]
"""It takes the arguments of `subproblem.build_subproblem`."""


class BuiltShard(NamedTuple):
    file: ShardFile
    size: ShardSize
    held_bytes: int
    visit_bytes: float
    work: dict[int, int]
    """That of each subproblem in it."""
    too_large: Sequence[int] = ()
    """The subproblems of its run that it lacks, since they must be split."""


class _TooLarge(Exception):
    """A subproblem must be split."""


@dataclass(frozen=True)
class Build:
    """What every task of one build needs."""

    factorization: ClassFactorization
    rows: RowFiles
    layout: ShardLayout
    selection: FeatureSelection
    withheld_rows: Columns | None
    masks: Sequence[ShuffleFile]
    """After pruning, each shard has a file that says which features its members keep."""
    left_out: frozenset[int] | None
    """The subproblems that are split, or None if the tasks are to find them."""
    budget: TaskBudget
    folder: str
    build_subproblem: BuildSubproblem

    def selection_for(self, shard: int, member: int) -> FeatureSelection:
        if not self.masks:
            return self.selection
        kept = self.masks[shard].piece(member).read()["kept"]
        return self.selection._replace(kept=kept.view(np.bool_))

    def check(self, needed_bytes: float) -> None:
        self.budget.check(needed_bytes, SHARD, SMALLER_SHARD_HINT)

    def store(
        self, number: int, members: list[Any], split: SplitShards | None = None
    ) -> BuiltShard:
        subproblems = [member for member in members if not isinstance(member, Head)]
        features = [member.features.size for member in members]
        work = {subproblem.number: pass_work(subproblem) for subproblem in subproblems}
        size = ShardSize(
            tokens=int(sum(subproblem.traversal.walk.counts.sum() for subproblem in subproblems)),
            features=sum(features),
            work=sum(work.values()),
            largest_part=max(features, default=0),
            groups={},
        )
        withheld = []
        for index, member in enumerate(members if self.withheld_rows else ()):
            rows = self._own_withheld_rows(number, member.number, split)
            members[index], before = withhold(self.factorization, member, rows, self.selection)
            withheld.append(before)
        # A worker that was given up for lost may still write another version of this shard.
        path = files.join(self.folder, f"shard-{number}-{uuid4().hex[:8]}")
        file = ShardFile.write(path, ShardContent(members, withheld))
        needed = visit_bytes(self.factorization, members)
        return BuiltShard(file, size, held_bytes(members), needed, work)

    def _own_withheld_rows(self, shard: int, subproblem: int, split: SplitShards | None) -> Columns:
        assert self.withheld_rows is not None
        rows = rows_of_subproblem(self.factorization, subproblem, self.withheld_rows)
        if split is None or shard in split.heads:
            return rows
        part_of_row = split.split.part_of(self.factorization, rows)
        return take_rows(rows, part_of_row == split.parts.index(shard))


def run_shard(build: Build, number: int) -> list[BuiltShard]:
    layout = build.layout
    run = layout.runs[number]
    wanted = [each for each in range(run.start, run.stop) if layout.rows[each]]
    wanted = [each for each in wanted if each not in (build.left_out or ())]
    too_large = [each for each in wanted if _must_split(build, each, _row_bytes(layout, each))]
    wanted = [each for each in wanted if each not in too_large]
    rows_bytes = build.rows.row_type.itemsize * layout.rows[wanted].sum()
    build.check(2 * rows_bytes)

    built: list[Subproblem] = []
    records = build.rows.read(wanted)
    for subproblem in wanted:
        selection = build.selection_for(number, len(built))
        try:
            others_bytes = rows_bytes + held_bytes(built)
            built.append(_build_whole(build, subproblem, records, selection, others_bytes))
        except _TooLarge:
            too_large.append(subproblem)
    return [build.store(number, built)._replace(too_large=sorted(too_large))]


def _row_bytes(layout: ShardLayout, subproblem: int) -> float:
    return building_bytes(layout.rows[subproblem], 0)


def _must_split(build: Build, subproblem: int, needed_bytes: float) -> bool:
    may_split = build.left_out is None and build.layout.parts(subproblem) > 1
    return may_split and _exceeds_memory(build, needed_bytes)


def _exceeds_memory(build: Build, needed_bytes: float) -> bool:
    return needed_bytes > build.budget.task_bytes


def _build_whole(
    build: Build,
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
    subproblem = build.build_subproblem(factorization, number, rows, selection, check_size)
    if _must_split(build, number, others_bytes + visit_bytes(factorization, [subproblem])):
        raise _TooLarge
    return subproblem


def head_shard(build: Build, number: int, split: SplitShards, rows: SplitRows) -> list[BuiltShard]:
    index = split.heads.index(number)
    build.check(head_building_bytes(rows.head_bytes(build.factorization, index)))
    by_chain = rows.of_head(build.factorization, index)
    selection = build.selection_for(number, 0)
    head = build_head(build.factorization, split.split.subproblem, index == 0, by_chain, selection)
    return [build.store(number, [head], split)]


def part_shard(
    build: Build, number: int, split: SplitShards, by_part: RowFiles, head_files: list[ShardFile]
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
