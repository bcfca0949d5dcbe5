"""The *spills*: scratch files in which rows wait for their shard, in the order of the text.

Usually each spill has a piece for every shard. Spills and shards both grow with the corpus, so the
pieces grow as its square, and shrink. Once they would be too small, a spill has a piece for each
*group* of shards, and another round of tasks *regroups* those into spills for that group alone.
"""

import math
import operator
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from daskmaxent.objective.routing import Routing
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import balanced_slices
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate, take_rows
from daskmaxent.storage.shuffle_file import ShuffleFile, ShufflePiece, read_pieces
from daskmaxent.util.array_types import Longs

# Rows are sorted by shard a slice at a time, which the processor's cache holds.
_SLICE_BYTES = 2 << 20
_SLICE_BYTES_PER_SHARD = 1 << 14
# Larger spills would not make the pieces any quicker to read.
_SPILL_BYTES = 16 << 20
_SPILL_BYTES_PER_SHARD = 1 << 20
# A piece costs about as much as regrouping this many bytes.
_PIECE_COST_ON_DISK = 16 << 10
_PIECE_COST_ON_STORE = 128 << 10
_MIN_SHARDS_TO_GROUP = 64


class Spills(NamedTuple):
    """Each file has a piece for each shard of its group."""

    by_group: list[list[ShuffleFile]]
    group_size: int

    @property
    def files(self) -> list[ShuffleFile]:
        return [file for group in self.by_group for file in group]

    def pieces(self, shard: int) -> list[ShufflePiece]:
        group, place = divmod(shard, self.group_size)
        return [file.piece(place) for file in self.by_group[group]]


class SpillSpec(NamedTuple):
    """What is the same for every task that writes spills."""

    routing: Routing
    order: int
    scratch: str
    task_bytes: int
    shards_per_piece: int = 1
    """In the first spills. If it is more than 1, they must be regrouped."""

    @property
    def slice_rows(self) -> int:
        preferred = max(_SLICE_BYTES, self.routing.shards * _SLICE_BYTES_PER_SHARD)
        return min(preferred, self.task_bytes // 40) // (4 * self.order)

    @property
    def spill_bytes(self) -> int:
        preferred = max(_SPILL_BYTES, self.routing.shards * _SPILL_BYTES_PER_SHARD)
        # An upload keeps copies of its own.
        return min(preferred, self.task_bytes // (12 if files.is_url(self.scratch) else 5))

    @property
    def group_bounds(self) -> list[int]:
        return [*range(0, self.routing.shards, self.shards_per_piece), self.routing.shards]

    def grouped_if_cheaper(self, rows: int, tasks: int) -> "SpillSpec":
        shards = self.routing.shards
        size = math.ceil(math.sqrt(shards))  # This makes the pieces fewest.
        total_bytes = 4 * self.order * rows
        spills = max(total_bytes / self.spill_bytes, tasks)
        pieces_saved = spills * shards - (spills + max(spills, size)) * size
        piece_cost = _PIECE_COST_ON_STORE if files.is_url(self.scratch) else _PIECE_COST_ON_DISK
        is_cheaper = shards >= _MIN_SHARDS_TO_GROUP and pieces_saved * piece_cost > total_bytes
        return self._replace(shards_per_piece=size) if is_cheaper else self


class Spiller:
    """Buffers rows, sorted by shard, and writes a spill whenever the buffer is full."""

    def __init__(self, spec: SpillSpec, name: str, bounds: Sequence[int]) -> None:
        """A spill has a piece for the shards between each two `bounds`."""
        self.spills: list[ShuffleFile] = []
        self._spec = spec
        self._path = files.join(spec.scratch, name)
        self._bounds = bounds
        self._buffer: list[tuple[Columns, Longs]] = []
        self._buffered_bytes = 0

    def add(self, rows: Columns) -> None:
        self._buffer.append(self._spec.routing.sort_by_shard(rows))
        self._buffered_bytes += sum(column.nbytes for column in rows.values())
        if self._buffered_bytes >= self._spec.spill_bytes:
            self.spill()

    def spill(self) -> None:
        if self._buffer:
            pieces = (self._piece(first, end) for first, end in pairwise(self._bounds))
            self.spills.append(ShuffleFile.write(f"{self._path}-{len(self.spills)}", pieces))
        self._buffer = []
        self._buffered_bytes = 0

    def _piece(self, first_shard: int, end_shard: int) -> Columns:
        runs = [(rows, slice(at[first_shard], at[end_shard])) for rows, at in self._buffer]
        return concatenate([take_rows(rows, run) for rows, run in runs])


def regroup(spills: list[ShuffleFile], spec: SpillSpec, runtime: Runtime) -> Spills:
    """Turn spills with a piece for each group into spills with a piece for each shard."""
    handle = runtime.broadcast((spec, spills), files.join(spec.scratch, "regroup"))
    groups = range(len(spec.group_bounds) - 1)
    tasks_per_group = math.ceil(runtime.threads / len(groups))
    arguments = []
    for group in groups:
        sizes = [spill.piece(group).size for spill in spills]
        spans = balanced_slices(sizes, spec.spill_bytes, tasks_per_group)
        arguments += [(handle, group, span) for span in spans]
    by_group: list[list[ShuffleFile]] = [[] for _ in groups]
    for group, file in runtime.reduce(regroup_pieces, arguments, operator.add):
        by_group[group].append(file)
    return Spills(by_group, spec.shards_per_piece)


def regroup_pieces(
    request: tuple[SpillSpec, list[ShuffleFile]], group: int, span: slice
) -> list[tuple[int, ShuffleFile]]:
    spec, spills = request
    first_shard, end_shard = spec.group_bounds[group : group + 2]
    spiller = Spiller(spec, f"group-{group}-{span.start}", range(first_shard, end_shard + 1))
    for rows in read_pieces([spill.piece(group) for spill in spills[span]]):
        # Even an empty piece is added, so that every shard learns the columns.
        for first in range(0, max(len(rows["word"]), 1), spec.slice_rows):
            spiller.add(take_rows(rows, slice(first, first + spec.slice_rows)))
    spiller.spill()
    return [(group, file) for file in spiller.spills]
