"""Building the tree of n-gram features from sorted histories.

Contexts form a tree in which a context's parent is itself without its oldest word; features form a
forest in the same way. Both are numbered in *levels*, so that a parent precedes its children. The
*shared* levels come first: the empty context, and then the split contexts of each length. The
*local* levels follow, one for each length from 1. Context 0 is empty, and feature w is the unigram
of word w. A context's features are consecutive, in the order in which the rows first name them.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.sorting import check_fits_int32, starts_of


class NgramTree(NamedTuple):
    context_parent: Ints
    context_word: Ints
    """The context's oldest word."""
    context_levels: Longs
    """The contexts of level k are numbered from `context_levels[k]` to `context_levels[k + 1]`."""
    feature_context: Ints
    feature_parent: Ints
    feature_word: Ints
    feature_count: Floats
    feature_levels: Longs
    """The features of level k are numbered from `feature_levels[k]`."""
    level_lengths: Longs
    """The number of words in each level's contexts."""

    @property
    def first_local_level(self) -> int:
        """The tree must have all its local levels, though they may be empty."""
        return len(self.level_lengths) - int(self.level_lengths[-1])

    @property
    def shared_contexts(self) -> int:
        return int(self.context_levels[self.first_local_level])

    def feature_starts(self) -> Longs:
        """Return where each context's features begin, and where the last ones end."""
        return starts_of(self.feature_context, len(self.context_parent))

    def context_words(self) -> IntRows:
        """Return each context as a column: its words, the last first, and then `ABSENT`."""
        levels = self.context_levels
        words = np.full((self.level_lengths[-1], levels[-1]), ABSENT, np.int32)
        for number, length in enumerate(self.level_lengths[1:], 1):
            level = slice(levels[number], levels[number + 1])
            words[: length - 1, level] = words[: length - 1, self.context_parent[level]]
            words[length - 1, level] = self.context_word[level]
        return words


def mark_ancestors(mask: Bools, parent: Ints, levels: Longs) -> Bools:
    """Add to a mask of contexts or of features all their ancestors, in place, and return it."""
    for first, end in reversed(list(pairwise(levels[1:]))):
        mask[parent[first:end][mask[first:end]]] = True
    return mask


def renumber(kept: Bools) -> Ints:
    """Return each item's place among the kept. Indexing the result by `ABSENT` gives `ABSENT`."""
    numbers = np.empty(len(kept) + 1, np.int32)
    np.cumsum(kept, dtype=np.int32, out=numbers[:-1])
    numbers -= 1
    numbers[-1] = ABSENT
    return numbers


class RowMatches(NamedTuple):
    """For each row, the longest context in the tree and the longest feature that fires."""

    context: Ints
    feature: Ints


@kernel(KernelUse.TRAINING)
def _add_level(
    older: Ints,
    words: Ints,
    counts: Floats,
    cutoff: int,
    level: int,
    never_predicted: int,
    tally: Floats,
    newest: Ints,
    matches: RowMatches,
    tree: NgramTree,
) -> None:
    """Fill a local level: lengthen the contexts that are one word shorter by the word in `older`.

    `tally` and `newest` are scratch, by word: its count after the context at hand, and its last
    feature so far.
    """
    length = tree.level_lengths[level]
    contexts, features = tree.context_levels[level], tree.feature_levels[level]
    # A parent is in the local level before this one, or in the shared level of the same length.
    first_local_parent = tree.context_levels[level - 1] if length > 1 else contexts
    shared_level = min(length - 1, level - length + 1)
    first_shared_parent = tree.context_levels[shared_level]
    end_shared_parent = tree.context_levels[min(length, level - length + 1)]
    rows = np.uint64(len(words))
    end, one = np.uint64(0), np.uint64(1)
    while end < rows:
        # The rows from `begin` to `end` have the same context of this length.
        begin = end
        parent = matches.context[end]
        end += one
        while end < rows and (older[end] == older[begin]) & (matches.context[end] == parent):
            end += one
        is_parent = (
            parent >= first_local_parent or first_shared_parent <= parent < end_shared_parent
        )
        if older[begin] == ABSENT or not is_parent:
            continue
        if cutoff > 1:
            for row in range(begin, end):
                tally[np.uint32(words[row])] += counts[row] if counts[row] else cutoff
        first_feature = features
        for row in range(begin, end):
            word = np.uint32(words[row])
            free = np.uint64(features)
            if word == never_predicted or (cutoff > 1 and tally[word] < cutoff):
                continue
            # Written whether or not the feature is new, since no branch could predict that.
            tree.feature_context[free] = contexts
            tree.feature_word[free] = word
            tree.feature_parent[free] = matches.feature[row]
            tree.feature_count[free] = 0
            is_new = newest[word] < first_feature
            feature = features if is_new else newest[word]
            newest[word] = matches.feature[row] = feature
            tree.feature_count[np.uint64(feature)] += counts[row]
            features += is_new
        if cutoff > 1:
            for row in range(begin, end):
                tally[np.uint32(words[row])] = 0
        if features > first_feature:
            for row in range(begin, end):
                matches.context[row] = contexts
            tree.context_parent[np.uint64(contexts)] = parent
            tree.context_word[np.uint64(contexts)] = older[begin]
            contexts += 1
    tree.context_levels[level + 1], tree.feature_levels[level + 1] = contexts, features


