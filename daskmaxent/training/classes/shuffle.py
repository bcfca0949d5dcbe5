"""Regrouping a prepared corpus's rows by subproblem, through a scratch file for each of its shards.

A row goes to two subproblems. One predicts the class after its last word's class. The other
predicts its word within that word's class, and is skipped if the class has no other word.
"""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.objective.classes.factorization import CLASS, ClassFactorization
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, take_rows
from daskmaxent.storage.shuffle_file import ShufflePiece
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, Ints, LongRows, Longs
from daskmaxent.util.sorting import sort_order, starts_of

_REQUESTS_AT_ONCE = 16


def row_type(history_names: Sequence[str]) -> np.dtype:
    """The names are the columns of a history: the last word first, and any condition last."""
    return np.dtype([(name, "<i4") for name in (*history_names, "word")] + [("count", "<f8")])


def as_columns(records: np.ndarray) -> Columns:
    return {name: records[name].copy() for name in records.dtype.names or ()}


def _path(folder: str, number: int) -> str:
    return files.join(folder, f"rows-{number}")


class RowFiles(NamedTuple):
    """Scratch files that each hold some rows of every *group*: a subproblem, or a part of one."""

    folder: str
    row_type: np.dtype
    starts: LongRows
    """[file, group]: the row at which the group begins, and last the number of rows."""

    @property
    def sizes(self) -> Longs:
        """The number of rows in each group."""
        return np.diff(self.starts.sum(axis=0))

    def read(self, groups: Sequence[int], chosen: slice = slice(None)) -> Iterator[np.ndarray]:
        """Yield the rows that the chosen files have of each group. Neighbours are read together."""
        numbers = range(len(self.starts))[chosen]
        for neighbours in np.split(groups, 1 + np.flatnonzero(np.diff(groups) != 1)):
            if len(neighbours):
                read_file = partial(self._read_file, neighbours[0], neighbours[-1])
                with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
                    each = threads.map if files.is_url(self.folder) else map
                    by_file = list(each(read_file, numbers))
                while by_file[0]:
                    yield np.concatenate([pieces.pop(0) for pieces in by_file]).view(self.row_type)

    def _read_file(self, first_group: int, last_group: int, number: int) -> list[np.ndarray]:
        path = _path(self.folder, number)
        offsets = self.row_type.itemsize * self.starts[number, first_group : last_group + 2]
        start = int(offsets[0])
        size = int(offsets[-1]) - start
        data = ShufflePiece(path, start, size).read_bytes() if size else b""
        return np.split(np.frombuffer(data, np.uint8), offsets[1:-1] - start)


def write_groups(
    folder: str, number: int, records: np.ndarray, groupings: Iterable[Ints], groups: int
) -> Longs:
    """Write one of the `RowFiles`, and return its `starts`. Each grouping gives each row one of so
    many groups, or `ABSENT`, and its groups are numbered on from the grouping before."""
    starts = [np.zeros(1, np.int64)]
    with files.atomic_writer(_path(folder, number)) as file:
        for grouping in groupings:
            # The rows whose group is `ABSENT` sort first, and are skipped.
            bounds = starts_of(grouping + 1, groups + 1)[1:]
            order = sort_order([grouping], len(records))[bounds[0] :]
            file.write(records.take(order).view(np.uint8).data)
            starts.append(starts[-1][-1] + bounds[1:] - bounds[0])
    return np.concatenate(starts)


class ClassShuffle(NamedTuple):
    prepared: PreparedCorpus
    factorization: ClassFactorization
    row_type: np.dtype
    folder: str


class ShuffledRows(NamedTuple):
    starts: list[Longs]
    shared_counts: Floats
    tokens: float


def shuffle_shard(shuffle: ClassShuffle, number: int) -> ShuffledRows:
    factorization = shuffle.factorization
    rows = shuffle.prepared.read(shard_name(number))
    records = np.empty(len(rows["word"]), shuffle.row_type)
    for name in shuffle.row_type.names or ():
        records[name] = rows[name]
    groupings = _classes_of_rows(factorization, rows)
    starts = write_groups(shuffle.folder, number, records, groupings, factorization.classes)
    tokens = float(rows["count"].sum(dtype=np.float64))
    return ShuffledRows([starts], shared_counts(factorization, rows), tokens)


def _classes_of_rows(factorization: ClassFactorization, rows: Columns) -> tuple[Ints, Ints]:
    """Return the class of each row's first subproblem and of its second, or `ABSENT`."""
    has_classmates = (np.diff(factorization.member_starts) > 1)[factorization.class_of]
    word_class = np.where(has_classmates, factorization.class_of, np.int32(ABSENT))
    return factorization.column_values("c1", rows), word_class.take(rows["word"])


def shared_counts(factorization: ClassFactorization, rows: Columns) -> Floats:
    counts = np.zeros(factorization.shared_size)
    word_class = factorization.class_of.take(rows["word"])
    for table_rows in factorization.shared_rows_of(0, rows):  # Any class subproblem would do.
        fires = table_rows != ABSENT
        cells = table_rows[fires].astype(np.int64) * factorization.classes + word_class[fires]
        counts += np.bincount(cells, rows["count"][fires], len(counts))
    return counts


def sorted_rows(factorization: ClassFactorization, number: int, records: np.ndarray) -> Columns:
    """Return some of a subproblem's rows as `build_subproblem` takes them."""
    *history_names, _, _ = records.dtype.names or ()
    # Sorting words by their place among the classes' members also sorts them by class.
    keys = [
        factorization.member_index.take(records[name])
        if name.startswith("before_")
        else records[name]
        for name in history_names
    ]
    order = sort_order(keys, len(records))
    del keys
    return _with_outcomes(factorization, number, as_columns(records.take(order)))


def rows_of_subproblem(factorization: ClassFactorization, number: int, rows: Columns) -> Columns:
    """Pick a subproblem's own out of a few rows of the corpus, with their outcomes."""
    grouping, own_class = divmod(number, factorization.classes)
    is_own = _classes_of_rows(factorization, rows)[grouping] == own_class
    return _with_outcomes(factorization, number, take_rows(rows, is_own))


def _with_outcomes(factorization: ClassFactorization, number: int, rows: Columns) -> Columns:
    if factorization.predicted_by(number) == CLASS:
        return rows | {"word": factorization.class_of.take(rows["word"])}
    first_member = int(factorization.member_starts[number - factorization.classes])
    return rows | {"word": factorization.member_index.take(rows["word"]) - first_member}
