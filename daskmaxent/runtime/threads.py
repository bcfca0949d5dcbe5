"""This machine's cores, as threads: the kernels and Arrow release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from daskmaxent.runtime.base import Host, Pool, Sums, T, total


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class ThreadRuntime:
    workers = 1
    memory_limit = None

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or available_cores()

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
