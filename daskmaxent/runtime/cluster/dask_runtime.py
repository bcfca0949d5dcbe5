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
    Worker,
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

MOST_LOSSES = 6
_INLINE_BYTES = 64 << 10
# Looked up by name on the worker: one that cannot unpickle a task leaves the cluster.
_RUN_TASK = Task(None, pkgutil.resolve_name, f"{worker_calls.__name__}:run_task")


class _Job:
    """A call, the jobs whose results it takes, and its latest task."""

    future: Any = None
    key, losses, kept = "", 0, False
    input_keys: list[str]
    allowed: list[str] | None = None

    def __init__(self, function: Callable[..., Any], args: Sequence[Any], combines: bool = False):
        args = [each.job if type(each) is _Handle else each for each in args]
        self.inputs = [each for each in args if type(each) is _Job]
        self.call = worker_calls.pack(
            function, *(worker_calls.NextInput if type(a) is _Job else a for a in args)
        )
        self.name, self.combines = task_name(function), combines

    @property
    def status(self) -> str:
        return "released" if self.future is None else self.future.status

    def release(self, even_if_kept: bool = False) -> None:
        if self.future is not None and (even_if_kept or not self.kept):
            self.future.release()
            self.future, self.kept = None, False
            for each in self.inputs:
                each.release()


class _Handle:
    def __init__(self, job: _Job) -> None:
        self.job, job.kept = job, True
        weakref.finalize(self, job.release, even_if_kept=True)


