"""The runtime on a Dask cluster, as plain tasks. Dask places, steals and retries them.

Dask cannot be told to move a task, so one that the watchdog finds stuck is submitted again under a
new key, with whatever depends on it.
"""

import hashlib
import operator
import os
import pkgutil
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import wait
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, NoReturn
from uuid import uuid4

import distributed
from cloudpickle import dumps
from dask.task_spec import Task

from daskmaxent.errors import ClusterError
from daskmaxent.runtime.base import T, combine_results
from daskmaxent.runtime.cluster import worker_calls
from daskmaxent.runtime.cluster.broadcasts import BroadcastFile
from daskmaxent.runtime.cluster.calls import Call, PersistedResult, ReviewTimer, take_reports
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
_RESULTS_COMBINED_AT_ONCE = 4
"""Fewer tasks cost the coordinator less. A power of two keeps the shape of a `CombiningTree`."""
_RESULTS_FETCHED_AT_ONCE = 8
"""One at a time, their round trips would set the pace of a large cluster."""
# The worker looks this up by name, since one that cannot unpickle a task leaves the cluster.
_RUN_TASK = Task(None, pkgutil.resolve_name, f"{worker_calls.__name__}:run_task")


class DaskRuntime:
    def __init__(self, watchdog: Watchdog, memory: int | None, forked: bool) -> None:
        self.memory = memory or default_memory_limit()
        self._memory_option = memory
        self._watchdog = watchdog
        self._client = watchdog.client
        self._forked = forked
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
        calls: deque[Call] = deque()
        review = ReviewTimer()
        try:
            for args in arguments:
                calls.append(self._ensure_submitted(Call(task, args)))
                # A second task for each thread hides the trip through the scheduler.
                while len(calls) >= 2 * self.threads:
                    yield self._pop_result(calls, review)
            while calls:
                yield self._pop_result(calls, review)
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
        calls: list[Call] = []

        def plan(leaves: Sequence[tuple[Any, ...]]) -> Call:
            """Add the calls for a subtree, each after those whose results it takes."""
            if len(leaves) == 1:
                calls.append(Call(task, leaves[0]))
                return calls[-1]
            width = 1
            while width * _RESULTS_COMBINED_AT_ONCE < len(leaves):
                width *= _RESULTS_COMBINED_AT_ONCE
            inputs = [plan(leaves[first : first + width]) for first in range(0, len(leaves), width)]
            calls.append(Call(combine_results, (combine, *inputs), combines=True))
            return calls[-1]

        root = plan(arguments)
        self._run_all(calls, on_done)
        return self._pop_result(deque([root]), ReviewTimer())

    def persist(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        calls = [Call(task, args) for args in arguments]
        self._run_all(calls, lambda _: None)
        return list(map(PersistedResult, calls))

    def broadcast(self, value: Any, path: str) -> Any:
        data = dumps(value)
        if len(data) <= _MAX_INLINE_BYTES:
            return value
        path = files.absolute_path(path)
        files.make_folder(os.path.dirname(path))
        files.write(path, data)
        return BroadcastFile(path, hashlib.sha256(data).digest())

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

    def _run_all(self, calls: list[Call], on_done: Callable[[int], None]) -> None:
        """Few are submitted ahead, so that no worker piles up results that wait for another's."""
        waiting = deque(calls)
        running: dict[Call, None] = {}
        reports: SimpleQueue[Call] = SimpleQueue()
        review = ReviewTimer()
        done_count = 0
        try:
            while waiting or running:
                self._watchdog.require_worker()
                for _ in range(min(8 * self.threads - len(running), len(waiting))):
                    waiting[0].reports = reports
                    running[self._ensure_submitted(waiting.popleft())] = None
                reported = take_reports(reports)
                for call in list(running) if review.is_due(len(running)) else reported:
                    if call in running and self._finish_if_ended(call):
                        del running[call]
                        if not call.combines:
                            done_count += 1
                            on_done(done_count)
        except BaseException:
            for call in calls:
                call.release()
            raise

    def _finish_if_ended(self, call: Call) -> bool:
        """Free the inputs of a call that has ended, or raise its error. Keep any other going."""
        # A call has no future if the one that took its result has already released it.
        if call.future and self._ensure_submitted(call).status != "finished":
            return False
        if call.future and call.future.type is worker_calls.TaskFailure:
            self._pop_result(deque([call]), ReviewTimer())  # This raises the task's error.
        for source in call.inputs:
            source.release()
        return True

    def _pop_result(self, calls: deque[Call], review: ReviewTimer) -> Any:
        """Return the first call's result, or raise its error. The others are kept going."""
        first = calls[0]
        try:
            while True:
                self._watchdog.require_worker()
                for call in calls if review.is_due(len(calls)) else [first]:
                    self._ensure_submitted(call)
                for call in islice(calls, _RESULTS_FETCHED_AT_ONCE):
                    call.fetch()
                answer = first.fetch()
                if wait([answer], TICK_SECONDS).done:
                    if answer.exception() is None:
                        return worker_calls.unpack(answer.result())
                    if first.status == "finished":  # Not the task but its delivery failed.
                        self._count_loss(first, answer.exception())
                        time.sleep(TICK_SECONDS)
                        first.answer = None
        finally:
            calls.popleft().release()

    def _ensure_submitted(self, call: Call) -> Call:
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
        call.answer = None
        call.future.add_done_callback(partial(self._on_task_end, call))
        if earlier_future is not None:
            earlier_future.release()
        return call

    def _on_task_end(self, call: Call, future: distributed.Future) -> None:
        if future.status == "finished":
            self._watchdog.versions.has_worked = True
        if call.reports is not None:
            call.reports.put(call)

    def _is_stuck(self, call: Call) -> bool:
        if call.key in self._watchdog.lost_keys or call.status in ("error", "cancelled"):
            return True
        allowed = call.allowed_workers
        return call.status != "finished" and (
            call.key in self._watchdog.blocked_keys
            or (allowed is not None and set(allowed).isdisjoint(self._watchdog.usable_addresses))
            or self._has_stuck_input(call)
        )

    def _has_stuck_input(self, call: Call) -> bool:
        """An input that has been submitted again counts too: the call waits for its old key."""
        pairs = zip(call.inputs, call.input_keys, strict=True)
        return any(source.key != key or self._is_stuck(source) for source, key in pairs)

    def _count_loss(self, call: Call, error: BaseException | None) -> None:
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
