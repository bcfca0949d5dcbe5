"""Running a task for each shard, and keeping the shards' states on disk between sweeps.

In a *sweep* every shard is *visited*: a task reads the shard and its last state, and writes its
next state. So a visit can be repeated on any worker, and a sweep leaves all of a checkpoint but its
manifest. A task's *source* is its shard if shards stay in memory, and else the plan that loads it.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.objective.partial_sums import PartialSums, add_sums
from daskmaxent.optim.classes.shard import ClassShard
from daskmaxent.optim.solver import NgramShard, SweepRequest, Visit
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, Folder
from daskmaxent.training.checkpoint import CHECKPOINT
from daskmaxent.training.workspace import Workspace
from daskmaxent.util.progress import Progress

_SWEEPS_PER_SAVE = 0.5
"""Writing the model takes about as long as this many sweeps."""

Shard = NgramShard | ClassShard
T = TypeVar("T")
L = TypeVar("L", bound=Shard, covariant=True)


class ScratchFile(Protocol):
    @property
    def path(self) -> str: ...


class ShardLoader(Protocol[L]):
    """A plan of the shards, with all that a worker needs in order to load any of them."""

    @property
    def count(self) -> int: ...

    @property
    def scratch_files(self) -> Sequence[ScratchFile]:
        """The files that can be removed once another plan is in use, unless it has them too."""

    def load(self, number: int) -> L: ...


class ShardSums(NamedTuple):
    """The result of some shards' tasks: their partial sums, and something small from each."""

    sums: PartialSums
    by_shard: list[Any]

    def join(self, later: "ShardSums") -> "ShardSums":
        return ShardSums(add_sums(self.sums, later.sums), self.by_shard + later.by_shard)


def add_fields(result: Any, later: Any) -> Any:
    """Combine two tasks' named tuples: add their numbers and arrays, and join their lists."""
    return result._make(map(operator.add, result, later))


def load_shard(source: L | ShardLoader[L], number: int) -> L:
    return source.load(number) if hasattr(source, "load") else source


def read_state(shard: Shard, states: Folder | None) -> Columns:
    if states is None:
        return {"weight": np.zeros(shard.size)}
    return states.read(shard_name(shard.number))


def _visit_shard(
    source: Shard | ShardLoader[Shard],
    number: int,
    states: Folder | None,
    visit: Visit,
    request: SweepRequest,
    draft: Draft,
) -> ShardSums:
    shard = load_shard(source, number)
    state, sums = visit(shard, read_state(shard, states), request)
    del shard
    return ShardSums(sums, [draft.write(shard_name(number), state)])


def _write_shard(
    source: Shard | ShardLoader[Shard],
    number: int,
    states: Folder | None,
    write: Callable[..., T],
    *args: Any,
) -> T:
    shard = load_shard(source, number)
    return write(shard, read_state(shard, states)["weight"], *args)


def _only(arguments: list[tuple], numbers: Sequence[int] | None) -> list[tuple]:
    return arguments if numbers is None else [arguments[number] for number in numbers]


