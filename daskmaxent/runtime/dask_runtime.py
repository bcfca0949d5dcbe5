"""The runtime on a Dask cluster: tasks for one-off work, and an actor a worker for the shards.

Every task is tied to a worker that the roster has admitted, and is sent again if that worker is
lost. Left to Dask, it could go to a worker with other code, or wait minutes for a silent one.
"""

import asyncio
import itertools
import uuid
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import distributed
import numpy as np
from distributed.protocol import to_serialize

from daskmaxent.errors import ClusterError
from daskmaxent.runtime.base import Host, Pool, Sums, T, WorkerLost, total
from daskmaxent.runtime.budget import IDLE_BYTES, machine_memory
from daskmaxent.runtime.calls import ShardActor, pack, perform, unpack
from daskmaxent.runtime.roster import Member, Roster

_ATTEMPTS = 6
_CLOSE_SECONDS = 2.0
_PAUSE_CHECK_SECONDS = 1.0


def _begin(roster: Roster, work: Coroutine[Any, Any, T]) -> Future[T]:
    return asyncio.run_coroutine_threadsafe(work, roster.loop)


def complete(roster: Roster, work: Coroutine[Any, Any, T]) -> T:
    """Run `work` on the client's event loop and wait for it. Ctrl-C cancels it."""
    running = _begin(roster, work)
    try:
        return running.result()
    finally:
        running.cancel()


async def _all(works: Iterable[Awaitable[T]]) -> list[T]:
    """Every result, or the first failure at once."""
    tasks = [asyncio.ensure_future(work) for work in works]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()


def _submit(
    roster: Roster, member: Member, name: str, *call: Any, actor: bool = False
) -> distributed.Future:
    if roster.client.status != "running":
        raise ConnectionError
    key = f"{name}-{uuid.uuid4().hex}"
    return roster.client.submit(*call, key=key, workers=[member.address], actor=actor)


async def _finished(member: Member, future: distributed.Future) -> None:
    """Wait for a task. An `OSError` means that this worker will not finish it."""
    waiting = asyncio.ensure_future(future.exception())
    try:
        checks_paused = 0
        while not (await asyncio.wait([waiting], timeout=_PAUSE_CHECK_SECONDS))[0]:
            # A paused worker finishes the tasks it has begun, but begins no other.
            idle = member.paused and not member.executing
            checks_paused = checks_paused + 1 if idle else 0
            if checks_paused > 2:
                raise ConnectionError
    finally:
        waiting.cancel()
    if future.status == "finished":
        return
    error = waiting.result()
    if future.status != "error" or isinstance(error, distributed.KilledWorker):
        raise ConnectionError
    raise ClusterError(
        f"The worker {member.address} cannot run daskmaxent's tasks ({error!r}). Install the same "
        "packages there as here."
    )


