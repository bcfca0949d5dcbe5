"""The sizes past which input is refused, and the search for words that are refused."""

import re
from collections.abc import Iterator

import numpy as np

from daskmaxent.corpus.words import WHITE_SPACE
from daskmaxent.storage.decoding import line_offsets
from daskmaxent.util.array_types import Longs

MAX_WORD_CHARACTERS = 32_768  # A spreadsheet's largest cell is shorter.
MAX_QUOTED_BYTES = 16 << 20
MAX_REGROUPED_BYTES = 64 << 20

_LONG_WORD = re.compile(rf"(?<!\S)\S{{{MAX_WORD_CHARACTERS + 1},}}")
_WINDOW_BYTES = MAX_WORD_CHARACTERS // 2
_IS_SPACE_BYTE = np.array([byte < 128 and chr(byte) in WHITE_SPACE for byte in range(256)])


def long_word_message(word: str) -> str:
    return (
        f"the word that begins {word[:20]!r} is longer than the limit of "
        f"{MAX_WORD_CHARACTERS:,} characters. Remove it, or put spaces between the words."
    )


def find_bad_rows(text: bytes, row_offsets: Longs | None = None) -> dict[int, str]:
    """Map the index of each row with a bad word to the cause. By default a row is a line."""
    bad_words = list(find_bad_words(text))
    if not bad_words:
        return {}
    offsets = line_offsets(text) if row_offsets is None else row_offsets
    return {int(np.searchsorted(offsets, at, side="right")) - 1: cause for at, cause in bad_words}


def find_bad_words(text: bytes) -> Iterator[tuple[int, str]]:
    """Yield an offset and a cause for the first NUL of each line, and for each overlong word."""
    offset = text.find(b"\0")
    while offset >= 0:
        yield offset, "the text holds a NUL character or a byte that is not valid. Remove it."
        next_line = text.find(b"\n", offset) + 1
        offset = text.find(b"\0", next_line) if next_line else -1
    if len(text) <= MAX_WORD_CHARACTERS:
        return
    # An overlong word covers a whole window, and in real text each has a space near its start.
    count = len(text) // _WINDOW_BYTES
    windows = np.frombuffer(text, np.uint8, count * _WINDOW_BYTES).reshape(count, _WINDOW_BYTES)
    for index in np.flatnonzero(~_IS_SPACE_BYTE[windows[:, :256]].any(axis=1)):
        if len(windows[index].tobytes().decode(errors="replace").split(maxsplit=1)) != 1:
            continue
        middle = int(index) * _WINDOW_BYTES
        radius = 4 * (MAX_WORD_CHARACTERS + 2)  # A character has up to four bytes.
        start = max(0, middle - radius)
        nearby = text[start : middle + radius].decode(errors="surrogateescape")
        for word in _LONG_WORD.finditer(nearby):
            before = nearby[: word.start()].encode(errors="surrogateescape")
            yield start + len(before), long_word_message(word[0])
