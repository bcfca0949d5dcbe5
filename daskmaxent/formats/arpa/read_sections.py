"""Reading an ARPA file's header, and cutting the rest into its sections.

    \\data\\
    ngram 1=5        the header has a count for each order
    \\1-grams:        a title begins the section of each order
    ...
    \\end\\

Anything before `\\data\\` or after `\\end\\` is ignored.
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

_DATA_LINE = re.compile(rb"^[ \t]*\\data\\[ \t]*\n", re.MULTILINE)
_COUNT_LINE = re.compile(rb"\s*ngram\s+(\d{1,4})\s*=\s*(\d{1,18})\s*")
_TITLE_LINE = re.compile(rb"\\(?:(\d{1,4})-grams:|end\\)[ \t]*\n")
_MAX_PREAMBLE_BYTES = 1 << 20
_HEADER = 0
_AFTER_END = MAX_ORDER + 1
"""A section is known by the length of its n-grams. These two lengths are below and above any."""
_NEGLIGIBLE_SHARE = 0.01
SectionChunks = Iterator[tuple[int, LineChunk]]
"""Each chunk of lines comes after the length of its n-grams."""


class ArpaSections:
    """An ARPA file whose header has been read. Its sections can be iterated over once."""

    def __init__(self, stream: Stream, encoding: str | None) -> None:
        self.name = stream.name
        self.counts: list[int] = []  # The header states these for each order, and may be wrong.
        self.crc32 = 0  # This is the checksum of the lines that have been yielded.
        self._encoding_check = _Utf8Check(self.name, is_named=encoding is not None)
        chunks = read_lines(stream, encoding, verbatim=True, escapes=True)
        self._chunks = self._cut_at_titles(chain([self._skip_preamble(chunks)], chunks))
        length, lines = next(self._chunks)
        while length == _HEADER:
            self._read_counts(lines)
            length, lines = next(self._chunks)
        self._first_chunk = length, lines
        if not self.counts:
            raise self.line_error(lines.first_line - 1, "no `ngram 1=...` line follows \\data\\")

    def __iter__(self) -> SectionChunks:
        previous_length = 1
        for length, lines in chain([self._first_chunk], self._chunks):
            if length == 1:
                self._encoding_check.add(lines)
            elif previous_length == 1:
                self._encoding_check.report()
            previous_length = length
            if length == _AFTER_END:
                return
            if length > len(self.counts):
                raise self.line_error(lines.first_line - 1, f"the header lists no {length}-grams")
            self.crc32 = zlib.crc32(lines.text, self.crc32)
            yield length, lines

    def line_error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {cause}. Repair or copy the ARPA file again.")

    def _skip_preamble(self, chunks: Iterator[LineChunk]) -> LineChunk:
        """Return what follows the data line in its chunk."""
        skipped_bytes = 0
        for text, line in chunks:
            if not skipped_bytes and text.lstrip().startswith((b"iARPA", b"qARPA")):
                raise InputError(
                    f"{self.name} is in IRSTLM's own format. `compile-lm --text=yes` makes ARPA."
                )
            if match := _DATA_LINE.search(text):
                return LineChunk(text[match.end() :], line + count_lines(text[: match.end()]))
            skipped_bytes += len(text)
            if skipped_bytes > _MAX_PREAMBLE_BYTES:
                break
        raise InputError(
            f"{self.name} is not a model: it is no compiled file, and has no \\data\\ line as an "
            "ARPA file has. Check the path, and the order of the arguments."
        )

    def _read_counts(self, lines: LineChunk) -> None:
        for number, line in enumerate(lines.text.split(b"\n"), lines.first_line):
            if line.strip() and not line.startswith(b"#"):
                length = len(self.counts) + 1
                match = _COUNT_LINE.fullmatch(line)
                if not match or int(match[1]) != length:
                    raise self.line_error(number, f"expected `ngram {length}=` and a number")
                if length > MAX_ORDER:
                    raise InputError(f"{self.name}: its order is above the limit of {MAX_ORDER}.")
                self.counts.append(int(match[2]))

    def _cut_at_titles(self, chunks: Iterator[LineChunk]) -> SectionChunks:
        length = _HEADER
        for text, line in chunks:
            start = 0
            for title in _TITLE_LINE.finditer(text) if b"\\" in text else ():
                line_start = text.rfind(b"\n", 0, title.start()) + 1
                if text[line_start : title.start()].strip():  # It is an n-gram's last word.
                    continue
                yield length, LineChunk(text[start:line_start], line)
                line += count_lines(text[start : title.end()])
                start = title.end()
                if not title[1]:
                    yield _AFTER_END, LineChunk(b"", line)
                    for _ in chunks:  # An archive's checksum is at its end.
                        pass
                    return
                if not length < int(title[1]) <= MAX_ORDER:
                    raise self.line_error(line - 1, "the sections are out of order")
                length = int(title[1])
            yield length, LineChunk(text[start:], line)
        raise InputError(f"{self.name} is truncated: it has no \\end\\ line. Copy it again.")


class _Utf8Check:
    """Tells a UTF-8 file with a few words cut in mid-character from a file in another encoding.

    It looks only at the unigrams, since every other line is made of their words.
    """

    def __init__(self, name: str, is_named: bool) -> None:
        """`is_named` says that the user named the encoding."""
        self._name = name
        self._is_named = is_named
        self._line_count = self._non_ascii_count = self._invalid_count = 0
        self._first_invalid_line = 0

    def add(self, unigrams: LineChunk) -> None:
        lines = bytes_to_strings(unigrams.text, line_offsets(unigrams.text))
        self._line_count += len(lines)
        if unigrams.text.isascii():
            return
        invalid = np.flatnonzero(regex_mask(lines, ESCAPED_BYTE))
        if len(invalid) and not self._invalid_count:
            self._first_invalid_line = unigrams.first_line + int(invalid[0])
        self._invalid_count += len(invalid)
        self._non_ascii_count += int(np.count_nonzero(~to_numpy(pc.string_is_ascii(lines))))

    def report(self) -> None:
        if not self._invalid_count:
            return
        message = (
            f"{self._name}, line {self._first_invalid_line}: the word is not valid UTF-8 "
            f"({self._invalid_count:,} of the unigrams are not)."
        )
        # In another encoding, nearly all the words that are not ASCII are invalid.
        max_invalid = max(self._non_ascii_count / 2, _NEGLIGIBLE_SHARE * self._line_count)
        if self._invalid_count > max_invalid and not self._is_named:
            raise InputError(
                f"{message} Name the file's encoding with --encoding, or encoding= in Python: "
                "cp1252 for Western European Windows, or utf-8 to keep such words as they are."
            )
        warn(f"{message} Such words are kept, and no text matches them.")
