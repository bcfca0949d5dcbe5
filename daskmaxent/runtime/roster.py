"""Which workers can be used now, and requests to them that end when the worker is lost.

Dask gives a silent worker five minutes, and a request to a dead one is retried for a long time.
The roster polls the scheduler instead. It admits a worker once that has shown the right version of
the package, and drops it when it leaves or its heartbeats stop. It never removes a worker from the
cluster, which may be someone else's: one that comes back is admitted again.

Everything here runs on the client's event loop, except that any thread may read `usable`.
"""

import asyncio
import pkgutil
import uuid
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import dask.config
from dask.utils import parse_timedelta
from distributed import Client
from distributed.core import clean_exception
from distributed.protocol.pickle import dumps

from daskmaxent.errors import ClusterError
from daskmaxent.runtime.base import T, WorkerLost
from daskmaxent.version import __version__

SILENCE_SETTING = "daskmaxent.worker-timeout"
DEFAULT_SILENCE = "20s"
_TICK_SECONDS = 0.25
_EAGER_TICK_SECONDS = 0.02
_DIRECT_SECONDS = 3.0
# Dask spaces heartbeats out so that the scheduler gets at most 200 a second.
_HEARTBEATS_A_SECOND = 200


@dataclass(eq=False)
class Member:
    """One stay of a worker in the cluster. A worker that returns is a new member."""

    address: str
    threads: int
    memory_limit: int | None
    last_seen: float = 0.0
    silent_seconds: float = 0.0
    paused: bool = False
    executing: bool = False
    direct: bool = False
    admitted: bool = False
    refusal: str | None = None
    tasks: int = 0
    departure: asyncio.Future[str] = field(default_factory=asyncio.Future)


