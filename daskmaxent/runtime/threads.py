"""The runtime on this machine's cores. Threads suffice, as kernels and Arrow release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from typing import Any

from daskmaxent.runtime import cgroups
from daskmaxent.runtime.base import CombiningTree, T, task_name
from daskmaxent.runtime.memory import (
    IDLE_BYTES,
    MIN_TASK_BYTES,
    default_memory_limit,
    enter_stage,
    peak_bytes,
    require_memory,
)


def available_cores() -> int:
    if not hasattr(os, "sched_getaffinity"):
        return os.cpu_count() or 1
    cores = len(os.sched_getaffinity(0))
    return min(cores, cgroups.cpu_quota() or cores)


class ThreadRuntime:
    workers = 1

    def __init__(self, threads: int | None = None, memory: int | None = None) -> None:
        self.memory = memory or default_memory_limit()
        require_memory(self.memory, IDLE_BYTES + MIN_TASK_BYTES, "Even the smallest run")
        self._reserved = 0
        self.threads = threads or min(available_cores(), self.max_task_bytes // MIN_TASK_BYTES)

    @property
    def task_bytes(self) -> int:
        return self.max_task_bytes // self.threads

    @property
    def max_task_bytes(self) -> int:
        return max(self.memory - IDLE_BYTES - self._reserved, 1)

    def request_task_bytes(self, task_bytes: float) -> None:
        tasks_that_fit = int(self.max_task_bytes // max(task_bytes, 1))
        self.threads = max(1, min(self.threads, tasks_that_fit))

    def reserve(self, held_bytes: int) -> None:
        self._reserved = held_bytes

    def memory_for(self, task_bytes: float) -> float:
        return IDLE_BYTES + task_bytes

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        running: deque[Future[T]] = deque()
        with self._executor(task) as executor:
            for args in arguments:
                running.append(executor.submit(task, *args))
                if len(running) >= 2 * self.threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()

    def reduce(
        self,
        task: Callable[..., T],
        arguments: Sequence[tuple[Any, ...]],
        combine: Callable[[T, T], T],
        on_done: Callable[[int], None] = lambda _: None,
    ) -> T:
        tree = CombiningTree(len(arguments), combine)
        self._run_all(task, arguments, tree.add, on_done)
        return tree.root

    def persist(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        results = [None] * len(arguments)
        self._run_all(task, arguments, results.__setitem__, lambda _: None)
        return results

    def broadcast(self, value: Any, path: str) -> Any:
        return value

    def on_each_worker(self, check: Callable[..., T], *args: Any) -> dict[str, T]:
        return {"this process": check(*args)}

    def _run_all(
        self,
        task: Callable[..., T],
        arguments: Sequence[tuple[Any, ...]],
        store: Callable[[int, T], None],
        on_done: Callable[[int], None],
    ) -> None:
        def run(number: int) -> None:
            store(number, task(*arguments[number]))

        with self._executor(task) as executor:
            running = [executor.submit(run, number) for number in range(len(arguments))]
            for count, ended in enumerate(as_completed(running), 1):
                ended.result()
                on_done(count)

    @contextmanager
    def _executor(self, task: Callable[..., Any]) -> Iterator[ThreadPoolExecutor]:
        if peak_bytes() > self.memory / 8:  # Until then, pages are worth more kept than given back.
            enter_stage(task_name(task))
        executor = ThreadPoolExecutor(self.threads, thread_name_prefix="daskmaxent-task")
        try:
            yield executor
        finally:
            executor.shutdown(cancel_futures=True)
