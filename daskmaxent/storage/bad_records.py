"""What a reader does with a record (a line or a row) that it cannot use.

A malformed record is refused, or with `--skip-bad-records` is counted and skipped. A line that is
too long for `--memory` is measured and left out, and the reader goes on. Its caller then refuses
the text once, asking for enough memory for all of it.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from daskmaxent.errors import InputError, warn

LONG_BLOCK_BYTES = 6 << 20
"""A block of text up to this size fits in any task."""
READING_COPIES = 10
"""The most copies of a line that are held at once while it is read."""
SAMPLE_BYTES = 1 << 13
"""A long line is sampled by taking this many bytes from each mebibyte."""
_SAMPLING_MARGIN = 1.1
_MAX_FILE_WARNINGS = 5
"""A folder may hold a million files that all deserve the same warning."""


class LongTextStats(NamedTuple):
    """The size of a long text in bytes, and estimates of its words that come from a sample."""

    size: int
    words: float
    heaps_exponent: float
    """By Heaps' law, the number of distinct words is `words` to this power."""
    commonest_share: float
    """The commonest word's share of all the words."""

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
        return cls.of(text) if len(text) > LONG_BLOCK_BYTES else None

    @property
    def distinct_words(self) -> float:
        return math.pow(self.words, self.heaps_exponent)

    def with_margin(self) -> "LongTextStats":
        """Add the text that may share the block, and a margin for the error of sampling."""
        size = self.size + LONG_BLOCK_BYTES
        return self._replace(size=size, words=_SAMPLING_MARGIN * self.words * size / self.size)


@dataclass
class LongLines:
    """The limit on a line's size, and the lines that were left out for being over it."""

    max_bytes: float = math.inf
    left_out: list[LongTextStats] = field(default_factory=list)

    def limit_memory(self, memory: float) -> None:
        self.max_bytes = max(memory / READING_COPIES, LONG_BLOCK_BYTES)

    @contextmanager
    def suppress_errors(self) -> Iterator[None]:
        """Ignore an `InputError` if lines were left out: a good file may then seem malformed."""
        try:
            yield
        except InputError:
            if not self.left_out:
                raise


class Location(NamedTuple):
    """A line or row of a file. Sentences from a Python list have no file name."""

    name: str
    unit: str
    number: int

    def __str__(self) -> str:
        return f"{self.name}, {self.unit} {self.number}" if self.name else f"Sentence {self.number}"


@dataclass
class BadRecords:
    """The errors, skipped records and warnings of one pass over the input."""

    skips: bool | None = None
    """Whether bad records are skipped. It is None if the user has no flag to skip them with."""
    last_warned_file: str | None = None
    deferred_warnings: list[tuple[str | None, str]] | None = None
    """If this is a list, it collects each warning's file and message. A worker's warnings wait
    here until `merge` issues them in the user's process."""
    skipped_numbers: list[int] | None = None
    """If this is a list, it collects the line or row number of each skipped record."""
    accepts_any_word: bool = False
    """Whether a NUL and a very long word are accepted."""
    long_lines: LongLines = field(default_factory=LongLines)
    _file_warning_count: int = 0
    _skipped_count: int = 0
    _first_skipped: tuple[Location, str] | None = None

    def error(self, location: Location, cause: str) -> InputError:
        advice = " --skip-bad-records leaves such records out." if self.skips is False else ""
        return InputError(f"{location}: {cause}{advice}")

    def reject(self, location: Location, cause: str) -> None:
        """Raise an error for the record, or count it as skipped. The caller then leaves it out."""
        if not self.skips:
            raise self.error(location, cause)
        self._count_skipped(1, location, cause)
        if self.skipped_numbers is not None:
            self.skipped_numbers.append(location.number)

    def _count_skipped(self, count: int, location: Location, cause: str) -> None:
        self._skipped_count += count
        # Each stage of reading checks for different things, so records are not rejected in order.
        first = self._first_skipped[0] if self._first_skipped else None
        if first is None or (location.name == first.name and location.number < first.number):
            self._first_skipped = location, cause

    def warn_about(self, file_name: str, message: str) -> None:
        """Warn of a file, unless there have been several such warnings already."""
        self.last_warned_file = file_name
        self._file_warning_count += 1
        if self._file_warning_count <= _MAX_FILE_WARNINGS:
            self.warn(message, file_name)

    def warn(self, message: str, file_name: str | None = None) -> None:
        if self.deferred_warnings is None:
            warn(message if file_name is None else f"{file_name} {message}")
        else:
            self.deferred_warnings.append((file_name, message))

    def merge(self, later: "BadRecords", lines_before: int) -> None:
        """Take over what another process found in the next part of the input."""
        for file_name, message in later.deferred_warnings or ():
            if file_name is None:
                self.warn(message)
            else:
                self.warn_about(file_name, message)
        if later._first_skipped:
            location, cause = later._first_skipped
            location = location._replace(number=location.number + lines_before)
            self._count_skipped(later._skipped_count, location, cause)

    def report(self) -> None:
        """Warn once of all the records that were skipped."""
        if self._first_skipped:
            location, cause = self._first_skipped
            records = "records" if self._skipped_count > 1 else "record"
            warn(
                f"Skipped {self._skipped_count:,} {records} that could not be read. "
                f"The first is {location}: {cause}"
            )
