"""The `Runtime` interface, and the helpers that work on any runtime."""

import errno
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, Protocol, TypeVar

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.storage import files
from daskmaxent.storage.folder import SHARED_PATH_ADVICE

T = TypeVar("T")
Notify = Callable[[str], None]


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
        """What each of the tasks that run at once may hold, on the worker that has the least."""

    @property
    def max_task_bytes(self) -> int:
        """The highest `task_bytes` that `request_task_bytes` can bring about."""

    def request_task_bytes(self, task_bytes: float) -> None:
        """Run fewer tasks at once from now on, if that is what lets each hold this much."""

    def reserve(self, held_bytes: int) -> None:
        """Keep this much from the tasks from now on, for what the coordinator holds throughout."""

    def memory_for(self, task_bytes: float) -> float:
        """Return the `memory` with which a task could hold this much, if nothing were reserved."""

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """Yield `task(*args)` for each tuple, in order. Only a few tuples are drawn ahead.

        A task may be run again after a failure, so it must be safe to repeat.
        """

    def reduce(
        self,
        task: Callable[..., T],
        arguments: Sequence[tuple[Any, ...]],
        combine: Callable[[T, T], T],
        on_done: Callable[[int], None] = lambda _: None,
    ) -> T:
        """Run `task(*args)` for each tuple, and combine the results where they are, along a
        `CombiningTree`. `on_done` is told how many of the tasks have ended.

        Neither function may change its arguments.
        """

    def persist(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Run `task(*args)` for each tuple, and return handles on the results. Those stay where
        they are while the handles exist. As a later task's argument, a handle becomes its result.
        """

    def broadcast(self, value: Any, path: str) -> Any:
        """Return a handle, like those of `persist`, on a large value of the coordinator's. The
        value may travel through a file at the path, which the caller removes. Tasks share the
        value, so none may change it."""

    def on_each_worker(self, check: Callable[..., T], *args: Any) -> dict[str, T]:
        """Run `check(*args)` once in every worker, and return the results by worker's name."""


class CombiningTree(Generic[T]):
    """Combines numbered values in pairs, along a tree whose shape depends only on their number.

    The root joins the largest power of two of the leaves with the rest. Floating-point sums then
    have the same bits on every runtime. Leaves may come in any order, and from any thread.
    """

    root: T

    def __init__(self, leaves: int, combine: Callable[[T, T], T]) -> None:
        self._leaves = leaves
        self._combine = combine
        self._unpaired: dict[tuple[int, int], T] = {}
        self._lock = threading.Lock()

    def add(self, number: int, value: T) -> None:
        for level in range((self._leaves - 1).bit_length()):
            node = number >> level
            sibling = node ^ 1
            if sibling << level >= self._leaves:
                continue
            with self._lock:
                if (level, sibling) not in self._unpaired:
                    self._unpaired[level, node] = value
                    return
                other = self._unpaired.pop((level, sibling))
            value = self._combine(other, value) if sibling < node else self._combine(value, other)
        self.root = value


def combine_results(combine: Callable[[T, T], T], *results: T) -> T:
    tree = CombiningTree(len(results), combine)
    for number, result in enumerate(results):
        tree.add(number, result)
    return tree.root


def task_name(task: Callable[..., Any]) -> str:
    function = getattr(task, "func", task)  # A `partial` has no name.
    return getattr(function, "__name__", "task").strip("_<>")


def _try_access(path: str) -> str | None:
    """Read a file and write one beside it. Return what went wrong, if anything."""
    try:
        files.read(path)
        files.write(f"{path}.{uuid.uuid4().hex}")
    except (OSError, InputError) as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise
        return str(error)
    return None


def check_workers_see(folder: str, what: str, runtime: Runtime) -> None:
    """Have every worker read from and write to a folder that exists."""
    probe = files.join(folder, f"probe-{uuid.uuid4().hex}")
    try:
        files.make_folder(probe)
        files.write(files.join(probe, "token"), b"token")
        failures = runtime.on_each_worker(_try_access, files.join(probe, "token"))
    finally:
        files.remove(probe)
    for worker, failure in failures.items():
        if failure is not None:
            raise ClusterError(
                f"The worker {worker} cannot see the {what} ({failure}). {SHARED_PATH_ADVICE}"
            )
