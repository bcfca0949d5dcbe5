"""A model's n-grams, a partition at a time.

A partition and the shared n-grams are all that its histories need. Rows lie level by level,
sorted by history within a level. A model does not store which partition has which histories, but
those with one *key* are together: the last word, or for a split word the last two.

The tree of stored n-grams. They are in its order already, so feature i is row i.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskmaxent.errors import InputError
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.storage.columns import Columns, concatenate, from_table
from daskmaxent.storage.folder import Folder
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.sorting import sort_rows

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


@jit_helper
def _differ(histories: IntRows, length: int, one: int, other: int) -> bool:
    bits = 0
    for back in range(np.uint64(length)):
        bits |= histories[back, np.uint64(one)] ^ histories[back, np.uint64(other)]
    return bits != 0


@kernel(KernelUse.SCORING)
def _link(histories: IntRows, tree: NgramTree, shorter: Ints) -> bool:
    """Walk each level beside the one above it. `shorter` has, by word, the features of the
    context's parent. Returns whether every n-gram's suffix was found."""
    contexts, parent, levels = 1, 0, tree.feature_levels
    for length in range(1, len(levels) - 1):
        tree.context_levels[length] = contexts
        above, first, older = levels[length - 1], levels[length], histories[length - 1]
        for row in range(first, levels[length + 1]):
            is_new = row == first or _differ(histories, length - 1, row, row - 1)
            if is_new:
                while above < first and _differ(histories, length - 1, row, above):
                    above += 1
                if above == first:
                    return False
                parent = tree.feature_context[above]
                while above < first and tree.feature_context[above] == parent:
                    shorter[np.uint32(tree.feature_word[above])] = above
                    above += 1
            contexts += is_new | (older[row] != older[row - 1])
            tree.context_parent[contexts - 1], tree.context_word[contexts - 1] = parent, older[row]
            suffix = shorter[np.uint32(tree.feature_word[row])]
            tree.feature_context[row], tree.feature_parent[row] = contexts - 1, suffix
            if tree.feature_context[suffix] != parent:
                return False
    tree.context_levels[-1] = contexts
    return True


def linked_tree(rows: Columns, names: list[str]) -> NgramTree:
    """Of every word's unigram, and then levels sorted by history. It takes the columns of the
    histories, `names`, out of `rows`."""
    size = len(rows["word"])
    histories = np.empty((len(names), size), np.int32)
    for history, name in zip(histories, names, strict=True):
        history[:] = rows.pop(name)
    ends = [np.count_nonzero(history == ABSENT) for history in histories]
    levels = np.array([0, *ends, size], np.int64)
    room = size - levels[1] + 1
    tree = NgramTree(
        context_parent=np.empty(room, np.int32),
        context_word=np.empty(room, np.int32),
        context_levels=np.zeros_like(levels),
        feature_context=np.zeros(size, np.int32),
        feature_parent=np.full(size, ABSENT, np.int32),
        feature_word=rows["word"],
        feature_count=np.empty(0),
        feature_levels=levels,
    )
    tree.context_parent[0] = tree.context_word[0] = ABSENT
    if not _link(histories, tree, np.zeros(levels[1], np.int32)):
        raise InputError("The model's n-grams are out of order, or lack a suffix. Train it again.")
    used = slice(tree.context_levels[-1])
    return tree._replace(
        context_parent=tree.context_parent[used], context_word=tree.context_word[used]
    )
