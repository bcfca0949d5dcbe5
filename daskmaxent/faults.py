"""What becomes of a record that cannot be read, and of doubts about a file."""

from dataclasses import dataclass, field
from typing import NamedTuple

from daskmaxent.errors import InputError, warn
from daskmaxent.long_lines import LongLines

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
