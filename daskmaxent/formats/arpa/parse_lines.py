"""Lines of one section to numbers and words."""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.arpa.read_sections import ArpaSections
from daskmaxent.storage.decoding import LineChunk, count_lines
from daskmaxent.util.array_types import Bytes, Float32s, Ints
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

LOG10_ZERO = -99.0
"""The customary log10 of 0. It takes the place of minus infinity."""
ZERO_BELOW = -90.0
"""A lower score is that, give or take some back-offs."""
_LARGEST = 10_000
_TAB, _LINE_FEED, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _E, _I, _N, _F = b"\t\n +-.0einf"
_LOWER_CASE = 32


class ParsedNgrams(NamedTuple):
    log10: Float32s
    backoff: Float32s
    line: Ints
    """Counted within the run."""
    words: Bytes
    """Each is ended by a line feed."""


@jit_helper
def _is_blank(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB)


@jit_helper
def _digits(text: bytes, at: int, value: float) -> tuple[int, float]:
    while _ZERO <= text[at] <= _ZERO + 9:
        at, value = at + 1, 10 * value + (text[at] - _ZERO)
    return at, value


@jit_helper
def _sign(text: bytes, at: int) -> tuple[int, float]:
    return at + ((text[at] == _MINUS) | (text[at] == _PLUS)), -1.0 if text[at] == _MINUS else 1.0


@jit_helper
def _number(text: bytes, at: int) -> tuple[int, float]:
    """Its end, and its value or NaN."""
    first, sign = _sign(text, at)
    at, value = _digits(text, first, 0.0)
    digits, power = at - first, 0.0
    if text[at] == _POINT:
        end, value = _digits(text, at + 1, value)
        digits, power, at = digits + end - at - 1, at + 1.0 - end, end
    if digits and text[at] | _LOWER_CASE == _E:
        first, way = _sign(text, at + 1)
        at, exponent = _digits(text, first, 0.0)
        digits, power = at - first, power + way * min(exponent, 999)
    value = sign * value / np.float64(10) ** int(-power) if digits else np.nan
    is_infinite = sign < 0 and not digits and text[at] | _LOWER_CASE == _I
    if is_infinite and text[at + 1] | _LOWER_CASE == _N and text[at + 2] | _LOWER_CASE == _F:
        at, value = at + 3, LOG10_ZERO
        while text[at] > _SPACE:
            at += 1
    has_ended = _is_blank(text[at]) or text[at] == _LINE_FEED
    return at, value if has_ended and abs(value) < _LARGEST else np.nan


@jit_helper
def _skip_blanks(text: bytes, at: int) -> int:
    while _is_blank(text[at]):
        at += 1
    return at


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def _parse(text: bytes, length: int, found: ParsedNgrams) -> tuple[int, int, int]:
    """The numbers of n-grams and of their words' bytes, and the first bad line or -1."""
    at = count = size = line = 0
    while at < len(text):
        at = _skip_blanks(text, at)
        if text[at] != _LINE_FEED:
            at, log10 = _number(text, at)
            for _ in range(length):
                at = _skip_blanks(text, at)
                if text[at] == _LINE_FEED:
                    return count, size, line
                while text[at] > _SPACE or not (_is_blank(text[at]) or text[at] == _LINE_FEED):
                    found.words[np.uint64(size)] = text[at]
                    at, size = at + 1, size + 1
                found.words[np.uint64(size)] = _LINE_FEED
                size += 1
            at, backoff = _skip_blanks(text, at), 0.0
            if text[at] != _LINE_FEED:
                at, backoff = _number(text, at)
                at = _skip_blanks(text, at)
            if text[at] != _LINE_FEED or np.isnan(log10 + backoff):
                return count, size, line
            found.log10[count], found.backoff[count], found.line[count] = log10, backoff, line
            count += 1
        at, line = at + 1, line + 1
    return count, size, -1


def parse(lines: LineChunk, length: int, sections: ArpaSections) -> ParsedNgrams:
    most = count_lines(lines.text)
    numbers, words = np.empty((2, most), np.float32), np.empty(len(lines.text), np.uint8)
    found = ParsedNgrams(numbers[0], numbers[1], np.empty(most, np.int32), words)
    count, size, bad = _parse(lines.text, length, found)
    if bad >= 0:
        shown = lines.text.split(b"\n", bad + 1)[bad].decode()[:60]
        wanted = f"a log10 probability, {length} word{'s' * (length > 1)} and perhaps a back-off"
        raise sections.fault(lines.first_line + bad, f"expected {wanted}, not {shown!r}")
    return ParsedNgrams(
        found.log10[:count], found.backoff[:count], found.line[:count], words[:size]
    )


ZERO_BACKOFF = 1e-15
"""Stands for a back-off of 0. Those of nested contexts multiply, and must not overflow."""