class DaskRuntime:
    def __init__(self, watchdog: Watchdog, memory: int | None, forked: bool) -> None:
        self._watchdog, self._client, self._forked = watchdog, watchdog.client, forked
        self._task_ended = threading.Event()
        self.memory, self._given = memory or default_memory_limit(), memory
        self._reserved = 0
        for workers in self._machines() if memory or forked else ():
            needed = idle_bytes(len(workers), forked) + MIN_TASK_BYTES * _threads(workers)
            require_memory(self.memory, needed, f"A run with {len(workers)} workers on one machine")

    @property
    def workers(self) -> int:
        return max(1, len(self._watchdog.fit))

    @property
    def threads(self) -> int:
        return max(1, _threads(self._watchdog.fit))

    @property
    def task_bytes(self) -> int:
        shares: list[float] = []
        while not shares:  # The last worker may leave at any moment.
            self._watchdog.require_worker()
            for workers in self._machines():
                memory = self._given or min(worker.machine.memory for worker in workers)
                shares.append(self._thread_share(memory, workers))
                for worker in workers:
                    if limit := worker.memory_limit:  # Less a margin, for pages of files.
                        room = (worker.machine.pause_fraction - 0.1) * limit - IDLE_BYTES
                        shares.append(max(room, 0.1 * limit) / worker.threads)
            if not self._given:  # The limits of a host's jobs may add up to more than it has.
                for workers in self._grouped(lambda machine: machine.name):
                    shares.append(self._thread_share(workers[0].machine.host_memory, workers))
        return int(min(shares))

    @property
    def max_task_bytes(self) -> int:
        return self.task_bytes

    def request_task_bytes(self, task_bytes: float) -> None:
        """A worker's threads are fixed."""

    def reserve(self, held_bytes: int) -> None:
        self._reserved = held_bytes

    def memory_for(self, task_bytes: float) -> float:
        needs = (
            idle_bytes(len(workers), self._forked) + task_bytes * _threads(workers)
            for workers in self._machines()
        )
        return max(needs, default=0)

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        jobs: deque[_Job] = deque()
        try:
            for each in arguments:
                jobs.append(self._start(_Job(task, each)))
                # A second task for each thread hides the trip through the scheduler.
                while len(jobs) >= 2 * self.threads:
                    yield self._take_first(jobs)
            while jobs:
                yield self._take_first(jobs)
        finally:
            for job in jobs:
                job.release()

    def reduce(
        self,
        task: Callable[..., T],
        arguments: Sequence[tuple[Any, ...]],
        combine: Callable[[T, T], T],
        on_done: Callable[[int], None] = lambda _: None,
    ) -> T:
        def add(job: _Job) -> _Job:
            jobs.append(job)
            return job

        jobs: list[_Job] = []
        tree = CombiningTree[_Job](len(arguments), lambda *pair: add(_Job(combine, pair, True)))
        for number, each in enumerate(arguments):
            tree.add(number, add(_Job(task, each)))
        self._run_all(jobs, on_done)
        return self._take_first(deque([tree.root]))

    def persist(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        self._run_all(jobs := [_Job(task, each) for each in arguments], lambda _: None)
        return list(map(_Handle, jobs))

    def broadcast(self, value: Any, path: str) -> Any:
        if len(data := dumps(value)) <= _INLINE_BYTES:
            return value
        files.make_folder(os.path.dirname(path := files.absolute_path(path)))
        files.write(path, data)
        return worker_calls.Shared(path, hashlib.sha256(data).digest())

    def on_each_worker(self, check: Callable[..., T], *args: Any) -> dict[str, T]:
        asked: set[str] = set()
        request = (self._client.run, worker_calls.run_aside, worker_calls.pack(check, *args))
        while True:
            self._watchdog.require_worker()
            fit = {each.address for each in self._watchdog.fit}
            if not (asked and asked <= fit):
                answer = in_background(*request, workers=list(asked := fit), on_error="ignore")
            if wait([answer], TICK_SECONDS).done:
                self._watchdog.check_scheduler()
                return {
                    name: worker_calls.unpack(each)
                    for name, each in sorted(answer.result().items())
                }

    def _machines(self) -> Iterable[list[Worker]]:
        """The workers that share a memory limit. Each of a host's SLURM jobs has its own."""
        return self._grouped(lambda machine: (machine.name, machine.cgroup))

    def _grouped(self, key: Callable[[Machine], Hashable]) -> Iterable[list[Worker]]:
        groups: dict[Hashable, list[Worker]] = {}
        for worker in self._watchdog.fit:
            groups.setdefault(key(worker.machine), []).append(worker)
        return groups.values()

    def _thread_share(self, memory: int, workers: list[Worker]) -> float:
        room = memory - idle_bytes(len(workers), self._forked) - self._reserved
        return max(room, 0.1 * memory) / _threads(workers)

    def _run_all(self, jobs: list[_Job], on_done: Callable[[int], None]) -> None:
        """Few are submitted ahead, so that no worker piles up results that wait for another's."""
        waiting, done = deque(jobs), 0
        running: list[_Job] = []
        try:
            while waiting or running:
                self._task_ended.clear()
                self._watchdog.require_worker()
                for _ in range(min(8 * self.threads - len(running), len(waiting))):
                    running.append(self._start(waiting.popleft()))
                ended = {j for j in running if not j.future or self._start(j).status == "finished"}
                running = [job for job in running if job not in ended]
                for job in ended:
                    if job.future and job.future.type is worker_calls.Failure:
                        self._take_first(deque([job]))
                    for each in job.inputs:
                        each.release()
                    if not job.combines:
                        on_done(done := done + 1)
                if not ended:
                    self._task_ended.wait(TICK_SECONDS)
        except BaseException:
            for job in jobs:
                job.release()
            raise

    def _take_first(self, jobs: deque[_Job]) -> Any:
        """Its result, or its error. The others are kept going meanwhile."""
        first, fetched = jobs[0], None
        try:
            while True:
                self._watchdog.require_worker()
                for job in jobs:
                    self._start(job)
                if fetched is not first.future:
                    fetched, answer = first.future, in_background(first.future.result)
                if wait([answer], TICK_SECONDS).done:
                    if answer.exception() is None:
                        return worker_calls.unpack(answer.result())
                    if first.status == "finished":  # Not the task but its delivery failed.
                        self._count_loss(first, answer.exception())
                        time.sleep(TICK_SECONDS)
                        fetched = None
        finally:
            jobs.popleft().release()

    def _start(self, job: _Job) -> _Job:
        """Submit the job, unless it has a task that is finished or can finish."""
        if job.future is not None and not self._is_stuck(job):
            return job
        usable = self._watchdog.require_worker()
        error = job.future.exception() if job.status == "error" else None
        if isinstance(error, distributed.KilledWorker):
            self._give_up(str(error.task).split("-")[0], error.allowed_failures + 1)
        if job.key in self._watchdog.lost_keys or (error and not self._has_stuck_input(job)):
            self._count_loss(job, error)
        inputs = [self._start(each).future for each in job.inputs]
        job.key = f"{job.name}-{self._watchdog.mark}-{uuid4().hex}"
        job.input_keys = [each.key for each in job.inputs]
        job.allowed = self._watchdog.preferred or (usable if job.losses else None)
        call = (_RUN_TASK, __version__, None if job.combines else job.name, job.call, *inputs)
        earlier = job.future
        job.future = self._client.submit(
            operator.call, *call, key=job.key, workers=job.allowed, priority=int(job.combines)
        )
        job.future.add_done_callback(self._on_task_end)
        if earlier is not None:
            earlier.release()
        return job

    def _on_task_end(self, future: distributed.Future) -> None:
        if future.status == "finished":
            self._watchdog.versions.has_worked = True
        self._task_ended.set()

    def _is_stuck(self, job: _Job) -> bool:
        if job.key in self._watchdog.lost_keys or job.status in ("error", "cancelled"):
            return True
        return job.status != "finished" and (
            job.key in self._watchdog.blocked_keys
            or (job.allowed is not None and set(job.allowed).isdisjoint(self._watchdog.usable))
            or self._has_stuck_input(job)
        )

    def _has_stuck_input(self, job: _Job) -> bool:
        pairs = zip(job.inputs, job.input_keys, strict=True)
        return any(each.key != key or self._is_stuck(each) for each, key in pairs)

    def _count_loss(self, job: _Job, error: BaseException | None) -> None:
        job.losses += 1
        if job.losses >= MOST_LOSSES:
            self._give_up(job.name, job.losses, error)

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


def _threads(workers: list[Worker]) -> int:
    return sum(each.threads for each in workers)
