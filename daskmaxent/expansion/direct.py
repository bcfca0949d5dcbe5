"""The reference: every sum that `cluster.ClusterExpansion` gives, taken over the whole vocabulary.

It follows the model's definition word for word and is far too slow for real data.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from daskmaxent.arrays import FloatRows, Floats
from daskmaxent.expansion.cluster import Expectations, Polynomials
from daskmaxent.expansion.suffix_tree import NgramTree
from daskmaxent.expansion.terms import Conditioned, Nested, SharedTerms, Terms
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.alphabet import ABSENT, START

Definition = Callable[[Any, Columns, int, int], Sequence[Hashable]]
"""A kind's `causes`."""


def _features(terms: Terms, tree: NgramTree) -> list[tuple[Hashable, int]]:
    """As (cause, outcome), in the order of their weights."""
    if isinstance(terms, Nested):
        contexts = tree.context_words().T[tree.feature_context].tolist()
        causes = (tuple(word for word in context if word != ABSENT) for context in contexts)
        return list(zip(causes, tree.feature_word.tolist(), strict=True))
    pairs = list(zip(terms.pairs.cause.tolist(), terms.pairs.word.tolist(), strict=True))
    if isinstance(terms, Conditioned):
        return [*pairs]
    return [*((("within", end), w) for end in terms.windows for w in range(terms.words)), *pairs]


class DirectSum:
    """Features are numbered here as the shared ones followed by the shard's own."""

    def __init__(
        self, shared: SharedTerms, definitions: Sequence[Definition], tree: NgramTree, rows: Columns
    ) -> None:
        self.shared, self._rows = shared, rows
        self._size = shared.size + len(tree.feature_word) - shared.trunk
        self._kinds = []
        for terms, span, definition in zip(shared.parts, shared.spans, definitions, strict=True):
            numbers = [*range(span.start, span.stop), *range(shared.size, self._size)]
            if terms.size:
                numbered = dict(zip(_features(terms, tree), numbers, strict=False))
                self._kinds.append((terms, definition, numbered))
        counts = np.zeros(self._size)
        for row, (word, count) in enumerate(zip(rows["word"], rows["count"], strict=True)):
            counts[self.firing(row, int(word))] += count
        self.shared_counts, self.own_counts = counts[: shared.size], counts[shared.size :]

    def firing(self, row: int, word: int) -> list[int]:
        """The features that fire for a word after a row's history, the longest n-gram first."""
        return [
            numbered[cause, word]
            for terms, definition, numbered in self._kinds
            for cause in definition(terms, self._rows, row, word)
            if (cause, word) in numbered
        ]

    def expectations(self, shared_weights: Floats, own_weights: Floats) -> Expectations:
        log_partition, coefficients, mass = self._sum(shared_weights, own_weights)
        expected, size = coefficients.sum(axis=1), self.shared.size
        return Expectations(
            log_partition, expected[:size], expected[size:], mass[: self.shared.trunk], mass[size:]
        )

    def polynomials(self, shared_weights: Floats, own_weights: Floats) -> Polynomials:
        log_partition, coefficients, _ = self._sum(shared_weights, own_weights)
        size = self.shared.size
        return Polynomials(log_partition, coefficients[:size], coefficients[size:])

    @cached_property
    def histories(self) -> list[tuple[int, list[list[int]]]]:
        """Each row's count, and the features that fire for each word that could come."""
        words = [word for word in range(self.shared.nested.outcomes) if word != START]
        counts = enumerate(self._rows["count"].tolist())
        return [(n, [self.firing(row, word) for word in words]) for row, n in counts if n]

    def _sum(self, shared_weights: Floats, own_weights: Floats) -> tuple[float, FloatRows, Floats]:
        weights = np.concatenate([shared_weights, own_weights])
        log_partition = 0.0
        coefficients, mass = np.zeros((self._size, self.shared.most_firing)), np.zeros(self._size)
        for count, candidates in self.histories:
            scores = np.exp([weights[features].sum() for features in candidates])
            log_partition += count * np.log(scores.sum())
            for features, probability in zip(candidates, scores / scores.sum(), strict=True):
                coefficients[features, len(features) - 1] += count * probability
                mass[features[0]] += count * probability
        return log_partition, coefficients, mass
