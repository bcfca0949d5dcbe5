"""The third stage. In: a shard's pieces. Out: its distinct rows and their counts, sorted by
history. The words after one history are in the order of the text, however much memory there is."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.errors import InputError
from daskmaxent.features.pairs import PairCounts
from daskmaxent.runtime.budget import TaskBudget
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, FileInfo
from daskmaxent.storage.shuffle_file import ShuffleFile, ShufflePiece
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.sorting import sort_order

MOST_ROWS = MOST_COUNT = 2**31 - 1
_SORTING_BYTES = 36
"""For each row, besides its columns."""
_BYTES_A_WORD = 24
"""Of the vocabulary."""
_FULL = 0.85
"""With more of the room taken by distinct rows, nearly all the time would go to sorting those."""
_BIGRAMS_AT_ONCE = 1 << 18


class Merging(NamedTuple):
    """What is the same for every shard."""

    spills: list[ShuffleFile]
    by_token: bool
    is_weighted: bool
    words: int
    split_words: int
    draft: Draft
    room: TaskBudget


class Merged(NamedTuple):
    receipts: list[FileInfo]
    tokens: list[int]
    """Of weighted text, the rows."""
    split_bigrams: PairCounts

    def joined(self, later: "Merged") -> "Merged":
        bigrams = self.split_bigrams + later.split_bigrams
        lists = self.receipts + later.receipts, self.tokens + later.tokens
        return Merged(*lists, bigrams)


@kernel(KernelUse.TRAINING)
def _count_words_in_runs(starts_run: Bools, words: Ints, newest: Ints, counts: Floats) -> None:
    """Put each word's count within a run on its first row there, and leave 0 on the others."""
    run = 0
    for row in range(len(words)):
        run = row if starts_run[row] else run
        word = np.uint32(words[row])
        first = newest[word] if newest[word] >= run else row
        newest[word] = first
        count, counts[row] = counts[row], 0
        counts[np.uint32(first)] += count


def _taken(rows: Columns, places: Longs) -> Columns:
    """`rows` is emptied as it goes, to save memory."""
    return {name: rows.pop(name).take(places) for name in list(rows)}


def added_up(rows: Columns, by_token: bool) -> Columns:
    """Sorted, and without repeats. `count` may be absent, or be there for the first rows only."""
    size, counted = len(rows["word"]), rows.pop("count", None)
    keys = [key for key in rows if key not in ("word", "position", "earlier")]
    order = sort_order([rows[name] for name in keys], size)
    rows, counts = _taken(rows, order), np.ones(size)
    if counted is not None:
        counts[: len(counted)] = counted
        del counted
        counts = counts.take(order)
    del order
    if by_token:
        return rows | {"count": counts}
    starts_run = np.zeros(size, np.bool_)
    for name in keys:
        starts_run[1:] |= rows[name][1:] != rows[name][:-1]
    newest = np.full(rows["word"].max(initial=0) + 1, -1, np.int32)
    _count_words_in_runs(starts_run, rows["word"], newest, counts)
    rows["count"], kept = counts, np.flatnonzero(counts != 0)
    del counts
    return _taken(rows, kept)


def with_narrow_counts(rows: Columns) -> Columns:
    """As integers where they are whole and fit, since Parquet packs those and not doubles."""
    if rows["count"].max(initial=0) > MOST_COUNT:
        return rows
    narrow = rows["count"].astype(np.int32)
    return rows | {"count": narrow} if np.array_equal(narrow, rows["count"]) else rows


class _Sorter:
    """Gathers rows, and adds up those that repeat whenever its room is full."""

    def __init__(
        self, job: Merging, number: int, pieces: Sequence[ShufflePiece], like: Columns
    ) -> None:
        self._job, self._number = job, number
        row_bytes = sum(column.itemsize for column in like.values())
        self._to_come = sum(piece.size for piece in pieces) // row_bytes  # or a few less
        self._cost = row_bytes + _SORTING_BYTES
        self._fixed = 2 * max(piece.size for piece in pieces) + _BYTES_A_WORD * job.words
        self._most = min((job.room.task_bytes - self._fixed) // self._cost, MOST_ROWS)
        self._rows = {name: column[:0] for name, column in like.items()}
        self._filled, self._columns = 0, list(like)

    def add(self, piece: Columns) -> None:
        start, size = 0, len(piece["word"])
        while start < size:
            if self._filled == len(self._rows["word"]):
                self._make_room()
            taken = min(size - start, len(self._rows["word"]) - self._filled)
            for name, column in piece.items():
                self._rows[name][self._filled :][:taken] = column[start : start + taken]
            start, self._filled = start + taken, self._filled + taken
            self._to_come -= taken

    def total(self) -> Columns:
        rows = {name: self._rows.pop(name)[: self._filled] for name in list(self._rows)}
        return added_up(rows, self._job.by_token)

    def _make_room(self) -> None:
        if self._filled:
            self._rows = self.total()
            self._filled = len(self._rows["word"])
        wanted = self._filled + self._to_come
        if wanted > self._most and (self._job.by_token or self._filled >= _FULL * self._most):
            self._refuse(wanted)
        for name in self._columns:
            column = np.empty(min(wanted, self._most), self._rows[name].dtype)
            column[: self._filled] = self._rows[name]
            self._rows[name] = column

    def _refuse(self, rows: int) -> None:
        what = f"Counting the up to {rows:,} rows of shard {self._number}"
        if self._most < MOST_ROWS:
            self._job.room.check(self._fixed + rows * self._cost, what, ", or more --shards")
        raise InputError(f"{what} passes the limit of {MOST_ROWS:,} a shard. Give more --shards.")


def _split_bigrams(rows: Columns, split_words: int) -> Iterator[PairCounts]:
    last = rows.get("before_1", rows["word"][:0])
    first, end = np.searchsorted(last, np.array([0, split_words], np.int32))
    for start in range(first, end, _BIGRAMS_AT_ONCE):
        some = slice(start, min(start + _BIGRAMS_AT_ONCE, end))
        yield PairCounts.of(rows["before_1"][some], rows["word"][some], rows["count"][some])


def summed_rows(job: Merging, number: int) -> Columns:
    pieces = [spill.piece(number) for spill in job.spills]
    first = pieces[0].read()
    sorter = _Sorter(job, number, pieces, first)
    sorter.add(first)
    del first
    for piece in pieces[1:]:
        sorter.add(piece.read())
    return sorter.total()


def write_shard(job: Merging, number: int, rows: Columns) -> Merged:
    tokens = len(rows["count"]) if job.is_weighted else int(rows["count"].sum(dtype=np.int64))
    bigrams = PairCounts.total(_split_bigrams(rows, job.split_words))
    receipt = job.draft.write(shard_name(number), with_narrow_counts(rows))
    return Merged([receipt], [tokens], bigrams)


def merge_shard(job: Merging, number: int) -> Merged:
    return write_shard(job, number, summed_rows(job, number))
