"""Which shard a history belongs to.

Histories go by their last word, so each n-gram of order 2 and up lives in one shard. A word that
outweighs a shard is *split*: its histories go by the word before it, and its bigrams are shared.
Words are numbered by falling count, so the split words are the first few.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Ints, Longs
from daskmaxent.expansion.suffix_tree import sort_order, starts_of
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.alphabet import ABSENT, END, START

_WORK_EXPONENT = 0.85
"""The n-grams after a word grow about as this power of its count."""
_START_EXPONENT = 0.65
"""Less for `<s>`, which ends no context longer than itself."""


class Routing(NamedTuple):
    shards: int
    split_words: int
    shard_of_word: Ints

    @classmethod
    def balanced(cls, word_counts: Longs, shards: int, by_token: bool) -> "Routing":
        """`by_token` says that work follows tokens, as per-token terms do, and not n-grams."""
        histories = word_counts.astype(np.float64)
        histories[START], histories[END] = histories[END], 0
        work = histories.copy()
        if not by_token:
            work **= _WORK_EXPONENT
            work[START] = histories[START] ** _START_EXPONENT
        heavy = (histories > histories.sum() / shards) | (work > work.sum() / shards)
        split_words = int(np.flatnonzero(heavy).max(initial=-1)) + 1
        work[:split_words] = 0

        # Rare words are dealt in turn; common ones go, heaviest first, to the lightest shard.
        shard_of_word = (np.arange(len(work)) % shards).astype(np.int32)
        common = 1000 + 20 * shards
        dealt = np.bincount(shard_of_word[common:], work[common:], shards)
        loads = sorted(zip(dealt.tolist(), range(shards), strict=True))
        for word in np.argsort(-work[:common], kind="stable").tolist():
            load, shard_of_word[word] = lightest = loads[0]
            heapq.heapreplace(loads, (load + work[word], lightest[1]))
        return cls(shards, split_words, shard_of_word)

    def partition(self, rows: Columns) -> Iterator[Columns]:
        """The rows of each shard in turn, in their original order."""
        words: Ints = rows["word"]
        last: Ints = rows.get("before_1", words)
        shard = self.shard_of_word.take(last)
        if self.split_words:
            split = np.flatnonzero(last < self.split_words)
            before: Ints = rows.get("before_2", words)
            before = before[split]
            # With no word before it, a history has shared features only and may go anywhere.
            before = np.where(before == ABSENT, words[split], before)
            mixed = (before.astype(np.uint64) * 40503 + last[split].astype(np.uint64)) * 2654435761
            shard[split] = (mixed >> 16) % self.shards
        order, starts = sort_order([shard], len(shard)), starts_of(shard, self.shards)
        for number in range(self.shards):
            chosen = order[starts[number] : starts[number + 1]].astype(np.intp)
            yield {name: column.take(chosen) for name, column in rows.items()}
