"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import copy
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """Reports on a run if `shown`, and times its stages in any case."""

    def __init__(self, shown: bool) -> None:
        self.stage_seconds: dict[str, float] = {}
        self._shown = shown
        self._started = time.perf_counter()
        self._bar: Any = None

    def child(self) -> "Progress":
        """Return a reporter for a run within one stage. Its stages are not timed here."""
        child = copy.copy(self)
        child.stage_seconds = {}
        return child

    def note(self, text: str) -> None:
        if not self._shown:
            return
        line = f"[{time.perf_counter() - self._started:6.1f}s] {text}"
        bar = self._bar  # Another thread may end the stage meanwhile.
        if bar is None:
            print(line, file=sys.stderr, flush=True)
        else:
            bar.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)

    @contextmanager
    def stage(self, name: str, title: str) -> Iterator[None]:
        """Show the title and a bar, and add the time taken to `stage_seconds[name]`."""
        self.note(title)
        started = time.perf_counter()
        outer_bar = self._bar
        new_bar = None
        if self._shown and outer_bar is None and sys.stderr.isatty():
            self._bar = new_bar = _start_bar()
        try:
            yield
        finally:
            self._bar = outer_bar
            if new_bar is not None:
                new_bar.stop()
            seconds = time.perf_counter() - started
            self.stage_seconds[name] = self.stage_seconds.get(name, 0.0) + seconds

    def advance(self, text: str, fraction: float | None = None, logged: bool = False) -> None:
        """Update the bar. Without one, the text is a line of the log if `logged`."""
        if self._bar is not None:
            total = None if fraction is None else 1
            self._bar.update(self._bar.task_ids[0], text=text, completed=fraction, total=total)
        elif logged:
            self.note(text)

    def counter(self, title: str, total: int, unit: str, later: float = 0) -> Callable[[int], None]:
        """Return a function to call with the number done. It writes to a log only now and then.

        The estimate of the time left includes `later` more rounds like this one.
        """
        scope = "" if later else " in this step"
        started = logged_at = time.perf_counter()

        def show(done: int) -> None:
            nonlocal logged_at
            now = time.perf_counter()
            is_due = now - logged_at >= _SECONDS_BETWEEN_LINES
            if is_due:
                logged_at = now
            remaining = total * (1 + later) - done
            time_left = _format_duration((now - started) * remaining / max(done, 1))
            text = f"{title}: {done} of {total} {unit}, about {time_left} left{scope}"
            self.advance(text, done / total, logged=is_due)

        return show


def _format_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _start_bar() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.fields[text]}", markup=False)
    bar = Bar(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    bar.add_task("", total=None, text="")
    bar.start()
    return bar
