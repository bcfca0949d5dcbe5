"""Parsing the lines of one section of an ARPA file. In the section of n-grams, a line is

    log10-probability   word-1 ... word-n   [log10-back-off]

such as `-0.5<tab>of the<tab>-1.25e-1`. Any run of spaces and tabs separates two fields, and blank
lines are skipped. A word may look like a number, so only n tells where the words end. A missing
back-off is 0, and `-inf` is read as `LOG10_ZERO`.

Each helper takes the position `at` in the text, and returns the position after what it read. None
checks for the end of the text: every line ends in a line feed, and all of them stop there.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.arpa.read_sections import ArpaSections
from daskmaxent.storage.decoding import LineChunk, count_lines
from daskmaxent.util.array_types import Bytes, Float32s, Ints
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

LOG10_ZERO = -99.0  # ARPA files customarily write this for the log10 of 0.
ZERO_BELOW = -90.0  # A lower score is `LOG10_ZERO`, give or take some back-offs.
ZERO_BACKOFF = 1e-15
"""This stands for a back-off of 0 among weights, where nested ones multiply and could overflow."""
_MAX_MAGNITUDE = 10_000
_MAX_EXPONENT = 999
_LOWER_CASE_BIT = 32
_TAB, _LINE_FEED, _SPACE = b"\t\n "
_PLUS, _MINUS, _POINT, _ZERO, _E = b"+-.0e"
_I, _N, _F = b"inf"


class ParsedNgrams(NamedTuple):
    log10: Float32s
    backoff: Float32s
    line: Ints  # Each n-gram's line is counted from the first line of its chunk, which is 0.
    words: Bytes  # All the n-grams' words follow one another, and a line feed ends each.


def parse_lines(lines: LineChunk, length: int, sections: ArpaSections) -> ParsedNgrams:
    """Parse n-grams of `length` words. A malformed line is refused, with its number."""
    line_count = count_lines(lines.text)
    log10 = np.empty(line_count, np.float32)
    backoff = np.empty(line_count, np.float32)
    line = np.empty(line_count, np.int32)
    words = np.empty(len(lines.text), np.uint8)
    count, size, bad_line = _parse(lines.text, length, ParsedNgrams(log10, backoff, line, words))
    if bad_line >= 0:
        shown = lines.text.split(b"\n", bad_line + 1)[bad_line].decode()[:60]
        wanted = "1 word" if length == 1 else f"{length} words"
        cause = f"expected a log10 probability, {wanted} and perhaps a back-off, not {shown!r}"
        raise sections.line_error(lines.first_line + bad_line, cause)
    return ParsedNgrams(log10[:count], backoff[:count], line[:count], words[:size])


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def _parse(text: bytes, length: int, parsed: ParsedNgrams) -> tuple[int, int, int]:
    """Fill `parsed`. Return its numbers of n-grams and of word bytes, and the bad line or -1."""
    at = count = word_bytes = line = 0
    while at < len(text):
        at = _skip_blanks(text, at)
        if text[at] != _LINE_FEED:
            at, log10 = _read_number(text, at)

            for _ in range(length):
                at = _skip_blanks(text, at)
                if text[at] == _LINE_FEED:  # There are too few words.
                    return count, word_bytes, line
                at, word_bytes = _copy_word(text, at, parsed.words, word_bytes)

            backoff = 0.0
            at = _skip_blanks(text, at)
            if text[at] != _LINE_FEED:
                at, backoff = _read_number(text, at)
                at = _skip_blanks(text, at)

            has_extra_field = text[at] != _LINE_FEED
            if has_extra_field or np.isnan(log10 + backoff):
                return count, word_bytes, line
            parsed.log10[count] = log10
            parsed.backoff[count] = backoff
            parsed.line[count] = line
            count += 1
        at += 1
        line += 1
    return count, word_bytes, -1


@jit_helper
def _is_blank(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB)


@jit_helper
def _ends_field(byte: int) -> bool:
    return _is_blank(byte) or byte == _LINE_FEED


@jit_helper
def _skip_blanks(text: bytes, at: int) -> int:
    while _is_blank(text[at]):
        at += 1
    return at


@jit_helper
def _copy_word(text: bytes, at: int, words: Bytes, size: int) -> tuple[int, int]:
    """Append a word and a line feed to the `size` bytes of `words`, and return the new size too."""
    while text[at] > _SPACE or not _ends_field(text[at]):  # The first test is only a short cut.
        words[np.uint64(size)] = text[at]
        at += 1
        size += 1
    words[np.uint64(size)] = _LINE_FEED
    return at, size + 1


@jit_helper
def _read_number(text: bytes, at: int) -> tuple[int, float]:
    """Read a field such as `-1`, `+.5`, `-2.5E-01` or `-Infinity`. Anything else gives NaN."""
    # value = sign · mantissa / 10^decimals, where the mantissa is the digits without their point
    start, sign = _read_sign(text, at)
    at, mantissa = _read_digits(text, start, 0.0)
    has_digits = at > start
    decimals = 0.0
    if text[at] == _POINT:
        start = at + 1
        at, mantissa = _read_digits(text, start, mantissa)
        has_digits |= at > start
        decimals += at - start
    if has_digits and _is_letter(text[at], _E):
        start, exponent_sign = _read_sign(text, at + 1)
        at, exponent = _read_digits(text, start, 0.0)
        has_digits = at > start
        decimals -= exponent_sign * min(exponent, _MAX_EXPONENT)
    value = np.nan
    if has_digits:
        value = sign * mantissa / np.float64(10) ** int(decimals)
    elif sign < 0 and _starts_with_inf(text, at):
        value = LOG10_ZERO
        while text[at] > _SPACE:
            at += 1
    is_valid = _ends_field(text[at]) and abs(value) < _MAX_MAGNITUDE
    return at, value if is_valid else np.nan


@jit_helper
def _read_sign(text: bytes, at: int) -> tuple[int, float]:
    is_minus = text[at] == _MINUS
    has_sign = is_minus | (text[at] == _PLUS)
    return at + has_sign, -1.0 if is_minus else 1.0


@jit_helper
def _read_digits(text: bytes, at: int, value: float) -> tuple[int, float]:
    """Append any digits to those of `value`."""
    while _ZERO <= text[at] <= _ZERO + 9:
        value = 10 * value + (text[at] - _ZERO)
        at += 1
    return at, value


@jit_helper
def _is_letter(byte: int, lower_case: int) -> bool:
    return byte | _LOWER_CASE_BIT == lower_case


@jit_helper
def _starts_with_inf(text: bytes, at: int) -> bool:
    return (
        _is_letter(text[at], _I) and _is_letter(text[at + 1], _N) and _is_letter(text[at + 2], _F)
    )
