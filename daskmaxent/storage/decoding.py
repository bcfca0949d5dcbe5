"""Bytes in any encoding, with any line ends, to chunks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.storage.bad_records import (
    SAMPLE_BYTES,
    BadRecords,
    Location,
    LongLines,
    LongTextStats,
)
from daskmaxent.storage.files import PathLike
from daskmaxent.storage.streams import Stream, open_stream
from daskmaxent.util.array_types import Longs

CHUNK_BYTES = 1 << 20
MAX_LINE_BYTES = 128 << 20  # above text8, which is one line of 100 MB
MAX_SMALL_FILE_BYTES = 1 << 30
_WIDE_CODECS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
"""UTF-32 comes first, since its byte-order mark begins with UTF-16's."""
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_NOT_TEXT = (
    "a NUL byte, so this is binary data, a damaged file, or UTF-16 without its mark. Name a text "
    "file, or pass --encoding utf-16-le."
)
_AS_NUL = "daskmaxent.nul"
_AS_ESCAPE = "daskmaxent.escape"
ESCAPED_BYTE = "\ufffd[89A-F][0-9A-F]"
"""The pattern of a byte that is not valid, where it is kept."""


def _escape(error: Any) -> tuple[str, int]:
    return f"\ufffd{error.object[error.start]:02X}", error.start + 1


codecs.register_error(_AS_NUL, lambda error: ("\0", error.end))  # type: ignore[attr-defined]
codecs.register_error(_AS_ESCAPE, _escape)


class LineChunk(NamedTuple):
    """Valid UTF-8 in which every line, the last too, ends in a line feed."""

    text: bytes
    first_line: int


def unify_line_ends(text: bytes) -> bytes:
    if b"\r" not in text:
        return text
    # CR CR LF is what Windows makes of a CRLF written in text mode.
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def line_offsets(text: bytes) -> Longs:
    """Where each line begins, and where the last ends."""
    return np.append(0, np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1)


def count_lines(text: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


class _UnfinishedLine:
    """Of one that is too long for the memory, only a sample is kept, and it comes out blank."""

    def __init__(self, long_lines: LongLines) -> None:
        self.size = 0
        self._pieces: list[bytes] = []
        self._long_lines = long_lines

    def add(self, piece: bytes) -> None:
        if piece:
            self.size += len(piece)
            self._pieces.append(piece)
        if self.size > self._long_lines.max_bytes:
            self._pieces = [piece[:SAMPLE_BYTES] for piece in self._pieces]

    def remove_suffix(self, suffix: bytes) -> None:
        if self._pieces and self._pieces[-1].endswith(suffix):
            self._pieces[-1] = self._pieces[-1].removesuffix(suffix)
            self.size -= len(suffix)

    def finished_by(self, lines: bytes) -> bytes:
        """`lines` are its end, and the whole lines after it."""
        pieces, size = self._pieces, self.size
        self._pieces, self.size = [], 0
        if size <= self._long_lines.max_bytes:
            return b"".join([*pieces, lines])
        end = lines.index(b"\n")
        self._long_lines.left_out.append(LongTextStats.sampled(size + end, b" ".join(pieces)))
        return lines[end:]


def read_lines(
    stream: Stream,
    encoding: str | None,
    verbatim: bool = False,
    faults: BadRecords | None = None,
    from_line: int | None = None,
    longest: int | None = None,
    escapes: bool = False,
) -> Iterator[LineChunk]:
    """If bad records are to be skipped, a byte that is not valid becomes a NUL, and NULs pass: a
    record may span lines, so only its reader can leave it out.

    With `from_line`, the stream is the middle of a UTF-8 file. `longest` lowers the limit on lines.
    With `escapes`, a byte that is not valid UTF-8 is kept as an `ESCAPED_BYTE`.
    """
    faults = faults or BadRecords()
    codec = "utf-8" if from_line else detect_encoding(stream, encoding, faults)
    line, longest = from_line or 1, min(longest or MAX_LINE_BYTES, MAX_LINE_BYTES)
    unfinished = _UnfinishedLine(faults.long_lines)
    errors = _AS_NUL if faults.skips else _AS_ESCAPE if escapes and codec == "utf-8" else "strict"
    decoded = _as_utf8(stream, codec, errors, verbatim, faults, bool(from_line))
    try:
        for chunk in _with_line_feeds(decoded):
            if b"\0" in chunk and not (faults.skips or faults.takes_any_word):
                line += count_lines(chunk.partition(b"\0")[0])
                raise faults.error(Location(stream.name, "line", line), _NOT_TEXT)
            end = chunk.rfind(b"\n") + 1
            if unfinished.size + (chunk.find(b"\n") if end else len(chunk)) > longest:
                raise InputError(f"{stream.name}, line {line}: {long_line_message()}")
            if end:
                yield LineChunk(unfinished.finished_by(chunk[:end]), line)
                line += count_lines(chunk)
            unfinished.add(chunk[end:])
    except UnicodeError as error:
        raise faults.error(
            Location(stream.name, "line", line), _undecodable(error, codec)
        ) from error
    # DOS ended text files with Ctrl-Z.
    unfinished.remove_suffix(b"\x1a")
    if unfinished.size:
        yield LineChunk(unfinished.finished_by(b"\n"), line)


def detect_encoding(stream: Stream, encoding: str | None, faults: BadRecords) -> str:
    """Refuses a file whose start shows that it is not text."""
    stream.refuse_if_binary()
    codec = _choose_codec(stream.head, encoding)
    takes_nuls = faults.skips or faults.takes_any_word or codec in _WIDE_CODECS
    if b"\0" in stream.head and not takes_nuls:
        line = 1 + count_lines(stream.head.partition(b"\0")[0])
        raise faults.error(Location(stream.name, "line", line), _NOT_TEXT)
    return codec


def _choose_codec(head: bytes, encoding: str | None) -> str:
    """A byte-order mark is surer than an option that is given once for all files."""
    if encoding is not None:
        try:
            "".encode(encoding)  # also refuses codecs such as hex, which are not for text
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {encoding}: no such encoding. Use a name such as utf-8, cp1252, "
                "latin-1, utf-16 or shift_jis."
            ) from None
    for codec in ("utf-8", *_WIDE_CODECS):
        if head.startswith("\ufeff".encode(codec)):
            return codec
    codec = codecs.lookup(encoding or "utf-8").name.removesuffix("-sig")
    if codec in ("utf-16", "utf-32"):
        return _unmarked_wide_codec(head) or f"{codec}-le"
    return codec if encoding else _unmarked_wide_codec(head) or codec


