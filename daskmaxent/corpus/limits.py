"""The sizes past which input is refused. docs/input.md states them."""

from collections.abc import Callable

import numpy as np

from daskmaxent.corpus.words import WHITE_SPACE
from daskmaxent.errors import InputError

MAX_LINE_BYTES = 128 << 20  # above text8, which is one line of 100 MB
MAX_WORD_CHARACTERS = 32_768  # above a spreadsheet's largest cell
MAX_QUOTED_BYTES = 16 << 20
MAX_SMALL_FILE_BYTES = 1 << 30
MAX_REGROUPED_BYTES = 64 << 20

_STRETCH = MAX_WORD_CHARACTERS // 2
_ASCII_SPACE = np.array([byte < 128 and chr(byte) in WHITE_SPACE for byte in range(256)])


def long_line_error(place: str) -> InputError:
    return InputError(
        f"{place}: the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. "
        "Put one sentence on each line."
    )


def long_word_error(place: str, word: str) -> InputError:
    return InputError(
        f"{place}: the word that begins {word[:20]!r} is longer than the limit of "
        f"{MAX_WORD_CHARACTERS:,} characters. Remove it, or put spaces between the words."
    )


def check_word_lengths(text: bytes, place_of: Callable[[int], str]) -> None:
    """Refuse a word past the limit. `place_of` names the place of a byte offset."""
    if len(text) <= MAX_WORD_CHARACTERS:
        return
    # Such a word covers a whole aligned stretch, and in real text each has a space near its start.
    count = len(text) // _STRETCH
    stretches = np.frombuffer(text, np.uint8, count * _STRETCH).reshape(count, _STRETCH)
    for index in np.flatnonzero(~_ASCII_SPACE[stretches[:, :256]].any(axis=1)):
        if len(stretches[index].tobytes().decode(errors="replace").split(maxsplit=1)) != 1:
            continue
        middle = int(index) * _STRETCH
        reach = 4 * (MAX_WORD_CHARACTERS + 2)  # a character has up to four bytes
        start = max(0, middle - reach)
        nearby = text[start : middle + reach].decode(errors="surrogateescape")
        if len(word := max(nearby.split(), key=len)) > MAX_WORD_CHARACTERS:
            offset = start + len(nearby[: nearby.index(word)].encode(errors="surrogateescape"))
            raise long_word_error(place_of(offset), word)
