"""Watching for workers that Dask would go on giving tasks to, though they will not run them.

Dask waits five minutes for a silent worker, does not know a worker's version of this package, and
leaves a task behind somebody's long one unless stealing it looks cheap. The cluster may be someone
else's, so no worker is removed: tasks avoid it for as long as the trouble lasts.

A worker is *live* if it has our version of this package and sends heartbeats. It is *usable* if
Dask has not paused it either, and *occupied* while all its threads run other people's tasks.
"""

import pkgutil
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from subprocess import Popen
from typing import Any, NamedTuple
from uuid import uuid4

import dask.config
from dask.utils import parse_timedelta
from distributed import Client
from distributed.versions import get_versions

from daskmaxent.errors import ClusterError
from daskmaxent.runtime import cgroups
from daskmaxent.runtime.base import Notify, T
from daskmaxent.runtime.cluster.version_check import VersionCheck
from daskmaxent.runtime.memory import default_memory_limit, host_memory
from daskmaxent.version import __version__

SILENCE_SETTING = "daskmaxent.worker-timeout"
DEFAULT_SILENCE = "20s"
TICK_SECONDS = 0.25
_EAGER_TICK_SECONDS = 0.02
_ANSWER_SECONDS = 6.0
# Dask spaces heartbeats out so that the scheduler gets at most 200 a second.
_HEARTBEATS_PER_SECOND = 200
# A poll lists every worker, which costs the coordinator its time, so a larger cluster gets fewer.
_POLLED_WORKERS_PER_SECOND = 12
_MAX_POLL_DELAY = 2.0


def in_background(request: Callable[..., T], *args: Any, **options: Any) -> Future[T]:
    """A request to a frozen process never ends, so it gets a thread that can be abandoned."""
    answer: Future[T] = Future()

    def ask() -> None:
        try:
            answer.set_result(request(*args, **options))
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    return answer


class Machine(NamedTuple):
    """A host, or the part of it that a job or a container with a memory limit has."""

    name: str
    cgroup: int | None
    memory: int
    host_memory: int
    pause_fraction: float
    """Dask pauses a worker that holds this share of its memory limit."""


def this_machine() -> Machine:
    pause = dask.config.get("distributed.worker.memory.pause") or 0.8
    limit = cgroups.memory_limit()
    memory = default_memory_limit()
    cgroup = limit.group if limit and memory < host_memory() else None
    return Machine(socket.gethostname(), cgroup, memory, host_memory(), pause)


_UNEXAMINED = Machine("", None, 0, 0, 0)


@dataclass
class WorkerStatus:
    address: str
    threads: int
    memory_limit: int | None
    machine: Machine = _UNEXAMINED
    """It is filled in once the examination has found the right version of this package."""
    examination: Future[None] | None = None
    rejection: str | None = None
    """The message that says why the worker failed the examination."""
    last_seen: float = 0.0
    silent_seconds: float = 0.0
    silent: bool = False
    paused: bool = False