def _resized(tree: NgramTree, contexts: int, features: int) -> NgramTree:
    """Grow or shrink the arrays. New space is left untouched, so it takes no memory yet."""
    sizes = {"context": contexts, "feature": features}
    arrays = tree._asdict()
    for name, array in arrays.items():
        owner, _, field = name.partition("_")
        if field in ("levels", "lengths"):
            continue
        if sizes[owner] > len(array):
            arrays[name] = np.empty(sizes[owner], array.dtype)
            arrays[name][: len(array)] = array
        else:
            array.resize(sizes[owner], refcheck=False)
    return NgramTree(**arrays)


def build_tree(
    histories: Sequence[Ints],
    words: Ints,
    counts: Floats,
    outcomes: int,
    cutoffs: Sequence[int] = (),
) -> tuple[NgramTree, RowMatches]:
    """Do as `grow_tree` does, from the unigrams alone."""
    unigrams = NgramTree(
        context_parent=np.full(1, ABSENT, np.int32),
        context_word=np.full(1, ABSENT, np.int32),
        context_levels=np.array([0, 1], np.int64),
        feature_context=np.zeros(outcomes, np.int32),
        feature_parent=np.full(outcomes, ABSENT, np.int32),
        feature_word=np.arange(outcomes, dtype=np.int32),
        feature_count=np.bincount(words, counts, outcomes).astype(np.float64),
        feature_levels=np.array([0, outcomes], np.int64),
        level_lengths=np.zeros(1, np.int64),
    )
    matches = RowMatches(np.zeros(len(words), np.int32), words.copy())
    return grow_tree(unigrams, matches, histories, words, counts, cutoffs), matches


def grow_tree(
    shared: NgramTree,
    matches: RowMatches,
    histories: Sequence[Ints],
    words: Ints,
    counts: Floats,
    cutoffs: Sequence[int],
    never_predicted: int = ABSENT,
) -> NgramTree:
    """Add the local features of rows that are sorted by history. `histories[0]` is the last word.
    The rows' `matches` in the shared levels are lengthened in place.

    `cutoffs[k]` is the minimum count of a feature with k + 1 words of context. They must not fall
    as k grows, which closes the set under prefixes and suffixes. A row with count 0 is no data:
    it demands its features whatever the cutoff. A row whose word is `never_predicted` has no
    features of its own, and counts only for its context.
    """
    max_added = len(words) * len(histories) + 1
    max_contexts = len(shared.context_parent) + max_added
    max_features = len(shared.feature_word) + max_added
    check_fits_int32(max_features, "The room for one shard's n-grams", "Use more --shards.")
    counts = np.asarray(counts, np.float64)
    tree = shared._replace(
        context_levels=np.pad(shared.context_levels, (0, len(histories))),
        feature_levels=np.pad(shared.feature_levels, (0, len(histories))),
        level_lengths=np.append(shared.level_lengths, np.arange(1, len(histories) + 1)),
    )
    tree = _resized(tree, max_contexts, max_features)
    outcomes = shared.feature_levels[1]
    tally = np.zeros(outcomes)
    newest = np.full(outcomes, -1, np.int32)
    for back, older in enumerate(histories):
        cutoff = cutoffs[back] if cutoffs else 1
        level = len(shared.level_lengths) + back
        _add_level(
            older, words, counts, cutoff, level, never_predicted, tally, newest, matches, tree
        )
    return _resized(tree, tree.context_levels[-1], tree.feature_levels[-1])


@jit_helper
def length_at(levels: Longs, level_lengths: Longs, number: int) -> int:
    """Return the length of a context, or of a feature's context, given the levels of its sort."""
    level = 0
    for later in range(1, len(level_lengths)):
        level += number >= levels[later]
    return int(level_lengths[level])
