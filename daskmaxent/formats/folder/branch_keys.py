"""A key for each *branch* of a stored model, by which its rows are found and cut into parts.

A branch is all the histories that end in one split context and one more word. The empty context
counts as split. Keys sort as the histories do, last word first. They have three fields, from the
most significant:

1. how many split contexts sort before the branch;
2. 31 less the length of its context, since among the branches that follow one split context, those
   below longer contexts come first;
3. the one more word, plus 1.
"""

from itertools import pairwise

import numpy as np

from daskmaxent.objective.split_contexts import SplitContexts, context_keys
from daskmaxent.objective.terms import histories_of, history_columns
from daskmaxent.storage.columns import Columns
from daskmaxent.util.array_types import Ints, Longs

_LENGTH_BITS = 5


class BranchKeys:
    def __init__(self, split: SplitContexts) -> None:
        self.split = split
        self.columns = history_columns(split.depth + 2)
        """The columns on which a key depends: the longest split context's, and one more."""
        levels = [slice(first, end) for first, end in pairwise(split.levels[1:])]
        sizes = np.ones(len(split.parent), np.int64)  # These count each context's subtree.
        for level in reversed(levels):
            np.add.at(sizes, split.parent[level], sizes[level])
        # A context's rank is its parent's, plus 1, plus the subtrees of its earlier siblings.
        before = np.cumsum(sizes) - sizes
        first_sibling = split.parent.searchsorted(split.parent)
        ranks = before - before[first_sibling]
        for level in levels:
            ranks[level] += ranks[split.parent[level]] + 1
        self._ranks = ranks
        self._end_ranks = ranks + sizes
        self._heights = (1 << _LENGTH_BITS) - 1 - split.lengths()

    def of_rows(self, rows: Columns) -> Longs:
        histories = histories_of(rows)
        return self.of(*self.split.longest(histories, len(histories[0])))

    def of(self, contexts: Ints, older: Ints) -> Longs:
        """Return the keys of the branches that older words begin below split contexts."""
        split = self.split
        if not split.depth:
            return older.astype(np.int64) + 1
        later = split.keys.searchsorted(context_keys(contexts, older))
        has_later = later < len(split.keys)
        later[~has_later] = 0
        has_later &= split.parent[later] == contexts
        ranks = np.where(has_later, self._ranks[later], self._end_ranks[contexts])
        return (ranks << _LENGTH_BITS | self._heights[contexts]) << 32 | older + 1
