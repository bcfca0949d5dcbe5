"""The scratch files of a shuffle, by which tasks pass rows to one another.

A task writes one file with a table for each receiver, and each table can be read alone.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, from_table, to_table
from daskmaxent.util.array_types import Longs


class ShufflePiece(NamedTuple):
    """One table of a `ShuffleFile`."""

    path: str
    start: int
    size: int

    def read(self) -> Columns:
        data = files.read(self.path, self.start, self.size)
        if len(data) < self.size:
            raise InputError(f"The scratch file {self.path} is truncated. Run the command again.")
        return from_table(pa.ipc.open_stream(data).read_all())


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


def _serialize(columns: Columns) -> pa.Buffer:
    """Nothing is compressed, since the file lasts only while a corpus is prepared."""
    table = to_table(columns)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()
