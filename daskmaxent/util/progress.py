"""Progress on standard error: a bar on a terminal, plain lines in a log. Also times the stages."""

import copy
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    def __init__(self, shown: bool) -> None:
        self.stage_seconds: dict[str, float] = {}
        self._shown = shown
        self._started = time.perf_counter()
        self._bar: Any = None

    def child(self) -> "Progress":
        """For a run within a stage of this one, whose own stages are not counted here."""
        inner = copy.copy(self)
        inner.stage_seconds = {}
        return inner

    def note(self, text: str) -> None:
        if self._shown:
            line = f"[{time.perf_counter() - self._started:6.1f}s] {text}"
            if (bar := self._bar) is not None:
                bar.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)
            else:
                print(line, file=sys.stderr, flush=True)

    @contextmanager
    def stage(self, name: str, title: str) -> Iterator[None]:
        self.note(title)
        started = time.perf_counter()
        outer, bar = self._bar, None
        if self._shown and outer is None and sys.stderr.isatty():
            self._bar = bar = _start_bar()
        try:
            yield
        finally:
            self._bar = outer
            if bar is not None:
                bar.stop()
            seconds = time.perf_counter() - started
            self.stage_seconds[name] = self.stage_seconds.get(name, 0.0) + seconds

    def advance(self, text: str, fraction: float | None = None, logged: bool = False) -> None:
        """Update the bar. Without one, the text is a line of the log if `logged`."""
        if self._bar is not None:
            total = None if fraction is None else 1
            self._bar.update(self._bar.task_ids[0], text=text, completed=fraction, total=total)
        elif logged:
            self.note(text)

    def counter(
        self, title: str, total: int, things: str, later: float = 0
    ) -> Callable[[int], None]:
        """To be told how many are done. The time left includes `later` rounds like this one. A log
        gets a line only now and then."""
        scope = "" if later else " in this step"
        started = logged_at = time.perf_counter()

        def show(done: int) -> None:
            nonlocal logged_at
            now = time.perf_counter()
            is_due = now - logged_at >= _SECONDS_BETWEEN_LINES
            logged_at = now if is_due else logged_at
            left = _duration((now - started) * (total * (1 + later) - done) / max(done, 1))
            text = f"{title}: {done} of {total} {things}, about {left} left{scope}"
            self.advance(text, done / total, is_due)

        return show


def _duration(seconds: float) -> str:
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
