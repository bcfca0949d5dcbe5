"""What training asks of the machines it runs on, and the part that every runtime shares.

Whether the workers share a folder with the coordinator.
"""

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
        """What each of the tasks that run at once may hold, on the worker that has least."""

    @property
    def max_task_bytes(self) -> int:
        """The most to which `widen` can raise that."""

    def request_task_bytes(self, task_bytes: float) -> None:
        """Run fewer tasks at once from now on, if that is what lets each hold this much."""

    def reserve(self, held_bytes: int) -> None:
        """Keep this much from the tasks from now on, for what the coordinator holds throughout."""

    def memory_for(self, task_bytes: float) -> float:
        """The `memory` with which a task could hold this much, if nothing were reserved."""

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

    def persist(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Run `task(*each)`, and leave the results where they are for as long as the handles that
        this returns exist. As one of a later task's arguments, a handle becomes its result."""

    def broadcast(self, value: Any, path: str) -> Any:
        """A handle, like those of `keep`, on a large value of the coordinator's. It may travel
        through a file at the path, which the caller removes."""

    def on_each_worker(self, check: Callable[..., T], *args: Any) -> dict[str, T]:
        """Run `check(*args)` once in every worker; the results by the worker's name."""


class CombiningTree(Generic[T]):
    """The tree of `Runtime.reduce`. Leaves may come in any order, and from any thread."""

    root: T

    def __init__(self, leaves: int, combine: Callable[[T, T], T]) -> None:
        self._leaves, self._combine = leaves, combine
        self._unpaired: dict[tuple[int, int], T] = {}
        self._lock = threading.Lock()

    def add(self, number: int, value: T) -> None:
        for level in range((self._leaves - 1).bit_length()):
            place = number >> level
            if (place ^ 1) << level < self._leaves:
                with self._lock:
                    if (level, place ^ 1) not in self._unpaired:
                        self._unpaired[level, place] = value
                        return
                    other = self._unpaired.pop((level, place ^ 1))
                value = self._combine(other, value) if place & 1 else self._combine(value, other)
        self.root = value


def task_name(task: Callable[..., Any]) -> str:
    return getattr(getattr(task, "func", task), "__name__", "task").strip("_<>")


def _can_use(token: str) -> str | None:
    try:
        files.read(token)
        files.write(f"{token}.{uuid.uuid4().hex}")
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
        failures = runtime.on_each_worker(_can_use, files.join(probe, "token"))
    finally:
        files.remove(probe)
    for worker, failure in failures.items():
        if failure is not None:
            raise ClusterError(
                f"The worker {worker} cannot see the {what} ({failure}). {SHARED_PATH_ADVICE}"
            )
