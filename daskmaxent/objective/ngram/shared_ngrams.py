"""The trunk: the n-grams that all shards share, and how the shards' sums for them are added.

Its contexts are the empty one and the split words. A shard's tree starts with all those contexts,
but has only the unigrams and shared bigrams that it needs. Every shard gives every shared n-gram
some mass, merely by backing off. That part is left out of its sums, which makes them sparse, and is
added once, from the total reach of each context.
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
    """Laid out as `terms` says."""
    z: Floats
    """Of the trunk's contexts, from the n-grams alone."""


class SharedNgrams:
    def __init__(self, shared: SharedTerms) -> None:
        last, word = shared.ngrams.bigrams
        self.tree = build_tree([last], word, np.zeros(len(word)), shared.ngrams.outcomes)[0]
        self.size, self.outcomes = shared.shared_ngram_count, shared.ngrams.outcomes

    def shared_weights(self, weights: Floats) -> SharedWeights:
        return SharedWeights(weights, self._normalised(weights)[1])

    def backed_off(self, weights: Floats, reach: Floats) -> Floats:
        """The own masses that the shards leave out."""
        mass = np.zeros(self.size)
        ngram_sums.own_masses(self.tree, self._normalised(weights)[0], reach, mass)
        return mass

    def of_children(self, values: Floats) -> Floats:
        """For each unigram, the sum over its shared bigrams."""
        bigrams = slice(self.outcomes, self.size)
        return np.bincount(self.tree.feature_word[bigrams], values[bigrams], self.outcomes)

    def expected(self, mass: Floats) -> Floats:
        """From own masses."""
        return np.concatenate(
            [mass[: self.outcomes] + self.of_children(mass), mass[self.outcomes :]]
        )

    def expectations(self, weights: Floats, sums: PartialSums) -> FloatRows:
        """Whole expectations, if the sums have one column; else whole polynomials."""
        values, mass = sums.dense(len(weights)), self.backed_off(weights, sums.reach[0])
        of_bigrams = min(1, values.shape[1] - 1)
        values[: self.outcomes, 0] += mass[: self.outcomes]
        values[: self.outcomes, of_bigrams] += self.of_children(mass)
        values[self.outcomes : self.size, of_bigrams] += mass[self.outcomes :]
        return values

    def _normalised(self, weights: Floats) -> tuple[Floats, Floats]:
        strength, partition = np.exp(weights[: self.size]), np.empty(len(self.tree.context_parent))
        ngram_sums.partition_functions(self.tree, strength, partition)
        return strength, partition
