"""When to checkpoint, and stopping at a checkpoint after Ctrl-C."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from daskmaxent import signals
from daskmaxent.progress import Progress

_LEAST_SECONDS = 5.0
_WORK_PER_CHECKPOINT = 20
"""By default a checkpoint waits until the work since the last is this many times its cost."""
_USUAL_HANDLERS = (signal.default_int_handler, signal.SIG_DFL, signals.interrupt)
"""Any other is the calling program's own, and is left alone."""


class Checkpointer:
    def __init__(self, checkpoint_seconds: float | None, progress: Progress) -> None:
        self._fixed_interval, self._progress = checkpoint_seconds, progress
        self._interval = _LEAST_SECONDS if checkpoint_seconds is None else checkpoint_seconds
        self._saved_at = time.monotonic()
        self._held_signal: int | None = None

    @contextmanager
    def iterating(self) -> Iterator[None]:
        """Hold the first signal to stop until the iteration ends. A second one acts at once."""
        self._saved_at = time.monotonic()
        is_main = threading.current_thread() is threading.main_thread()
        ours = {
            number: signal.getsignal(number)
            for number in (signal.SIGINT, *signals.TERMINATION_SIGNALS)
            if is_main and signal.getsignal(number) in _USUAL_HANDLERS
        }

        def hold(number: int, _: Any) -> None:
            self._held_signal = number
            signal.signal(number, ours[signal.Signals(number)])
            try:
                self._progress.note("Stopping after this iteration; interrupt again to stop now")
            except RuntimeError:  # The signal came in the middle of another message.
                pass
            except OSError:  # The terminal has closed, so the next message would fail too.
                signal.raise_signal(number)

        try:
            for number in ours:
                signal.signal(number, hold)
            yield
        finally:
            for number, usual in ours.items():
                signal.signal(number, usual)
        self._stop_if_asked()

    def between_iterations(self, save: Callable[[], None]) -> None:
        started = time.monotonic()
        if not self._held_signal and started - self._saved_at < self._interval:
            return
        save()
        self._saved_at = time.monotonic()
        if self._fixed_interval is None:
            self._interval = max(_LEAST_SECONDS, _WORK_PER_CHECKPOINT * (self._saved_at - started))
        if self._held_signal:
            self._progress.note("Saved a checkpoint")
        self._stop_if_asked()

    def _stop_if_asked(self) -> None:
        if self._held_signal == signal.SIGINT:
            raise KeyboardInterrupt
        if self._held_signal:
            raise SystemExit(128 + self._held_signal)
