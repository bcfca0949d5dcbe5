"""Writing to an object store in parts, which are held in memory and limited in number."""

import io
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Any

_MIN_PART_BYTES = 8 << 20
_PLANNED_PARTS = 5_000
"""S3 allows 10,000 parts, so the file may be much larger than expected."""
_PARTS_PER_DOUBLING = 500


def upload_part_bytes(expected_bytes: float) -> int:
    return max(_MIN_PART_BYTES, int(expected_bytes / _PLANNED_PARTS) + 1)


class Upload(io.RawIOBase):
    """Hands an fsspec store one part at a time, however much is written at once.

    A file smaller than a part goes in one request, where an upload in parts takes three. After the
    planned parts, the size doubles every so often, so that 10,000 parts hold terabytes. Flushing
    and closing send nothing: the caller ends with `commit` or `discard`.
    """

    def __init__(
        self,
        store: Any,
        key: str,
        expected_bytes: float,
        explaining_errors: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._store = store
        self._key = key
        self._explaining_errors = explaining_errors
        self._part_bytes = upload_part_bytes(expected_bytes)
        self._first_part = io.BytesIO()
        self._file: Any = None
        """The upload in parts, which begins once the first part is full."""
        self._sent_parts = 0
        self._buffered_bytes = 0

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        view = memoryview(data)
        unwritten = view.cast("B") if view.nbytes else memoryview(b"")
        with self._explaining_errors():
            while len(unwritten):
                piece = unwritten[: self._part_bytes - self._buffered_bytes]
                (self._first_part if self._file is None else self._file).write(piece)
                self._buffered_bytes += len(piece)
                unwritten = unwritten[len(piece) :]
                if self._buffered_bytes == self._part_bytes:
                    self._end_part()
        return view.nbytes

    def commit(self) -> None:
        with self._explaining_errors():
            if self._file is None:
                self._store.pipe_file(self._key, self._first_part.getvalue())
            else:
                self._file.close()
                self._file.commit()

    def discard(self) -> None:
        if self._file is not None:
            for step in (self._file.close, self._file.discard):
                with suppress(Exception):  # The failure that led here is the one to report.
                    step()

    def _end_part(self) -> None:
        if self._file is None:
            self._file = self._store.open(self._key, "wb", self._part_bytes, autocommit=False)
            self._file.write(self._first_part.getvalue())
            self._first_part.close()
        self._buffered_bytes = 0
        self._sent_parts += 1
        if self._sent_parts >= _PLANNED_PARTS and self._sent_parts % _PARTS_PER_DOUBLING == 0:
            self._part_bytes = self._file.blocksize = 2 * self._part_bytes
