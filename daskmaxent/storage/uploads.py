"""Writing to an object store in parts, which are held in memory and limited in number."""

from collections.abc import Iterable
from typing import Any

_LEAST_PART_BYTES = 8 << 20
_PLANNED_PARTS = 5_000
"""S3 allows 10,000."""
_PARTS_TO_DOUBLE = 500


def upload_part_bytes(expected_bytes: float) -> int:
    return max(_LEAST_PART_BYTES, int(expected_bytes / _PLANNED_PARTS) + 1)


class Upload:
    """Hands an fsspec file one part at a time, however much is written at once.

    After the planned parts, their size doubles every so often, so that 10,000 hold some terabytes.
    """

    closed = False
    """pyarrow asks this of a file. The caller closes the real one."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._parts = 0
        self._held = 0

    def write(self, data: Any) -> int:
        view = memoryview(data)
        rest = view.cast("B") if view.nbytes else memoryview(b"")
        while len(rest):
            piece = rest[: self._file.blocksize - self._held]
            self._file.write(piece)
            self._held += len(piece)
            rest = rest[len(piece) :]
            if self._held == self._file.blocksize:
                self._end_part()
        return view.nbytes

    def writelines(self, pieces: Iterable[Any]) -> None:
        for piece in pieces:
            self.write(piece)

    def flush(self) -> None:
        """A part is sent when it is full."""

    def _end_part(self) -> None:
        self._held = 0
        self._parts += 1
        if self._parts >= _PLANNED_PARTS and self._parts % _PARTS_TO_DOUBLE == 0:
            self._file.blocksize *= 2
