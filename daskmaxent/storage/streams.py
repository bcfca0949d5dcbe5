"""Reading a file's bytes, decompressed. Content decides what it is, since names often mislead."""

import gzip
import io
import lzma
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import pyarrow as pa

from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.inputs import COMPRESSION_SUFFIXES, display_name, explain_read_errors

_HEAD_BYTES = 4096
_MAX_COMPRESSION_LAYERS = 3
_COMPRESSION_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b)|(?P<xz>\xfd7zXZ\x00)"
    rb"|(?P<bz2>BZh[1-9](?:1AY&SY|\x17rE8P\x90|[1AY&S]{0,5}\Z))"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)"
)
_EXPORT = "Save its content as plain text, TSV or CSV."
_UNPACK = "Unpack it and name the files inside."
_USE_TEXT = "Name a text file or a table."
_WRITE_COUNTS = "`ngram-count -order N -read FILE -write TEXT` writes them as --counts takes them."
_BINARY_FORMATS = [
    (rb"PK\x03\x04.*(\[Content_Types\]|mimetype|xl/|word/|docProps/)", "an office file", _EXPORT),
    (rb"PK\x03\x04|PK\x05\x06", "a ZIP archive", _UNPACK),
    (rb".{257}ustar(\x00|  \x00)", "a tar archive", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|\x1f\x9d", "a 7z, RAR, LZ4 or .Z archive", _UNPACK),
    (rb"\xd0\xcf\x11\xe0", "an Excel or Word file", _EXPORT),
    (rb"%PDF-\d", "a PDF file", _EXPORT),
    (rb"\{\\rtf\d", "an RTF file", _EXPORT),
    (rb"SQLite format 3\x00", "an SQLite database", _EXPORT),
    (rb"ARROW1\x00", "an Arrow or Feather file", "Save it as Parquet."),
    (rb"PAR1\x15", "a Parquet file", _USE_TEXT),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "an image", _USE_TEXT),
    (rb"RIFF....WAVE|fLaC\x00|OggS\x00|ID3[\x02-\x04]|NIST_1A\n", "a sound file", _USE_TEXT),
    (rb"\x93NUMPY|\x80[\x02-\x05]", "a NumPy or pickle file", _USE_TEXT),
    (rb"mmap lm http", "a KenLM binary model", _USE_TEXT),
    (rb"SRILM_BINARY_NGRAM", "an SRILM binary model", _USE_TEXT),
    (rb"SRILM_BINARY_COUNTS", "SRILM's binary counts", _WRITE_COUNTS),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the file with `git lfs pull`."),
]
"""Each has a pattern for its first bytes, a description, and advice for the user."""


class Stream(io.RawIOBase):
    """A readable stream whose first bytes, its `head`, can be looked at even on a pipe."""

    def __init__(
        self, inner: Any, name: str, compression: str | None = None, source: "Stream | None" = None
    ) -> None:
        """`inner` is the file to read. With `compression`, it is a decompressor of `source`."""
        self.inner = inner
        self.name = name
        self.compression = compression
        self._source = source
        self._bytes_read = 0
        self.head = self._unread_head = self._read_inner(_HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if size < 0:
            return b"".join(iter(lambda: self.read(1 << 20), b""))
        from_head = self._unread_head[:size]
        self._unread_head = self._unread_head[size:]
        head_is_whole_file = len(self.head) < _HEAD_BYTES
        if len(from_head) == size or head_is_whole_file:
            return from_head
        return from_head + self._read_inner(size - len(from_head))

    def _read_inner(self, size: int) -> bytes:
        try:
            data: bytes = self.inner.read(size)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # zlib, lzma and Arrow raise errors of different types.
            if self.compression is None or getattr(error, "errno", None):
                raise
            raise InputError(
                f"{self.name}: the {self.compression} data is truncated or damaged ({error}). "
                "Copy or download the file again."
            ) from error
        self._bytes_read += len(data)
        return data

    @property
    def position(self) -> int:
        """About how many bytes of the file have been read, counted before decompression."""
        return self._bytes_read if self._source is None else self._source.position

    @property
    def is_parquet(self) -> bool:
        return self.head.startswith(b"PAR1\x15")

    def refuse_if_binary(self) -> None:
        for magic, description, advice in _BINARY_FORMATS:
            if re.match(magic, self.head, re.DOTALL):
                raise InputError(f"{self.name}: this is {description}, not text. {advice}")


class _LineRange:
    """Reads those lines of a file that begin at byte `start` or later, and before byte `stop`."""

    def __init__(self, file: IO[bytes], start: int, stop: int) -> None:
        self._file = file
        self._stop = stop
        # Skip to just after the first line feed from byte `start - 1` on.
        self._position = max(start - 1, 0)
        file.seek(self._position)
        while start and self._position < stop and (skipped := file.read(_HEAD_BYTES)):
            end = skipped.find(b"\n") + 1
            self._position += end or len(skipped)
            if end:
                file.seek(self._position)
                break
        self._has_ended = self._position >= stop

    def read(self, size: int) -> bytes:
        data = b"" if self._has_ended else self._file.read(size)
        # The first line feed from byte `stop - 1` on ends the range.
        end = data.find(b"\n", max(self._stop - 1 - self._position, 0)) + 1
        self._position += len(data)
        if end:
            self._has_ended = True
            return data[:end]
        return data


@contextmanager
def open_range(path: str, name: str, start: int, stop: int) -> Iterator[Stream]:
    """Open whole lines of an uncompressed file. Adjacent ranges give each line once."""
    with explain_read_errors(path), files.open_to_read(path) as file:
        yield Stream(_LineRange(file, start, stop), name)


@contextmanager
def open_stream(
    path: files.PathLike, name: str | None = None, wanted_bytes: int | None = None
) -> Iterator[Stream]:
    """Open a file, a URL or standard input. Messages call it `name`, if that is given.

    The stream may end after the file's first `wanted_bytes`. A store would send far more.
    """
    path = files.without_file_scheme(os.fspath(path))
    path = path if os.path.exists(path) else os.path.expanduser(path)
    with explain_read_errors(path), ExitStack() as stack:
        if wanted_bytes and files.is_url(path) and not files.is_web(path):
            file: IO[bytes] = io.BytesIO(files.read(path, 0, wanted_bytes))
        else:
            file = stack.enter_context(files.open_to_read(path))
        stream = Stream(file, display_name(name or path))
        if not stream.head and path.lower().endswith(COMPRESSION_SUFFIXES):
            raise InputError(
                f"{path}: the archive is truncated to nothing. Copy or download the file again."
            )
        for _ in range(_MAX_COMPRESSION_LAYERS):
            magic = _COMPRESSION_MAGIC.match(stream.head)
            if magic is None:
                break
            compression = str(magic.lastgroup)
            decompressor = stack.enter_context(_open_decompressor(stream, compression))
            stream = Stream(decompressor, stream.name, compression, source=stream)
        yield stream


def _open_decompressor(stream: Any, compression: str) -> Any:
    if compression == "gzip":
        return gzip.open(stream)
    if compression == "xz":
        return lzma.open(stream)
    return pa.CompressedInputStream(pa.PythonFile(stream, mode="r"), compression)
