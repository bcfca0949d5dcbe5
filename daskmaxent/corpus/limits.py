"""The sizes past which input is refused. docs/input.md states them."""

import re
from collections.abc import Iterator

import numpy as np

from daskmaxent.corpus.words import WHITE_SPACE

MAX_WORD_CHARACTERS = 32_768  # above a spreadsheet's largest cell
MAX_QUOTED_BYTES = 16 << 20
MAX_REGROUPED_BYTES = 64 << 20

_LONG_WORD = re.compile(rf"(?<!\S)\S{{{MAX_WORD_CHARACTERS + 1},}}")
_STRETCH = MAX_WORD_CHARACTERS // 2
_ASCII_SPACE = np.array([byte < 128 and chr(byte) in WHITE_SPACE for byte in range(256)])


def long_word(word: str) -> str:
    return (
        f"the word that begins {word[:20]!r} is longer than the limit of "
        f"{MAX_WORD_CHARACTERS:,} characters. Remove it, or put spaces between the words."
    )


def faults_in(text: bytes) -> Iterator[tuple[int, str]]:
    """The offset and the cause of each NUL that is first on its line, and of each long word."""
    offset = text.find(b"\0")
    while offset >= 0:
        yield offset, "the text holds a NUL character or a byte that is not valid. Remove it."
        offset = text.find(b"\0", text.find(b"\n", offset) + 1 or len(text))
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
        for word in _LONG_WORD.finditer(nearby):
            before = nearby[: word.start()].encode(errors="surrogateescape")
            yield start + len(before), long_word(word[0])
