"""In: a prepared corpus's shards. Out: each one's rows by problem, in a scratch file.

A row goes to two problems: that of its last word's class, and that of its own word's, unless
that class has no other word.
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


class Dealing(NamedTuple):
    prepared: PreparedCorpus
    crossed: ClassFactorization
    keys: list[str]
    """The columns of a history: the last word first, and any condition last."""
    folder: str

    @property
    def record(self) -> np.dtype:
        return np.dtype([*((name, "<i4") for name in (*self.keys, "word")), ("count", "<f8")])

    def path(self, number: int) -> str:
        return files.join(self.folder, f"rows-{number}")


class Dealt(NamedTuple):
    starts: list[Longs]
    """For each file: where each problem's rows begin."""
    shared_counts: Floats
    tokens: float

    def joined(self, later: "Dealt") -> "Dealt":
        return Dealt(*(ours + theirs for ours, theirs in zip(self, later, strict=True)))  # type: ignore[operator]


def _shared_counts(crossed: ClassFactorization, rows: Columns) -> Floats:
    counts, classes = list[Floats]([np.empty(0)]), crossed.classes
    for chain in crossed.shared_chains:
        values = crossed.column_values(chain.columns[0], rows)
        fires = (values != ABSENT) & (values < chain.shared)
        cells = values[fires] * np.int64(classes) + crossed.class_of.take(rows["word"][fires])
        counts.append(np.bincount(cells, rows["count"][fires], chain.shared * classes))
    return np.concatenate(counts)


def deal(job: Dealing, number: int) -> Dealt:
    rows, crossed, classes = job.prepared.read(shard_name(number)), job.crossed, job.crossed.classes
    records = np.empty(len(rows["word"]), job.record)
    for name in job.record.names or ():
        records[name] = rows[name]
    is_choice = (np.diff(crossed.member_starts) > 1)[crossed.class_of]
    of_word: Ints = np.where(is_choice, crossed.class_of, np.int32(ABSENT))
    starts = [np.zeros(1, np.int64)]
    with files.atomic_writer(job.path(number)) as file:
        for problems in (crossed.column_values("c1", rows), of_word[rows["word"]]):
            ends = starts_of(problems + 1, classes + 1)[1:]
            order = sort_order([problems], len(records))[ends[0] :]
            file.write(records.take(order).view(np.uint8).data)
            starts.append(starts[-1][-1] + ends[1:] - ends[0])
    tokens = float(rows["count"].sum(dtype=np.float64))
    return Dealt([np.concatenate(starts)], _shared_counts(crossed, rows), tokens)


def rows_of(
    job: Dealing, starts: Sequence[Longs], problems: range
) -> Iterator[tuple[int, Columns]]:
    """Of each problem that has any, as `build_problem` takes them."""
    record, crossed, parts = job.record, job.crossed, []
    for number, own in enumerate(each[problems.start : problems.stop + 1] for each in starts):
        start, size = record.itemsize * int(own[0]), record.itemsize * int(own[-1] - own[0])
        if len(data := files.read(job.path(number), start, size) if size else b"") < size:
            raise InputError(f"The scratch file {job.path(number)} is truncated. Run it again.")
        cuts = record.itemsize * (own[1:-1] - own[0])
        parts.append(np.split(np.frombuffer(data, np.uint8), cuts))
    for problem, pieces in zip(problems, zip(*parts, strict=True), strict=True):
        if not len(records := np.concatenate(pieces).view(record)):
            continue
        keys = [
            crossed.member_index.take(records[k]) if k.startswith("before_") else records[k]
            for k in job.keys
        ]
        records = records.take(sort_order(keys, len(records)))
        rows = {name: records[name].copy() for name in record.names or ()}
        if crossed.predicted_by(problem) == CLASS:
            rows["word"] = crossed.class_of.take(rows["word"])
        else:
            first = int(crossed.member_starts[problem - crossed.classes])
            rows["word"] = crossed.member_index.take(rows["word"]) - first
        del keys, records
        yield problem, rows
