"""A scratch file of several tables, each of which can be read alone: the unit of the shuffle."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, from_table, to_table
from daskmaxent.util.array_types import Longs


class ShufflePiece(NamedTuple):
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
            for buffer in map(_serialized, map(to_table, tables)):
                file.write(memoryview(buffer))
                offsets.append(offsets[-1] + buffer.size)
        return cls(path, np.array(offsets, np.int64))

    def piece(self, number: int) -> ShufflePiece:
        start, end = self.offsets[number : number + 2].tolist()
        return ShufflePiece(self.path, start, end - start)


def _serialized(table: pa.Table) -> pa.Buffer:
    """Nothing is encoded, since the file lasts only while a corpus is prepared."""
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()
