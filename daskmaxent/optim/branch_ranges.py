"""Where each branch lies in a shard's tree. `branches.py` says what a branch is."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.optim.local_problem import ProblemSize
from daskmaxent.util.array_types import IntRows, Ints


class Branches(NamedTuple):
    """In each local level, a branch has one range of contexts and one of features. The arrays are
    [words of context - 1, branch]. The ranges above a branch's root are empty."""

    context_begins: IntRows
    context_ends: IntRows
    feature_begins: IntRows
    feature_ends: IntRows

    @classmethod
    def of(cls, tree: NgramTree) -> "Branches":
        levels = list(pairwise(tree.context_levels[tree.first_local_level :].tolist()))
        parents = [tree.context_parent[first:end] for first, end in levels]
        roots = [np.flatnonzero(level < tree.shared_contexts) for level in parents]
        begins, ends = np.zeros((2, len(levels), sum(map(len, roots))), np.int32)
        count = 0  # So many branches have begun.
        for number, (first, _) in enumerate(levels):
            above = begins[number - 1, :count], ends[number - 1, :count]
            begins[number, :count], ends[number, :count] = first + _children(
                parents[number], roots[number], *above
            )
            new = slice(count, count + len(roots[number]))
            begins[number, new] = first + roots[number]
            ends[number, new] = first + roots[number] + 1
            count = new.stop
        features = (tree.feature_context.searchsorted(bounds) for bounds in (begins, ends))
        return cls(begins, ends, *(bounds.astype(np.int32) for bounds in features))

    def largest(self) -> ProblemSize:
        contexts = self.context_ends - self.context_begins
        features = self.feature_ends - self.feature_begins
        return ProblemSize(
            roots=int(features[contexts == 1].max(initial=0)),
            features=int(features.sum(axis=0).max(initial=0)),
            contexts=int(contexts.sum(axis=0).max(initial=0)),
        )


def _children(parents: Ints, roots: Ints, begins: Ints, ends: Ints) -> IntRows:
    """Return where, in a level, the children of each range of contexts begin and end."""
    # Without the roots, whose parents are shared, the level is sorted by parent.
    others = np.delete(parents, roots) if len(roots) else parents
    first, end = others.searchsorted(begins), others.searchsorted(ends)
    roots_before = (roots - np.arange(len(roots))).searchsorted(first, side="right")
    return np.array([first, end]) + roots_before
