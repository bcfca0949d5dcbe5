"""A model's n-grams, a partition at a time.

A partition and the shared n-grams are all that its histories need. Rows lie level by level,
sorted by history within a level. A model does not store which partition has which histories, but
those with one *key* are together: the last word, or for a split word the last two.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskmaxent.arrays import Ints, Longs
from daskmaxent.expansion.suffix_tree import sort_rows
from daskmaxent.storage.columns import Columns, concatenate, from_table
from daskmaxent.storage.folder import Folder
from daskmaxent.symbols.alphabet import ABSENT, START

_BATCH_ROWS = 1 << 17
SHARED = "ngrams-shared"
KEY_COLUMNS = ["before_1", "before_2"]


class Partition(NamedTuple):
    batches: Callable[..., Iterator[Columns]]
    """Its rows, some at a time. Given names, it may leave out the other columns."""
    held_bytes: int
    """While the batches are drawn."""


def _batches(folder: Folder, name: str, columns: list[str] | None = None) -> Iterator[Columns]:
    file = pq.ParquetFile(pa.BufferReader(folder.verified_bytes(name)))
    columns = columns and [each for each in columns if each in file.schema_arrow.names]
    for batch in file.iter_batches(_BATCH_ROWS, columns=columns, use_threads=False):
        yield from_table(pa.Table.from_batches([batch]))


def own_name(number: int) -> str:
    return f"ngrams-{number:05}"


def is_partition(table: str) -> bool:
    return table.startswith("ngrams-")


def stored_partitions(folder: Folder) -> list[Partition]:
    """The shared one first."""
    own = [name for name in folder.file_infos if is_partition(name) and name != SHARED]
    sizes = {name: folder.file_infos[name].size for name in [SHARED, *own]}
    return [Partition(partial(_batches, folder, name), size) for name, size in sizes.items()]


def shared_rows(shared: Partition) -> Columns:
    """With a row for `<s>`, so that row w is the unigram of word w."""
    batches = list(shared.batches())
    first = {name: np.full(1, ABSENT, column.dtype) for name, column in batches[0].items()}
    first["word"][0], first["weight"][0] = START, 0.0
    return concatenate([first, *batches])


def split_word_count(shared: Columns) -> int:
    """How many of the first words are split."""
    return int(shared["before_1"].max()) + 1 if "before_1" in shared else 0


def history_keys(rows: Columns, split: int) -> Longs:
    """They ascend within a level."""
    last: Ints = rows["before_1"]
    keys = last.astype(np.int64) << 32
    if split and "before_2" in rows:
        keys += (rows["before_2"] + 1) * (last < split)
    return keys


def count_keys(batches: Iterator[Columns], split: int) -> tuple[Longs, Longs]:
    """The distinct keys, ascending, and the number of rows with each."""
    runs, lengths = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for keys in (history_keys(batch, split) for batch in batches):
        ends = np.append(np.flatnonzero(keys[1:] != keys[:-1]), len(keys) - 1)
        runs.append(keys[ends])
        lengths.append(np.diff(ends, prepend=-1))
    distinct, places = np.unique(np.concatenate(runs), return_inverse=True)
    return distinct, np.bincount(places, np.concatenate(lengths)).astype(np.int64)


def in_levels(rows: Columns, names: list[str], compared: int, then: Sequence[str] = ()) -> Columns:
    """Sort by length, and then stably by the last `compared` words and any other columns. `rows`
    is emptied."""
    rows["length"] = np.zeros_like(rows["word"])
    for name in names:
        rows["length"] += rows[name] != ABSENT
    rows = sort_rows(rows, ["length", *names[:compared], *then])
    del rows["length"]
    return rows
