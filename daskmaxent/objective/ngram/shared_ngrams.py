"""The n-grams that all shards share, and the part of their expectations that the coordinator adds.

Their contexts are the split ones and the empty one. A shard's tree starts with all those contexts,
but has only the shared n-grams that it needs. Every history gives every shared n-gram some mass,
merely by backing off. A shard leaves that part out, which makes its sums sparse, and sends each
shared context's reach instead. The coordinator adds the part once, from the total reach.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram import ngram_sums
from daskmaxent.objective.ngram.suffix_tree import NgramTree, RowMatches, mark_ancestors, renumber
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.objective.split_contexts import find_keys
from daskmaxent.objective.terms import NgramTerms, Pairs, SharedTerms
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, FloatRows, Floats, Ints


class SharedWeights(NamedTuple):
    weights: Floats
    """The weight of every shared feature, in the order of `SharedTerms`."""
    z: Floats
    """Each shared context's Z, from the n-grams alone."""


def shared_tree(terms: NgramTerms) -> NgramTree:
    """Return the tree of all the shared n-grams. It has no local levels."""
    split, outcomes = terms.split, terms.outcomes
    contexts, words = terms.pairs
    suffixes = Pairs(split.parent[contexts], words)
    parents = outcomes + find_keys(terms.pairs.keys(), suffixes.keys())
    parents = np.where(suffixes.context > 0, parents, words)
    return NgramTree(
        context_parent=split.parent,
        context_word=split.word,
        context_levels=split.levels,
        feature_context=np.pad(contexts, (outcomes, 0)),
        feature_parent=np.pad(parents, (outcomes, 0), constant_values=ABSENT),
        feature_word=np.concatenate([np.arange(outcomes, dtype=np.int32), words]),
        feature_count=np.empty(0),
        feature_levels=np.append(0, outcomes + contexts.searchsorted(split.levels[1:])),
        level_lengths=np.arange(split.depth + 1, dtype=np.int64),
    )


def match_shared(terms: NgramTerms, histories: list[Ints], words: Ints) -> RowMatches:
    """Return each row's longest shared context, and its longest shared n-gram."""
    contexts, _ = terms.split.longest(histories, len(words))
    features = words.copy()
    keys = terms.pairs.keys()
    rows = np.flatnonzero(contexts)
    tried = contexts[rows]
    while len(rows):
        found = find_keys(keys, Pairs(tried, words[rows]).keys())
        features[rows[found != ABSENT]] = terms.outcomes + found[found != ABSENT]
        tried = terms.split.parent[tried]
        goes_on = (found == ABSENT) & (tried > 0)
        rows, tried = rows[goes_on], tried[goes_on]
    return RowMatches(contexts, features)


def with_only(tree: NgramTree, is_needed: Bools) -> tuple[NgramTree, Ints]:
    """Return a tree with only some shared n-grams and their suffixes, which are added to
    `is_needed`, and each one's new number. It numbers a word by its unigram."""
    mark_ancestors(is_needed, tree.feature_parent, tree.feature_levels)
    needed = np.flatnonzero(is_needed)
    numbers = renumber(is_needed)
    smaller = tree._replace(
        feature_context=tree.feature_context[needed],
        feature_parent=numbers[tree.feature_parent[needed]],
        feature_word=numbers[tree.feature_word[needed]],
        feature_levels=needed.searchsorted(tree.feature_levels),
    )
    return smaller, numbers


class SharedNgrams:
    def __init__(self, shared: SharedTerms) -> None:
        self.size = shared.shared_ngram_count
        self.outcomes = shared.ngrams.outcomes
        self.tree = shared_tree(shared.ngrams)
        self.levels = [slice(first, end) for first, end in pairwise(self.tree.feature_levels[1:])]
        """The features of each length of context, from 1."""

    def shared_weights(self, weights: Floats) -> SharedWeights:
        return SharedWeights(weights, self._strength_and_z(weights)[1])

    def backoff_mass(self, weights: Floats, reach: Floats) -> Floats:
        """Return the masses that the shards leave out."""
        mass = np.zeros(self.size)
        ngram_sums.fill_masses(self.tree, self._strength_and_z(weights)[0], reach, mass)
        return mass

    def add_to_parents(self, level: slice, values: Floats, totals: Floats) -> None:
        """Add the values of one level's features to their parents' totals."""
        np.add.at(totals, self.tree.feature_parent[level], values)

    def sum_subtrees(self, mass: Floats) -> Floats:
        """Turn masses into expectations: E(f) = X(f) + Σ E of f's children."""
        expected = mass.copy()
        ngram_sums.add_to_ancestors(self.tree.feature_parent, expected)
        return expected

    def expectations(self, weights: Floats, sums: PartialSums) -> FloatRows:
        """Complete the shards' sums: one column of expectations, or IIS's polynomials."""
        values = sums.dense(len(weights))
        mass = self.backoff_mass(weights, sums.reach[0])
        if values.shape[1] == 1:
            values[: self.size, 0] += self.sum_subtrees(mass)
            return values
        # Where an n-gram is the longest match, n features fire, so its mass has degree n.
        by_degree = np.zeros((self.size, len(self.levels) + 1))
        ngram_sums.add_by_degree(mass, self.tree, 0, by_degree)
        ngram_sums.add_rows_to_ancestors(self.tree.feature_parent, by_degree)
        values[: self.size, : by_degree.shape[1]] += by_degree
        return values

    def _strength_and_z(self, weights: Floats) -> tuple[Floats, Floats]:
        strength = np.exp(weights[: self.size])
        z = np.empty(len(self.tree.context_parent))
        ngram_sums.fill_context_z(self.tree, strength, z)
        return strength, z