class DaskRuntime:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster

    @property
    def workers(self) -> int:
        return max(1, len(self._roster.admitted))

    @property
    def threads(self) -> int:
        return max(1, sum(member.threads for member in self._roster.admitted))

    @property
    def memory(self) -> int:
        return machine_memory()

    @property
    def task_bytes(self) -> int:
        each = (((m.memory_limit or self.memory), m.threads) for m in self._roster.admitted)
        return min(int(max(0.8 * size - IDLE_BYTES, 0.1 * size)) // n for size, n in each)

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        running: deque[Future[bytes]] = deque()

        def oldest() -> T:
            outcome = running[0].result()
            running.popleft()
            return unpack(outcome)

        try:
            for each in arguments:
                running.append(_begin(self._roster, self._anywhere(_name(task), pack(task, *each))))
                # A second task for each thread hides the trip through the scheduler.
                while len(running) >= 2 * self.threads:
                    yield oldest()
            while running:
                yield oldest()
        finally:
            for unwanted in running:
                unwanted.cancel()

    def on_each_worker(self, check: Callable[..., T], *args: Any) -> dict[str, T]:
        outcomes = complete(self._roster, self._everywhere(_name(check), pack(check, *args)))
        return {address: unpack(outcome) for address, outcome in outcomes.items()}

    def host(self, count: int, load: Callable[[int], Any]) -> Pool:
        pool = _ActorPool(self._roster, count)
        try:
            pool.open(load)
        except BaseException:
            pool.close()
            raise
        return pool

    async def _anywhere(self, name: str, call: bytes) -> bytes:
        for _ in range(_ATTEMPTS):
            member = min(await self._roster.some(), key=lambda each: each.tasks / each.threads)
            try:
                return await self._on(member, name, call)
            except WorkerLost as error:
                loss = error
        raise ClusterError(
            f"The task {name} lost its worker {_ATTEMPTS} times (last, {loss}). The usual cause is "
            "lack of memory: give the workers more, or use more --shards."
        )

    async def _everywhere(self, name: str, call: bytes) -> dict[str, bytes]:
        outcomes = {}

        async def ask(member: Member) -> None:
            with suppress(WorkerLost):
                outcomes[member.address] = await self._on(member, name, call)

        await _all(map(ask, await self._roster.some()))
        return dict(sorted(outcomes.items()))

    async def _on(self, member: Member, name: str, call: bytes) -> bytes:
        async def run() -> bytes:
            # Dask sends an array's buffer as it is, where it would copy and search bytes.
            future = _submit(self._roster, member, name, perform, np.frombuffer(call, np.uint8))
            try:
                await _finished(member, future)
                # `Client.gather` batches requests, so one silent worker would hold up the others.
                reply = await self._roster.client.scheduler.gather(keys=[future.key])
            finally:
                future.release()
            if reply["status"] != "OK":
                raise ConnectionError
            return reply["data"][future.key]

        member.tasks += 1
        try:
            return await self._roster.guard(member, run())
        finally:
            member.tasks -= 1


def _name(function: Callable[..., Any]) -> str:
    """What the dashboard calls the task."""
    return getattr(getattr(function, "func", function), "__name__", "task").strip("_<>")


def share_out(count: int, threads: list[int]) -> list[range]:
    """Consecutive runs of `count` shards, in proportion to the workers' threads."""
    whole = sum(threads)
    bounds = [-(-count * before // whole) for before in itertools.accumulate(threads, initial=0)]
    return [range(first, stop) for first, stop in itertools.pairwise(bounds)]


class _ActorPool:
    def __init__(self, roster: Roster, count: int) -> None:
        self._roster = roster
        self._count = count
        self._considered: set[Member] = set()
        self._actors: dict[Member, distributed.Future] = {}

    def open(self, load: Callable[[int], Any]) -> None:
        complete(self._roster, self._create_actors())
        self._round(Host.load, load)

    def sum(self, operation: Callable[..., Sums], *args: Any) -> Sums:
        return total(itertools.chain(*self._round(Host.subtotals, operation, args)))

    def each(self, operation: Callable[..., T], *args: Any) -> list[T]:
        return list(itertools.chain(*self._round(Host.each, operation, args)))

    def outgrown(self) -> bool:
        has_room = sum(member.threads for member in self._actors) < self._count
        return has_room and not self._considered.issuperset(self._roster.usable)

    def close(self) -> None:
        if self._actors:
            complete(self._roster, self._release_actors())

    def _round(self, method: Callable[..., T], *args: Any) -> list[T]:
        call = pack(method, *args)
        outcomes = complete(
            self._roster, _all(self._ask(member, "call", call) for member in self._actors)
        )
        return [unpack(outcome) for outcome in outcomes]

    async def _create_actors(self) -> None:
        members = await self._roster.some()
        self._considered = set(members)

        async def create(member: Member, shards: range) -> None:
            arguments = (ShardActor, shards.start, shards.stop, member.threads)
            self._actors[member] = _submit(self._roster, member, "shards", *arguments, actor=True)
            await _finished(member, self._actors[member])

        runs = share_out(self._count, [member.threads for member in members])
        # Tasks begin in the order given, so `_actors` is in shard order.
        await _all(
            self._roster.guard(member, create(member, shards))
            for member, shards in zip(members, runs, strict=True)
            if shards
        )

    async def _ask(self, member: Member, method: str, *args: bytes) -> Any:
        # This is the message that `distributed.Actor` sends. That class cannot cancel a call, and
        # never answers if the call fails in any way but a closed connection.
        async def send() -> Any:
            try:
                return await self._roster.request(
                    member,
                    "actor_execute",
                    actor=self._actors[member].key,
                    function=method,
                    args=[to_serialize(argument) for argument in args],
                )
            except KeyError as error:  # A new worker has the old one's address.
                raise ConnectionError from error

        reply = await self._roster.guard(member, send())
        if reply["status"] != "OK":
            raise reply["exception"]
        return reply["result"]

    async def _release_actors(self) -> None:
        closing = [
            self._ask(member, "close")
            for member, actor in self._actors.items()
            if actor.status == "finished" and not member.departure.done()
        ]
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*closing, return_exceptions=True), _CLOSE_SECONDS)
        for actor in self._actors.values():
            actor.release()
        self._actors = {}
