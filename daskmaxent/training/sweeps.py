"""Sweeps as tasks. A visit reads a shard and its last state, and writes its next state.

So it can be repeated anywhere, and what a sweep leaves is a checkpoint but for its manifest.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.objective.partial_sums import PartialSums, add_sums
from daskmaxent.optim.branches import Branches
from daskmaxent.optim.initial_weights import backed_off_counts
from daskmaxent.optim.solver import NgramShard, SweepRequest, Visit
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, Folder
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.training.checkpoint import CHECKPOINT
from daskmaxent.training.ngram.plan import ShardPlan
from daskmaxent.training.workspace import Workspace
from daskmaxent.util.progress import Progress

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


class Loaded(Protocol):
    @property
    def number(self) -> int: ...

    @property
    def size(self) -> int:
        """Its own weights."""


L = TypeVar("L", bound=Loaded, covariant=True)


class Loader(Protocol[L]):
    """A plan of the shards."""

    @property
    def count(self) -> int: ...

    @property
    def trees(self) -> Sequence[ShuffleFile]:
        """Scratch files that no other plan needs."""

    def load(self, number: int) -> L: ...


def loaded(source: L | Loader[L], number: int) -> L:
    return source.load(number) if hasattr(source, "load") else source


def state_of(shard: Loaded, states: Folder | None) -> Columns:
    if states is None:
        return {"weight": np.zeros(shard.size)}
    return states.read(shard_name(shard.number))


def survey_shard(source: NgramShard | ShardPlan, number: int) -> _Reply:
    expansion = (shard := loaded(source, number)).expansion
    counts = np.zeros((len(expansion.shared_counts), 2))
    counts[:, 0] = expansion.shared_counts
    counts[: expansion.shared_ngram_count, 1] = backed_off_counts(expansion)
    largest = Branches.of(expansion.tree, shard.shared_contexts).largest().features
    size = ShardSize(
        shard.groups, int(expansion.context_counts.sum()), expansion.term_count, largest
    )
    return _Reply(expansion.partial_sums([], [np.empty(0)], counts), [size])


def survey_factor(sweeps: "Sweeps") -> tuple[PartialSums, list[ShardSize]]:
    """The sums' columns are the shared features' counts, and `backed_off_counts`."""
    return sweeps.survey(survey_shard, _combine)


def visit_shard(
    source: Loaded | Loader[Loaded],
    number: int,
    states: Folder | None,
    visit: Visit,
    orders: SweepRequest,
    draft: Draft,
) -> _Reply:
    shard = loaded(source, number)
    state, sums = visit(shard, state_of(shard, states), orders)
    del shard
    return _Reply(sums, [draft.write(shard_name(number), state)])


def write_shard(
    source: Loaded | Loader[Loaded],
    number: int,
    states: Folder | None,
    write: Callable[..., T],
    *args: Any,
) -> T:
    shard = loaded(source, number)
    return write(shard, state_of(shard, states)["weight"], *args)


class Sweeps:
    def __init__(self, work: Workspace, runtime: Runtime, progress: Progress) -> None:
        self._work, self._runtime, self._progress = work, runtime, progress
        self._remover, self._numbers = ThreadPoolExecutor(1, "daskmaxent-remove"), count()
        self.count = 0
        self.left: int | None = None
        """A guess at the sweeps to come, for the time left."""
        self.states: Folder | None = None
        self._tried: Folder | None = None
        self._trees: set[str] = set()
        self._folders: list[str] = []
        self.keeps_shards = False
        """Whether they are loaded once, and not for each task."""

    def follow(self, plan: Loader[Loaded]) -> None:
        """Load the shards by this plan from now on."""
        former, self._trees = self._trees, {file.path for file in plan.trees}
        for path in former - self._trees:
            self.remove_later(path)
        self._plan = self.share(plan, self._work.scratch)
        self._shards, self._kept = plan.count, list[Any]()

    def survey(self, task: Callable[..., T], combine: Callable[[T, T], T]) -> T:
        """Run `task(the shard or the plan, its number)`."""
        return self.reduce("Features", task, self._arguments(), combine)

    def sweep(self, visit: Visit, orders: SweepRequest) -> PartialSums:
        self.count += 1
        draft = self.new_states()
        path = files.join(self._work.scratch, f"orders-{self.count}")
        arguments = self._with_states(visit, self._runtime.broadcast(orders, path), draft)
        title = f"Sweep {self.count}"
        later = 0 if self.left is None else self.left - 1 + _WRITING_SWEEPS
        sums, receipts = self.reduce(title, visit_shard, arguments, _combine, later)
        files.remove(path)
        self._tried = draft.unpublished(receipts)
        return sums

    def keep(self) -> None:
        self.keep_states(self._tried)

    def new_states(self) -> Draft:
        """It is removed unless it is kept."""
        self._drop(self._tried)
        draft = Draft.begin(self._work.checkpoint, CHECKPOINT, durable=True)
        self._tried = draft.unpublished([])
        return draft

    def keep_states(self, states: Folder | None) -> None:
        self._drop(self.states)
        self.states, self._tried = states, None

    def write(self, write: Callable[..., T], *args: Any) -> Iterator[T]:
        """Run `write(shard, its own weights, *args)` for each."""
        on_done = self._progress.counter("Writing", self._shards, "shards")
        results = self._runtime.map(write_shard, self._with_states(write, *args))
        for done, result in enumerate(results, 1):
            on_done(done)
            yield result

    def each_shard(
        self, title: str, task: Callable[..., T], job: Any, combine: Callable[[T, T], T]
    ) -> T:
        """Run `task(the shard or the plan, its number, its state's folder, job)`."""
        with self.scratch("job") as folder:
            return self.reduce(title, task, self._with_states(self.share(job, folder)), combine)

    def each_tree(
        self, title: str, task: Callable[..., T], job: Any, combine: Callable[[T, T], T]
    ) -> T:
        """The same, always with the plan. Shards that were kept are let go, to make room."""
        keeps, self.keeps_shards, self._kept = self.keeps_shards, False, []
        result = self.each_shard(title, task, job, combine)
        self.keeps_shards = keeps
        return result

    def reduce(
        self,
        title: str,
        task: Callable[..., T],
        arguments: list[tuple],
        combine: Callable[[T, T], T],
        later: float = 0,
    ) -> T:
        on_done = self._progress.counter(title, len(arguments), "shards", later)
        return self._runtime.reduce(task, arguments, combine, on_done)

    def share(self, value: Any, folder: str) -> Any:
        return self._runtime.broadcast(value, files.join(folder, f"shared-{next(self._numbers)}"))

    def new_folder(self, name: str) -> str:
        files.make_folder(path := files.join(self._work.scratch, f"{name}-{next(self._numbers)}"))
        self._folders.append(path)
        return path

    @contextmanager
    def scratch(self, name: str) -> Iterator[str]:
        """After a failure it goes with the rest of the scratch folder."""
        yield (folder := self.new_folder(name))
        self.remove_later(folder)

    def remove_later(self, path: str) -> None:
        """Removing gigabytes takes seconds, for which no worker should wait."""
        self._remover.submit(files.remove, path)

    def close(self) -> None:
        """Remove the states that are no checkpoint, and the scratch folders."""
        self._drop(self._tried)
        self._drop(self.states)
        self._kept = []
        for folder in self._folders:
            self.remove_later(folder)
        self._remover.shutdown()
        files.remove_if_empty(self._work.checkpoint)

    def _arguments(self) -> list[tuple[Any, int]]:
        planned = [(self._plan, number) for number in range(self._shards)]
        if self.keeps_shards and not self._kept:
            self._kept = self._runtime.persist(loaded, planned)
        return [(shard, number) for number, shard in enumerate(self._kept)] or planned

    def _with_states(self, *more: Any) -> list[tuple[Any, ...]]:
        """Each is sent only its own receipt, or the traffic would grow as the shards squared."""
        return [
            (source, number, self.states and self.states.only(shard_name(number)), *more)
            for source, number in self._arguments()
        ]

    def _drop(self, states: Folder | None) -> None:
        if states is not None:
            states.draft().abandon(self.remove_later)
