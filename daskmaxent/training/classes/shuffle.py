"""Regrouping a prepared corpus's rows by subproblem, through a scratch file for each of its shards.

A row goes to two subproblems. One predicts the class after its last word's class. The other
predicts its word within that word's class, and is skipped if the class has no other word.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.errors import InputError
from daskmaxent.objective.classes.factorization import CLASS, ClassFactorization
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.sorting import sort_order, starts_of


def row_type(history_names: Sequence[str]) -> np.dtype:
    return np.dtype([(name, "<i4") for name in (*history_names, "word")] + [("count", "<f8")])


class ClassShuffle(NamedTuple):
    prepared: PreparedCorpus
    factorization: ClassFactorization
    history_names: list[str]
    """The columns of a history: the last word first, and any condition last."""
    folder: str

    @property
    def row_type(self) -> np.dtype:
        return row_type(self.history_names)

    def path(self, number: int) -> str:
        return files.join(self.folder, f"rows-{number}")


class ShuffledRows(NamedTuple):
    starts: list[Longs]
    """For each file, the row at which each subproblem begins."""
    shared_counts: Floats
    tokens: float


def shuffle_shard(shuffle: ClassShuffle, number: int) -> ShuffledRows:
    factorization = shuffle.factorization
    rows = shuffle.prepared.read(shard_name(number))
    records = np.empty(len(rows["word"]), shuffle.row_type)
    for name in shuffle.row_type.names or ():
        records[name] = rows[name]
    has_classmates = (np.diff(factorization.member_starts) > 1)[factorization.class_of]
    word_class: Ints = np.where(has_classmates, factorization.class_of, np.int32(ABSENT))
    starts = [np.zeros(1, np.int64)]
    with files.atomic_writer(shuffle.path(number)) as file:
        for classes in (factorization.column_values("c1", rows), word_class[rows["word"]]):
            # The rows whose class is `ABSENT` sort first, and are skipped.
            bounds = starts_of(classes + 1, factorization.classes + 1)[1:]
            order = sort_order([classes], len(records))[bounds[0] :]
            file.write(records.take(order).view(np.uint8).data)
            starts.append(starts[-1][-1] + bounds[1:] - bounds[0])
    tokens = float(rows["count"].sum(dtype=np.float64))
    return ShuffledRows([np.concatenate(starts)], _shared_counts(factorization, rows), tokens)


def _shared_counts(factorization: ClassFactorization, rows: Columns) -> Floats:
    classes = np.int64(factorization.classes)
    counts: list[Floats] = [np.empty(0)]
    for chain in factorization.shared_chains:
        values = factorization.column_values(chain.columns[0], rows)
        fires = (values != ABSENT) & (values < chain.shared)
        cells = values[fires] * classes + factorization.class_of.take(rows["word"][fires])
        counts.append(np.bincount(cells, rows["count"][fires], chain.shared * classes))
    return np.concatenate(counts)


def read_subproblems(
    shuffle: ClassShuffle, starts: Sequence[Longs], subproblems: range
) -> Iterator[tuple[int, Columns]]:
    """Yield the number and the rows of each one that has rows, as `build_subproblem` takes them."""
    factorization = shuffle.factorization
    dtype = shuffle.row_type
    by_file = []
    for number, file_starts in enumerate(starts):
        offsets = dtype.itemsize * file_starts[subproblems.start : subproblems.stop + 1]
        by_file.append(_read_pieces(shuffle.path(number), offsets))
    for subproblem, pieces in zip(subproblems, zip(*by_file, strict=True), strict=True):
        records = np.concatenate(pieces).view(dtype)
        if not len(records):
            continue
        # Sorting words by their place among the classes' members also sorts them by class.
        keys = [
            factorization.member_index.take(records[name])
            if name.startswith("before_")
            else records[name]
            for name in shuffle.history_names
        ]
        records = records.take(sort_order(keys, len(records)))
        rows = {name: records[name].copy() for name in dtype.names or ()}
        if factorization.predicted_by(subproblem) == CLASS:
            rows["word"] = factorization.class_of.take(rows["word"])
        else:
            first_member = int(factorization.member_starts[subproblem - factorization.classes])
            rows["word"] = factorization.member_index.take(rows["word"]) - first_member
        del keys, records
        yield subproblem, rows


def _read_pieces(path: str, offsets: Longs) -> list[np.ndarray]:
    """Return the bytes between each offset and the next."""
    start = int(offsets[0])
    size = int(offsets[-1]) - start
    data = files.read(path, start, size) if size else b""
    if len(data) < size:
        raise InputError(f"The scratch file {path} is truncated. Run it again.")
    return np.split(np.frombuffer(data, np.uint8), offsets[1:-1] - start)