def _unmarked_wide_codec(head: bytes) -> str | None:
    """The UTF-16 or UTF-32 in which the head is mostly ASCII text, if there is one."""
    if b"\0" in head:
        for codec in _WIDE_CODECS:
            text = head.decode(codec, errors="replace")
            if 2 * sum(map(str.isascii, text)) > len(text) and not _CONTROL.search(text):
                return codec
    return None


def _as_utf8(
    stream: Stream, codec: str, errors: str, verbatim: bool, faults: BadRecords, has_begun: bool
) -> Iterator[bytes]:
    """Whole characters. Before it fails it yields what precedes the fault, to place it."""
    decoder = codecs.getincrementaldecoder(codec)(errors)
    may_be_mistaken = not codec.startswith("utf")
    while True:
        data = stream.read(CHUNK_BYTES)
        state = decoder.getstate()
        if codec == "utf-8" and data and data.isascii() and not state[0]:
            has_begun = True
            yield data
            continue
        if may_be_mistaken and not data.isascii():
            may_be_mistaken = False
            _warn_if_utf8(data, stream.name, codec, faults)
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeDecodeError as error:
            decoder.setstate((b"", state[1]))
            yield decoder.decode(error.object[: error.start]).encode() + b" "
            raise
        is_cut = state[0] or decoder.getstate()[0]
        if codec == "utf-8" and errors == "strict" and not (is_cut or "\ufeff" in text):
            yield data
        elif not verbatim:  # Concatenated files have marks in the middle too.
            yield text.replace("\ufeff", "").encode()
        else:
            yield (text if has_begun else text.removeprefix("\ufeff")).encode()
        has_begun = has_begun or bool(text)
        if not data:
            return


def _warn_if_utf8(data: bytes, name: str, codec: str, faults: BadRecords) -> None:
    """A few cut characters do not make it another encoding."""
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(data)
    invalid = text.count("\ufffd") - data.count("\ufffd".encode())
    non_ascii = len(text) - len(text.encode("ascii", "ignore"))
    if non_ascii and invalid <= non_ascii / 2:
        faults.warn(
            f"{name} looks like UTF-8, and reading it as {codec} garbles its accents. "
            "Leave out --encoding."
        )


def _with_line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    held = b""  # carriage returns that a line feed in the next chunk may follow
    for chunk in chunks:
        chunk = held + chunk
        end = max(len(chunk.rstrip(b"\r")), len(chunk) - 2)
        held = chunk[end:]
        yield unify_line_ends(chunk[:end])
    yield unify_line_ends(held)


def _undecodable(error: UnicodeError, codec: str) -> str:
    what = "the text"
    if isinstance(error, UnicodeDecodeError):
        if "end of data" in error.reason or "truncated" in error.reason:
            return (
                f"the file ends inside a {codec.upper()} character. It is truncated, or "
                "in another encoding: copy it again, or name its encoding with --encoding."
            )
        what = f"byte 0x{error.object[error.start]:02X}"
    return (
        f"{what} is not valid {codec.upper()}. Name the file's encoding with --encoding "
        "(cp1252 for Western European Windows), or repair the line."
    )


def long_line_message() -> str:
    return (
        f"the line is longer than the limit of {MAX_LINE_BYTES >> 20} MiB. "
        "Put one sentence on each line."
    )


def read_text(
    path: PathLike, encoding: str | None = None, most: int | None = None, verbatim: bool = False
) -> str:
    """Up to `most` bytes, decompressed and decoded. Every line ends in a line feed."""
    with open_stream(path) as stream:
        return read_stream_text(stream, encoding, most, verbatim)


def read_stream_text(stream: Stream, encoding: str | None, most: int | None, verbatim: bool) -> str:
    text = bytearray()
    for chunk in read_lines(stream, encoding, verbatim):
        text += chunk.text
        check_file_size(len(text), most or MAX_SMALL_FILE_BYTES, stream.name)
    return text.decode()


def check_file_size(size: int, limit: int, name: str) -> None:
    if size > limit:
        raise InputError(
            f"{name}: it is larger than the limit of {limit >> 20:,} MiB for this kind of file. "
            "Check that it is the right file, or make it smaller."
        )
