"""The built shards of a model with classes, each in a scratch file from which tasks load it.

A file is a small pickle of the shard's members, and then the bytes of their arrays.
"""

import hashlib
import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.withholding import Withheld, restore
from daskmaxent.optim.classes.shard import ClassShard, SplitShards
from daskmaxent.storage import files

_NARROWER = {np.dtype(np.float64): np.float32, np.dtype(np.int32): np.int16}
"""An array is stored in this type if that changes no value, which holds for most counts."""


class _ArrayLister(pickle.Pickler):
    """Pickles all but the arrays' contents."""

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.arrays: list[tuple[np.ndarray, np.dtype]] = []

    def persistent_id(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return None
        stored_type = np.dtype(_NARROWER.get(value.dtype, value.dtype))
        if not np.array_equal(value.astype(stored_type, copy=False), value):
            stored_type = value.dtype
        self.arrays.append((value, stored_type))
        return value.shape, value.dtype.str, stored_type.str


class _ArrayReader(pickle.Unpickler):
    """Reads each array from the file as the pickle asks for it."""

    def __init__(self, pickled: bytes, file: IO[bytes]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._file: Any = file

    def persistent_load(self, description: Any) -> np.ndarray:
        shape, dtype, stored_type = description
        array = np.empty(shape, stored_type)
        if array.size and self._file.readinto(array.reshape(-1).view(np.uint8)) < array.nbytes:
            raise EOFError
        return array.astype(dtype, copy=False)


class ShardContent(NamedTuple):
    members: list[Any]
    withheld: list[Withheld]
    """If rows are withheld, what each member needs in order to have them back."""


class ShardFile(NamedTuple):
    path: str
    pickle_size: int
    digest: bytes
    """That of the pickle, which is never loaded unless it is the one that was written."""

    @classmethod
    def write(cls, path: str, content: ShardContent) -> "ShardFile":
        buffer = io.BytesIO()
        lister = _ArrayLister(buffer)
        lister.dump(content)
        pickled = buffer.getvalue()
        with files.atomic_writer(path) as file:
            file.write(pickled)
            for array, stored_type in lister.arrays:
                file.write(np.ascontiguousarray(array, stored_type).reshape(-1).view(np.uint8).data)
        return cls(path, len(pickled), hashlib.sha256(pickled).digest())

    def read(self) -> ShardContent:
        damaged = InputError(f"The scratch file {self.path} is damaged. Run the command again.")
        with files.open_to_read(self.path) as file:
            pickled = file.read(self.pickle_size)
            if hashlib.sha256(pickled).digest() != self.digest:
                raise damaged
            try:
                content: ShardContent = _ArrayReader(pickled, file).load()
            except EOFError as error:
                raise damaged from error
        return content


@dataclass(frozen=True)
class StoredShards:
    """The `ShardLoader` of a model with classes."""

    factorization: ClassFactorization
    scratch_files: Sequence[ShardFile]
    splits: Sequence[SplitShards]
    restores_rows: bool = False
    """Whether any rows that were withheld are put back as a shard is loaded."""

    @property
    def count(self) -> int:
        return len(self.scratch_files)

    def load(self, number: int) -> ClassShard:
        members, withheld = self.scratch_files[number].read()
        if self.restores_rows:
            members = list(map(restore, members, withheld))
        split = next((split for split in self.splits if number in split.numbers), None)
        return ClassShard(number, self.factorization, members, split)
