"""What becomes of a record that cannot be read, and of doubts about a file."""

from dataclasses import dataclass
from typing import NamedTuple

from daskmaxent.errors import InputError, warn

_MAX_DOUBTS = 5  # a folder may hold a million such files


class Place(NamedTuple):
    name: str
    unit: str
    number: int

    def __str__(self) -> str:
        return f"{self.name}, {self.unit} {self.number}" if self.name else f"Sentence {self.number}"


@dataclass
class Faults:
    """Of one pass over some input."""

    skips: bool | None = None
    """None for a file whose records cannot be skipped."""
    doubted: str | None = None
    """The file of the last doubt."""
    _doubts: int = 0
    _skipped: int = 0
    _first: tuple[Place, str] | None = None

    def error(self, place: Place, cause: str) -> InputError:
        way_out = " --skip-bad-records leaves such records out." * (self.skips is False)
        return InputError(f"{place}: {cause}{way_out}")

    def bad_record(self, place: Place, cause: str) -> None:
        """Refuse the record; if this returns, the caller leaves it out."""
        if not self.skips:
            raise self.error(place, cause)
        self._skipped += 1
        # Each stage of reading finds its own kind of fault, so they do not come in order.
        first = self._first and self._first[0]
        if not first or (place.name == first.name and place.number < first.number):
            self._first = place, cause

    def doubt(self, name: str, message: str) -> None:
        self.doubted, self._doubts = name, self._doubts + 1
        if self._doubts <= _MAX_DOUBTS:
            warn(f"{name} {message}")

    def report(self) -> None:
        if self._first:
            (place, cause), records = self._first, "record" + "s" * (self._skipped > 1)
            unread = f"{self._skipped:,} {records} that could not be read"
            warn(f"Skipped {unread}. The first is {place}: {cause}")
