"""Making SIGTERM and SIGHUP stop the program as Ctrl-C does, with nothing half written."""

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
"""A batch system or a container runtime sends SIGTERM, and a closing terminal sends SIGHUP."""
_REPEAT_SECONDS = 1.0
"""`timeout` and a closing shell send their signal twice, which must not cut the clean-up short."""
_received: list[tuple[int, float]] = []
"""Each signal's number, and when it came."""


def interrupt(number: int, frame: FrameType | None) -> None:
    """Handle a signal by raising `KeyboardInterrupt`, unless it repeats a recent signal."""
    # An exception inside importlib can leave the import lock held, and threads waiting for good.
    if frame and frame.f_code.co_filename == "<frozen importlib._bootstrap>":
        _send_again(number)
        return
    now = time.monotonic()
    if all(now - earlier > _REPEAT_SECONDS for _, earlier in _received):
        _received.append((number, now))
        raise KeyboardInterrupt


def _send_again(number: int) -> None:
    timer = threading.Timer(0.02, os.kill, (os.getpid(), number))
    timer.daemon = True
    timer.start()


def _on_unraisable(unraisable: Any) -> None:
    """Send the signal again if it came during a finaliser, where Python drops any exception."""
    if unraisable.exc_type is KeyboardInterrupt and _received:
        number, _ = _received.pop()
        _send_again(number)
    else:
        sys.__unraisablehook__(unraisable)


@contextmanager
def interrupted_by_termination() -> Iterator[None]:
    """Handle the termination signals, and exit with the shell's usual status if one came.

    Only the command line may use this, since it replaces the whole process's handlers. A signal
    that is ignored, as under `nohup`, stays ignored.
    """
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
        # Exit even if cleaning up raised another error, as writing to a closed terminal does.
        if _received:
            first_signal, _ = _received[0]
            sys.exit(128 + first_signal)
