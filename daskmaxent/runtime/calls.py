"""Calls and their outcomes as bytes, and the actor that answers them on a worker.

Dask's own encoding turns tuples into lists and looks inside arguments for tasks. Bytes pass
untouched, are encoded once for all the workers, and keep an `OSError` that a call raised apart
from one that the network raised.
"""

import asyncio
import pickle
import traceback
from collections.abc import Callable
from typing import Any

from cloudpickle import dumps

from daskmaxent.errors import ClusterError, InputError
from daskmaxent.runtime.base import Host


def pack(function: Callable[..., Any], *args: Any) -> bytes:
    return dumps((function, args))


def perform(call: Any, *leading: Any) -> bytes:
    """Make a packed call, with `leading` before its own arguments. For `unpack`."""
    try:
        function, args = pickle.loads(call)
        return dumps((function(*leading, *args), None))
    except Exception as error:
        return _failure(error)


def _failure(error: Exception) -> bytes:
    trace = "".join(traceback.format_exception(error)).rstrip()
    error.__traceback__ = None  # Its frames would keep the shards alive after their pool has gone.
    if not isinstance(error, InputError):
        error.add_note(f"On the worker: {trace}")
    try:
        outcome = pickle.dumps((None, error))
        pickle.loads(outcome)
    except Exception:  # Some exceptions cannot be rebuilt from their arguments.
        outcome = pickle.dumps((None, ClusterError(f"A worker failed: {trace}")))
    return outcome


def unpack(outcome: bytes) -> Any:
    value, error = pickle.loads(outcome)
    if error is not None:
        raise error
    return value


class ShardActor:
    """Keeps a worker's shards between rounds."""

    def __init__(self, first: int, stop: int, threads: int) -> None:
        self._host = Host(range(first, stop), threads)

    def call(self, call: bytes) -> bytes:
        return perform(call, self._host)

    async def close(self) -> None:
        # A coroutine does not queue behind the call in progress, so it can cut that call short.
        await asyncio.to_thread(self._host.close)
