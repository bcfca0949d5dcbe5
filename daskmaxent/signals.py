"""Signals that ask the program to end, which stop it as Ctrl-C does: with nothing half written."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

TERMINATING = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)
]
"""From a batch system or a container runtime, a closed terminal, and Windows's Ctrl-Break."""
_REPEAT_SECONDS = 1.0
"""`timeout` and a closing shell send their signal twice, which must not cut the clean-up short."""
_received: list[tuple[int, float]] = []
"""Each signal's number, and when it came."""


def interrupt(number: int, _: Any) -> None:
    now = time.monotonic()
    if all(now - earlier > _REPEAT_SECONDS for _, earlier in _received):
        _received.append((number, now))
        raise KeyboardInterrupt


@contextmanager
def interrupted_by_termination() -> Iterator[None]:
    """For a process that is all ours. A signal that it ignores, as under `nohup`, stays ignored."""
    numbers = [number for number in TERMINATING if signal.getsignal(number) is signal.SIG_DFL]
    try:
        for number in numbers:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        if _received:  # Whatever else failed on the way out, such as a write to a closed terminal.
            first, _ = _received[0]
            sys.exit(128 + first)
