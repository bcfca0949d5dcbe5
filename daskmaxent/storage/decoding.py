"""Decoding bytes in any encoding, with any line ends, into chunks of whole lines of UTF-8."""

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
MAX_LINE_BYTES = 128 << 20  # This allows text8, which is one line of 100 MB.
MAX_SMALL_FILE_BYTES = 1 << 30
"""The limit on a file that is held whole, such as a word list or an N-best list."""
MAX_RETURNS_BEFORE_FEED = 3
"""`unify_line_ends` takes a line feed and up to so many carriage returns for one line end."""
_WIDE_CODECS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
"""UTF-32 comes first, since its byte-order mark begins with UTF-16's."""
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")
_NUL_MESSAGE = (
    "a NUL byte, so this is binary data, a damaged file, or UTF-16 without its mark. Name a text "
    "file, or pass --encoding utf-16-le."
)
_REPLACE_WITH_NUL = "daskmaxent.nul"
_REPLACE_WITH_ESCAPE = "daskmaxent.escape"
ESCAPED_BYTE = "\ufffd[89A-F][0-9A-F]"
"""Matches an invalid byte that `read_lines` has kept, as U+FFFD and two hexadecimal digits."""


def _escape_byte(error: Any) -> tuple[str, int]:
    return f"\ufffd{error.object[error.start]:02X}", error.start + 1


codecs.register_error(_REPLACE_WITH_NUL, lambda error: ("\0", error.end))  # type: ignore[attr-defined]
codecs.register_error(_REPLACE_WITH_ESCAPE, _escape_byte)


class LineChunk(NamedTuple):
    """Valid UTF-8 in which every line, the last too, ends in a line feed."""

    text: bytes
    first_line: int


