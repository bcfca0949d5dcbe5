"""The coordinator's record of each call that it has given to Dask."""

import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from daskmaxent.runtime.base import task_name
from daskmaxent.runtime.cluster import worker_calls
from daskmaxent.runtime.cluster.watchdog import TICK_SECONDS, in_background

_REVIEWED_CALLS_PER_SECOND = 500


class Call:
    """A call of a function, and the Dask task that was last submitted for it."""

    def __init__(self, function: Callable[..., Any], args: Sequence[Any], combines: bool = False):
        args = [arg.call if type(arg) is PersistedResult else arg for arg in args]
        self.inputs = [arg for arg in args if type(arg) is Call]
        """The calls whose results it takes."""
        args = [worker_calls.NextInput if type(arg) is Call else arg for arg in args]
        self.packed = worker_calls.pack(function, *args)
        self.name = task_name(function)
        self.combines = combines
        """Whether it is an inner node of a `reduce`."""
        self.is_persisted = False
        self.losses = 0
        self.reports: SimpleQueue[Call] | None = None
        """If there is one, the call is put there when a task of its ends."""
        # The remaining fields describe the latest task.
        self.future: Any = None
        self.key = ""
        self.input_keys: list[str] = []
        self.allowed_workers: list[str] | None = None
        self.answer: Future[Any] | None = None
        """The request for its result, once that is made."""

    @property
    def status(self) -> str:
        return "released" if self.future is None else self.future.status

    def fetch(self) -> Future[Any]:
        if self.answer is None:
            self.answer = in_background(self.future.result)
        return self.answer

    def release(self, even_if_persisted: bool = False) -> None:
        if self.future is not None and (even_if_persisted or not self.is_persisted):
            self.future.release()
            self.future = self.answer = None
            self.is_persisted = False
            for source in self.inputs:
                source.release()


class PersistedResult:
    """The handle that `persist` returns. The result stays on the cluster while it exists."""

    def __init__(self, call: Call) -> None:
        self.call = call
        call.is_persisted = True
        weakref.finalize(self, call.release, even_if_persisted=True)


class ReviewTimer:
    """Says when to look through all the open calls for stuck ones. The more there are, the rarer
    that is, so that it takes no more of the coordinator on a larger cluster."""

    def __init__(self) -> None:
        self._reviewed_at = time.monotonic()

    def is_due(self, open_calls: int) -> bool:
        now = time.monotonic()
        if now < self._reviewed_at + TICK_SECONDS + open_calls / _REVIEWED_CALLS_PER_SECOND:
            return False
        self._reviewed_at = now
        return True


def take_reports(reports: SimpleQueue[Call]) -> list[Call]:
    """Wait up to a tick for a report, and return all that have come."""
    calls = []
    with suppress(Empty):
        calls.append(reports.get(timeout=TICK_SECONDS))
        while True:
            calls.append(reports.get_nowait())
    return calls
