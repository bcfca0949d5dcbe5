"""Telling a UTF-8 file with a few words cut in mid-character from a file in another encoding.

An ARPA file's header, and its sections as runs of lines.
"""

import re
import zlib
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow.compute as pc

from daskmaxent.errors import InputError, warn
from daskmaxent.formats.compiled.container import MAX_ORDER
from daskmaxent.storage.arrow import bytes_to_strings, regex_mask, to_numpy
from daskmaxent.storage.decoding import (
    ESCAPED_BYTE,
    LineChunk,
    count_lines,
    line_offsets,
    read_lines,
)
from daskmaxent.storage.streams import Stream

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


_LONGEST_HEADER = 1 << 20
_DATA = re.compile(rb"^[ \t]*\\data\\[ \t]*\n", re.MULTILINE)
_COUNT = re.compile(rb"\s*ngram\s+(\d{1,4})\s*=\s*(\d{1,18})\s*")
_TITLE = re.compile(rb"\\(?:(\d{1,4})-grams:|end\\)[ \t]*\n")


class ArpaSections:
    def __init__(self, stream: Stream, encoding: str | None) -> None:
        """Reads the header."""
        self.name = stream.name
        self.counts: list[int] = []
        """As the header states them, which may be wrong."""
        self.crc32 = 0
        """Of the lines that have been drawn."""
        self._stray_bytes = StrayBytes(self.name, is_utf8=encoding is not None)
        chunks = read_lines(stream, encoding, verbatim=True, escapes=True)
        self._runs = self._cut(chain([self._after_preamble(chunks)], chunks))
        self._length, lines = next(self._runs)
        while self._length == 0:
            self._read_counts(lines)
            self._length, lines = next(self._runs)
        self._first = lines
        if not self.counts:
            raise self.fault(lines.first_line - 1, "no `ngram 1=...` line follows \\data\\")

    def __iter__(self) -> Iterator[tuple[int, LineChunk]]:
        """Each run of lines, with the length of its n-grams."""
        before = 1
        for length, lines in chain([(self._length, self._first)], self._runs):
            if length == 1:
                self._stray_bytes.add(lines)
            elif before == 1:
                self._stray_bytes.report()
            before = length
            if length > len(self.counts):
                if length <= MAX_ORDER:
                    raise self.fault(lines.first_line - 1, f"the header lists no {length}-grams")
                return
            self.crc32 = zlib.crc32(lines.text, self.crc32)
            yield length, lines

    def fault(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {cause}. Repair or copy the ARPA file again.")

    def _after_preamble(self, chunks: Iterator[LineChunk]) -> LineChunk:
        seen = 0
        for text, line in chunks:
            if not seen and text.lstrip().startswith((b"iARPA", b"qARPA")):
                raise InputError(
                    f"{self.name} is in IRSTLM's own format. `compile-lm --text=yes` makes ARPA."
                )
            if found := _DATA.search(text):
                return LineChunk(text[found.end() :], line + count_lines(text[: found.end()]))
            if (seen := seen + len(text)) > _LONGEST_HEADER:
                break
        raise InputError(
            f"{self.name} is not a model: it is no compiled file, and has no \\data\\ line as an "
            "ARPA file has. Check the path, and the order of the arguments."
        )

    def _read_counts(self, lines: LineChunk) -> None:
        for number, line in enumerate(lines.text.split(b"\n"), lines.first_line):
            if line.strip() and not line.startswith(b"#"):
                found, length = _COUNT.fullmatch(line), len(self.counts) + 1
                if not found or int(found[1]) != length:
                    raise self.fault(number, f"expected `ngram {length}=` and a number")
                if length > MAX_ORDER:
                    raise InputError(f"{self.name}: its order is above the limit of {MAX_ORDER}.")
                self.counts.append(int(found[2]))

    def _cut(self, chunks: Iterator[LineChunk]) -> Iterator[tuple[int, LineChunk]]:
        """The header has length 0, and what follows the end is longer than any n-gram."""
        length, line = 0, 1
        for text, line in chunks:
            start = 0
            for title in _TITLE.finditer(text) if b"\\" in text else ():
                begin = text.rfind(b"\n", 0, title.start()) + 1
                if text[begin : title.start()].strip():  # It is a word.
                    continue
                yield length, LineChunk(text[start:begin], line)
                line += count_lines(text[start : title.end()])
                before, length, start = length, int(title[1] or MAX_ORDER + 1), title.end()
                if length <= before or (title[1] and length > MAX_ORDER):
                    raise self.fault(line - 1, "the sections are out of order")
                if not title[1]:
                    yield length, LineChunk(b"", line)
                    for _ in chunks:  # An archive's checksum is at its end.
                        pass
                    return
            yield length, LineChunk(text[start:], line)
        raise InputError(f"{self.name} is truncated: it has no \\end\\ line. Copy it again.")
