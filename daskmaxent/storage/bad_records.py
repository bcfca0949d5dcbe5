"""What becomes of a record that cannot be read, and of doubts about a file.

Lines that are too long for `--memory`.

A reader measures such a line, leaves it out and goes on. Its caller then refuses the text once,
with a figure that is enough for all of it.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from daskmaxent.errors import InputError, warn

LONG_BYTES = 6 << 20
"""A block of text up to this size fits in any task."""
READING_COPIES = 10
"""The most copies of a line that are held at once while it is read."""
SAMPLE_BYTES = 1 << 13
"""So many bytes are sampled from each mebibyte."""
_SAMPLING_MARGIN = 1.1


class LongTextStats(NamedTuple):
    """Its size in bytes, and the estimates that a sample gives."""

    size: int
    words: float
    heaps_exponent: float
    """The distinct words, as a power of all the words."""
    commonest_share: float

    @classmethod
    def sampled(cls, size: int, sample: bytes) -> "LongTextStats":
        counts = Counter(sample.replace(b"\\n", b"\n").split())  # JSON escapes its line feeds.
        words = max(counts.total(), 2)
        return cls(
            size=size,
            words=words * size / len(sample),
            heaps_exponent=math.log(max(len(counts), 1), words),
            commonest_share=max(counts.values(), default=0) / words,
        )

    @classmethod
    def of(cls, text: bytes | memoryview) -> "LongTextStats":
        starts = range(0, len(text), 1 << 20)
        sample = b" ".join(text[start : start + SAMPLE_BYTES] for start in starts)
        return cls.sampled(len(text), sample)

    @classmethod
    def if_long(cls, text: bytes) -> "LongTextStats | None":
        return cls.of(text) if len(text) > LONG_BYTES else None

    @property
    def distinct_words(self) -> float:
        return math.pow(self.words, self.heaps_exponent)

    def with_margin(self) -> "LongTextStats":
        """With the text that may share its block, and a margin for the error of sampling."""
        size = self.size + LONG_BYTES
        return self._replace(size=size, words=_SAMPLING_MARGIN * self.words * size / self.size)


@dataclass
class LongLines:
    max_bytes: float = math.inf
    left_out: list[LongTextStats] = field(default_factory=list)

    def limit_memory(self, memory: float) -> None:
        self.max_bytes = max(memory / READING_COPIES, LONG_BYTES)

    @contextmanager
    def suppress_errors(self) -> Iterator[None]:
        """Ignore an `InputError` if lines were left out: a good file may then seem malformed."""
        try:
            yield
        except InputError:
            if not self.left_out:
                raise


_MAX_DOUBTS = 5  # a folder may hold a million such files


class Location(NamedTuple):
    name: str
    unit: str
    number: int

    def __str__(self) -> str:
        return f"{self.name}, {self.unit} {self.number}" if self.name else f"Sentence {self.number}"


@dataclass
class BadRecords:
    """Of one pass over some input."""

    skips: bool | None = None
    """None for a file whose records cannot be skipped."""
    last_warned_file: str | None = None
    """The file of the last doubt."""
    deferred_warnings: list[tuple[str | None, str]] | None = None
    """If a list, it takes the warnings, for `absorb` to give where the user is."""
    left_out: list[int] | None = None
    """If a list, it takes the line or row of each record that is skipped."""
    takes_any_word: bool = False
    """Whether a NUL and a very long word are no faults."""
    long_lines: LongLines = field(default_factory=LongLines)
    _doubts: int = 0
    _skipped: int = 0
    _first: tuple[Location, str] | None = None

    def error(self, place: Location, cause: str) -> InputError:
        way_out = " --skip-bad-records leaves such records out." * (self.skips is False)
        return InputError(f"{place}: {cause}{way_out}")

    def reject(self, place: Location, cause: str) -> None:
        """Refuse the record; if this returns, the caller leaves it out."""
        if not self.skips:
            raise self.error(place, cause)
        self._skip(1, place, cause)
        if self.left_out is not None:
            self.left_out.append(place.number)

    def _skip(self, records: int, place: Location, cause: str) -> None:
        self._skipped += records
        # Each stage of reading finds its own kind of fault, so they do not come in order.
        first = self._first and self._first[0]
        if not first or (place.name == first.name and place.number < first.number):
            self._first = place, cause

    def warn_about(self, name: str, message: str) -> None:
        self.last_warned_file, self._doubts = name, self._doubts + 1
        if self._doubts <= _MAX_DOUBTS:
            self.warn(message, name)

    def warn(self, message: str, doubted: str | None = None) -> None:
        if self.deferred_warnings is None:
            warn(message if doubted is None else f"{doubted} {message}")
        else:
            self.deferred_warnings.append((doubted, message))

    def merge(self, later: "BadRecords", lines_before: int) -> None:
        """Take over what another process found in the next part of the input."""
        for doubted, message in later.deferred_warnings or ():
            if doubted is None:
                self.warn(message)
            else:
                self.warn_about(doubted, message)
        if later._first:
            place, cause = later._first
            self._skip(later._skipped, place._replace(number=place.number + lines_before), cause)

    def report(self) -> None:
        if self._first:
            (place, cause), records = self._first, "record" + "s" * (self._skipped > 1)
            unread = f"{self._skipped:,} {records} that could not be read"
            warn(f"Skipped {unread}. The first is {place}: {cause}")
