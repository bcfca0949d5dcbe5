"""A file that the user asked for: `-o FILE`."""

import gzip
import lzma
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from typing import IO, Any

import pyarrow as pa

from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.folder import is_stored_file

_GZIP_LEVEL = 3


@contextmanager
def open_output(path: files.PathLike) -> Iterator[IO[bytes]]:
    """Standard output for `-`; otherwise whole or not at all, and compressed as its name says."""
    if os.fspath(path) == files.STANDARD_STREAM:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    path = files.locate(path)
    if is_stored_file(path):
        raise InputError(f"{path} belongs to a stored model or corpus. Choose another name.")
    with files.writing(path) as raw, _compressor(raw, os.path.splitext(path.lower())[1]) as file:
        yield file


def _compressor(file: IO[bytes], suffix: str) -> Any:
    if suffix == ".gz":
        return gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)
    if codec := {".bz2": "bz2", ".zst": "zstd", ".zstd": "zstd"}.get(suffix):
        # Arrow closes what it writes to.
        kept_open = SimpleNamespace(write=file.write, closed=False, close=file.flush)
        return pa.CompressedOutputStream(pa.PythonFile(kept_open, mode="w"), codec)
    return lzma.open(file, "wb") if suffix == ".xz" else nullcontext(file)
