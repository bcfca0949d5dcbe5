"""Reading a model's n-grams a partition at a time, and linking them into a tree.

A *partition* is the table of one shard's local n-grams. With the shared n-grams, it is all that its
histories need. Its rows lie level by level, where a *level* is one length of history, and are
sorted by history within a level. A model does not store which partition has which histories, but
those with one *key* are together: see `branch_keys.py`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from daskmaxent.errors import InputError
from daskmaxent.formats.folder.branch_keys import BranchKeys
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.objective.terms import histories_of, history_columns
from daskmaxent.storage.columns import Columns, concatenate, from_table
from daskmaxent.storage.folder import Folder
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.sorting import sort_rows

PARTITION_PREFIX = "ngrams-"
SHARED_PARTITION = "ngrams-shared"
_ROWS_PER_BATCH = 1 << 17


class Partition(NamedTuple):
    batches: Callable[..., Iterator[Columns]]
    """It yields the rows. Given a list of columns, it may leave out the others."""
    held_bytes: int  # This much memory is held while the batches are read.


def partition_name(shard: int) -> str:
    return f"{PARTITION_PREFIX}{shard:05}"


def stored_partitions(folder: Folder) -> list[Partition]:
    """The shared one comes first."""
    names = (name for name in folder.file_infos if name.startswith(PARTITION_PREFIX))
    local = [name for name in names if name != SHARED_PARTITION]
    return [
        Partition(partial(_read_batches, folder, name), folder.file_infos[name].size)
        for name in [SHARED_PARTITION, *local]
    ]


def _read_batches(folder: Folder, name: str, columns: list[str] | None = None) -> Iterator[Columns]:
    file = pq.ParquetFile(pa.BufferReader(folder.verified_bytes(name)))
    if columns:
        columns = [column for column in columns if column in file.schema_arrow.names]
    for batch in file.iter_batches(_ROWS_PER_BATCH, columns=columns, use_threads=False):
        yield from_table(pa.Table.from_batches([batch]))


def read_shared_rows(shared: Partition) -> Columns:
    """Read the shared n-grams, and add a row for `<s>`, so that row w is the unigram of word w."""
    batches = list(shared.batches())
    start_row = {name: np.full(1, ABSENT, column.dtype) for name, column in batches[0].items()}
    start_row["word"][0] = START
    start_row["weight"][0] = 0.0
    return concatenate([start_row, *batches])


def split_contexts(shared: Columns) -> SplitContexts:
    """Return the contexts of the shared n-grams."""
    history_names = history_columns(len(histories_of(shared)) + 1)
    tree = link_tree(dict(shared), history_names, len(shared["word"]))
    return SplitContexts.of(tree.context_parent.copy(), tree.context_word.copy())


def count_keys(partition: Partition, branch_keys: BranchKeys) -> tuple[Longs, Longs]:
    """Return the distinct keys, ascending, and the number of rows with each."""
    run_keys = [np.empty(0, np.int64)]
    run_lengths = [np.empty(0, np.int64)]
    for batch in partition.batches(branch_keys.columns):
        keys = branch_keys.of_rows(batch)
        run_ends = np.append(np.flatnonzero(keys[1:] != keys[:-1]), len(keys) - 1)
        run_keys.append(keys[run_ends])
        run_lengths.append(np.diff(run_ends, prepend=-1))
    distinct, inverse = np.unique(np.concatenate(run_keys), return_inverse=True)
    return distinct, np.bincount(inverse, np.concatenate(run_lengths)).astype(np.int64)


def sort_into_levels(
    rows: Columns, history_names: list[str], compared_words: int, then: Sequence[str] = ()
) -> Columns:
    """Sort stably by the history's length, by its last `compared_words`, and by the columns `then`.
    It empties `rows`."""
    rows["length"] = np.zeros_like(rows["word"])
    for name in history_names:
        rows["length"] += rows[name] != ABSENT
    rows = sort_rows(rows, ["length", *history_names[:compared_words], *then])
    del rows["length"]
    return rows


@jit_helper
def _histories_differ(histories: IntRows, length: int, row: int, other_row: int) -> bool:
    bits = 0
    for back in range(np.uint64(length)):
        bits |= histories[back, np.uint64(row)] ^ histories[back, np.uint64(other_row)]
    return bits != 0


@jit_helper
def _sorts_before(histories: IntRows, length: int, row: int, other_row: int) -> bool:
    for back in range(length):
        if histories[back, row] != histories[back, other_row]:
            return bool(histories[back, row] < histories[back, other_row])
    return False


@kernel(KernelUse.SCORING)
def _link_levels(
    histories: IntRows, tree: NgramTree, shared_levels: int, parent_feature_of: Ints
) -> bool:
    """Walk each level beside the two that are one word shorter, the shared one and the local one.
    Return whether every n-gram's suffix was found.

    `parent_feature_of` is a buffer that has, for each word, its feature in the parent context.
    """
    levels = tree.feature_levels
    context_count = 1
    parent = 0
    for level in range(1, len(levels) - 1):
        tree.context_levels[level] = context_count
        length = tree.level_lengths[level]
        first = levels[level]
        shared_row = levels[min(length - 1, shared_levels)]
        shared_end = levels[min(length, shared_levels)]
        local_row = levels[level - 1] if level > shared_levels else first
        oldest = histories[length - 1]
        for row in range(first, levels[level + 1]):
            has_new_parent = row == first or _histories_differ(histories, length - 1, row, row - 1)
            if has_new_parent:
                while shared_row < shared_end and _sorts_before(
                    histories, length - 1, shared_row, row
                ):
                    shared_row += 1
                above = shared_row
                if above == shared_end or _histories_differ(histories, length - 1, row, above):
                    while local_row < first and _histories_differ(
                        histories, length - 1, row, local_row
                    ):
                        local_row += 1
                    if local_row == first:
                        return False
                    above = local_row
                parent = tree.feature_context[above]
                while above < first and tree.feature_context[above] == parent:
                    parent_feature_of[np.uint32(tree.feature_word[above])] = above
                    above += 1
                local_row = above if above > levels[shared_levels] else local_row
            context_count += has_new_parent | (oldest[row] != oldest[row - 1])
            context = context_count - 1
            tree.context_parent[context] = parent
            tree.context_word[context] = oldest[row]
            suffix = parent_feature_of[np.uint32(tree.feature_word[row])]
            tree.feature_context[row] = context
            tree.feature_parent[row] = suffix
            if tree.feature_context[suffix] != parent:
                return False
    tree.context_levels[-1] = context_count
    return True


def link_tree(rows: Columns, history_names: list[str], shared_count: int) -> NgramTree:
    """Return the tree in which feature i is row i. It takes the histories' columns out of `rows`.

    The first `shared_count` rows are the shared n-grams, which begin with every word's unigram.
    Both they and the local rows must lie in levels that are sorted by history.
    """
    row_count = len(rows["word"])
    histories = np.empty((len(history_names), row_count), np.int32)
    for history, name in zip(histories, history_names, strict=True):
        history[:] = rows.pop(name)
    shared_ends = [np.count_nonzero(history == ABSENT) for history in histories[:, :shared_count]]
    shared_ends = [end for end in shared_ends if end < shared_count]
    local_starts = [np.count_nonzero(history == ABSENT) for history in histories[:, shared_count:]]
    levels = np.array([0, *shared_ends, *np.add(shared_count, local_starts), row_count], np.int64)
    shared_levels = len(shared_ends) + 1
    word_count = levels[1]
    max_contexts = row_count - word_count + 1
    tree = NgramTree(
        context_parent=np.empty(max_contexts, np.int32),
        context_word=np.empty(max_contexts, np.int32),
        context_levels=np.zeros_like(levels),
        feature_context=np.zeros(row_count, np.int32),
        feature_parent=np.full(row_count, ABSENT, np.int32),
        feature_word=rows["word"],
        feature_count=np.empty(0),
        feature_levels=levels,
        level_lengths=np.array([*range(shared_levels), *range(1, len(histories) + 1)], np.int64),
    )
    tree.context_parent[0] = tree.context_word[0] = ABSENT
    if not _link_levels(histories, tree, shared_levels, np.zeros(word_count, np.int32)):
        raise InputError("The model's n-grams are out of order, or lack a suffix. Train it again.")
    used = slice(tree.context_levels[-1])
    return tree._replace(
        context_parent=tree.context_parent[used], context_word=tree.context_word[used]
    )


class ModelSize(NamedTuple):
    """The figures from which the memory to compile, merge or export a model is estimated."""

    counts: Sequence[int]  # The number of n-grams of each order.
    word_bytes: int  # The size of all the words as text.

    @classmethod
    def of_all(cls, sizes: Sequence["ModelSize"]) -> "ModelSize":
        """Return an upper bound for the static interpolation of several models."""
        by_order = zip_longest(*(size.counts for size in sizes), fillvalue=0)
        return cls(list(map(sum, by_order)), sum(size.word_bytes for size in sizes))
