"""The runtime on a Dask cluster, as plain tasks. Dask places, steals and retries them.

Dask cannot be told to move a task, so one that the watchdog finds stuck is submitted again under a
new key, with whatever depends on it.
"""

import hashlib
import operator
import os
import pkgutil
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import wait
from functools import partial
from typing import Any, NoReturn
from uuid import uuid4

import distributed
from cloudpickle import dumps
from dask.task_spec import Task

from daskmaxent.errors import ClusterError
from daskmaxent.runtime.base import CombiningTree, T, task_name
from daskmaxent.runtime.cluster import worker_calls
from daskmaxent.runtime.cluster.watchdog import (
    TICK_SECONDS,
    Machine,
    Watchdog,
    WorkerStatus,
    in_background,
)
from daskmaxent.runtime.memory import (
    IDLE_BYTES,
    MIN_TASK_BYTES,
    default_memory_limit,
    idle_bytes,
    require_memory,
)
from daskmaxent.storage import files
from daskmaxent.version import __version__

MAX_TASK_LOSSES = 6
_MAX_INLINE_BYTES = 64 << 10
# The worker looks this up by name, since one that cannot unpickle a task leaves the cluster.
_RUN_TASK = Task(None, pkgutil.resolve_name, f"{worker_calls.__name__}:run_task")


class _Call:
    """A call of a function, and the Dask task that was last submitted for it."""

    def __init__(self, function: Callable[..., Any], args: Sequence[Any], combines: bool = False):
        args = [arg.call if type(arg) is _PersistedResult else arg for arg in args]
        self.inputs = [arg for arg in args if type(arg) is _Call]
        """The calls whose results it takes."""
        args = [worker_calls.NextInput if type(arg) is _Call else arg for arg in args]
        self.packed = worker_calls.pack(function, *args)
        self.name = task_name(function)
        self.combines = combines
        """Whether it is an inner node of a `reduce`."""
        self.is_persisted = False
        self.losses = 0
        # The remaining fields describe the latest task.
        self.future: Any = None
        self.key = ""
        self.input_keys: list[str] = []
        self.allowed_workers: list[str] | None = None

    @property
    def status(self) -> str:
        return "released" if self.future is None else self.future.status

    def release(self, even_if_persisted: bool = False) -> None:
        if self.future is not None and (even_if_persisted or not self.is_persisted):
            self.future.release()
            self.future = None
            self.is_persisted = False
            for source in self.inputs:
                source.release()


class _PersistedResult:
    """The handle that `persist` returns. The result stays on the cluster while it exists."""

    def __init__(self, call: _Call) -> None:
        self.call = call
        call.is_persisted = True
        weakref.finalize(self, call.release, even_if_persisted=True)


