"""Building the tree of n-gram features from sorted histories.

Contexts form a tree in which a context's parent is itself without its oldest word; features form a
forest in the same way. Both are numbered short before long, so a parent precedes its children.
Context 0 is empty, and feature w is the unigram of word w. A context's features are consecutive,
in the order in which the rows first name them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.sorting import check_fits_int32, starts_of


class NgramTree(NamedTuple):
    context_parent: Ints
    context_word: Ints
    """The context's oldest word."""
    context_levels: Longs
    """Contexts of k words are numbered from `context_levels[k]` to `context_levels[k + 1]`."""
    feature_context: Ints
    feature_parent: Ints
    feature_word: Ints
    feature_count: Floats
    feature_levels: Longs
    """Features with k words of context are numbered from `feature_levels[k]`."""

    def feature_starts(self) -> Longs:
        """Return where each context's features begin, and where the last ones end."""
        return starts_of(self.feature_context, len(self.context_parent))

    def context_words(self) -> IntRows:
        """Return each context as a column: its words, the last first, and then `ABSENT`."""
        levels = self.context_levels
        words = np.full((len(levels) - 2, levels[-1]), ABSENT, np.int32)
        for length in range(1, len(levels) - 1):
            level = slice(levels[length], levels[length + 1])
            words[: length - 1, level] = words[: length - 1, self.context_parent[level]]
            words[length - 1, level] = self.context_word[level]
        return words


class RowMatches(NamedTuple):
    """For each row, the longest context that has features and the longest feature that fires."""

    context: Ints
    feature: Ints


@kernel(KernelUse.TRAINING)
def _add_level(
    older: Ints,
    words: Ints,
    counts: Floats,
    cutoff: int,
    length: int,
    never_predicted: int,
    tally: Floats,
    newest: Ints,
    matches: RowMatches,
    tree: NgramTree,
) -> None:
    """Lengthen the contexts of the previous level, to `length` words, by the word in `older`.

    `tally` and `newest` are scratch, by word: its count after the context at hand, and its last
    feature so far.
    """
    previous_level = tree.context_levels[length - 1]
    contexts, features = tree.context_levels[length], tree.feature_levels[length]
    rows = np.uint64(len(words))
    end, one = np.uint64(0), np.uint64(1)
    while end < rows:
        # The rows from `begin` to `end` have the same context of this length.
        begin = end
        parent = matches.context[end]
        end += one
        while end < rows and (older[end] == older[begin]) & (matches.context[end] == parent):
            end += one
        if older[begin] == ABSENT or parent < previous_level:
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
    tree.context_levels[length + 1], tree.feature_levels[length + 1] = contexts, features


def _resized(tree: NgramTree, contexts: int, features: int) -> NgramTree:
    """Grow or shrink the arrays. New space is left untouched, so it takes no memory yet."""
    sizes = {"context": contexts, "feature": features}
    arrays = tree._asdict()
    for name, array in arrays.items():
        owner, _, field = name.partition("_")
        if field == "levels":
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
    never_predicted: int = ABSENT,
) -> tuple[NgramTree, RowMatches]:
    """Find the features of rows that are sorted by history. `histories[0]` is the last word.

    `cutoffs[k]` is the minimum count of a feature with k + 1 words of context. They must not fall
    as k grows, which closes the set under prefixes and suffixes. A row with count 0 is no data:
    it demands its features whatever the cutoff. A row whose word is `never_predicted` has no
    features of its own, and counts only for its context.
    """
    max_added = len(words) * len(histories) + 1
    check_fits_int32(outcomes + max_added, "The room for one shard's n-grams", "Use more --shards.")
    counts = np.asarray(counts, np.float64)
    context_levels, feature_levels = np.zeros((2, len(histories) + 2), np.int64)
    context_levels[1] = 1
    feature_levels[1] = outcomes
    tree = NgramTree(
        context_parent=np.full(1, ABSENT, np.int32),
        context_word=np.full(1, ABSENT, np.int32),
        context_levels=context_levels,
        feature_context=np.zeros(outcomes, np.int32),
        feature_parent=np.full(outcomes, ABSENT, np.int32),
        feature_word=np.arange(outcomes, dtype=np.int32),
        feature_count=np.bincount(words, counts, outcomes).astype(np.float64),
        feature_levels=feature_levels,
    )
    tree = _resized(tree, 1 + max_added, outcomes + max_added)
    matches = RowMatches(np.zeros(len(words), np.int32), words.copy())
    tally = np.zeros(outcomes)
    newest = np.full(outcomes, -1, np.int32)
    for length, older in enumerate(histories, 1):
        cutoff = cutoffs[length - 1] if cutoffs else 1
        _add_level(
            older, words, counts, cutoff, length, never_predicted, tally, newest, matches, tree
        )
    return _resized(tree, context_levels[-1], feature_levels[-1]), matches
