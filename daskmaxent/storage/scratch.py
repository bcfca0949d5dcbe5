"""A scratch file for threads. It has no name, so nothing is left however the process ends.

Bytes that are written once and then used where they lie: in memory if they are few, otherwise in
a mapped temporary file. That has no name, so nothing is left however the process ends.
"""

import mmap
import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import chain
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np

from daskmaxent.errors import NO_ROOM
from daskmaxent.storage import files
from daskmaxent.util.array_types import Longs

T = TypeVar("T")


@contextmanager
def explain_full_disk(folder: str | None = None) -> Iterator[None]:
    """A file without a name cannot say which disk is full. The default folder is TMPDIR."""
    try:
        yield
    except OSError as error:
        folder = folder or tempfile.gettempdir()
        is_elsewhere = error.filename and not str(error.filename).startswith(folder + os.sep)
        if error.errno not in NO_ROOM or is_elsewhere:
            raise
        advice = " for temporary files (TMPDIR chooses the folder)"
        cause = os.strerror(error.errno) + advice * (folder == tempfile.gettempdir())
        raise OSError(error.errno, cause, folder) from error


class Spool:
    def __init__(self, folder: str) -> None:
        self._folder, self._lock = folder, threading.Lock()
        with explain_full_disk(folder):
            self._file = tempfile.TemporaryFile(dir=folder, prefix="daskmaxent-")  # noqa: SIM115

    def append(self, pieces: Sequence[Any]) -> Longs:
        """Where each of the arrays begins, and where the last ends."""
        with self._lock, explain_full_disk(self._folder):
            start = self._file.seek(0, os.SEEK_END)
            self._file.writelines(pieces)
            self._file.flush()
        return np.cumsum([start, *(piece.nbytes for piece in pieces)], dtype=np.int64)

    def read(self, spans: Iterable[Any], spare: int = 0) -> Any:
        """The bytes of each (start, end) in turn, and `spare` more to read past the end."""
        spans = [(start, end) for start, end in spans if end > start]
        data = np.empty(sum(end - start for start, end in spans) + spare, np.uint8)
        rest = data.data
        for start, end in spans:
            with self._lock:
                self._file.seek(start)
                self._file.readinto(rest[: end - start])
            rest = rest[end - start :]
        return data

    def close(self) -> None:
        with suppress(OSError):  # It would repeat the failure of a write.
            self._file.close()


def spool_until(items: Iterator[T], is_ready: Callable[[], bool]) -> Iterator[T]:
    """The items, which wait in TMPDIR until `is_ready` holds or the last has been drawn."""
    spans: list[Longs] = []
    with ExitStack() as stack:
        for item in items:
            if is_ready():
                items = chain([item], items)
                break
            if not spans:
                spool = stack.enter_context(closing(Spool(tempfile.gettempdir())))
            spans.append(spool.append([memoryview(pickle.dumps(item))]))
        for span in spans:
            yield pickle.loads(spool.read([span]))
    yield from items


_IN_MEMORY_BYTES = 32 << 20


def map_file(file: IO[bytes]) -> mmap.mmap:
    """It outlasts the open file. Processes that map one file share its pages."""
    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _identity(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


class TempBufferLink(NamedTuple):
    """By this, another process of the same user on the same Linux machine maps an image."""

    path: str
    identity: tuple[int, ...]

    def data(self) -> mmap.mmap | None:
        with suppress(OSError):
            if _identity(os.stat(self.path)) == self.identity:
                with open(self.path, "rb") as file:
                    return map_file(file)
        return None


class TempBuffer:
    def __init__(self, least_bytes: float = 0, what: str = "") -> None:
        if least_bytes > _IN_MEMORY_BYTES:
            files.check_disk_space(
                tempfile.gettempdir(), least_bytes, what, "Set TMPDIR to a larger disk"
            )
        self.file: Any = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self.link: TempBufferLink | None = None
        """Good for as long as this object lives."""
        weakref.finalize(self, _close, self.file)

    def data(self) -> Any:
        """Once all is written."""
        if self.file.tell() <= _IN_MEMORY_BYTES:
            with self.file:
                self.file.seek(0)
                return self.file.read()
        self.file.flush()
        number = self.file.fileno()
        self.link = TempBufferLink(f"/proc/{os.getpid()}/fd/{number}", _identity(os.fstat(number)))
        return map_file(self.file)


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # It would repeat the failure of a write.
        file.close()