class Sweeps:
    def __init__(self, workspace: Workspace, runtime: Runtime, progress: Progress) -> None:
        self.workspace = workspace
        self.runtime = runtime
        self.progress = progress
        self.count = 0
        self.left: int | None = None
        """A guess at the sweeps to come, from which the time left is shown."""
        self.states: Folder | None = None
        """The states that the next sweep starts from. Without any, every local weight is 0."""
        self.keeps_shards = False
        """Whether the shards stay in memory. Otherwise each task loads its shard."""
        self._trial_states: Folder | None = None
        self._plan: Any = None
        self._shard_count = 0
        self._kept_shards: list[Any] = []
        self._plan_files: set[str] = set()
        self._folders: list[str] = []
        self._serial_numbers = count()
        self._remover = ThreadPoolExecutor(1, "daskmaxent-remove")

    def use_plan(self, plan: ShardLoader[Shard]) -> None:
        """Load the shards by this plan from now on."""
        plan_files = {file.path for file in plan.scratch_files}
        for path in self._plan_files - plan_files:
            self.remove_later(path)
        self._plan_files = plan_files
        self._plan = self.broadcast(plan, self.workspace.scratch)
        self._shard_count = plan.count
        self._kept_shards = []

    def sweep(
        self, visit: Visit, request: SweepRequest, rounds: Sequence[Sequence[int]] | None = None
    ) -> PartialSums:
        """Visit every shard, from the states that were last kept. If some must wait for others,
        `rounds` lists the shards' numbers."""
        self.count += 1
        draft = self.new_states()
        path = files.join(self.workspace.scratch, f"request-{self.count}")
        arguments = self._arguments_with_states(visit, self.runtime.broadcast(request, path), draft)
        title = f"Sweep {self.count}"
        later_sweeps = 0 if self.left is None else self.left - 1 + _SWEEPS_PER_SAVE
        rounds = rounds or [range(len(arguments))]
        by_round = [
            self.reduce(
                title, _visit_shard, _only(arguments, numbers), ShardSums.join, later_sweeps
            )
            for numbers in rounds
        ]
        sums, file_infos = functools.reduce(ShardSums.join, by_round)
        files.remove(path)
        self._trial_states = draft.unpublished(file_infos)
        return sums

    def keep(self) -> None:
        """Let the next sweep start from the states that the last one wrote."""
        self.keep_states(self._trial_states)

    def new_states(self) -> Draft:
        """Return a draft for the shards' next states. It is removed unless they are kept."""
        self._discard(self._trial_states)
        draft = Draft.begin(self.workspace.checkpoint, CHECKPOINT, durable=True)
        self._trial_states = draft.unpublished([])
        return draft

    def keep_states(self, states: Folder | None) -> None:
        self._discard(self.states)
        self.states = states
        self._trial_states = None

    def survey(self, task: Callable[..., T], combine: Callable[[T, T], T]) -> T:
        """Combine `task(source, number)` over the shards."""
        return self.reduce("Features", task, self._arguments(), combine)

    def write(self, write: Callable[..., T], *args: Any) -> Iterator[T]:
        """Yield `write(shard, its local weights, *args)` for each shard."""
        on_done = self.progress.counter("Writing", self._shard_count, "shards")
        results = self.runtime.map(_write_shard, self._arguments_with_states(write, *args))
        for done, result in enumerate(results, 1):
            on_done(done)
            yield result

    def reduce_shards(
        self,
        title: str,
        task: Callable[..., T],
        request: Any,
        combine: Callable[[T, T], T],
        numbers: Sequence[int] | None = None,
    ) -> T:
        """Combine `task(source, number, states, request)` over the shards, or over some."""
        with self.temporary_folder("request") as folder:
            arguments = self._arguments_with_states(self.broadcast(request, folder))
            return self.reduce(title, task, _only(arguments, numbers), combine)

    def reduce_from_plan(
        self, title: str, task: Callable[..., T], request: Any, combine: Callable[[T, T], T]
    ) -> T:
        """Do as `reduce_shards` does, with the plan as the source. Any shards in memory are
        released first, since the tasks need that memory."""
        keeps_shards = self.keeps_shards
        self.keeps_shards = False
        self._kept_shards = []
        result = self.reduce_shards(title, task, request, combine)
        self.keeps_shards = keeps_shards
        return result

    def reduce(
        self,
        title: str,
        task: Callable[..., T],
        arguments: list[tuple],
        combine: Callable[[T, T], T],
        later_sweeps: float = 0,
    ) -> T:
        on_done = self.progress.counter(title, len(arguments), "shards", later_sweeps)
        return self.runtime.reduce(task, arguments, combine, on_done)

    def broadcast(self, value: Any, folder: str) -> Any:
        path = files.join(folder, f"shared-{next(self._serial_numbers)}")
        return self.runtime.broadcast(value, path)

    def new_folder(self, name: str) -> str:
        """Make a scratch folder that lasts until `close`."""
        path = files.join(self.workspace.scratch, f"{name}-{next(self._serial_numbers)}")
        files.make_folder(path)
        self._folders.append(path)
        return path

    @contextmanager
    def temporary_folder(self, name: str) -> Iterator[str]:
        folder = self.new_folder(name)
        yield folder
        self.remove_later(folder)  # After a failure, `close` removes it.

    def remove_later(self, path: str) -> None:
        """Removing gigabytes takes seconds, for which no worker should wait."""
        self._remover.submit(files.remove, path)

    def close(self) -> None:
        """Remove the scratch folders, and the states that are no checkpoint."""
        self._discard(self._trial_states)
        self._discard(self.states)
        self._kept_shards = []
        for folder in self._folders:
            self.remove_later(folder)
        self._remover.shutdown()
        files.remove_if_empty(self.workspace.checkpoint)

    def _arguments(self) -> list[tuple[Any, int]]:
        """Return each shard's source and number."""
        from_plan = [(self._plan, number) for number in range(self._shard_count)]
        if self.keeps_shards and not self._kept_shards:
            self._kept_shards = self.runtime.persist(load_shard, from_plan)
        return [(shard, number) for number, shard in enumerate(self._kept_shards)] or from_plan

    def _arguments_with_states(self, *args: Any) -> list[tuple[Any, ...]]:
        """A task is told of its own state alone, or traffic would grow as the shards squared."""
        return [
            (source, number, self.states and self.states.with_only(shard_name(number)), *args)
            for source, number in self._arguments()
        ]

    def _discard(self, states: Folder | None) -> None:
        if states is not None:
            states.draft().abandon(self.remove_later)
