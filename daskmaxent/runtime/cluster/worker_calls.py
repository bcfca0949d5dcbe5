"""What runs on a Dask worker, and the form in which calls and their results travel.

Dask's own encoding turns tuples into lists and looks inside arguments for tasks; bytes pass
untouched. An error travels as a result, which keeps it out of the worker's log and apart from one
that the network raised.
"""

import asyncio
import pickle
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
from cloudpickle import dumps

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.runtime.cluster import broadcasts
from daskmaxent.runtime.memory import enter_stage
from daskmaxent.runtime.profiler_fix import apply_profiler_fix
from daskmaxent.version import __version__


class NextInput:
    """Stands among a call's arguments for the result of another task."""


def pack(function: Callable[..., Any], *args: Any) -> Any:
    """Pickle a call into an array. Dask sends that as it is, but would copy and search bytes."""
    return np.frombuffer(dumps((function, *args)), np.uint8)


class TaskResult:
    def __init__(self, value: Any) -> None:
        self.value = value
        buffers: list[pickle.PickleBuffer] = []  # These are measured without being copied.
        self._size = len(dumps(value, buffer_callback=buffers.append))
        self._size += sum(memoryview(buffer).nbytes for buffer in buffers)

    def __sizeof__(self) -> int:  # By this Dask decides whether to move the result or the task.
        return self._size

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack_and_call, (pack(type(self), self.value),)


class TaskFailure(TaskResult):
    """An error. The coordinator can tell one by its type, without fetching it."""


def unpack(result: TaskResult) -> Any:
    if type(result) is TaskFailure:
        raise result.value
    return result.value


def _unpack_and_call(call: Any, *inputs: TaskResult) -> Any:
    function, *args = pickle.loads(call)
    results = iter(inputs)
    args = broadcasts.with_values(args)
    args = [next(results).value if arg is NextInput else arg for arg in args]
    return function(*args)


def _call_catching(call: Any, *inputs: TaskResult) -> TaskResult:
    try:
        return TaskResult(_unpack_and_call(call, *inputs))
    except Exception as error:
        trace = "".join(traceback.format_exception(error)).rstrip()
        if not isinstance(error, InputError):
            error.add_note(f"On the worker: {trace}")
        try:
            return TaskFailure(pickle.loads(pickle.dumps(error)))
        except Exception:  # Some exceptions cannot be rebuilt from their arguments.
            return TaskFailure(ClusterError(f"A worker failed: {trace}"))


def run_task(version: str, stage: str | None, call: Any, *inputs: TaskResult) -> TaskResult:
    if version != __version__:  # Dask gives a new worker tasks before the watchdog has seen it.
        raise RuntimeError(f"this worker has daskmaxent {__version__}, not {version}")
    apply_profiler_fix()
    if stage:
        enter_stage(stage)
    for result in inputs:
        if type(result) is TaskFailure:
            return result
    return _call_catching(call, *inputs)


async def run_beside_tasks(call: Any) -> TaskResult:
    """`Client.run` calls this. It takes no task's thread, and lets the heartbeats go on."""
    return await asyncio.to_thread(_call_catching, call)
