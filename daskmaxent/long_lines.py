"""Lines that are too long for `--memory`.

A reader measures such a line, leaves it out and goes on. Its caller then refuses the text once,
with a figure that is enough for all of it.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from daskmaxent.errors import InputError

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
