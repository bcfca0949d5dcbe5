"""A model cut into *parts* that fit in a task: whole partitions, or ranges of their keys.

The parts of a partition follow its own order, so an export does not depend on where it is cut.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.formats.folder.partitions import (
    KEY_COLUMNS,
    Partition,
    count_keys,
    history_keys,
    shared_rows,
    split_word_count,
)
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.runtime.budget import MemoryBudget, ModelSize
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.columns import Columns, take_rows
from daskmaxent.text.vocabulary import WORD_COPIES
from daskmaxent.util.array_types import Ints, Longs

_TASK_BYTES = 32 << 20
"""For a batch of rows and a run of lines, whatever the model."""
_KEY_BYTES = 50
_PIECE_BYTES = 40
_USUAL_CUTS = 4
"""Each part reads its whole partition, so beyond this many it is better to use fewer threads."""


class ModelPart(NamedTuple):
    partition: Partition | None
    """None for the first, which has the shared n-grams and the keys that no other has."""
    keys: Longs
    is_whole: bool

    def batches(self, split: int) -> Iterator[Columns]:
        for batch in self.partition.batches() if self.partition else ():
            if not self.is_whole:
                keys = history_keys(batch, split)
                batch = take_rows(batch, (self.keys[0] <= keys) & (keys <= self.keys[-1]))
            yield batch


class ModelParts:
    def __init__(self, shared: Columns, parts: list[ModelPart]) -> None:
        self.shared, self.split, self.parts = shared, split_word_count(shared), parts
        keys = np.concatenate([*(part.keys for part in parts), [np.iinfo(np.int64).max]])
        owners = np.repeat([*range(len(parts)), 0], [*(len(part.keys) for part in parts), 1])
        order = np.argsort(keys)
        self._keys, self._owners = keys[order], owners[order].astype(np.int32)

    def owners(self, histories: Columns) -> Ints:
        keys = history_keys(histories, self.split)
        places = np.searchsorted(self._keys, keys)
        return self._owners[places] * (self._keys[places] == keys)


def _vocabulary_bytes(word_bytes: int, entries: int) -> int:
    return WORD_COPIES * word_bytes + 32 * entries


def vocabulary_bytes(stored: StoredModel) -> int:
    """In memory, with its spellings and the features that are read whole."""
    words = stored.vocabulary
    others = sum(stored.folder.description["features"].values()) - stored.listed_features
    return _vocabulary_bytes(words.symbols.nbytes, len(words) + others)


def _survey(partition: Partition, split: int) -> tuple[Longs, Longs]:
    return count_keys(partition.batches(KEY_COLUMNS), split)


def _cut(partition: Partition, keys: Longs, counts: Longs, most: int) -> Iterator[ModelPart]:
    ends, first = np.cumsum(counts), 0
    while first < len(keys):
        end = int(np.searchsorted(ends, ends[first] - counts[first] + most, side="right"))
        yield ModelPart(partition, keys[first:end], end - first == len(keys))
        first = end


def division_bytes(size: ModelSize, row: int, largest_part: int) -> float:
    """About what `cut_model` asks for, of a model that is yet to be made."""
    words = size.counts[0]
    shared_row = 4 * len(size.counts) + 8
    fixed = _vocabulary_bytes(size.word_bytes, words) + (shared_row + _KEY_BYTES) * words
    return fixed + _TASK_BYTES + row * (words + largest_part)


def cut_model(
    stored: StoredModel, what: str, budget: MemoryBudget, row: int, thread_bytes: int
) -> tuple[ModelParts, ThreadRuntime]:
    """With as many threads as there is memory for, if each needs `thread_bytes`, and `row` bytes
    for each n-gram of its part."""
    first, *own = stored.partitions()
    shared, own = shared_rows(first), own if stored.order > 1 else []
    split = split_word_count(shared)
    ngrams, file = sum(stored.ngram_counts), max((each.held_bytes for each in own), default=0)
    # There are about as many keys as shared n-grams, and each part sends a piece to each.
    fixed = vocabulary_bytes(stored) + sum(each.nbytes for each in shared.values())
    fixed += _KEY_BYTES * len(shared["word"])
    fixed += _PIECE_BYTES * min(len(own) ** 2 * (stored.order - 1), ngrams)
    task = _TASK_BYTES + thread_bytes + file + row * len(shared["word"])

    if budget.allows(fixed, task):
        surveys = list(budget.runtime(fixed, task, what).map(_survey, ((p, split) for p in own)))
    else:  # Only to find the figure for the refusal.
        surveys = [_survey(partition, split) for partition in own]
    least = max((int(counts.max(initial=0)) for _, counts in surveys), default=0)
    largest = max((int(counts.sum()) for _, counts in surveys), default=0)
    preferred = min(task + row * (largest // _USUAL_CUTS), budget.free_bytes(fixed))
    runtime = budget.runtime(fixed, max(task + row * least, preferred), what)
    most = max(_most_rows(budget.free_bytes(fixed) // runtime.threads - task, row), least)
    parts = [ModelPart(None, np.empty(0, np.int64), True)]
    for partition, survey in zip(own, surveys, strict=True):
        parts += _cut(partition, *survey, most)
    return ModelParts(shared, parts), runtime


def _most_rows(room: int, row_bytes: int) -> int:
    """Features are numbered in 32 bits."""
    return min(room // row_bytes, 1 << 29)


USUAL_PART_NGRAMS = 400_000
_LARGEST_WORD_SHARE = 0.06
"""Of a model's n-grams, about how many follow its commonest word."""


def largest_part(ngrams: int, word_share: float = _LARGEST_WORD_SHARE) -> int:
    return int(max(word_share * ngrams, min(3 * USUAL_PART_NGRAMS, ngrams)))
