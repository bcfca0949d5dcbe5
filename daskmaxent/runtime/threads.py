"""This machine's cores, as threads: the kernels and Arrow release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from daskmaxent.runtime.base import Host, Pool, Sums, T, total
from daskmaxent.runtime.budget import IDLE_BYTES, LEAST_TASK_BYTES, check_enough, machine_memory


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class ThreadRuntime:
    workers = 1

    def __init__(self, threads: int | None = None, memory: int | None = None) -> None:
        self.memory = memory or machine_memory()
        check_enough(self.memory, IDLE_BYTES + LEAST_TASK_BYTES, "Even the smallest run")
        room = self.memory - IDLE_BYTES
        self.threads = threads or min(available_cores(), room // LEAST_TASK_BYTES)
        self.task_bytes = room // self.threads

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        executor = ThreadPoolExecutor(self.threads, thread_name_prefix="daskmaxent-task")
        running: deque[Future[T]] = deque()
        try:
            for each in arguments:
                running.append(executor.submit(task, *each))
                if len(running) > self.threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            executor.shutdown(cancel_futures=True)

    def reduce(
        self,
        task: Callable[..., T],
        arguments: Sequence[tuple[Any, ...]],
        combine: Callable[[T, T], T],
        on_done: Callable[[int], None] = lambda _: None,
    ) -> T:
        subtotals: list[T] = []
        for done, result in enumerate(self.map(task, arguments), 1):
            subtotals.append(result)
            for _ in range((done & -done).bit_length() - 1):
                subtotals[-2:] = [combine(*subtotals[-2:])]
            on_done(done)
        while len(subtotals) > 1:
            subtotals[-2:] = [combine(*subtotals[-2:])]
        return subtotals[0]

    def keep(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        return list(self.map(task, arguments))

    def share(self, value: Any, path: str) -> Any:
        return value

    def on_each_worker(self, check: Callable[..., T], *args: Any) -> dict[str, T]:
        return {"this process": check(*args)}

    def host(self, count: int, load: Callable[[int], Any]) -> Pool:
        host = Host(range(count), self.threads)
        try:
            host.load(load)
        except BaseException:
            host.close()
            raise
        return _ThreadPool(host)


class _ThreadPool:
    def __init__(self, host: Host) -> None:
        self._host = host

    def sum(self, operation: Callable[..., Sums], *args: Any) -> Sums:
        return total(self._host.subtotals(operation, args))

    def each(self, operation: Callable[..., T], *args: Any) -> list[T]:
        return self._host.each(operation, args)

    def outgrown(self) -> bool:
        return False

    def close(self) -> None:
        self._host.close()
