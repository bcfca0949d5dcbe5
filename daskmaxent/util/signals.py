"""Signals that ask the program to end, which stop it as Ctrl-C does: with nothing half written."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

TERMINATION_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)
]
"""From a batch system or a container runtime, and from a terminal that closes."""
_REPEAT_SECONDS = 1.0
"""`timeout` and a closing shell send their signal twice, which must not cut the clean-up short."""
_RETRY_SECONDS = 0.02
_received: list[tuple[int, float]] = []
"""Each signal's number, and when it came."""


def interrupt(number: int, frame: FrameType | None) -> None:
    # An exception inside importlib can leave the import lock held, and threads waiting for good.
    if frame and frame.f_code.co_filename == "<frozen importlib._bootstrap>":
        _send_again(number)
        return
    now = time.monotonic()
    if all(now - earlier > _REPEAT_SECONDS for _, earlier in _received):
        _received.append((number, now))
        raise KeyboardInterrupt


def _send_again(number: int) -> None:
    timer = threading.Timer(_RETRY_SECONDS, os.kill, (os.getpid(), number))
    timer.daemon = True
    timer.start()


def _on_unraisable(unraisable: Any) -> None:
    """Python drops an exception that is raised in a finaliser, and the run would go on."""
    if unraisable.exc_type is KeyboardInterrupt and _received:
        number, _ = _received.pop()
        _send_again(number)
    else:
        sys.__unraisablehook__(unraisable)


@contextmanager
def interrupted_by_termination() -> Iterator[None]:
    """Only for the command line, since it replaces the whole process's handlers. A signal that is
    ignored, as under `nohup`, stays ignored."""
    numbers = [
        number for number in TERMINATION_SIGNALS if signal.getsignal(number) is signal.SIG_DFL
    ]
    sys.unraisablehook = _on_unraisable
    try:
        for number in numbers:
            signal.signal(number, interrupt)
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        if _received:  # Even if cleaning up raised another error, as a closed terminal does.
            first, _ = _received[0]
            sys.exit(128 + first)
