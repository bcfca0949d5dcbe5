"""A scratch file for threads. It has no name, so nothing is left however the process ends."""

import os
import tempfile
import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from daskmaxent.arrays import Longs


class Spool:
    def __init__(self, folder: str) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._file = tempfile.TemporaryFile(dir=folder, prefix="daskmaxent-")  # noqa: SIM115

    def append(self, pieces: Sequence[Any]) -> Longs:
        """Where each of the arrays begins, and where the last ends."""
        with self._lock:
            try:
                start = self._file.seek(0, os.SEEK_END)
                self._file.writelines(pieces)
                self._file.flush()
            except OSError as error:
                raise OSError(error.errno, error.strerror, self._folder) from error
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
