"""Bytes that are written once and then used where they lie: in memory if they are few, otherwise in
a mapped temporary file. That has no name, so nothing is left however the process ends."""

import mmap
import os
import tempfile
import weakref
from contextlib import suppress
from typing import IO, Any, NamedTuple

from daskmaxent.storage import files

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
