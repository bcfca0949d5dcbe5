"""The trunk: the n-grams that all shards share, and how the shards' sums for them are added.

Its contexts are the empty one and the split words. A shard's tree starts with all those contexts,
but has only the unigrams and shared bigrams that it needs. Every shard gives every shared n-gram
some mass, merely by backing off. That part is left out of its sums, which makes them sparse, and is
added once, from the total reach of each context.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import FloatRows, Floats, Ints
from daskmaxent.compiled import KernelUse, kernel
from daskmaxent.expansion import ngram_sums
from daskmaxent.expansion.suffix_tree import build_tree
from daskmaxent.expansion.terms import SharedTerms


class SharedWeights(NamedTuple):
    weights: Floats
    """Laid out as `terms` says."""
    z: Floats
    """Of the trunk's contexts, from the n-grams alone."""


class PartialSums(NamedTuple):
    """What some shards add to the shared features' sums."""

    totals: Floats
    reach: FloatRows
    """[column, context of the trunk]"""
    features: Ints
    """Ascending."""
    values: FloatRows
    """[place in `features`, column]"""

    def dense(self, size: int) -> FloatRows:
        values = np.zeros((size, self.values.shape[1]))
        values[self.features] = self.values
        return values


@kernel(KernelUse.TRAINING)
def _merge(left: PartialSums, right: PartialSums, features: Ints, values: FloatRows) -> int:
    first = second = size = 0
    while first < len(left.features) or second < len(right.features):
        ours = left.features[first] if first < len(left.features) else 1 << 32
        theirs = right.features[second] if second < len(right.features) else 1 << 32
        features[size] = min(ours, theirs)
        for column in range(values.shape[1]):
            value = left.values[first, column] if ours <= theirs else 0.0
            values[size, column] = value + (right.values[second, column] if theirs <= ours else 0.0)
        first, second, size = first + (ours <= theirs), second + (theirs <= ours), size + 1
    return size


def add_sums(left: PartialSums, right: PartialSums) -> PartialSums:
    most = len(left.features) + len(right.features)
    features, values = np.empty(most, np.int32), np.empty((most, left.values.shape[1]))
    size = _merge(left, right, features, values)
    totals, reach = left.totals + right.totals, left.reach + right.reach
    return PartialSums(totals, reach, features[:size].copy(), values[:size].copy())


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
