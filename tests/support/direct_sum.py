"""The reference: a shard's sums, taken over the whole vocabulary.

It follows the model's definition word for word and is far too slow for real data. Nothing is left
out, so for shared features it gives what `SharedNgrams` makes of `ClusterExpansion`'s sums.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import (
    ConditionTerms,
    NgramTerms,
    SharedTerms,
    Terms,
    history_columns,
)
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import FloatRows, Floats

Feature = tuple[Hashable, int]
"""A context and an outcome."""


class Sums(NamedTuple):
    log_z: float
    coefficients: FloatRows
    """[feature, M - 1]: the part of its expectation in which M features fire."""
    mass: Floats
    """The part of an n-gram's expectation for which it is the longest match."""

    @property
    def expected(self) -> Floats:
        return self.coefficients.sum(axis=1)


def _shared_features(terms: Terms) -> list[Feature]:
    """Return the features in the order of their weights."""
    if isinstance(terms, NgramTerms):
        unigrams: list[Feature] = [((), word) for word in range(terms.outcomes)]
        contexts = terms.split.histories(terms.order - 1).T[terms.pairs.context].tolist()
        histories = (tuple(word for word in context if word != ABSENT) for context in contexts)
        return [*unigrams, *zip(histories, terms.pairs.word.tolist(), strict=True)]
    pairs = list(zip(terms.pairs.context.tolist(), terms.pairs.word.tolist(), strict=True))
    if isinstance(terms, ConditionTerms):
        return [*pairs]
    return [*((("within", end), w) for end in terms.windows for w in range(terms.words)), *pairs]


def _firing_contexts(terms: Terms, rows: Columns, row: int, word: int) -> list[Hashable]:
    """Each c for which a feature (c, word) would fire after the row's history."""
    if isinstance(terms, NgramTerms):
        earlier = (int(rows[name][row]) for name in history_columns(terms.order))
        history = tuple(before for before in earlier if before != ABSENT)
        return [history[:length] for length in range(len(history), -1, -1)]
    if isinstance(terms, ConditionTerms):
        return [int(rows[terms.column][row])]
    end = rows["position"][row]
    recent = rows["stream"][end - rows["earlier"][row] : end][::-1].tolist()
    bands = [("within", window) for window in terms.windows if word in recent[:window]]
    return [*bands[:1], *set(recent[: terms.windows[terms.pair_bands - 1]])]


def _ngrams(tree: NgramTree) -> list[Feature]:
    contexts = tree.context_words().T[tree.feature_context].tolist()
    histories = (tuple(word for word in context if word != ABSENT) for context in contexts)
    return list(zip(histories, tree.feature_word.tolist(), strict=True))


class DirectSum:
    """Features are numbered here as all the shared ones, followed by the tree's other n-grams."""

    def __init__(self, shared: SharedTerms, tree: NgramTree, rows: Columns) -> None:
        self.shared, self._rows = shared, rows
        self._parts = [
            (terms, {f: n for n, f in enumerate(_shared_features(terms), span.start)})
            for terms, span in zip(shared.parts, shared.spans, strict=True)
            if terms.size
        ]
        ngrams = self._parts[0][1]
        local = [ngram for ngram in _ngrams(tree) if ngram not in ngrams]
        ngrams |= {ngram: number for number, ngram in enumerate(local, shared.size)}
        self.counts = np.zeros(shared.size + len(local))
        for row, (word, count) in enumerate(zip(rows["word"], rows["count"], strict=True)):
            self.counts[self.firing(row, int(word))] += count

    def firing(self, row: int, word: int) -> list[int]:
        """The features that fire for a word after a row's history, the longest n-gram first."""
        return [
            numbered[context, word]
            for terms, numbered in self._parts
            for context in _firing_contexts(terms, self._rows, row, word)
            if (context, word) in numbered
        ]

    @cached_property
    def histories(self) -> list[tuple[int, list[list[int]]]]:
        """Each row's count, and the features that fire for each word that could come."""
        words = [word for word in range(self.shared.ngrams.outcomes) if word != START]
        counts = enumerate(self._rows["count"].tolist())
        return [(n, [self.firing(row, word) for word in words]) for row, n in counts if n]

    def sums(self, shared_weights: Floats, local_weights: Floats) -> Sums:
        weights = np.concatenate([shared_weights, local_weights])
        log_z, mass = 0.0, np.zeros(len(weights))
        coefficients = np.zeros((len(weights), self.shared.max_firing))
        for count, candidates in self.histories:
            scores = np.exp([weights[features].sum() for features in candidates])
            log_z += count * np.log(scores.sum())
            for features, probability in zip(candidates, scores / scores.sum(), strict=True):
                coefficients[features, len(features) - 1] += count * probability
                mass[features[0]] += count * probability
        return Sums(log_z, coefficients, mass)
