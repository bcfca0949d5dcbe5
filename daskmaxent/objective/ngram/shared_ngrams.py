"""The n-grams that all shards share, and the part of their expectations that the coordinator adds.

Their contexts are the empty one and the split words. A shard's tree starts with all those contexts,
but has only the unigrams and shared bigrams that it needs. Every history gives every shared n-gram
some mass, merely by backing off. A shard leaves that part out, which makes its sums sparse, and
sends each shared context's reach instead. The coordinator adds the part once, from the total reach.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram import ngram_sums
from daskmaxent.objective.ngram.suffix_tree import build_tree
from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.objective.terms import SharedTerms
from daskmaxent.util.array_types import FloatRows, Floats


class SharedWeights(NamedTuple):
    weights: Floats
    """The weight of every shared feature, in the order of `SharedTerms`."""
    z: Floats
    """Each shared context's Z, from the n-grams alone."""


class SharedNgrams:
    def __init__(self, shared: SharedTerms) -> None:
        last, word = shared.ngrams.bigrams
        self.size = shared.shared_ngram_count
        self.outcomes = shared.ngrams.outcomes
        self.tree = build_tree([last], word, np.zeros(len(word)), self.outcomes)[0]

    def shared_weights(self, weights: Floats) -> SharedWeights:
        return SharedWeights(weights, self._strength_and_z(weights)[1])

    def backoff_mass(self, weights: Floats, reach: Floats) -> Floats:
        """Return the masses that the shards leave out."""
        mass = np.zeros(self.size)
        ngram_sums.fill_masses(self.tree, self._strength_and_z(weights)[0], reach, mass)
        return mass

    def sum_children(self, values: Floats) -> Floats:
        """Return, for each unigram, the sum of the values of its shared bigrams."""
        bigrams = slice(self.outcomes, self.size)
        return np.bincount(self.tree.feature_word[bigrams], values[bigrams], self.outcomes)

    def sum_subtrees(self, mass: Floats) -> Floats:
        """Turn masses into expectations: E(f) = X(f) + Σ E of f's children."""
        unigrams = mass[: self.outcomes] + self.sum_children(mass)
        return np.concatenate([unigrams, mass[self.outcomes :]])

    def expectations(self, weights: Floats, sums: PartialSums) -> FloatRows:
        """Complete the shards' sums: one column of expectations, or IIS's polynomials."""
        values = sums.dense(len(weights))
        mass = self.backoff_mass(weights, sums.reach[0])
        # Two features fire where a bigram is the longest match, so its mass has degree 2.
        bigram_column = min(1, values.shape[1] - 1)
        values[: self.outcomes, 0] += mass[: self.outcomes]
        values[: self.outcomes, bigram_column] += self.sum_children(mass)
        values[self.outcomes : self.size, bigram_column] += mass[self.outcomes :]
        return values

    def _strength_and_z(self, weights: Floats) -> tuple[Floats, Floats]:
        strength = np.exp(weights[: self.size])
        z = np.empty(len(self.tree.context_parent))
        ngram_sums.fill_context_z(self.tree, strength, z)
        return strength, z