class Roster:
    def __init__(
        self,
        client: Client,
        wait_seconds: float,
        notify: Callable[[str], None],
        none_can_come: Callable[[], bool],
    ) -> None:
        self.client = client
        self.loop: asyncio.AbstractEventLoop = client.loop.asyncio_loop  # type: ignore[union-attr]
        self._address = client.scheduler.address
        self._wait_seconds = wait_seconds
        self._notify = notify
        self._none_can_come = none_can_come
        self._silence = parse_timedelta(dask.config.get(SILENCE_SETTING, DEFAULT_SILENCE))
        self._try_direct = (
            dask.config.get("distributed.client.direct-to-workers", None) is not False
        )
        self._members: dict[str, Member] = {}
        self._silent: dict[str, float] = {}  # Dropped workers, with their last heartbeat's time.
        self._background: set[asyncio.Task[None]] = set()
        self._scheduler_id: str | None = None
        self._failure: str | None = None
        self._started = False

    @property
    def admitted(self) -> list[Member]:
        return [member for member in list(self._members.values()) if member.admitted]

    @property
    def usable(self) -> list[Member]:
        """The workers that take new tasks. Dask pauses a worker that is short of memory."""
        return [member for member in self.admitted if not member.paused]

    async def start(self, expected: int) -> None:
        """Wait for the `expected` workers, or when time is up for one; all must be fit for use."""
        self._spawn(self._watch())
        self._spawn(self._show_demand())

        def ready() -> bool:
            members = self._members.values()
            for member in members:
                if member.refusal:
                    raise ClusterError(member.refusal)
            return len(self.usable) >= expected and all(member.admitted for member in members)

        # Even with no time to wait, the workers already there need a moment to answer.
        await self._until(
            ready, self._wait_seconds + 2 * _DIRECT_SECONDS * (not self._wait_seconds)
        )
        if not self.usable:
            self._give_up()
        if len(self.usable) < expected:
            self._notify(f"Starting with {len(self.usable)} of {expected} workers")
        self._started = True

    async def stop(self) -> None:
        for task in self._background:
            task.cancel()
        await asyncio.gather(*self._background, return_exceptions=True)

    async def some(self) -> list[Member]:
        """The usable workers, once there is one."""
        await self._until(lambda: bool(self.usable), self._wait_seconds)
        return self.usable or self._give_up()

    async def guard(self, member: Member, work: Awaitable[T]) -> T:
        """The result of `work`, or `WorkerLost` as soon as the member is gone or unreachable."""
        task = asyncio.ensure_future(work)
        either: list[asyncio.Future[Any]] = [task, member.departure]
        try:
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                return task.result()
        except OSError:
            self.drop(member, "closed its connection")
        finally:
            task.cancel()
        self._check_scheduler()
        raise WorkerLost(f"worker {member.address} {member.departure.result()}")

    async def request(self, member: Member, op: str, **message: Any) -> Any:
        """Send a Dask message to a worker: directly where possible, else through the scheduler."""
        if member.direct:
            return await getattr(self.client.rpc(member.address), op)(**message)
        try:
            return await self.client.scheduler.proxy(
                worker=member.address, msg={"op": op, **message}
            )
        except Exception as error:  # The scheduler passes a failed connection on as plain text.
            raise ConnectionError(str(error)) from error

    def drop(self, member: Member, reason: str) -> None:
        if not member.departure.done():
            member.departure.set_result(reason)
            del self._members[member.address]

    def _spawn(self, work: Any) -> None:
        task = asyncio.create_task(work)
        self._background.add(task)
        task.add_done_callback(self._background.discard)

    async def _until(self, ready: Callable[[], bool], seconds: float) -> None:
        clock = asyncio.get_running_loop().time
        deadline = clock() + seconds
        self._check_scheduler()
        while not ready() and clock() < deadline and not self._none_can_come():
            await asyncio.sleep(_TICK_SECONDS if self._started else _EAGER_TICK_SECONDS / 4)
            self._check_scheduler()

    def _check_scheduler(self) -> None:
        if self._failure:
            raise ClusterError(
                f"The Dask scheduler at {self._address} {self._failure}. Start it and its workers "
                "again, then repeat the command with --resume."
            )

    def _give_up(self) -> NoReturn:
        if self._none_can_come():
            raise ClusterError("The local workers have stopped; their own message is above.")
        refusals = [member.refusal for member in self._members.values() if member.refusal]
        if refusals:
            raise ClusterError(refusals[0])
        if self.admitted:
            raise ClusterError(
                f"Every worker of {self._address} has been paused for lack of memory for "
                f"{self._wait_seconds:g} s. Give them a higher --memory-limit, or add workers."
            )
        raise ClusterError(
            f"No workers joined the scheduler at {self._address} within {self._wait_seconds:g} s. "
            f"Start some with `dask worker {self._address}`, or raise --wait-seconds"
            + ("; then repeat the command with --resume." if self._started else ".")
        )

    async def _watch(self) -> None:
        try:
            while True:
                # Time is counted in ticks, so that a suspended coordinator blames nobody.
                tick = _TICK_SECONDS if self._started else _EAGER_TICK_SECONDS
                tick += len(self._members) / _HEARTBEATS_A_SECOND
                self._update(await self._ask_scheduler(), tick)
                await asyncio.sleep(tick)
        except Exception as error:
            self._failure = "stopped answering" if isinstance(error, TimeoutError) else "is gone"
            for member in list(self._members.values()):
                self.drop(member, "lost its scheduler")

    async def _show_demand(self) -> None:
        """Send an empty task now and then. The scheduler does not see actors' calls, so it would
        reach its idle timeout; and an adaptive cluster starts no worker until a task waits."""
        await asyncio.sleep(self._silence / 4)
        while self.client.status == "running":
            pulse = self.client.submit(int, key=f"pulse-{uuid.uuid4().hex}")
            try:
                await asyncio.sleep(self._silence / 4)
            finally:
                pulse.release()

    async def _ask_scheduler(self) -> dict[str, dict[str, Any]]:
        asking = asyncio.ensure_future(self.client.scheduler.identity())
        try:
            waited = 0.0
            while not (await asyncio.wait([asking], timeout=_TICK_SECONDS))[0]:
                waited += _TICK_SECONDS
                if self.client.status != "running":
                    raise ConnectionError
                if waited > max(self._silence, self._wait_seconds):
                    raise TimeoutError
        finally:
            asking.cancel()
        identity = asking.result()
        self._scheduler_id = self._scheduler_id or identity["id"]
        if identity["id"] != self._scheduler_id:  # A new scheduler at the old address.
            raise ConnectionError
        return identity["workers"]

    def _update(self, workers: dict[str, dict[str, Any]], tick: float) -> None:
        for address in self._members.keys() - workers.keys():
            self.drop(self._members[address], "left the cluster")
        patience = self._silence + 3 * len(workers) / _HEARTBEATS_A_SECOND
        for address, facts in workers.items():
            if self._silent.get(address) == facts["last_seen"]:
                continue
            member = self._members.get(address)
            if member is None:
                member = Member(address, facts["nthreads"], facts["memory_limit"] or None)
                self._members[address] = member
                self._spawn(self._admit(member))
            heard = facts["last_seen"] != member.last_seen
            member.silent_seconds = 0.0 if heard else member.silent_seconds + tick
            member.last_seen = facts["last_seen"]
            member.paused = facts["status"] not in ("init", "running")
            member.executing = bool(facts["metrics"].get("task_counts", {}).get("executing"))
            if member.silent_seconds > patience:
                self._silent[address] = member.last_seen
                self.drop(member, f"sent no heartbeat for {patience:.0f} s")

    async def _admit(self, member: Member) -> None:
        try:
            member.direct = self._try_direct and await self.guard(member, self._reaches(member))
            problem = await self.guard(member, self._package_problem(member))
        except (WorkerLost, ClusterError):
            return
        member.admitted = problem is None
        if problem:
            member.refusal = (
                f"The worker {member.address} {problem}. Install daskmaxent {__version__} on every "
                "worker and restart it."
            )
            if self._started:
                self._notify(f"{member.refusal} It is left out of this run.")

    async def _reaches(self, member: Member) -> bool:
        """Workers behind a firewall or in a private network answer only through the scheduler."""
        try:
            await asyncio.wait_for(self.client.rpc(member.address).identity(), _DIRECT_SECONDS)
        except OSError:
            return False
        return True

    async def _package_problem(self, member: Member) -> str | None:
        # The question is put through the standard library, as the package may be missing.
        reply = await self.request(
            member,
            "run",
            function=dumps(pkgutil.resolve_name),
            args=dumps(("daskmaxent:__version__",)),
        )
        if reply["status"] != "OK":
            return f"cannot import daskmaxent ({clean_exception(**reply)[1]})"
        if reply["result"] != __version__:
            return f"has daskmaxent {reply['result']}, but this process has {__version__}"
        return None