def unify_line_ends(text: bytes) -> bytes:
    """Only CR and LF end lines. U+0085, U+2028 and form feeds do not."""
    if b"\r" not in text:
        return text
    # CR CR LF is what Windows makes of a CRLF written in text mode.
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def line_offsets(text: bytes) -> Longs:
    """Return where each line begins, and where the last ends."""
    return np.append(0, np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n")) + 1)


def count_lines(text: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


class _UnfinishedLine:
    """The start of a line whose end has not been read yet.

    If the line grows too long for the memory, only a sample is kept, and it comes out blank.
    """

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

    def finish(self, lines: bytes) -> bytes:
        """Return this line joined to `lines`, which are its end and the whole lines after it."""
        pieces, self._pieces = self._pieces, []
        size, self.size = self.size, 0
        if size <= self._long_lines.max_bytes:
            return b"".join([*pieces, lines])
        end = lines.index(b"\n")
        self._long_lines.left_out.append(LongTextStats.sampled(size + end, b" ".join(pieces)))
        return lines[end:]


def read_lines(
    stream: Stream,
    encoding: str | None,
    verbatim: bool = False,
    bad_records: BadRecords | None = None,
    from_line: int | None = None,
    max_line_bytes: int | None = None,
    escapes: bool = False,
) -> Iterator[LineChunk]:
    """Decode a stream into chunks of whole lines.

    If bad records are skipped, an invalid byte becomes a NUL, and NULs pass: a record may span
    lines, so only its reader can leave it out. Otherwise, `escapes` keeps a byte that is not valid
    UTF-8 as an `ESCAPED_BYTE`. With `from_line`, the stream starts in the middle of a UTF-8 file,
    at the line of that number.
    """
    bad_records = bad_records or BadRecords()
    codec = "utf-8" if from_line else detect_encoding(stream, encoding, bad_records)
    if bad_records.skips:
        errors = _REPLACE_WITH_NUL
    else:
        errors = _REPLACE_WITH_ESCAPE if escapes and codec == "utf-8" else "strict"
    max_line_bytes = min(max_line_bytes or MAX_LINE_BYTES, MAX_LINE_BYTES)
    line = from_line or 1
    unfinished = _UnfinishedLine(bad_records.long_lines)
    decoded = _transcode_to_utf8(stream, codec, errors, verbatim, bad_records, bool(from_line))
    try:
        for chunk in map(unify_line_ends, with_whole_line_ends(decoded)):
            _check_no_nul(chunk, Location(stream.name, "line", line), bad_records)
            end = chunk.rfind(b"\n") + 1
            first_line_bytes = unfinished.size + (chunk.find(b"\n") if end else len(chunk))
            if first_line_bytes > max_line_bytes:
                raise InputError(f"{stream.name}, line {line}: {long_line_message()}")
            if end:
                yield LineChunk(unfinished.finish(chunk[:end]), line)
                line += count_lines(chunk)
            unfinished.add(chunk[end:])
    except UnicodeError as error:
        location = Location(stream.name, "line", line)
        raise bad_records.error(location, _undecodable_message(error, codec)) from error
    unfinished.remove_suffix(b"\x1a")  # DOS ended text files with Ctrl-Z.
    if unfinished.size:
        yield LineChunk(unfinished.finish(b"\n"), line)


def detect_encoding(stream: Stream, encoding: str | None, bad_records: BadRecords) -> str:
    """Return the codec to read with. Refuse a file whose start shows that it is not text."""
    stream.refuse_if_binary()
    codec = _choose_codec(stream.head, encoding)
    if codec not in _WIDE_CODECS:
        _check_no_nul(stream.head, Location(stream.name, "line", 1), bad_records)
    return codec


def _check_no_nul(text: bytes, start: Location, bad_records: BadRecords) -> None:
    if b"\0" in text and not (bad_records.skips or bad_records.accepts_any_word):
        line = start.number + count_lines(text.partition(b"\0")[0])
        raise bad_records.error(start._replace(number=line), _NUL_MESSAGE)


def _choose_codec(head: bytes, encoding: str | None) -> str:
    """A byte-order mark overrides `encoding`, which the user gives once for all files."""
    if encoding is not None:
        try:
            "".encode(encoding)  # This also refuses codecs such as hex, which are not for text.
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
        return _guess_wide_codec(head) or f"{codec}-le"
    return codec if encoding else _guess_wide_codec(head) or codec


def _guess_wide_codec(head: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 in which the head is mostly ASCII text, if there is one."""
    if b"\0" in head:
        for codec in _WIDE_CODECS:
            text = head.decode(codec, errors="replace")
            is_mostly_ascii = 2 * sum(map(str.isascii, text)) > len(text)
            if is_mostly_ascii and not _CONTROL_CHARACTER.search(text):
                return codec
    return None


def _transcode_to_utf8(
    stream: Stream,
    codec: str,
    errors: str,
    verbatim: bool,
    bad_records: BadRecords,
    has_begun: bool,
) -> Iterator[bytes]:
    """Yield chunks of whole characters, without byte-order marks.

    Before an error it yields the text up to the bad byte, so that the caller can name the line.
    """
    decoder = codecs.getincrementaldecoder(codec)(errors)
    may_be_utf8 = not codec.startswith("utf")
    while True:
        data = stream.read(CHUNK_BYTES)
        pending_bytes, decoder_flags = decoder.getstate()
        if codec == "utf-8" and data and data.isascii() and not pending_bytes:
            has_begun = True
            yield data
            continue
        if may_be_utf8 and not data.isascii():
            may_be_utf8 = False
            _warn_if_utf8(data, stream.name, codec, bad_records)
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeDecodeError as error:
            decoder.setstate((b"", decoder_flags))
            yield decoder.decode(error.object[: error.start]).encode() + b" "
            raise
        splits_a_character = pending_bytes or decoder.getstate()[0]
        if codec == "utf-8" and errors == "strict" and not (splits_a_character or "\ufeff" in text):
            yield data
        elif not verbatim:  # Concatenated files have marks in the middle too.
            yield text.replace("\ufeff", "").encode()
        else:
            yield (text if has_begun else text.removeprefix("\ufeff")).encode()
        has_begun = has_begun or bool(text)
        if not data:
            return


def _warn_if_utf8(data: bytes, name: str, codec: str, bad_records: BadRecords) -> None:
    """Warn if most of the non-ASCII data is valid UTF-8. A few characters may have been cut."""
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(data)
    invalid = text.count("\ufffd") - data.count("\ufffd".encode())
    non_ascii = len(text) - len(text.encode("ascii", "ignore"))
    if non_ascii and invalid <= non_ascii / 2:
        bad_records.warn(
            f"{name} looks like UTF-8, and reading it as {codec} garbles its accents. "
            "Leave out --encoding."
        )


def with_whole_line_ends(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the same bytes in chunks that cut no line end in two. Some may be empty."""
    held = b""  # Carriage returns at a chunk's end wait, since a line feed may follow them.
    for chunk in chunks:
        chunk = held + chunk
        end = max(len(chunk.rstrip(b"\r")), len(chunk) - MAX_RETURNS_BEFORE_FEED)
        held = chunk[end:]
        yield chunk[:end]
    yield held


def _undecodable_message(error: UnicodeError, codec: str) -> str:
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
    path: PathLike,
    encoding: str | None = None,
    max_bytes: int | None = None,
    verbatim: bool = False,
) -> str:
    """Return a whole file of at most `max_bytes` bytes, decoded. Every line ends in a line feed."""
    with open_stream(path) as stream:
        return read_stream_text(stream, encoding, max_bytes, verbatim)


def read_stream_text(
    stream: Stream, encoding: str | None, max_bytes: int | None, verbatim: bool
) -> str:
    text = bytearray()
    for chunk in read_lines(stream, encoding, verbatim):
        text += chunk.text
        check_file_size(len(text), max_bytes or MAX_SMALL_FILE_BYTES, stream.name)
    return text.decode()


def check_file_size(size: int, limit: int, name: str) -> None:
    if size > limit:
        raise InputError(
            f"{name}: it is larger than the limit of {limit >> 20:,} MiB for this kind of file. "
            "Check that it is the right file, or make it smaller."
        )
