"""Which shard a history belongs to.

Histories go by their last word, so each n-gram of order 2 and up lives in one shard. A word with
too many histories for one task is *split*: they go by the word before it, and its bigrams are
shared. That leaves the optimum as it is but can cost a sweep or more, so other words stay whole.
Words are numbered by falling count, so the split words are the first few.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Ints, Longs
from daskmaxent.util.sorting import sort_order, starts_of


class Routing(NamedTuple):
    shards: int
    split_words: int
    """How many words are split."""
    shard_of_word: Ints

    def partition(self, rows: Columns) -> Iterator[Columns]:
        """Yield the rows of each shard in turn, in their original order."""
        grouped, starts = self.sort_by_shard(rows)
        for start, stop in pairwise(starts):
            yield {name: column[start:stop] for name, column in grouped.items()}

    def sort_by_shard(self, rows: Columns) -> tuple[Columns, Longs]:
        """Return the rows sorted stably by shard, and where each shard's rows begin."""
        words: Ints = rows["word"]
        last: Ints = rows.get("before_1", words)
        shard = self.shard_of_word.take(last)
        if self.split_words:
            split = np.flatnonzero(last < self.split_words)
            before = rows.get("before_2", words)[split]
            # With no word before it, a history has shared features only and may go anywhere.
            before = np.where(before == ABSENT, words[split], before)
            hashed = (before.astype(np.uint64) * 40503 + last[split].astype(np.uint64)) * 2654435761
            shard[split] = (hashed >> 16) % self.shards
        order = sort_order([shard], len(shard)).astype(np.intp)
        grouped = {name: column.take(order) for name, column in rows.items()}
        return grouped, starts_of(shard, self.shards)
