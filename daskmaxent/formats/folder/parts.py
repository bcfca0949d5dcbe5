"""Cutting a model into *parts* that fit in a task: whole partitions, or ranges of their keys.

`partitions.py` defines both. The parts of a partition keep its order, so an export does not depend
on where it is cut.
"""

from collections.abc import Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np

from daskmaxent.formats.folder.branch_keys import BranchKeys
from daskmaxent.formats.folder.partitions import (
    ModelSize,
    Partition,
    count_keys,
    read_shared_rows,
    split_contexts,
)
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.columns import Columns, take_rows
from daskmaxent.text.vocabulary import WORD_COPIES
from daskmaxent.util.array_types import Ints, Longs

USUAL_PART_NGRAMS = 400_000
_COMMONEST_WORD_SHARE = 0.06  # About this share of a model's n-grams follow its commonest word.
_BASE_TASK_BYTES = 32 << 20  # Whatever the model, a task holds a batch of rows and a run of lines.
_BYTES_PER_KEY = 50
_BYTES_PER_PIECE = 40
_MAX_USUAL_CUTS = 4  # Each part reads its whole partition, so beyond this fewer threads are better.
_MAX_PART_ROWS = 1 << 29  # Features are numbered in 32 bits.


class ModelPart(NamedTuple):
    partition: Partition | None
    """The first part has none. It owns the shared n-grams, and the keys that no other part has."""
    keys: Longs
    is_whole_partition: bool

    def batches(self, branch_keys: BranchKeys) -> Iterator[Columns]:
        for batch in self.partition.batches() if self.partition else ():
            if not self.is_whole_partition:
                keys = branch_keys.of_rows(batch)
                batch = take_rows(batch, (self.keys[0] <= keys) & (keys <= self.keys[-1]))
            yield batch


class ModelParts:
    def __init__(self, shared: Columns, branch_keys: BranchKeys, parts: list[ModelPart]) -> None:
        self.shared = shared
        self.branch_keys = branch_keys
        self.parts = parts
        # One more key, above all the others, keeps every search inside the array.
        keys = np.concatenate([*(part.keys for part in parts), [np.iinfo(np.int64).max]])
        key_counts = [len(part.keys) for part in parts]
        owners = np.repeat([*range(len(parts)), 0], [*key_counts, 1])
        order = np.argsort(keys)
        self._keys = keys[order]
        self._owners = owners[order].astype(np.int32)

    def owners(self, keys: Longs) -> Ints:
        """Return the number of the part that has each key."""
        indices = np.searchsorted(self._keys, keys)
        return np.where(self._keys[indices] == keys, self._owners[indices], 0)


def cut_into_parts(
    stored: StoredModel, what: str, budget: MemoryBudget, row_bytes: int, thread_bytes: int
) -> tuple[ModelParts, ThreadRuntime]:
    """Return the parts, and as many threads as there is memory for.

    A thread needs `thread_bytes`, and `row_bytes` for each n-gram of its part. `what` names the
    work in a refusal.
    """
    shared_partition, *partitions = stored.partitions()
    if stored.order == 1:
        partitions = []
    shared = read_shared_rows(shared_partition)
    shared_count = len(shared["word"])
    # There are about as many keys as shared n-grams, and each part sends a piece to each.
    piece_count = min(len(partitions) ** 2 * (stored.order - 1), sum(stored.ngram_counts))
    fixed_bytes = vocabulary_bytes(stored) + sum(column.nbytes for column in shared.values())
    fixed_bytes += _BYTES_PER_KEY * shared_count + _BYTES_PER_PIECE * piece_count
    reading_bytes = max((partition.held_bytes for partition in partitions), default=0)
    base_bytes = _BASE_TASK_BYTES + thread_bytes + reading_bytes + row_bytes * shared_count

    branch_keys = BranchKeys(split_contexts(shared))
    arguments = [(partition, branch_keys) for partition in partitions]
    if budget.allows(fixed_bytes, base_bytes):
        key_counts = list(budget.runtime(fixed_bytes, base_bytes, what).map(count_keys, arguments))
    else:  # The keys are counted only to find the figure for the refusal.
        key_counts = list(starmap(count_keys, arguments))
    largest_key = max((int(counts.max(initial=0)) for _, counts in key_counts), default=0)
    largest_partition = max((int(counts.sum()) for _, counts in key_counts), default=0)

    free_bytes = budget.free_bytes(fixed_bytes)
    needed_bytes = base_bytes + row_bytes * largest_key
    preferred_bytes = base_bytes + row_bytes * (largest_partition // _MAX_USUAL_CUTS)
    runtime = budget.runtime(fixed_bytes, max(needed_bytes, min(preferred_bytes, free_bytes)), what)
    fitting_rows = (free_bytes // runtime.threads - base_bytes) // row_bytes
    max_rows = max(min(fitting_rows, _MAX_PART_ROWS), largest_key)
    parts = [ModelPart(None, np.empty(0, np.int64), is_whole_partition=True)]
    for partition, (keys, counts) in zip(partitions, key_counts, strict=True):
        parts += _cut_partition(partition, keys, counts, max_rows)
    return ModelParts(shared, branch_keys, parts), runtime


def _cut_partition(
    partition: Partition, keys: Longs, counts: Longs, max_rows: int
) -> Iterator[ModelPart]:
    row_ends = np.cumsum(counts)
    first = 0
    while first < len(keys):
        first_row = row_ends[first] - counts[first]
        end = int(np.searchsorted(row_ends, first_row + max_rows, side="right"))
        yield ModelPart(partition, keys[first:end], is_whole_partition=end - first == len(keys))
        first = end


def _vocabulary_bytes(word_bytes: int, entry_count: int) -> int:
    return WORD_COPIES * word_bytes + 32 * entry_count


def vocabulary_bytes(stored: StoredModel) -> int:
    """Return the memory for the vocabulary, its spellings, and the features that are read whole."""
    vocabulary = stored.vocabulary
    other_features = sum(stored.folder.description["features"].values()) - stored.listed_features
    return _vocabulary_bytes(vocabulary.symbols.nbytes, len(vocabulary) + other_features)


def parts_bytes(size: ModelSize, row_bytes: int, largest_part: int) -> float:
    """Estimate the memory that `cut_into_parts` will ask for, of a model that is yet to be made."""
    word_count = size.counts[0]
    shared_row_bytes = 4 * len(size.counts) + 8
    fixed_bytes = _vocabulary_bytes(size.word_bytes, word_count)
    fixed_bytes += (shared_row_bytes + _BYTES_PER_KEY) * word_count
    return fixed_bytes + _BASE_TASK_BYTES + row_bytes * (word_count + largest_part)


def estimate_largest_part(ngram_count: int, word_share: float = _COMMONEST_WORD_SHARE) -> int:
    """Estimate the n-grams in the largest part of a model that is yet to be made."""
    return int(max(word_share * ngram_count, min(3 * USUAL_PART_NGRAMS, ngram_count)))
