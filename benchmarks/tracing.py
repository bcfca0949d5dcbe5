"""Tracing a run on Dask from outside: its stages, its rounds of tasks, and each task's CPU time.

Each process wraps a few functions, and appends its events to one file. All read the same clock.
"""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from daskmaxent.runtime.cluster import worker_calls
from daskmaxent.runtime.cluster.dask_runtime import DaskRuntime
from daskmaxent.util.progress import Progress

START_UP = "start-up"
_BETWEEN_STAGES = "between stages"


class StageStart(NamedTuple):
    """A stage lasts until the next starts. The CPU times are the processes' so far."""

    time: float
    name: str
    coordinator_seconds: float
    scheduler_seconds: float
    worker_seconds: float


class RoundStart(NamedTuple):
    time: float


class TaskRun(NamedTuple):
    time: float
    name: str
    seconds: float
    """The CPU time of its thread."""


class Trace:
    def __init__(self, path: Path) -> None:
        self._path = path

    def add(self, event: tuple[Any, ...]) -> None:
        with open(self._path, "a") as file:
            file.write(json.dumps([type(event).__name__, *event]) + "\n")

    def read(self, event_type: Any) -> list[Any]:
        lines = map(json.loads, self._path.read_text().splitlines())
        return sorted(event_type(*fields) for name, *fields in lines if name == event_type.__name__)


def trace_tasks(trace: Trace) -> None:
    """Call this in each worker."""
    run_task = worker_calls.run_task

    def traced(version: str, name: str | None, *args: Any) -> Any:
        started = time.monotonic()
        seconds_before = time.thread_time()
        result = run_task(version, name, *args)
        trace.add(TaskRun(started, name or "combine", time.thread_time() - seconds_before))
        return result

    worker_calls.run_task = traced


@contextmanager
def tracing_coordinator(trace: Trace, scheduler_pid: int, worker_pids: list[int]) -> Iterator[None]:
    open_stages: list[str] = []
    stage = Progress.stage

    def start_stage(name: str) -> None:
        scheduler = _cpu_seconds(scheduler_pid)
        workers = sum(map(_cpu_seconds, worker_pids))
        trace.add(StageStart(time.monotonic(), name, time.process_time(), scheduler, workers))

    @contextmanager
    def traced_stage(progress: Progress, name: str, title: str) -> Iterator[None]:
        open_stages.append(name)
        start_stage(": ".join(open_stages))
        with stage(progress, name, title):
            yield
        open_stages.pop()
        start_stage(": ".join(open_stages) or _BETWEEN_STAGES)

    Progress.stage = traced_stage
    DaskRuntime.map = _traced_lazy_round(DaskRuntime.map, trace)
    DaskRuntime.reduce = _traced_round(DaskRuntime.reduce, trace)
    DaskRuntime.persist = _traced_round(DaskRuntime.persist, trace)
    start_stage(START_UP)
    try:
        yield
    finally:
        start_stage("end")


def _cpu_seconds(pid: int) -> float:
    times = psutil.Process(pid).cpu_times()
    return times.user + times.system


def _traced_round(method: Callable[..., Any], trace: Trace) -> Callable[..., Any]:
    def traced(*args: Any, **options: Any) -> Any:
        trace.add(RoundStart(time.monotonic()))
        return method(*args, **options)

    return traced


def _traced_lazy_round(method: Callable[..., Any], trace: Trace) -> Callable[..., Any]:
    """Such a round starts only when its first result is asked for."""

    def traced(*args: Any) -> Iterator[Any]:
        trace.add(RoundStart(time.monotonic()))
        with closing(method(*args)) as results:
            yield from results

    return traced
