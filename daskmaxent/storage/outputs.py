"""A file that the user asked for: `-o FILE`."""

import bz2
import lzma
import os
import sys
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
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
    """The memory that each thread needs, with its text."""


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


class _Members:
    """Each of these formats may be a series of members, which threads can then compress. They
    have one size, so the file does not depend on the threads or on how the text arrives."""

    def __init__(self, file: IO[bytes], submit: Callable[..., Future[bytes]], threads: int) -> None:
        self._file, self._submit, self._threads = file, submit, threads
        self._text = bytearray()
        self._running: deque[Future[bytes]] = deque()

    def write(self, data: Any) -> None:
        rest = memoryview(data)
        while len(rest) > (room := _MEMBER_BYTES - len(self._text)):
            self._text += rest[:room]
            rest = rest[room:]
            self._end_member(self._threads)
        self._text += rest

    def writelines(self, pieces: Iterable[Any]) -> None:
        for piece in pieces:
            self.write(piece)

    def flush(self) -> None:
        """A member is written when it is full."""

    def finish(self) -> None:
        self._end_member(0)

    def _end_member(self, left_running: int) -> None:
        self._running.append(self._submit(self._text))
        self._text = bytearray()
        while len(self._running) > left_running:
            self._file.write(self._running.popleft().result())


def check_not_an_input(output: str, inputs: Iterable[str | None]) -> None:
    if output != files.STANDARD_STREAM and files.is_file(target := files.absolute_path(output)):
        places = (os.path.realpath(files.absolute_path(path)) for path in filter(None, inputs))
        if os.path.realpath(target) in places:
            raise InputError(f"{output}: the output would replace an input. Give -o another name.")


@contextmanager
def open_output(
    path: files.PathLike, threads: int = 1, expected_bytes: float = 0
) -> Iterator[IO[bytes]]:
    """Standard output for `-`; otherwise whole or not at all, and compressed as its name says."""
    if os.fspath(path) == files.STANDARD_STREAM:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    path = files.absolute_path(path)
    if is_stored_file(path):
        raise InputError(f"{path} belongs to a stored model or corpus. Choose another name.")
    with files.atomic_writer(path, expected_bytes=expected_bytes) as file:
        if (codec := output_codec(path)) is None:
            yield file
            return
        with ThreadPoolExecutor(threads, thread_name_prefix="daskmaxent-compress") as executor:
            members = _Members(file, lambda text: executor.submit(codec.compress, text), threads)
            yield cast(IO[bytes], members)
            members.finish()
