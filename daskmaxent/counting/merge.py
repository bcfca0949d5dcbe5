"""The last stage of counting: merging a shard's pieces of the spills into its Parquet file.

The file has the distinct rows and their counts, sorted by history. The words after one history are
in the order of the text, however much memory there is.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.counting.spills import Spills
from daskmaxent.errors import InputError
from daskmaxent.features.pairs import PairCounts, count_split_ngrams
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.runtime.budget import TaskBudget
from daskmaxent.storage.columns import Columns, take_rows
from daskmaxent.storage.folder import Draft, FileInfo
from daskmaxent.storage.shuffle_file import ShufflePiece, read_pieces, reading_bytes
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.sorting import sort_order

_MAX_ROWS = 2**31 - 1
_SORTING_BYTES_PER_ROW = 36
"""What sorting takes besides the columns."""
_BYTES_PER_VOCABULARY_WORD = 24
_MAX_FILL = 0.85
"""If distinct rows filled more of the buffer, most of the time would go to sorting them again."""
_ROWS_AT_ONCE = 1 << 16


class ShardMergeSpec(NamedTuple):
    """What is the same for every shard."""

    spills: Spills
    by_token: bool
    """Whether every token keeps a row of its own."""
    is_weighted: bool
    vocabulary_size: int
    split: SplitContexts
    draft: Draft
    budget: TaskBudget


class MergedShards(NamedTuple):
    file_infos: list[FileInfo]
    tokens: list[int]
    """The number of tokens in each shard, or of rows if the text is weighted."""
    split_ngrams: PairCounts

    def joined(self, later: "MergedShards") -> "MergedShards":
        return MergedShards(
            self.file_infos + later.file_infos,
            self.tokens + later.tokens,
            self.split_ngrams + later.split_ngrams,
        )


def merge_shard(spec: ShardMergeSpec, number: int) -> MergedShards:
    return write_counted_rows(spec, number, count_rows(spec, number))


def count_rows(spec: ShardMergeSpec, number: int) -> Columns:
    pieces = spec.spills.pieces(number)
    tables = read_pieces(pieces)
    first_rows = next(tables)
    counter = _RowCounter(spec, number, pieces, first_rows)
    counter.add(first_rows)
    del first_rows
    for rows in tables:
        counter.add(rows)
        del rows  # Free them before the next are read.
    return counter.total()


def write_counted_rows(spec: ShardMergeSpec, number: int, rows: Columns) -> MergedShards:
    tokens = len(rows["count"]) if spec.is_weighted else int(rows["count"].sum(dtype=np.int64))
    split_ngrams = PairCounts.total(_split_ngrams(rows, spec.split))
    file_info = spec.draft.write(shard_name(number), with_narrow_counts(rows))
    return MergedShards([file_info], [tokens], split_ngrams)


@kernel(KernelUse.TRAINING)
def _count_words_in_runs(starts_run: Bools, words: Ints, first_row: Ints, counts: Floats) -> None:
    """Put each word's count within a run on its first row there, and leave 0 on the others.

    `first_row` is a buffer with an entry for each word, which starts at -1.
    """
    run_start = 0
    # counts[a word's first row in a run] = Σ counts[row], over the run's rows with that word
    for row in range(len(words)):
        run_start = row if starts_run[row] else run_start
        word = np.uint32(words[row])
        first = first_row[word] if first_row[word] >= run_start else row
        first_row[word] = first
        count = counts[row]
        counts[row] = 0
        counts[np.uint32(first)] += count


def move_rows(rows: Columns, indices: Longs) -> Columns:
    """Return the chosen rows. `rows` is emptied a column at a time, to save memory."""
    return {name: rows.pop(name).take(indices) for name in list(rows)}


def add_up_rows(rows: Columns, by_token: bool) -> Columns:
    """Sort the rows by history and, unless `by_token`, add up equal ones. `rows` is emptied.

    The column `count` may be absent, or cover only the first rows. The others count 1.
    """
    size = len(rows["word"])
    known_counts = rows.pop("count", None)
    history_names = [name for name in rows if name not in ("word", "position", "earlier")]
    order = sort_order([rows[name] for name in history_names], size)
    rows = move_rows(rows, order)
    counts = np.ones(size)
    if known_counts is not None:
        counts[: len(known_counts)] = known_counts
        del known_counts
        counts = counts.take(order)
    del order
    if by_token:
        return rows | {"count": counts}
    starts_run = np.zeros(size, np.bool_)  # A run is the rows with one history.
    for name in history_names:
        starts_run[1:] |= rows[name][1:] != rows[name][:-1]
    first_row = np.full(rows["word"].max(initial=0) + 1, -1, np.int32)
    _count_words_in_runs(starts_run, rows["word"], first_row, counts)
    kept = np.flatnonzero(counts != 0)
    rows["count"] = counts
    del counts
    return move_rows(rows, kept)


def with_narrow_counts(rows: Columns) -> Columns:
    """Make the counts int32 if they are whole and fit, since Parquet packs those but not floats."""
    if rows["count"].max(initial=0) > np.iinfo(np.int32).max:
        return rows
    narrow = rows["count"].astype(np.int32)
    return rows | {"count": narrow} if np.array_equal(narrow, rows["count"]) else rows


class _RowCounter:
    """Gathers a shard's rows in a buffer, and adds up equal ones whenever that is full."""

    def __init__(
        self, spec: ShardMergeSpec, shard: int, pieces: Sequence[ShufflePiece], example: Columns
    ) -> None:
        self._spec = spec
        self._shard = shard
        column_bytes = sum(column.itemsize for column in example.values())
        # This is a slight overestimate, since a piece also has a header.
        self._rows_to_come = sum(piece.size for piece in pieces) // column_bytes
        self._row_bytes = column_bytes + _SORTING_BYTES_PER_ROW
        word_bytes = _BYTES_PER_VOCABULARY_WORD * spec.vocabulary_size
        self._fixed_bytes = reading_bytes(pieces) + word_bytes
        rows_that_fit = (spec.budget.task_bytes - self._fixed_bytes) // self._row_bytes
        self._capacity = min(rows_that_fit, _MAX_ROWS)
        self._column_names = list(example)
        self._buffer = {name: column[:0] for name, column in example.items()}
        self._filled = 0

    def add(self, rows: Columns) -> None:
        first = 0
        while first < len(rows["word"]):
            if self._filled == len(self._buffer["word"]):
                self._reallocate()
            size = min(len(rows["word"]) - first, len(self._buffer["word"]) - self._filled)
            for name, column in rows.items():
                self._buffer[name][self._filled :][:size] = column[first : first + size]
            first += size
            self._filled += size
            self._rows_to_come -= size

    def total(self) -> Columns:
        rows = {name: self._buffer.pop(name)[: self._filled] for name in list(self._buffer)}
        return add_up_rows(rows, self._spec.by_token)

    def _reallocate(self) -> None:
        """Add up the buffer's rows, and put them at the start of a new one."""
        if self._filled:
            self._buffer = self.total()
            self._filled = len(self._buffer["word"])
        wanted = self._filled + self._rows_to_come
        is_full = self._spec.by_token or self._filled >= _MAX_FILL * self._capacity
        if wanted > self._capacity and is_full:
            what = f"Counting the up to {wanted:,} rows of shard {self._shard}"
            if self._capacity < _MAX_ROWS:
                needed = self._fixed_bytes + wanted * self._row_bytes
                self._spec.budget.check(needed, what, ", or more --shards")
            raise InputError(
                f"{what} passes the limit of {_MAX_ROWS:,} a shard. Give more --shards."
            )
        for name in self._column_names:
            column = np.empty(min(wanted, self._capacity), self._buffer[name].dtype)
            column[: self._filled] = self._buffer[name]
            self._buffer[name] = column


def _split_ngrams(rows: Columns, split: SplitContexts) -> Iterator[PairCounts]:
    for first in range(0, len(rows["word"]) if split.depth else 0, _ROWS_AT_ONCE):
        yield count_split_ngrams(split, take_rows(rows, slice(first, first + _ROWS_AT_ONCE)))
