"""Writing to an object store in parts, which are held in memory and limited in number."""

import io
from typing import Any

_MIN_PART_BYTES = 8 << 20
_PLANNED_PARTS = 5_000
"""S3 allows 10,000 parts, so the file may be much larger than expected."""
_PARTS_PER_DOUBLING = 500


def upload_part_bytes(expected_bytes: float) -> int:
    return max(_MIN_PART_BYTES, int(expected_bytes / _PLANNED_PARTS) + 1)


class Upload(io.RawIOBase):
    """Hands an fsspec file one part at a time, however much is written at once.

    After the planned parts, the size doubles every so often, so that 10,000 parts hold terabytes.
    Flushing and closing send nothing: the caller closes the real file.
    """

    def __init__(self, file: Any) -> None:
        self._file = file
        self._sent_parts = 0
        self._buffered_bytes = 0

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        view = memoryview(data)
        unwritten = view.cast("B") if view.nbytes else memoryview(b"")
        while len(unwritten):
            piece = unwritten[: self._file.blocksize - self._buffered_bytes]
            self._file.write(piece)
            self._buffered_bytes += len(piece)
            unwritten = unwritten[len(piece) :]
            if self._buffered_bytes == self._file.blocksize:
                self._end_part()
        return view.nbytes

    def _end_part(self) -> None:
        self._buffered_bytes = 0
        self._sent_parts += 1
        if self._sent_parts >= _PLANNED_PARTS and self._sent_parts % _PARTS_PER_DOUBLING == 0:
            self._file.blocksize *= 2
