"""The contexts that are *split*, because the n-grams after them are too many for one task.

The histories that end in a split context are divided by the word before it. If one of those longer
contexts is too large as well, it is split in turn. A split context's own n-grams fire in all those
parts, so the shards share them.

The split contexts form a tree, numbered as those of `suffix_tree.py` are: context 0 is empty, short
ones come before long, and those of one length are sorted, last word first. `ABSENT` is -1.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import IntRows, Ints, Longs


def context_keys(parents: Ints, words: Ints) -> Longs:
    """Return an integer for each context, which sorts as the contexts of one tree are numbered."""
    return (parents.astype(np.int64) << 32) + words


def find_keys(sorted_keys: Longs, keys: Longs) -> Ints:
    """Return each key's place among the sorted ones, or `ABSENT`."""
    if not len(sorted_keys):
        return np.full(len(keys), ABSENT, np.int32)
    places = np.minimum(sorted_keys.searchsorted(keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[places] == keys, places, ABSENT).astype(np.int32)


class SplitContexts(NamedTuple):
    parent: Ints
    """The context without its oldest word."""
    word: Ints
    """Its oldest word."""
    keys: Longs
    levels: Longs
    """Contexts of k words are numbered from `levels[k]` to `levels[k + 1]`."""

    @classmethod
    def of(cls, parent: Ints, word: Ints) -> "SplitContexts":
        """The arrays begin with the empty context, which has `ABSENT` in both."""
        levels = [0, 1]
        while levels[-1] < len(parent):
            levels.append(int(parent.searchsorted(levels[-1])))
        return cls(parent, word, context_keys(parent, word), np.array(levels, np.int64))

    @classmethod
    def of_first_words(cls, count: int) -> "SplitContexts":
        """Split the words whose ids are below `count`, and nothing longer."""
        words = np.arange(ABSENT, count, dtype=np.int32)
        return cls.of(np.minimum(words, 0), words)

    @classmethod
    def from_table(cls, table: Columns) -> "SplitContexts":
        return cls.of(table["parent"], table["word"])

    def to_table(self) -> Columns:
        return {"parent": self.parent, "word": self.word}

    @property
    def depth(self) -> int:
        """The length of the longest."""
        return len(self.levels) - 2

    def up_to(self, length: int) -> "SplitContexts":
        """Leave out the longer ones. The others keep their numbers."""
        end = self.levels[min(length, self.depth) + 1]
        return self.of(self.parent[:end], self.word[:end])

    def lengths(self) -> Ints:
        return np.arange(self.depth + 1, dtype=np.int32).repeat(np.diff(self.levels))

    def histories(self, length: int) -> IntRows:
        """Return each context as a column of so many words: the last first, and then `ABSENT`."""
        words = np.full((length, len(self.parent)), ABSENT, np.int32)
        for back, (first, end) in enumerate(pairwise(self.levels[1:])):
            words[:, first:end] = words[:, self.parent[first:end]]
            words[back, first:end] = self.word[first:end]
        return words

    def children(self, contexts: Ints, older: Ints) -> Ints:
        """Return the split context that each older word makes of a context, or `ABSENT`."""
        return find_keys(self.keys, context_keys(contexts, older))

    def longest(self, histories: Sequence[Ints], size: int) -> tuple[Ints, Ints]:
        """Return the longest split context in which each of `size` histories ends, and the word
        before that, or `ABSENT`. `histories[0]` has the last words."""
        contexts = np.zeros(size, np.int32)
        older = histories[0].copy() if len(histories) else np.full(size, ABSENT, np.int32)
        if not self.depth:
            return contexts, older
        # Common words have low ids, so this rules out most histories at little cost.
        rows = np.flatnonzero(older <= self.word[self.levels[2] - 1])
        for length in range(1, min(self.depth, len(histories)) + 1):
            children = self.children(contexts[rows], older[rows])
            rows = rows[children != ABSENT]
            contexts[rows] = children[children != ABSENT]
            older[rows] = histories[length][rows] if length < len(histories) else ABSENT
        return contexts, older


NO_SPLIT = SplitContexts.of_first_words(0)
