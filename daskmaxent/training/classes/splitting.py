"""Choosing the cuts of the subproblems that are split, and regrouping their rows by part and head.

`objective/classes/parts.py` defines those. A task here holds about a part's rows, or one file's.

A subproblem is split if it is too large for a thread's memory, or if eight or more threads would
wait for it. The optimum stays the same, but runs with other splits end a few tolerances apart. A
resumed run keeps its checkpoint's splits, and so needs as much memory as the first run had.
"""

import operator
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.parts import (
    Split,
    choose_split,
    history_keys,
    key_columns,
    spanning_rows,
)
from daskmaxent.runtime.budget import balanced_slices
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.folder import Folder
from daskmaxent.storage.shuffle_file import ShuffleFile, ShufflePiece, read_pieces
from daskmaxent.training.classes.shuffle import RowFiles, as_columns, sorted_rows, write_groups
from daskmaxent.training.sweeps import Sweeps
from daskmaxent.util.array_types import Longs

_SAMPLED_KEYS_PER_PART = 500


class SplitRows(NamedTuple):
    split: Split
    by_part: RowFiles
    spanning: list[ShuffleFile]
    """Each part's `spanning_rows`."""

    @property
    def folder(self) -> str:
        return self.by_part.folder

    def of_head(self, factorization: ClassFactorization, head: int) -> Iterator[Columns]:
        """Yield the head's rows for each chain."""
        return (concatenate(list(read_pieces(each))) for each in self._pieces(factorization, head))

    def head_bytes(self, factorization: ClassFactorization, head: int) -> int:
        return sum(piece.size for each in self._pieces(factorization, head) for piece in each)

    def _pieces(self, factorization: ClassFactorization, head: int) -> list[list[ShufflePiece]]:
        chains = len(factorization.chains_of(self.split.subproblem))
        numbers = range(head * chains, (head + 1) * chains)
        return [[file.piece(number) for file in self.spanning] for number in numbers]


def split_tables(splits: list[Split]) -> dict[str, Columns]:
    """Return the tables in which a checkpoint keeps the splits."""
    subproblems = np.array([split.subproblem for split in splits], np.int32)
    parts = np.array([split.parts for split in splits], np.int32)
    values = np.concatenate([np.empty(0, np.int32), *(split.cuts.ravel() for split in splits)])
    return {"splits": {"subproblem": subproblems, "parts": parts}, "cuts": {"value": values}}


def read_splits(factorization: ClassFactorization, checkpoint: Folder) -> list[Split]:
    tables = checkpoint.description["tables"]
    if "splits" not in tables:  # The checkpoint's format is older than version 3.
        return []
    values = checkpoint.read(tables["cuts"])["value"]
    splits = []
    for subproblem, parts in zip(*checkpoint.read(tables["splits"]).values(), strict=True):
        width = len(key_columns(factorization, subproblem))
        cuts, values = np.split(values, [(parts - 1) * width])
        splits.append(Split(int(subproblem), cuts.reshape(-1, width)))
    return splits


def choose_splits(
    factorization: ClassFactorization, rows: RowFiles, parts: Mapping[int, int], sweeps: Sweeps
) -> list[Split]:
    """Cut each of these subproblems into about its number of parts."""
    if not parts:
        return []
    shared = sweeps.broadcast((factorization, rows), rows.folder)
    arguments = [(shared, subproblem, count) for subproblem, count in parts.items()]
    return sweeps.reduce("Splitting", _choose_split, arguments, operator.add)


def split_rows(
    factorization: ClassFactorization, rows: RowFiles, splits: list[Split], sweeps: Sweeps
) -> list[SplitRows]:
    if not splits:
        return []
    shared = sweeps.broadcast((factorization, rows), rows.folder)
    folders = [sweeps.new_folder("parts") for _ in splits]
    by_split = [_file_groups(rows, split.subproblem, split.parts) for split in splits]
    arguments: list[tuple] = [
        (shared, split, chosen, folder, number)
        for split, folder, groups in zip(splits, folders, by_split, strict=True)
        for number, chosen in enumerate(groups)
    ]
    starts = iter(sweeps.reduce("Splitting", _regroup, arguments, operator.add))
    by_part = [
        RowFiles(folder, rows.row_type, np.array([next(starts) for _ in groups]))
        for folder, groups in zip(folders, by_split, strict=True)
    ]

    pairs = list(zip(splits, by_part, strict=True))
    arguments = [(shared, *pair, part) for pair in pairs for part in range(pair[0].parts)]
    spanning = iter(sweeps.reduce("Splitting", _write_spanning, arguments, operator.add))
    return [
        SplitRows(split, part_rows, [next(spanning) for _ in range(split.parts)])
        for split, part_rows in pairs
    ]


def _file_groups(rows: RowFiles, subproblem: int, parts: int) -> list[slice]:
    """Return runs of files that each have about a part's worth of the subproblem's rows."""
    sizes = 1 + rows.starts[:, subproblem + 1] - rows.starts[:, subproblem]
    return balanced_slices(sizes.tolist(), sizes.sum() / parts, 1)


def _choose_split(
    shared: tuple[ClassFactorization, RowFiles], subproblem: int, parts: int
) -> list[Split]:
    factorization, rows = shared
    stride = max(rows.sizes[subproblem] // (_SAMPLED_KEYS_PER_PART * parts), 1)
    sampled_keys = [
        history_keys(factorization, subproblem, as_columns(records[::stride]))
        for chosen in _file_groups(rows, subproblem, parts)
        for records in rows.read([subproblem], chosen)
    ]
    return [choose_split(subproblem, np.concatenate(sampled_keys), parts)]


def _regroup(
    shared: tuple[ClassFactorization, RowFiles],
    split: Split,
    chosen: slice,
    folder: str,
    number: int,
) -> list[Longs]:
    factorization, rows = shared
    [records] = rows.read([split.subproblem], chosen)
    part_of_row = split.part_of(factorization, as_columns(records))
    return [write_groups(folder, number, records, [part_of_row], split.parts)]


def _write_spanning(
    shared: tuple[ClassFactorization, RowFiles], split: Split, by_part: RowFiles, part: int
) -> list[ShuffleFile]:
    factorization, _ = shared
    rows = sorted_rows(factorization, split.subproblem, next(by_part.read([part])))
    path = files.join(by_part.folder, f"spanning-{part}")
    return [ShuffleFile.write(path, spanning_rows(factorization, split, part, rows))]
