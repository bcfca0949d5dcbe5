"""Which shard a history belongs to.

Histories go by their last word, so each n-gram of order 2 and up lives in one shard. Those that end
in a split context (see `split_contexts.py`) go by the word before it. Splitting leaves the optimum
as it is but can cost sweeps, so only what is too large is split.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.split_contexts import NO_SPLIT, SplitContexts, context_keys, find_keys
from daskmaxent.objective.terms import histories_of
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Ints, Longs
from daskmaxent.util.sorting import sort_order, starts_of


class PlacedBranches(NamedTuple):
    """The large branches below the split contexts, sorted. A hash places the small ones."""

    context: Ints = np.empty(0, np.int32)
    word: Ints = np.empty(0, np.int32)
    """The word before that split context."""
    shard: Ints = np.empty(0, np.int32)


class Routing(NamedTuple):
    shards: int
    shard_of_word: Ints
    split: SplitContexts = NO_SPLIT
    placed: PlacedBranches = PlacedBranches()

    def partition(self, rows: Columns) -> Iterator[Columns]:
        """Yield the rows of each shard in turn, in their original order."""
        grouped, starts = self.sort_by_shard(rows)
        for start, stop in pairwise(starts):
            yield {name: column[start:stop] for name, column in grouped.items()}

    def sort_by_shard(self, rows: Columns) -> tuple[Columns, Longs]:
        """Return the rows sorted stably by shard, and where each shard's rows begin."""
        words: Ints = rows["word"]
        histories = histories_of(rows) or [words]
        shard = self.shard_of_word.take(histories[0])
        if self.split.depth:
            contexts, older = self.split.longest(histories, len(words))
            split = np.flatnonzero((contexts > 0) | (older == ABSENT))
            shard[split] = self._shards_below(contexts[split], older[split], words[split])
        order = sort_order([shard], len(shard)).astype(np.intp)
        grouped = {name: column.take(order) for name, column in rows.items()}
        return grouped, starts_of(shard, self.shards)

    def _shards_below(self, contexts: Ints, older: Ints, words: Ints) -> Ints:
        # With no word before it, a history has shared features only and may go anywhere.
        hashed = np.where(older == ABSENT, words, older).astype(np.uint64)
        # Prepared corpora depend on this hash.
        hashed = (hashed * 40503 + (contexts - 1).astype(np.uint64)) * 2654435761
        shards = ((hashed >> 16) % self.shards).astype(np.int32)
        placed_keys = context_keys(self.placed.context, self.placed.word)
        places = find_keys(placed_keys, context_keys(contexts, older))
        shards[places != ABSENT] = self.placed.shard[places[places != ABSENT]]
        return shards
