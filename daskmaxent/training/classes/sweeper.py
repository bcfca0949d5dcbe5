"""The sweeps of a model with classes, in which heads and parts pass values through scratch files.

`optim/classes/heads.py` describes the three rounds. Without a split subproblem there is one.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from daskmaxent.objective.classes.parts import Head
from daskmaxent.objective.classes.subproblem import Subproblem
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.classes.heads import HeadStep, HeadVisit
from daskmaxent.optim.classes.shard import ClassShard
from daskmaxent.optim.classes.solver import NO_SPANNING_VALUES, SpanningValues
from daskmaxent.optim.penalties import Penalties
from daskmaxent.optim.solver import SweepRequest, Visit
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate, from_parquet, take_rows, to_parquet
from daskmaxent.storage.folder import Folder
from daskmaxent.training.classes.stored_shards import StoredShards
from daskmaxent.training.sweeps import Sweeps, load_shard, read_state


class ClassSweeper:
    """The `Sweeper` of a model with classes."""

    def __init__(self, sweeps: Sweeps, shards: StoredShards) -> None:
        self._sweeps = sweeps
        self._heads = [number for split in shards.splits for number in split.heads]
        self._others = sorted({*range(shards.count)} - {*self._heads})

    def sweep(self, visit: Visit, request: SweepRequest) -> PartialSums:
        rounds = [self._others, self._heads] if self._heads else None
        with self.proposals(request.penalties, request.details.head_step) as folder:
            return self._sweeps.sweep(partial(_visit, visit, folder), request, rounds)

    def keep(self) -> None:
        self._sweeps.keep()

    @contextmanager
    def proposals(self, penalties: Penalties, step: HeadStep) -> Iterator[str]:
        """Have the heads propose their weights, and give the folder in which they are."""
        if not self._heads:
            yield ""
            return
        with self._sweeps.temporary_folder("heads") as folder:
            task = penalties, step, folder
            self._sweeps.reduce_shards("Heads", _propose, task, lambda *_: None, self._heads)
            yield folder


def _proposal_path(folder: str, head: int) -> str:
    return files.join(folder, f"proposal-{head}")


def _sums_path(folder: str, part: int, head: int) -> str:
    return files.join(folder, f"sums-{part}-{head}")


def _propose(
    source: ClassShard[Head] | StoredShards,
    number: int,
    states: Folder | None,
    task: tuple[Penalties, HeadStep, str],
) -> None:
    penalties, step, folder = task
    shard = load_shard(source, number)
    [head] = shard.members
    visit = HeadVisit(shard.factorization, head, read_state(shard, states), penalties, step)
    files.write(_proposal_path(folder, number), to_parquet(visit.proposal()))


def _spanning_by_head(shard: ClassShard[Subproblem]) -> Sequence[tuple[int, np.ndarray]]:
    """Return each head's number, and which of its features the shard has."""
    if shard.split is None:
        return []
    [part] = shard.members
    assert part.spanning is not None
    return list(zip(shard.split.heads, part.spanning.by_head, strict=True))


def read_proposals(shard: ClassShard[Subproblem], folder: str) -> SpanningValues:
    """Return the values of the shard's spanning features, with room for their sums."""
    by_head = [
        take_rows(from_parquet(files.read(_proposal_path(folder, head))), features)
        for head, features in _spanning_by_head(shard)
    ]
    if not by_head:
        return NO_SPANNING_VALUES
    factor, step = concatenate(by_head).values()
    return SpanningValues(factor, step, np.empty_like(factor), np.empty_like(step))


def _visit(
    visit: Visit, folder: str, shard: ClassShard, state: Columns, request: SweepRequest
) -> tuple[Columns, PartialSums]:
    if shard.is_head:
        return _visit_head(folder, shard, state, request)
    spanning = read_proposals(shard, folder)
    state, sums = visit(shard, state, request, spanning)  # type: ignore[call-arg]
    by_head = _spanning_by_head(shard)
    bounds = accumulate((len(features) for _, features in by_head), initial=0)
    for (head, features), (first, end) in zip(by_head, pairwise(bounds), strict=True):
        table = {
            "feature": features,
            "expected": spanning.expected[first:end],
            "curvature": spanning.curvature[first:end],
        }
        files.write(_sums_path(folder, shard.number, head), to_parquet(table))
    return state, sums


def _visit_head(
    folder: str, shard: ClassShard[Head], state: Columns, request: SweepRequest
) -> tuple[Columns, PartialSums]:
    assert shard.split is not None
    [head] = shard.members
    expected, curvature = np.zeros((2, shard.size))
    for part in shard.split.parts:
        table = from_parquet(files.read(_sums_path(folder, part, shard.number)))
        expected[table["feature"]] += table["expected"]
        curvature[table["feature"]] += table["curvature"]
    visit = HeadVisit(
        shard.factorization, head, state, request.penalties, request.details.head_step
    )
    return visit.plan_step(expected, curvature)
