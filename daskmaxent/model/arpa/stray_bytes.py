"""Telling a UTF-8 file with a few words cut in mid-character from a file in another encoding."""

import numpy as np
import pyarrow.compute as pc

from daskmaxent.errors import InputError, warn
from daskmaxent.storage.buffers import bytes_to_strings, regex_mask, to_numpy
from daskmaxent.storage.text import ESCAPED_BYTE, LineChunk, line_offsets

_NEGLIGIBLE_SHARE = 0.01


class StrayBytes:
    """Counts the unigrams that are not UTF-8. Every other line is made of the unigrams' words."""

    def __init__(self, name: str, is_utf8: bool) -> None:
        """`is_utf8` says that the user named that encoding."""
        self._name = name
        self._is_utf8 = is_utf8
        self._words = self._non_ascii = self._invalid = 0
        self._first_line = 0

    def add(self, unigrams: LineChunk) -> None:
        lines = bytes_to_strings(unigrams.text, line_offsets(unigrams.text))
        self._words += len(lines)
        if unigrams.text.isascii():
            return
        invalid = np.flatnonzero(regex_mask(lines, ESCAPED_BYTE))
        if len(invalid) and not self._invalid:
            self._first_line = unigrams.first_line + int(invalid[0])
        self._invalid += len(invalid)
        self._non_ascii += int(np.count_nonzero(~to_numpy(pc.string_is_ascii(lines))))

    def report(self) -> None:
        if not self._invalid:
            return
        message = (
            f"{self._name}, line {self._first_line}: the word is not valid UTF-8 "
            f"({self._invalid:,} of the unigrams are not)."
        )
        # In another encoding, nearly all the words that are not ASCII are invalid.
        are_few = self._invalid <= max(self._non_ascii / 2, _NEGLIGIBLE_SHARE * self._words)
        if not (are_few or self._is_utf8):
            raise InputError(
                f"{message} Name the file's encoding with --encoding, or encoding= in Python: "
                "cp1252 for Western European Windows, or utf-8 to keep such words as they are."
            )
        warn(f"{message} Such words are kept, and no text matches them.")
