"""Opening the file that the user asked for with `-o`, and compressing it as its name says."""

import bz2
import io
import lzma
import os
import sys
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple, cast

import pyarrow as pa

from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.folder import is_stored_file

_MEMBER_BYTES = 4 << 20


class Codec(NamedTuple):
    compress: Callable[[Any], bytes]
    thread_bytes: int
    """The memory that each compressing thread needs, including its text."""


_XZ_FILTERS = [{"id": lzma.FILTER_LZMA2, "dict_size": _MEMBER_BYTES}]
_CODECS = {
    ".gz": Codec(partial(zlib.compress, level=3, wbits=31), 16 << 20),
    ".bz2": Codec(bz2.compress, 24 << 20),
    ".xz": Codec(partial(lzma.compress, filters=_XZ_FILTERS), 64 << 20),
    ".zst": Codec(partial(pa.compress, codec="zstd", asbytes=True), 16 << 20),
}
_CODECS[".zstd"] = _CODECS[".zst"]


def output_codec(path: str) -> Codec | None:
    return _CODECS.get(os.path.splitext(path.lower())[1])


class _ParallelCompressor(io.RawIOBase):
    """Writes a compressed file as a series of independent *members*, which threads compress.

    All the formats allow that. Members hold a fixed amount of text, so the file does not depend
    on the number of threads, on how the text arrives or on when it is flushed.
    """

    def __init__(self, file: IO[bytes], codec: Codec, executor: Executor, threads: int) -> None:
        self._file = file
        self._codec = codec
        self._executor = executor
        self._threads = threads
        self._text = bytearray()
        self._running: deque[Future[bytes]] = deque()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> None:
        unwritten = memoryview(data)
        while len(self._text) + len(unwritten) > _MEMBER_BYTES:
            free_bytes = _MEMBER_BYTES - len(self._text)
            self._text += unwritten[:free_bytes]
            unwritten = unwritten[free_bytes:]
            self.end_member(max_running=self._threads)
        self._text += unwritten

    def end_member(self, max_running: int) -> None:
        self._running.append(self._executor.submit(self._codec.compress, self._text))
        self._text = bytearray()
        while len(self._running) > max_running:
            self._file.write(self._running.popleft().result())


def check_not_an_input(output: str, inputs: Iterable[files.PathLike | None]) -> None:
    if output == files.STANDARD_STREAM:
        return
    target = files.absolute_path(output)
    real_inputs = (os.path.realpath(files.absolute_path(path)) for path in inputs if path)
    if files.is_file(target) and os.path.realpath(target) in real_inputs:
        raise InputError(f"{output}: the output would replace an input. Give -o another name.")


@contextmanager
def open_output(
    path: files.PathLike, threads: int = 1, expected_bytes: float = 0
) -> Iterator[IO[bytes]]:
    """Open standard output for `-`, and otherwise a file that is written whole or not at all."""
    if os.fspath(path) == files.STANDARD_STREAM:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    path = files.absolute_path(path)
    if is_stored_file(path):
        raise InputError(f"{path} belongs to a stored model or corpus. Choose another name.")
    codec = output_codec(path)
    with files.atomic_writer(path, expected_bytes=expected_bytes) as file:
        if codec is None:
            yield file
            return
        with ThreadPoolExecutor(threads, thread_name_prefix="daskmaxent-compress") as executor:
            compressor = _ParallelCompressor(file, codec, executor, threads)
            yield cast(IO[bytes], compressor)
            compressor.end_member(max_running=0)
