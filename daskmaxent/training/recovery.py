"""What keeps a run alive: when to checkpoint, Ctrl-C, and starting over after a lost worker."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from daskmaxent.errors import ClusterError
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Pool, WorkerLost

T = TypeVar("T")

_LEAST_SECONDS = 5.0
_WORK_PER_CHECKPOINT = 20
"""By default a checkpoint waits until the work since the last is this many times its cost."""
_LOSSES_IN_A_ROW = 5


class _Outgrown(Exception):
    """Workers have joined, and the state is in a checkpoint."""


class Guard:
    def __init__(self, checkpoint_seconds: float | None, progress: Progress) -> None:
        self._fixed_interval, self._progress = checkpoint_seconds, progress
        self._interval = _LEAST_SECONDS if checkpoint_seconds is None else checkpoint_seconds
        self._saved_at = time.monotonic()
        self._interrupted = False
        self._losses = 0

    def run(self, attempt: Callable[[], T]) -> T:
        """Repeat the attempt, which starts from the last checkpoint, until no worker is lost."""
        while True:
            try:
                return attempt()
            except _Outgrown:
                self._progress.note("Workers have joined; spreading the shards over them")
            except WorkerLost as error:
                self._losses += 1
                if self._losses >= _LOSSES_IN_A_ROW:
                    raise ClusterError(
                        f"Workers were lost {self._losses} times without progress ({error}). "
                        "If they run out of memory, add workers or use --min-count; then --resume."
                    ) from error
                self._progress.note(f"Lost a worker ({error}); going back to the last checkpoint")

    @contextmanager
    def iterating(self) -> Iterator[None]:
        """Hold the first Ctrl-C until the iteration ends. A second one stops at once."""
        self._saved_at = time.monotonic()
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def hold(*_: Any) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, hold)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self._interrupted:
            raise KeyboardInterrupt

    def between_iterations(self, pool: Pool, save: Callable[[], None]) -> None:
        outgrown, interrupted, started = pool.outgrown(), self._interrupted, time.monotonic()
        if interrupted or outgrown or started - self._saved_at >= self._interval:
            save()
            self._saved_at, self._losses = time.monotonic(), 0
            if self._fixed_interval is None:
                cost = self._saved_at - started
                self._interval = max(_LEAST_SECONDS, _WORK_PER_CHECKPOINT * cost)
        if interrupted:
            self._progress.note("Saved a checkpoint; run the same command with --resume to go on")
            raise KeyboardInterrupt
        if outgrown:
            raise _Outgrown
