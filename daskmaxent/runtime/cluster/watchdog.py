"""Watch for the workers that Dask would go on giving tasks to, though they will not run them.

Dask waits five minutes for a silent worker, does not know a worker's version of this package, and
leaves a task behind somebody's long one unless stealing it looks cheap. The cluster may be someone
else's, so no worker is removed: tasks avoid it for as long as the trouble lasts.
"""

import pkgutil
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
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
_HEARTBEATS_A_SECOND = 200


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


def this_machine() -> Machine:
    pause = dask.config.get("distributed.worker.memory.pause") or 0.8
    limit = cgroups.memory_limit()
    memory = default_memory_limit()
    cgroup = limit.group if limit and memory < host_memory() else None
    return Machine(socket.gethostname(), cgroup, memory, host_memory(), pause)


_UNEXAMINED = Machine("", None, 0, 0, 0)


@dataclass
class Worker:
    address: str
    threads: int
    memory_limit: int | None
    machine: Machine = _UNEXAMINED
    examination: Future[None] | None = None
    refusal: str | None = None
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
        nursery: Any,
    ) -> None:
        self.client, self._address = client, client.scheduler.address
        self.versions = versions
        self.mark = uuid4().hex
        """In the key of each of this run's tasks."""
        self.preferred: list[str] | None = None
        """Where tasks should go, while there is a worker to avoid."""
        self.lost_keys: set[Any] = set()
        self.blocked_keys: set[Any] = set()
        self._wait_seconds, self._notify = wait_seconds, notify
        self._none_can_come = lambda: nursery is not None and nursery.poll() is not None
        self._silence = parse_timedelta(dask.config.get(SILENCE_SETTING, DEFAULT_SILENCE))
        self._workers: dict[str, Worker] = {}
        self._announced: set[str] | None = None
        self._scheduler_id: str | None = None
        self._failure: str | None = None
        self._stopping = threading.Event()
        self._watching = in_background(self._watch)

    @property
    def fit(self) -> list[Worker]:
        return [each for each in self._workers.values() if each.machine.name and not each.silent]

    @property
    def usable(self) -> list[str]:
        return [each.address for each in self.fit if not each.paused]

    def start(self, expected: int) -> None:
        """Wait for the `expected` workers, or when time is up for one; all must be fit for use."""

        def ready() -> bool:
            self._refuse_unfit()
            heard = sum(not each.silent for each in self._workers.values())
            return len(self.usable) >= expected and len(self.fit) == heard

        # Even with no time to wait, the workers already there need a moment to answer.
        self._wait_until(ready, self._wait_seconds or _ANSWER_SECONDS)
        if len(self.usable) < expected:
            self._notify(f"Starting with {len(self.usable)} of {expected} workers")
        self._announced = {each.address for each in self.fit}

    def close(self) -> None:
        self._stopping.set()
        wait([self._watching], TICK_SECONDS)

    def require_worker(self) -> list[str]:
        """The usable workers, once there is one."""
        self.check_scheduler()
        while not (usable := self.usable):
            if not self.fit:
                self.versions.raise_if_mismatched()
            self._wait_until(lambda: bool(self.usable), self._wait_seconds)
        return usable

    def check_scheduler(self) -> None:
        if self._failure or self.client.status != "running":
            self.versions.raise_if_mismatched()
            raise ClusterError(
                f"The Dask scheduler at {self._address} {self._failure or 'is gone'}. Start it and "
                "its workers again, then repeat the command with --resume."
            )

    def _wait_until(self, ready: Callable[[], bool], seconds: float) -> None:
        deadline, demand = time.monotonic() + seconds, None
        while not ready() and time.monotonic() < deadline and not self._none_can_come():
            time.sleep(_EAGER_TICK_SECONDS / 4)
            self.check_scheduler()
            demand = demand or self._demand_worker()
        if self.usable:
            return
        if self._none_can_come():
            raise ClusterError("The local workers have stopped; their own message is above.")
        self._refuse_unfit()
        if self.fit:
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
        key = f"demand-{self.mark}-{uuid4().hex}"
        return self.client.submit(int, key=key, resources={"daskmaxent-demand": 1})

    def _refuse_unfit(self) -> None:
        for each in self._workers.values():
            if each.refusal:
                raise ClusterError(each.refusal)

    def _watch(self) -> None:
        try:
            self._look(0.0)
            while not self._stopping.is_set():
                # Time is counted in ticks, so that a suspended coordinator blames nobody.
                tick = _EAGER_TICK_SECONDS if self._announced is None else TICK_SECONDS
                tick += len(self._workers) / _HEARTBEATS_A_SECOND
                self._stopping.wait(tick)
                self._look(tick)
        except Exception as error:
            self._failure = "stopped answering" if isinstance(error, TimeoutError) else "is gone"

    def _ask(self, request: Callable[..., Any], **options: Any) -> Any:
        answer = in_background(request, **options)
        for _ in range(round(min(max(self._silence, self._wait_seconds), 1e9) / TICK_SECONDS)):
            if wait([answer], TICK_SECONDS).done:
                break
        return answer.result(0)

    def _look(self, tick: float) -> None:
        cluster = self._ask(self.client.scheduler_info, n_workers=-1)
        assigned = self._ask(self.client.processing)
        self._scheduler_id = self._scheduler_id or cluster["id"]
        if cluster["id"] != self._scheduler_id:  # A new scheduler at the old address.
            raise ConnectionError
        if len(cluster["workers"]) < cluster.get("n_workers", 0):
            return  # Some versions of Dask may answer from a cache that lists only a few.
        patience = self._silence + 3 * len(assigned) / _HEARTBEATS_A_SECOND
        workers, taken = {}, set()
        for address, facts in cluster["workers"].items():
            new = Worker(address, facts["nthreads"], facts["memory_limit"])
            worker = workers[address] = self._workers.get(address, new)
            if not (asked := worker.examination) or (asked.done() and asked.exception()):
                worker.examination = in_background(self._examine, worker)
            heard = facts["last_seen"] != worker.last_seen
            worker.last_seen = facts["last_seen"]
            worker.silent_seconds = 0.0 if heard else worker.silent_seconds + tick
            worker.silent = worker.silent_seconds > patience
            # A worker that Dask pauses, for lack of memory, finishes the tasks that it has begun.
            executing = facts["metrics"].get("task_counts", {}).get("executing", 0)
            worker.paused = facts["status"] not in ("init", "running") and not executing
            if executing >= worker.threads and self._is_taken(worker, assigned.get(address, ())):
                taken.add(address)
        self._workers = workers
        silent = [address for address, each in workers.items() if each.silent]
        unfit = [address for address, each in workers.items() if each.silent or each.refusal]
        blocked = taken | {address for address, each in workers.items() if each.paused}
        free = [address for address in self.usable if address not in taken]
        self.preferred = (free or self.usable) if unfit or (taken and free) else None
        held = self._ask(self.client.has_what, workers=silent) if silent else {}
        self.lost_keys = set().union(*held.values(), *(assigned.get(each, ()) for each in unfit))
        self.blocked_keys = set().union(*(assigned.get(each, ()) for each in blocked if free))
        self._announce(f"sent no heartbeat for {patience:.0f} s")

    def _is_taken(self, worker: Worker, keys: list[Any]) -> bool:
        """Whether it is running other people's tasks and none of ours."""
        ours = {key for key in keys if self.mark in str(key)}
        if len(keys) - len(ours) < worker.threads or worker.silent_seconds > _ANSWER_SECONDS:
            return False
        with suppress(Exception):  # It may have frozen or left just now.
            stacks = in_background(self.client.call_stack, keys=list(ours)) if ours else None
            return not (stacks and stacks.result(TICK_SECONDS).get(worker.address))
        return False

    def _announce(self, silence: str) -> None:
        if self._announced is not None:
            fit = {each.address for each in self.fit}
            for address in self._announced - fit:
                cause = silence if address in self._workers else "left the cluster"
                self._notify(f"Lost a worker ({address} {cause}); the others take over its work")
            if fit - self._announced:
                self._notify(f"Workers have joined; there are now {len(fit)}")
            self._announced = fit

    def _examine(self, worker: Worker) -> None:
        def ask(*call: Any) -> Any:
            return self.client.run(*call, workers=[worker.address])[worker.address]

        try:
            self.versions.compare(f"The worker {worker.address}", ask(get_versions))
            # The question is put through the standard library, as the package may be missing.
            if (version := ask(pkgutil.resolve_name, "daskmaxent:__version__")) == __version__:
                worker.machine = ask(this_machine)
                return
            problem = f"has daskmaxent {version}, but this process has {__version__}"
        except OSError:  # The network's, so it is asked again.
            raise
        except Exception as error:
            problem = f"cannot import daskmaxent ({error})"
        worker.refusal = (
            f"The worker {worker.address} {problem}. Install daskmaxent {__version__} on every "
            "worker and restart it."
        )
        if self._announced is not None:
            self._notify(f"{worker.refusal} It is left out of this run.")
