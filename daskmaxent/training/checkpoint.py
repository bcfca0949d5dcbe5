"""Checkpoints: the solver's whole state, so that a run continues exactly as it would have.

When to checkpoint, and stopping at a checkpoint after Ctrl-C.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from daskmaxent.errors import InputError
from daskmaxent.optim.solver import Solver
from daskmaxent.storage.folder import Folder, FolderType, RemoveFn, has_manifest
from daskmaxent.training.stopping import Convergence
from daskmaxent.util import signals
from daskmaxent.util.option_spec import flag_name
from daskmaxent.util.progress import Progress

CHECKPOINT = FolderType("checkpoint", 2, "Run without --resume to start again.")


def find(path: str, identity: dict[str, Any] | None = None) -> Folder | None:
    """The checkpoint there, if any. It must come from a run with this identity."""
    if not has_manifest(path):
        return None
    folder = Folder.open(path, CHECKPOINT)
    for name, value in (identity or {}).items():
        stored = folder.description["identity"]
        # Settings that an older version lacked are off; its word rules have been adopted.
        if stored[name] != value if name in stored else value and name != "dotted_i":
            raise mismatch(path, "other data" if name == "corpus" else f"another {flag_name(name)}")
    return folder


def mismatch(path: str, cause: str) -> InputError:
    return InputError(
        f"The checkpoint {path} was made with {cause}. Resume with the same data and settings, "
        "or run without --resume to start again."
    )


def save(
    states: Folder, identity: dict, solver: Solver, convergence: Convergence, remove: RemoveFn
) -> None:
    """Add the coordinator's part to the shards' states, and publish them. `remove` is given
    the checkpoint before."""
    draft = states.draft()
    receipts = [each for name, each in states.file_infos.items() if name.startswith("shard-")]
    # Under new names, since the states may be those of the checkpoint that this replaces.
    names = {name: f"{name}-{len(convergence.history)}" for name in solver.tables}
    receipts += [draft.write(names[name], solver.tables[name]) for name in names]
    state = {"identity": identity, "solver": solver.json_state, "course": asdict(convergence)}
    draft.publish(receipts, state | {"tables": names}, remove)


def restore(folder: Folder, solver: Solver) -> Convergence:
    if folder.version == 1:  # Only its weights are of use to a sweep.
        solver.tables = {"shared": {"weight": folder.read("shared")["weight"]}}
    else:
        solver.tables = {name: folder.read(n) for name, n in folder.description["tables"].items()}
        solver.json_state = folder.description["solver"]
    return Convergence(**folder.description["course"])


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
