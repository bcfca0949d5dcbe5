"""What training asks of the machines it runs on, and the part that every runtime shares."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol, TypeVar

from daskmaxent.runtime.memory import release_freed_memory

T = TypeVar("T")
Sums = tuple[Any, ...]
"""Numbers and arrays that are added, place by place, across shards."""


class WorkerLost(Exception):
    """Some shards of a pool are gone. The pool is of no further use."""


class Pool(Protocol):
    """Shards that stay where they are between rounds. A round calls `operation(shard, *args)`."""

    def sum(self, operation: Callable[..., Sums], *args: Any) -> Sums:
        """Add the shards' results, in an order that does not depend on where the shards are."""

    def each(self, operation: Callable[..., T], *args: Any) -> list[T]:
        """The shards' results, in shard order."""

    def outgrown(self) -> bool:
        """Whether a new pool would use workers that this one does not. Cheap to ask."""

    def close(self) -> None:
        """Free the shards. Safe after a failure, and twice."""


class Runtime(Protocol):
    @property
    def workers(self) -> int:
        """The number of processes that do the work."""

    @property
    def threads(self) -> int:
        """The number of tasks that can run at once."""

    @property
    def memory(self) -> int:
        """The bytes that the run's processes on this machine may hold between them."""

    @property
    def task_bytes(self) -> int:
        """What each of the tasks that run at once may hold, on the worker that has least."""

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """Run `task(*each)`, drawing arguments only as there is room; results come in order.

        A task may be run again after a failure, so it must be safe to repeat.
        """

    def reduce(
        self,
        task: Callable[..., T],
        arguments: Sequence[tuple[Any, ...]],
        combine: Callable[[T, T], T],
        on_done: Callable[[int], None] = lambda _: None,
    ) -> T:
        """Run `task(*each)`, and combine the results where they are, along one fixed tree: its
        root joins the largest power of two of them with the rest. Floating-point sums then have
        the same bits on every runtime. `on_done` is told how many of the tasks have ended.

        Neither function may change its arguments.
        """

    def keep(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Run `task(*each)`, and leave the results where they are for as long as the handles that
        this returns exist. As one of a later task's arguments, a handle becomes its result."""

    def share(self, value: Any, path: str) -> Any:
        """A handle, like those of `keep`, on a large value of the coordinator's. It may travel
        through a file at the path, which the caller removes."""

    def on_each_worker(self, check: Callable[..., T], *args: Any) -> dict[str, T]:
        """Run `check(*args)` once in every worker; the results by the worker's name."""

    def host(self, count: int, load: Callable[[int], Any]) -> Pool:
        """Spread `load(0)` to `load(count - 1)` over the workers. May raise `WorkerLost`."""


class Subtotal(NamedTuple):
    """The sum over `size` shards from `first` on; `size` is a power of two dividing `first`."""

    first: int
    size: int
    sums: Sums


def _add(left: Sums, right: Sums) -> Sums:
    return tuple(a + b for a, b in zip(left, right, strict=True))


def _pair_up(subtotals: Iterable[Subtotal]) -> list[Subtotal]:
    """Add neighbours along one fixed binary tree over the shard numbers.

    Floating-point addition is not associative. With the tree fixed, a worker can add up its own
    shards and the total still has the same bits however the shards are placed.
    """
    stack: list[Subtotal] = []
    for part in subtotals:
        while stack and stack[-1].size == part.size and stack[-1].first % (2 * part.size) == 0:
            left = stack.pop()
            part = Subtotal(left.first, 2 * left.size, _add(left.sums, part.sums))
        stack.append(part)
    return stack


def total(subtotals: Iterable[Subtotal]) -> Sums:
    """Finish the sum from every host's subtotals, given in shard order."""
    first, *rest = _pair_up(subtotals)
    sums = first.sums
    for part in rest:
        sums = _add(sums, part.sums)
    return sums


class Host:
    """A run of consecutive shards in one process, and the threads that work on them."""

    def __init__(self, numbers: range, threads: int) -> None:
        self._numbers = numbers
        self._executor = ThreadPoolExecutor(threads, thread_name_prefix="daskmaxent-shard")
        self._shards: list[Any] = []

    def load(self, load: Callable[[int], Any]) -> None:
        self._shards = list(self._executor.map(load, self._numbers))
        release_freed_memory()

    def each(self, operation: Callable[..., T], args: tuple[Any, ...]) -> list[T]:
        return list(self._run(operation, args))

    def subtotals(self, operation: Callable[..., Sums], args: tuple[Any, ...]) -> list[Subtotal]:
        results = zip(self._numbers, self._run(operation, args), strict=True)
        return _pair_up(Subtotal(number, 1, sums) for number, sums in results)

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)
        self._shards = []

    def _run(self, operation: Callable[..., T], args: tuple[Any, ...]) -> Iterator[T]:
        return self._executor.map(lambda shard: operation(shard, *args), self._shards)
