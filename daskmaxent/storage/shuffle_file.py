"""The scratch files of a shuffle, by which tasks pass rows to one another.

A task writes one file with a table for each receiver, and each table can be read alone.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, from_table, to_table
from daskmaxent.util.array_types import Longs

_MAX_REQUESTED_BYTES = 8 << 20
_MAX_REQUESTS = 8


class ShufflePiece(NamedTuple):
    """One table of a `ShuffleFile`."""

    path: str
    start: int
    size: int

    def read(self) -> Columns:
        return _deserialize(self.read_bytes())

    def read_bytes(self) -> bytes:
        data = files.read(self.path, self.start, self.size)
        if len(data) < self.size:
            raise InputError(f"The scratch file {self.path} is truncated. Run the command again.")
        return data


class ShuffleFile(NamedTuple):
    path: str
    offsets: Longs

    @classmethod
    def write(cls, path: str, tables: Iterable[Columns]) -> "ShuffleFile":
        offsets = [0]
        with files.atomic_writer(path) as file:
            for buffer in map(_serialize, tables):
                file.write(memoryview(buffer))
                offsets.append(offsets[-1] + buffer.size)
        return cls(path, np.array(offsets, np.int64))

    def piece(self, number: int) -> ShufflePiece:
        start, end = self.offsets[number : number + 2].tolist()
        return ShufflePiece(self.path, start, end - start)

    def read_range(self, first: int, end: int) -> list[Columns]:
        """Read consecutive tables with one request."""
        offsets = self.offsets[first : end + 1].tolist()
        data = ShufflePiece(self.path, offsets[0], offsets[-1] - offsets[0]).read_bytes()
        return [_deserialize(memoryview(data)[start - offsets[0] :]) for start in offsets[:-1]]


def read_pieces(pieces: Sequence[ShufflePiece]) -> Iterator[Columns]:
    """Yield the pieces in order. A store is asked for several small ones at once, since each takes
    a round trip."""
    if not _are_on_store(pieces):
        yield from map(ShufflePiece.read, pieces)
        return
    requests: deque[tuple[Future[Columns], int]] = deque()
    with ThreadPoolExecutor(_MAX_REQUESTS, "daskmaxent-read") as threads:
        for piece in pieces:
            while requests and (
                len(requests) == _MAX_REQUESTS
                or sum(size for _, size in requests) + piece.size > _MAX_REQUESTED_BYTES
            ):
                yield requests.popleft()[0].result()
            requests.append((threads.submit(piece.read), piece.size))
        while requests:
            yield requests.popleft()[0].result()


def reading_bytes(pieces: Sequence[ShufflePiece]) -> int:
    """Bound the memory of `read_pieces`. A piece is held as bytes, and then as columns too."""
    sizes = [piece.size for piece in pieces]
    requested = min(sum(sizes), _MAX_REQUESTED_BYTES) if _are_on_store(pieces) else 0
    return 2 * max(requested, *sizes)


def _are_on_store(pieces: Sequence[ShufflePiece]) -> bool:
    return any(files.is_url(piece.path) for piece in pieces)


def _deserialize(data: bytes | memoryview) -> Columns:
    return from_table(pa.ipc.open_stream(data).read_all())


def _serialize(columns: Columns) -> pa.Buffer:
    """Nothing is compressed, since the file lasts only while a corpus is prepared."""
    table = to_table(columns)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()