class Watchdog:
    def __init__(
        self,
        client: Client,
        versions: VersionCheck,
        wait_seconds: float,
        notify: Notify,
        launcher: Popen[bytes] | None,
    ) -> None:
        self.client = client
        self.versions = versions
        self.run_id = uuid4().hex
        """It is part of the key of each of this run's tasks."""
        self.preferred_addresses: list[str] | None = None
        """Where tasks should go, while there is a worker to avoid."""
        self.lost_keys: set[Any] = set()
        """The tasks and results that are on a silent or rejected worker."""
        self.blocked_keys: set[Any] = set()
        """The tasks that wait on a paused or occupied worker while another is free."""
        self._address = client.scheduler.address
        self._wait_seconds = wait_seconds
        self._notify = notify
        self._launcher_has_ended = lambda: launcher is not None and launcher.poll() is not None
        self._silence_seconds = parse_timedelta(dask.config.get(SILENCE_SETTING, DEFAULT_SILENCE))
        self._workers: dict[str, WorkerStatus] = {}
        self._announced: set[str] | None = None
        """The live workers that the user knows of. It is None until the run has started."""
        self._scheduler_id: str | None = None
        self._scheduler_failure: str | None = None
        self._stopping = threading.Event()
        self._watching = in_background(self._watch)

    @property
    def live_workers(self) -> list[WorkerStatus]:
        workers = self._workers.values()
        return [worker for worker in workers if worker.machine.name and not worker.silent]

    @property
    def usable_addresses(self) -> list[str]:
        return [worker.address for worker in self.live_workers if not worker.paused]

    def start(self, expected: int) -> None:
        """Wait for the `expected` workers, or make do with fewer. None may be rejected."""

        def ready() -> bool:
            self._raise_if_rejected()
            heard = sum(not worker.silent for worker in self._workers.values())
            return len(self.usable_addresses) >= expected and len(self.live_workers) == heard

        # Even with no time to wait, the workers already there need a moment to answer.
        self._wait_until(ready, self._wait_seconds or _ANSWER_SECONDS)
        if len(self.usable_addresses) < expected:
            self._notify(f"Starting with {len(self.usable_addresses)} of {expected} workers")
        self._announced = {worker.address for worker in self.live_workers}

    def close(self) -> None:
        self._stopping.set()
        wait([self._watching], TICK_SECONDS)

    def require_worker(self) -> list[str]:
        """Wait until a worker is usable, and return the addresses of all that are."""
        self.check_scheduler()
        while not (usable := self.usable_addresses):
            if not self.live_workers:
                self.versions.raise_if_mismatched()
            self._wait_until(lambda: bool(self.usable_addresses), self._wait_seconds)
        return usable

    def check_scheduler(self) -> None:
        if self._scheduler_failure or self.client.status != "running":
            self.versions.raise_if_mismatched()
            failure = self._scheduler_failure or "is gone"
            raise ClusterError(
                f"The Dask scheduler at {self._address} {failure}. Start it and its workers again, "
                "then repeat the command with --resume."
            )

    def _wait_until(self, ready: Callable[[], bool], seconds: float) -> None:
        """Raise an error that names the cause if the wait ends with no usable worker."""
        deadline = time.monotonic() + seconds
        demand = None  # The demand lasts as long as this future is referred to.
        while not ready() and time.monotonic() < deadline and not self._launcher_has_ended():
            time.sleep(_EAGER_TICK_SECONDS / 4)
            self.check_scheduler()
            demand = demand or self._demand_worker()
        if self.usable_addresses:
            return
        if self._launcher_has_ended():
            raise ClusterError("The local workers have stopped; their own message is above.")
        self._raise_if_rejected()
        if self.live_workers:
            raise ClusterError(
                f"Every worker of {self._address} has been paused for lack of memory for "
                f"{self._wait_seconds:g} s. Give them a higher --memory-limit, or add workers."
            )
        # The scheduler's version may be harmless, and no worker started.
        self.versions.raise_if_mismatched(
            f"No worker was ready within {self._wait_seconds:g} s. If there are none, start some "
            f"with `dask worker {self._address}`. "
        )
        raise ClusterError(
            f"No workers joined the scheduler at {self._address} within {self._wait_seconds:g} s. "
            f"Start some with `dask worker {self._address}` and the scheduler's version of "
            "distributed, or raise --wait-seconds"
            + ("." if self._announced is None else "; then repeat the command with --resume.")
        )

    def _demand_worker(self) -> Any:
        """An adaptive cluster starts no worker until a task waits. No worker has this task's
        resource: one with another version of Dask would die of it before it could be examined."""
        key = f"demand-{self.run_id}-{uuid4().hex}"
        return self.client.submit(int, key=key, resources={"daskmaxent-demand": 1})

    def _raise_if_rejected(self) -> None:
        for worker in self._workers.values():
            if worker.rejection:
                raise ClusterError(worker.rejection)

    def _watch(self) -> None:
        try:
            self._poll(0.0)
            while not self._stopping.is_set():
                # Time is counted in ticks, so that a suspended coordinator blames nobody.
                tick = _EAGER_TICK_SECONDS if self._announced is None else TICK_SECONDS
                tick += len(self._workers) / _HEARTBEATS_PER_SECOND
                if self._announced is not None:
                    tick += min(len(self._workers) / _POLLED_WORKERS_PER_SECOND, _MAX_POLL_DELAY)
                self._stopping.wait(tick)
                self._poll(tick)
        except Exception as error:
            is_timeout = isinstance(error, TimeoutError)
            self._scheduler_failure = "stopped answering" if is_timeout else "is gone"

    def _ask(self, request: Callable[..., Any], **options: Any) -> Any:
        """Return the scheduler's answer, or raise `TimeoutError`."""
        answer = in_background(request, **options)
        seconds = min(max(self._silence_seconds, self._wait_seconds), 1e9)  # It may be infinite.
        for _ in range(round(seconds / TICK_SECONDS)):
            if wait([answer], TICK_SECONDS).done:
                break
        return answer.result(0)

    def _poll(self, tick: float) -> None:
        cluster = self._ask(self.client.scheduler_info, n_workers=-1)
        assigned = self._ask(self.client.processing)
        self._scheduler_id = self._scheduler_id or cluster["id"]
        if cluster["id"] != self._scheduler_id:  # A new scheduler has the old address.
            raise ConnectionError
        if len(cluster["workers"]) < cluster.get("n_workers", 0):
            return  # Some versions of Dask may answer from a cache that lists only a few.
        max_silence = self._silence_seconds + 3 * len(assigned) / _HEARTBEATS_PER_SECOND
        workers = {}
        occupied = set()
        for address, info in cluster["workers"].items():
            newcomer = WorkerStatus(address, info["nthreads"], info["memory_limit"])
            worker = workers[address] = self._workers.get(address, newcomer)
            examination = worker.examination
            if not examination or (examination.done() and examination.exception()):
                worker.examination = in_background(self._examine, worker)
            was_heard = info["last_seen"] != worker.last_seen
            worker.last_seen = info["last_seen"]
            worker.silent_seconds = 0.0 if was_heard else worker.silent_seconds + tick
            worker.silent = worker.silent_seconds > max_silence
            # A worker that Dask pauses, for lack of memory, finishes the tasks that it has begun.
            executing = info["metrics"].get("task_counts", {}).get("executing", 0)
            worker.paused = info["status"] not in ("init", "running") and not executing
            if executing >= worker.threads and self._is_occupied(worker, assigned.get(address, ())):
                occupied.add(address)
        self._workers = workers
        self._find_stuck_tasks(assigned, occupied)
        self._announce_changes(max_silence)

    def _find_stuck_tasks(self, assigned: dict[str, list[Any]], occupied: set[str]) -> None:
        """`assigned` has the keys of each worker's tasks."""
        workers = self._workers.values()
        silent = [worker.address for worker in workers if worker.silent]
        lost = [worker.address for worker in workers if worker.silent or worker.rejection]
        blocked = occupied | {worker.address for worker in workers if worker.paused}
        free = [address for address in self.usable_addresses if address not in occupied]
        if lost or (occupied and free):
            self.preferred_addresses = free or self.usable_addresses
        else:
            self.preferred_addresses = None
        results = self._ask(self.client.has_what, workers=silent) if silent else {}
        lost_results = {key for keys in results.values() for key in keys}
        lost_tasks = {key for address in lost for key in assigned.get(address, ())}
        self.lost_keys = lost_results | lost_tasks
        blocked_tasks = {key for address in blocked for key in assigned.get(address, ())}
        self.blocked_keys = blocked_tasks if free else set()

    def _is_occupied(self, worker: WorkerStatus, keys: list[Any]) -> bool:
        """Return whether it is running other people's tasks and none of ours."""
        our_keys = {key for key in keys if self.run_id in str(key)}
        if len(keys) - len(our_keys) < worker.threads or worker.silent_seconds > _ANSWER_SECONDS:
            return False
        if not our_keys:
            return True
        with suppress(Exception):  # It may have frozen or left just now.
            stacks = in_background(self.client.call_stack, keys=list(our_keys))
            return not stacks.result(TICK_SECONDS).get(worker.address)
        return False

    def _announce_changes(self, max_silence: float) -> None:
        if self._announced is None:
            return
        live = {worker.address for worker in self.live_workers}
        for address in self._announced - live:
            cause = "left the cluster"
            if address in self._workers:
                cause = f"sent no heartbeat for {max_silence:.0f} s"
            self._notify(f"Lost a worker ({address} {cause}); the others take over its work")
        if live - self._announced:
            self._notify(f"Workers have joined; there are now {len(live)}")
        self._announced = live

    def _examine(self, worker: WorkerStatus) -> None:
        """Check a new worker's versions, and set either its `machine` or its `rejection`."""

        def ask(*call: Any) -> Any:
            return self.client.run(*call, workers=[worker.address])[worker.address]

        try:
            self.versions.compare(f"The worker {worker.address}", ask(get_versions))
            # The question is put through the standard library, as the package may be missing.
            version = ask(pkgutil.resolve_name, "daskmaxent:__version__")
            if version == __version__:
                worker.machine = ask(this_machine)
                return
            problem = f"has daskmaxent {version}, but this process has {__version__}"
        except OSError:  # The network failed, so the next poll examines the worker again.
            raise
        except Exception as error:
            problem = f"cannot import daskmaxent ({error})"
        worker.rejection = (
            f"The worker {worker.address} {problem}. Install daskmaxent {__version__} on every "
            "worker and restart it."
        )
        if self._announced is not None:
            self._notify(f"{worker.rejection} It is left out of this run.")
