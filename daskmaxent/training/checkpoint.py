"""Checkpoints: finding one, when they are saved, and stopping at one after Ctrl-C.

A checkpoint has the solver's whole state, so a resumed run takes exactly the steps that an
undisturbed one would. Its *identity* is the data and the settings that the two runs must share.

It is a folder as docs/formats.md describes. The description holds the `identity`, the run's history
under `course`, the `solver`'s state, and the names of the coordinator's `tables`. These are the
tables, with their columns:

shard-00000... (weight; next, if a step is proposed; for `tree`, yielding)
    Each shard's local weights.
shared-N (weight; for `iis` and `gis`, next; for `tree`, gradient, newton, direction)
    The shared weights. `tree` also has its memory, in `step_K` and `change_K`.
shares-N (share)
    For `tree`: the shared features other than n-grams.
classes-N (class)
    With classes, by word. The shards are then runs of subproblems, and have only `weight`.
cutoffs-N (c1)
    With classes: the least count of a feature after `c1` alone. Without it, that is the bigrams'.
cache-N (factored)
    With classes and a cache. Without it, the run ends with a cache that is not factored.
withheld-N (tokens)
    Since version 3: the weights were fitted without the corpus's `held_out` rows.
splits-N (subproblem, parts), cuts-N (value)
    Since version 3: the split subproblems, and the keys at which their later parts begin, a column
    at a time. Each one's parts and then its heads follow the runs as shards. A head also has
    `gradient`, `basis_K` and `change_K`.

Rows are in the order in which the prepared corpus yields features, so a checkpoint needs that
corpus. From version 1, a resumed run takes only the weights and the history.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from daskmaxent.errors import InputError
from daskmaxent.storage.folder import Folder, FolderType, Json, has_manifest
from daskmaxent.util import signals
from daskmaxent.util.option_spec import flag_name
from daskmaxent.util.progress import Progress

CHECKPOINT = FolderType("checkpoint", 3, "Run without --resume to start again.")
_MIN_INTERVAL_SECONDS = 5.0
_WORK_PER_CHECKPOINT = 20
"""By default a checkpoint waits until the work since the last is this many times its cost."""
_REPLACEABLE_HANDLERS = (signal.default_int_handler, signal.SIG_DFL, signals.interrupt)
"""Any other handler belongs to the calling program, and is left alone."""


def find(path: str, identity: Json | None = None) -> Folder | None:
    """Return the checkpoint at the path, if there is one. Refuse one with another identity."""
    if not has_manifest(path):
        return None
    folder = Folder.open(path, CHECKPOINT)
    for name, value in (identity or {}).items():
        stored = folder.description["identity"]
        # A setting that an older release lacked was off. `dotted_i` is taken from the checkpoint.
        differs = stored[name] != value if name in stored else value and name != "dotted_i"
        if differs:
            cause = "other data" if name == "corpus" else f"another {flag_name(name)}"
            raise mismatch_error(path, "another tokeniser" if name == "tokenizer" else cause)
    return folder


def mismatch_error(path: str, cause: str) -> InputError:
    return InputError(
        f"The checkpoint {path} was made with {cause}. Resume with the same data and settings, "
        "or run without --resume to start again."
    )


class Checkpointer:
    """Saves a checkpoint when one is due, or when a signal has asked the run to stop."""

    def __init__(self, checkpoint_seconds: float | None, progress: Progress) -> None:
        self._progress = progress
        self._is_interval_fixed = checkpoint_seconds is not None
        self._interval = _MIN_INTERVAL_SECONDS if checkpoint_seconds is None else checkpoint_seconds
        self._saved_at = time.monotonic()
        self._deferred_signal: int | None = None

    @contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Defer the first signal to stop until the iteration ends. A second one acts at once.

        Counting, pruning, adding the held-out text and fitting a cache have no checkpoint, so the
        first signal stops those.
        """
        self._saved_at = time.monotonic()
        is_main = threading.current_thread() is threading.main_thread()
        replaced = {
            number: signal.getsignal(number)
            for number in (signal.SIGINT, *signals.TERMINATION_SIGNALS)
            if is_main and signal.getsignal(number) in _REPLACEABLE_HANDLERS
        }

        def defer(number: int, _: Any) -> None:
            self._deferred_signal = number
            signal.signal(number, replaced[signal.Signals(number)])
            try:
                self._progress.note("Stopping after this iteration; interrupt again to stop now")
            except RuntimeError:  # The signal came in the middle of another message.
                pass
            except OSError:  # The terminal has closed, so the next message would fail too.
                signal.raise_signal(number)

        try:
            for number in replaced:
                signal.signal(number, defer)
            yield
        finally:
            for number, handler in replaced.items():
                signal.signal(number, handler)
        self._stop_if_asked()

    def between_iterations(self, save: Callable[[], None]) -> None:
        started = time.monotonic()
        if not self._deferred_signal and started - self._saved_at < self._interval:
            return
        save()
        self._saved_at = time.monotonic()
        if not self._is_interval_fixed:
            cost = self._saved_at - started
            self._interval = max(_MIN_INTERVAL_SECONDS, _WORK_PER_CHECKPOINT * cost)
        if self._deferred_signal:
            self._progress.note("Saved a checkpoint")
        self._stop_if_asked()

    def _stop_if_asked(self) -> None:
        if self._deferred_signal == signal.SIGINT:
            raise KeyboardInterrupt
        if self._deferred_signal:
            raise SystemExit(128 + self._deferred_signal)
