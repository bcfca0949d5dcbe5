"""Temporary files. They have no names, so nothing is left behind however the process ends."""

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

from daskmaxent.errors import DISK_FULL_ERRNOS
from daskmaxent.storage import files
from daskmaxent.util.array_types import Longs

T = TypeVar("T")
_IN_MEMORY_BYTES = 32 << 20


@contextmanager
def explain_full_disk(folder: str | None = None) -> Iterator[None]:
    """Add the folder, by default TMPDIR, to a full disk's error. A nameless file gives none."""
    try:
        yield
    except OSError as error:
        folder = folder or tempfile.gettempdir()
        is_elsewhere = error.filename and not str(error.filename).startswith(folder + os.sep)
        if error.errno not in DISK_FULL_ERRNOS or is_elsewhere:
            raise
        cause = os.strerror(error.errno)
        if folder == tempfile.gettempdir():
            cause += " for temporary files (TMPDIR chooses the folder)"
        raise OSError(error.errno, cause, folder) from error


class Spool:
    """A temporary file that threads append to and read from. A *span* is a (start, end) in it."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        with explain_full_disk(folder):
            self._file = tempfile.TemporaryFile(dir=folder, prefix="daskmaxent-")  # noqa: SIM115

    def append(self, pieces: Sequence[Any]) -> Longs:
        """Write arrays. Return where each begins, and where the last ends."""
        with self._lock, explain_full_disk(self._folder):
            start = self._file.seek(0, os.SEEK_END)
            self._file.writelines(pieces)
            self._file.flush()
        return np.cumsum([start, *(piece.nbytes for piece in pieces)], dtype=np.int64)

    def read(self, spans: Iterable[Any], padding: int = 0) -> Any:
        """Return the spans' bytes end to end, then `padding` more for kernels that read ahead."""
        spans = [(start, end) for start, end in spans if end > start]
        data = np.empty(sum(end - start for start, end in spans) + padding, np.uint8)
        unfilled = data.data
        for start, end in spans:
            with self._lock:
                self._file.seek(start)
                self._file.readinto(unfilled[: end - start])
            unfilled = unfilled[end - start :]
        return data

    def dump(self, item: Any) -> Longs:
        """Pickle an object, and return the span to `load` it from."""
        return self.append([memoryview(pickle.dumps(item))])

    def load(self, span: Longs) -> Any:
        return pickle.loads(self.read([span]))

    def close(self) -> None:
        _close_quietly(self._file)


def spool_until(items: Iterator[T], is_ready: Callable[[], bool]) -> Iterator[T]:
    """Yield the items, but hold them in TMPDIR until `is_ready()` or until the last is drawn."""
    spans: list[Longs] = []
    with ExitStack() as stack:
        for item in items:
            if is_ready():
                items = chain([item], items)
                break
            if not spans:
                spool = stack.enter_context(closing(Spool(tempfile.gettempdir())))
            spans.append(spool.dump(item))
        for span in spans:
            yield spool.load(span)
    yield from items


def map_file(file: IO[bytes]) -> mmap.mmap:
    """The mapping outlasts the open file. Processes that map one file share its pages."""
    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def _file_identity(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


class TempBufferLink(NamedTuple):
    """Lets another process of the same user on the same Linux machine map a `TempBuffer`."""

    path: str
    identity: tuple[int, ...]

    def data(self) -> mmap.mmap | None:
        """Return None if the buffer is gone or out of this process's reach."""
        with suppress(OSError):
            if _file_identity(os.stat(self.path)) == self.identity:
                with open(self.path, "rb") as file:
                    return map_file(file)
        return None


class TempBuffer:
    """Bytes that are written once, then held in memory if few, and otherwise in a mapped file."""

    def __init__(self, min_bytes: float = 0, what: str = "") -> None:
        if min_bytes > _IN_MEMORY_BYTES:
            advice = "Set TMPDIR to a larger disk"
            files.check_disk_space(tempfile.gettempdir(), min_bytes, what, advice)
        self.file: Any = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self.link: TempBufferLink | None = None
        """`data` sets this if it maps the file. It is valid for as long as this object lives."""
        weakref.finalize(self, _close_quietly, self.file)

    def data(self) -> Any:
        """Return the bytes, once all have been written to `file`."""
        if self.file.tell() <= _IN_MEMORY_BYTES:
            with self.file:
                self.file.seek(0)
                return self.file.read()
        self.file.flush()
        descriptor = self.file.fileno()
        path = f"/proc/{os.getpid()}/fd/{descriptor}"
        self.link = TempBufferLink(path, _file_identity(os.fstat(descriptor)))
        return map_file(self.file)


def _close_quietly(file: IO[bytes]) -> None:
    with suppress(OSError):  # Closing flushes, which would repeat the failure of a write.
        file.close()