class DaskRuntime:
    def __init__(self, watchdog: Watchdog, memory: int | None, forked: bool) -> None:
        self.memory = memory or default_memory_limit()
        self._memory_option = memory
        self._watchdog = watchdog
        self._client = watchdog.client
        self._forked = forked
        self._task_ended = threading.Event()
        self._reserved = 0
        if memory or forked:
            for workers in self._workers_by_machine():
                what = f"A run with {len(workers)} workers on one machine"
                require_memory(self.memory, self._machine_bytes(workers, MIN_TASK_BYTES), what)

    @property
    def workers(self) -> int:
        return max(1, len(self._watchdog.live_workers))

    @property
    def threads(self) -> int:
        return max(1, _count_threads(self._watchdog.live_workers))

    @property
    def task_bytes(self) -> int:
        """A thread's smallest share of any limit: a worker's, a machine's or a host's."""
        shares: list[float] = []
        while not shares:  # The last worker may leave at any moment.
            self._watchdog.require_worker()
            for workers in self._workers_by_machine():
                memory = self._memory_option or min(worker.machine.memory for worker in workers)
                shares.append(self._thread_share(memory, workers))
                for worker in workers:
                    if limit := worker.memory_limit:
                        # Dask also counts the pages of files, so stay a tenth below its pause.
                        free_bytes = (worker.machine.pause_fraction - 0.1) * limit - IDLE_BYTES
                        shares.append(max(free_bytes, 0.1 * limit) / worker.threads)
            if not self._memory_option:  # The limits of a host's jobs may exceed what it has.
                for workers in self._workers_by(lambda machine: machine.name):
                    shares.append(self._thread_share(workers[0].machine.host_memory, workers))
        return int(min(shares))

    @property
    def max_task_bytes(self) -> int:
        return self.task_bytes

    def request_task_bytes(self, task_bytes: float) -> None:
        """This does nothing, since a worker's threads are fixed."""

    def reserve(self, held_bytes: int) -> None:
        self._reserved = held_bytes

    def memory_for(self, task_bytes: float) -> float:
        needs = (self._machine_bytes(workers, task_bytes) for workers in self._workers_by_machine())
        return max(needs, default=0)

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        calls: deque[_Call] = deque()
        try:
            for args in arguments:
                calls.append(self._ensure_submitted(_Call(task, args)))
                # A second task for each thread hides the trip through the scheduler.
                while len(calls) >= 2 * self.threads:
                    yield self._pop_result(calls)
            while calls:
                yield self._pop_result(calls)
        finally:
            for call in calls:
                call.release()

    def reduce(
        self,
        task: Callable[..., T],
        arguments: Sequence[tuple[Any, ...]],
        combine: Callable[[T, T], T],
        on_done: Callable[[int], None] = lambda _: None,
    ) -> T:
        calls: list[_Call] = []

        def plan_combining(left: _Call, right: _Call) -> _Call:
            calls.append(_Call(combine, (left, right), combines=True))
            return calls[-1]

        tree = CombiningTree(len(arguments), plan_combining)
        for number, args in enumerate(arguments):
            calls.append(_Call(task, args))
            tree.add(number, calls[-1])
        self._run_all(calls, on_done)
        return self._pop_result(deque([tree.root]))

    def persist(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        calls = [_Call(task, args) for args in arguments]
        self._run_all(calls, lambda _: None)
        return list(map(_PersistedResult, calls))

    def broadcast(self, value: Any, path: str) -> Any:
        data = dumps(value)
        if len(data) <= _MAX_INLINE_BYTES:
            return value
        path = files.absolute_path(path)
        files.make_folder(os.path.dirname(path))
        files.write(path, data)
        return worker_calls.BroadcastFile(path, hashlib.sha256(data).digest())

    def on_each_worker(self, check: Callable[..., T], *args: Any) -> dict[str, T]:
        packed = worker_calls.pack(check, *args)
        run = partial(self._client.run, worker_calls.run_beside_tasks, packed, on_error="ignore")
        asked: set[str] = set()
        while True:
            self._watchdog.require_worker()
            live = {worker.address for worker in self._watchdog.live_workers}
            if not (asked and asked <= live):  # A lost worker would never answer, so ask anew.
                asked = live
                answer = in_background(run, workers=list(asked))
            if wait([answer], TICK_SECONDS).done:
                self._watchdog.check_scheduler()
                results = sorted(answer.result().items())
                return {address: worker_calls.unpack(result) for address, result in results}

    def _workers_by_machine(self) -> Iterable[list[WorkerStatus]]:
        """Group the workers that share a memory limit. Each of a host's SLURM jobs has its own."""
        return self._workers_by(lambda machine: (machine.name, machine.cgroup))

    def _workers_by(self, key: Callable[[Machine], Hashable]) -> Iterable[list[WorkerStatus]]:
        groups: dict[Hashable, list[WorkerStatus]] = {}
        for worker in self._watchdog.live_workers:
            groups.setdefault(key(worker.machine), []).append(worker)
        return groups.values()

    def _machine_bytes(self, workers: list[WorkerStatus], task_bytes: float) -> float:
        return idle_bytes(len(workers), self._forked) + task_bytes * _count_threads(workers)

    def _thread_share(self, memory: int, workers: list[WorkerStatus]) -> float:
        free_bytes = memory - idle_bytes(len(workers), self._forked) - self._reserved
        return max(free_bytes, 0.1 * memory) / _count_threads(workers)

    def _run_all(self, calls: list[_Call], on_done: Callable[[int], None]) -> None:
        """Few are submitted ahead, so that no worker piles up results that wait for another's."""
        waiting = deque(calls)
        running: list[_Call] = []
        done_count = 0
        try:
            while waiting or running:
                self._task_ended.clear()
                self._watchdog.require_worker()
                for _ in range(min(8 * self.threads - len(running), len(waiting))):
                    running.append(self._ensure_submitted(waiting.popleft()))
                # A call has no future if the one that took its result has already released it.
                ended = {
                    call
                    for call in running
                    if not call.future or self._ensure_submitted(call).status == "finished"
                }
                running = [call for call in running if call not in ended]
                for call in ended:
                    if call.future and call.future.type is worker_calls.TaskFailure:
                        self._pop_result(deque([call]))  # This raises the task's error.
                    for source in call.inputs:
                        source.release()
                    if not call.combines:
                        done_count += 1
                        on_done(done_count)
                if not ended:
                    self._task_ended.wait(TICK_SECONDS)
        except BaseException:
            for call in calls:
                call.release()
            raise

    def _pop_result(self, calls: deque[_Call]) -> Any:
        """Return the first call's result, or raise its error. The others are kept going."""
        first = calls[0]
        fetched_future = None
        try:
            while True:
                self._watchdog.require_worker()
                for call in calls:
                    self._ensure_submitted(call)
                if fetched_future is not first.future:
                    fetched_future = first.future
                    answer = in_background(first.future.result)
                if wait([answer], TICK_SECONDS).done:
                    if answer.exception() is None:
                        return worker_calls.unpack(answer.result())
                    if first.status == "finished":  # Not the task but its delivery failed.
                        self._count_loss(first, answer.exception())
                        time.sleep(TICK_SECONDS)
                        fetched_future = None
        finally:
            calls.popleft().release()

    def _ensure_submitted(self, call: _Call) -> _Call:
        """Submit the call, unless it has a task that is finished or can finish."""
        if call.future is not None and not self._is_stuck(call):
            return call
        usable = self._watchdog.require_worker()
        error = call.future.exception() if call.status == "error" else None
        if isinstance(error, distributed.KilledWorker):
            self._give_up(str(error.task).split("-")[0], error.allowed_failures + 1)
        if call.key in self._watchdog.lost_keys or (error and not self._has_stuck_input(call)):
            self._count_loss(call, error)
        inputs = [self._ensure_submitted(source).future for source in call.inputs]
        call.key = f"{call.name}-{self._watchdog.run_id}-{uuid4().hex}"
        call.input_keys = [source.key for source in call.inputs]
        call.allowed_workers = self._watchdog.preferred_addresses or (
            usable if call.losses else None
        )
        stage = None if call.combines else call.name
        earlier_future = call.future
        call.future = self._client.submit(
            operator.call,
            _RUN_TASK,
            __version__,
            stage,
            call.packed,
            *inputs,
            key=call.key,
            workers=call.allowed_workers,
            priority=int(call.combines),
        )
        call.future.add_done_callback(self._on_task_end)
        if earlier_future is not None:
            earlier_future.release()
        return call

    def _on_task_end(self, future: distributed.Future) -> None:
        if future.status == "finished":
            self._watchdog.versions.has_worked = True
        self._task_ended.set()

    def _is_stuck(self, call: _Call) -> bool:
        if call.key in self._watchdog.lost_keys or call.status in ("error", "cancelled"):
            return True
        allowed = call.allowed_workers
        return call.status != "finished" and (
            call.key in self._watchdog.blocked_keys
            or (allowed is not None and set(allowed).isdisjoint(self._watchdog.usable_addresses))
            or self._has_stuck_input(call)
        )

    def _has_stuck_input(self, call: _Call) -> bool:
        """An input that has been submitted again counts too: the call waits for its old key."""
        pairs = zip(call.inputs, call.input_keys, strict=True)
        return any(source.key != key or self._is_stuck(source) for source, key in pairs)

    def _count_loss(self, call: _Call, error: BaseException | None) -> None:
        call.losses += 1
        if call.losses >= MAX_TASK_LOSSES:
            self._give_up(call.name, call.losses, error)

    def _give_up(self, name: str, losses: int, error: BaseException | None = None) -> NoReturn:
        self._watchdog.versions.raise_if_mismatched()
        if error:
            raise ClusterError(
                f"The workers cannot run the task {name} ({error!r}). Install the same packages "
                "there as here."
            )
        raise ClusterError(
            f"The task {name} lost its worker {losses} times. The usual cause is lack of "
            "memory: give the workers more, or use more --shards."
        )


def _count_threads(workers: list[WorkerStatus]) -> int:
    return sum(worker.threads for worker in workers)
