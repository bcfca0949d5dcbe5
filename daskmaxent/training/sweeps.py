"""Sweeps as tasks. A visit reads a shard and its last state, and writes its next state.

So it can be repeated anywhere, and what a sweep leaves is a checkpoint but for its manifest.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskmaxent.counting.prepared import shard_name
from daskmaxent.expansion.trunk import PartialSums, add_sums
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Runtime
from daskmaxent.solvers.branches import Branches
from daskmaxent.solvers.solver import Orders, Shard, Visit
from daskmaxent.solvers.start import backed_off_counts
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, Folder, Receipt
from daskmaxent.training.checkpoint import CHECKPOINT
from daskmaxent.training.plan import ShardPlan
from daskmaxent.training.workspace import Workspace

T = TypeVar("T")
_WRITING_SWEEPS = 0.5
"""Writing the model takes about as long as this many."""


class ShardSize(NamedTuple):
    groups: dict[str, int]
    tokens: int
    work: int
    branch: int
    """The n-grams of its largest."""

    @property
    def ngrams(self) -> int:
        return sum(self.groups.values())


class _Reply(NamedTuple):
    sums: PartialSums
    each: list[Any]
    """Something small from every shard."""


def _combine(left: _Reply, right: _Reply) -> _Reply:
    return _Reply(add_sums(left.sums, right.sums), left.each + right.each)


def _loaded(source: Shard | ShardPlan, number: int) -> Shard:
    return source if isinstance(source, Shard) else source.load(number)


def _state(shard: Shard, states: Folder | None) -> Columns:
    if states is None:
        return {"weight": np.zeros(len(shard.expansion.own_counts))}
    return states.read(shard_name(shard.number))


def survey_shard(source: Shard | ShardPlan, number: int) -> _Reply:
    expansion = (shard := _loaded(source, number)).expansion
    counts = np.zeros((len(expansion.shared_counts), 2))
    counts[:, 0] = expansion.shared_counts
    counts[: expansion.trunk, 1] = backed_off_counts(expansion)
    largest = Branches.of(expansion.tree, shard.trunk_contexts).largest().features
    size = ShardSize(shard.groups, int(expansion.context_counts.sum()), expansion.work, largest)
    return _Reply(expansion.sparse([], [np.empty(0)], counts), [size])


def visit_shard(
    source: Shard | ShardPlan,
    number: int,
    states: Folder | None,
    visit: Visit,
    orders: Orders,
    draft: Draft,
) -> _Reply:
    shard = _loaded(source, number)
    state, sums = visit(shard, _state(shard, states), orders)
    del shard
    return _Reply(sums, [draft.write(shard_name(number), state)])


def write_shard(
    source: Shard | ShardPlan,
    number: int,
    states: Folder | None,
    write: Callable[..., T],
    *args: Any,
) -> T:
    shard = _loaded(source, number)
    return write(shard, shard.layout.feature_weights(_state(shard, states)["weight"]), *args)


class Sweeps:
    def __init__(
        self, plan: ShardPlan, work: Workspace, runtime: Runtime, progress: Progress
    ) -> None:
        self._work, self._runtime, self._progress = work, runtime, progress
        self._remover = ThreadPoolExecutor(1, "daskmaxent-remove")
        self.count = 0
        self.to_come = 0
        """A guess at the sweeps after the next, for the time left."""
        self.states: Folder | None = None
        self._tried: Folder | None = None
        shared = runtime.share(plan, files.join(work.scratch, "plan"))
        self._sources = [shared] * plan.prepared.shards

    def keep_shards(self) -> None:
        """Load them now, and not for each task."""
        self._sources = self._runtime.keep(ShardPlan.load, self._arguments())

    def survey(self) -> tuple[PartialSums, list[ShardSize]]:
        """The sums' columns are the shared features' counts, and `backed_off_counts`."""
        return self._reduce("Features", survey_shard, self._arguments(), 0)

    def sweep(self, visit: Visit, orders: Orders) -> PartialSums:
        self.count += 1
        self._drop(self._tried)
        draft = Draft.begin(self._work.checkpoint, CHECKPOINT, durable=True)
        self._tried = draft.unpublished([])
        path = files.join(self._work.scratch, f"orders-{self.count}")
        arguments = self._with_states(visit, self._runtime.share(orders, path), draft)
        later = self.to_come + _WRITING_SWEEPS
        sums, receipts = self._reduce(f"Sweep {self.count}", visit_shard, arguments, later)
        files.remove(path)
        self._tried = draft.unpublished(receipts)
        return sums

    def keep(self) -> None:
        self._drop(self.states)
        self.states, self._tried = self._tried, None

    def write(self, write: Callable[..., list[Receipt]], *args: Any) -> Iterator[list[Receipt]]:
        """Run `write(shard, its own features' weights, *args)` for each."""
        on_done = self._progress.counter("Writing", len(self._sources), "shards")
        results = self._runtime.map(write_shard, self._with_states(write, *args))
        for done, receipts in enumerate(results, 1):
            on_done(done)
            yield receipts

    def remove_later(self, path: str) -> None:
        """Removing gigabytes takes seconds, for which no worker should wait."""
        self._remover.submit(files.remove, path)

    def close(self) -> None:
        """Remove the states that are no checkpoint."""
        self._drop(self._tried)
        self._drop(self.states)
        self._sources = []
        self._remover.shutdown()
        files.remove_if_empty(self._work.checkpoint)

    def _arguments(self) -> list[tuple[Any, int]]:
        return [(source, number) for number, source in enumerate(self._sources)]

    def _with_states(self, *more: Any) -> list[tuple[Any, ...]]:
        """Each is sent only its own receipt, or the traffic would grow as the shards squared."""
        return [
            (source, number, self.states and self.states.only(shard_name(number)), *more)
            for source, number in self._arguments()
        ]

    def _reduce(
        self, title: str, task: Callable[..., _Reply], arguments: list[tuple], later: float
    ) -> _Reply:
        on_done = self._progress.counter(title, len(arguments), "shards", later)
        return self._runtime.reduce(task, arguments, _combine, on_done)

    def _drop(self, states: Folder | None) -> None:
        if states is not None:
            states.draft().abandon(self.remove_later)
