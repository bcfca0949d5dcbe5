"""What runs on a Dask worker, and the form in which calls and their results travel.

Dask's own encoding turns tuples into lists and looks inside arguments for tasks; bytes pass
untouched. An error travels as a result, which keeps it out of the worker's log and apart from one
that the network raised.
"""

import asyncio
import hashlib
import pickle
import traceback
from dataclasses import dataclass
from typing import Any

import numpy as np
from cloudpickle import dumps

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.runtime.memory import enter_stage
from daskmaxent.runtime.profiler_fix import apply_profiler_fix
from daskmaxent.storage import files
from daskmaxent.version import __version__


class NextInput:
    """Stands among a call's arguments for the result of another task."""


@dataclass(frozen=True)
class Shared:
    """Stands among a call's arguments for the value in a file."""

    path: str
    digest: bytes

    def read(self) -> Any:
        if hashlib.sha256(data := files.read(self.path)).digest() != self.digest:
            raise InputError(f"{self.path} fails its checksum. Runs must not share a work folder.")
        return pickle.loads(data)


def pack(*values: Any) -> Any:
    """Dask sends an array's buffer as it is, where it would copy and search bytes."""
    return np.frombuffer(dumps(values), np.uint8)


class Result:
    def __init__(self, value: Any) -> None:
        self.value = value
        buffers: list[pickle.PickleBuffer] = []  # Measured without being copied.
        self._size = len(dumps(value, buffer_callback=buffers.append))
        self._size += sum(memoryview(each).nbytes for each in buffers)

    def __sizeof__(self) -> int:  # By this Dask decides whether to move the result or the task.
        return self._size

    def __reduce__(self) -> tuple[Any, ...]:
        return _call, (pack(type(self), self.value),)


class Failure(Result):
    """Its type alone tells the coordinator, which need not fetch the result."""


def unpack(result: Result) -> Any:
    if type(result) is Failure:
        raise result.value
    return result.value


def _call(call: Any, *inputs: Result) -> Any:
    function, *args = pickle.loads(call)
    results = iter(inputs)
    args = [each.read() if type(each) is Shared else each for each in args]
    return function(*(next(results).value if each is NextInput else each for each in args))


def _perform(call: Any, *inputs: Result) -> Result:
    try:
        return Result(_call(call, *inputs))
    except Exception as error:
        trace = "".join(traceback.format_exception(error)).rstrip()
        if not isinstance(error, InputError):
            error.add_note(f"On the worker: {trace}")
        try:
            return Failure(pickle.loads(pickle.dumps(error)))
        except Exception:  # Some exceptions cannot be rebuilt from their arguments.
            return Failure(ClusterError(f"A worker failed: {trace}"))


def run_task(version: str, stage: str | None, call: Any, *inputs: Result) -> Result:
    if version != __version__:  # Dask gives a new worker tasks before the watchdog has seen it.
        raise RuntimeError(f"this worker has daskmaxent {__version__}, not {version}")
    apply_profiler_fix()
    if stage:
        enter_stage(stage)
    return next((each for each in inputs if type(each) is Failure), None) or _perform(call, *inputs)


async def run_aside(call: Any) -> Result:
    """For `Client.run`: it needs none of the worker's threads, and lets its heartbeats go on."""
    return await asyncio.to_thread(_perform, call)
