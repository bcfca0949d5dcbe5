"""The reference: every sum that `cluster.ClusterExpansion` gives, taken over the whole vocabulary.

It follows the model's definition word for word and is far too slow for real data.
"""

from collections.abc import Iterator

import numpy as np

from daskmaxent.arrays import FloatRows, Floats
from daskmaxent.expansion.cluster import Expectations, Polynomials, Rows
from daskmaxent.features.conditions import Pairs
from daskmaxent.features.ngrams import NgramTree
from daskmaxent.features.shared import SharedFeatures
from daskmaxent.markers import ABSENT, START


class DirectSum:
    """Features are numbered here as the shared ones followed by the shard's own."""

    def __init__(self, shared: SharedFeatures, tree: NgramTree, rows: Rows) -> None:
        self.shared, self._rows = shared, rows
        self._size = shared.size + len(tree.feature_word) - shared.trunk
        contexts = tree.context_words().T[tree.feature_context].tolist()
        self._ngrams = {
            (tuple(each for each in context if each != ABSENT), word): (
                number if number < shared.trunk else number - shared.trunk + shared.size
            )
            for number, (context, word) in enumerate(
                zip(contexts, tree.feature_word.tolist(), strict=True)
            )
        }
        self._topics = self._numbered("topic", shared.topic_words)
        self._states = self._numbered("state", shared.state_words)
        self._pairs = self._numbered("trigger-pair", shared.trigger_pairs)
        counts = np.zeros(self._size)
        for row, (word, count) in enumerate(zip(rows.words, rows.counts, strict=True)):
            counts[self.firing(row, int(word))] += count
        self.shared_counts, self.own_counts = counts[: shared.size], counts[shared.size :]

    def firing(self, row: int, word: int) -> list[int]:
        """The features that fire for a word after a row's history, the longest n-gram first."""
        rows = self._rows
        history = tuple(int(each[row]) for each in rows.histories if each[row] != ABSENT)
        found = [self._ngrams.get((history[:n], word)) for n in range(len(history), -1, -1)]
        found.append(self._topics.get((int(rows.topics[row]), word)))
        found.append(self._states.get((int(rows.states[row]), word)))
        windows = self.shared.trigger_windows
        if windows:
            end = rows.positions[row]
            recent = rows.stream[end - rows.earlier[row] : end][::-1].tolist()
            bands = [band for band, window in enumerate(windows) if word in recent[:window]]
            if bands:
                first = self.shared.spans["self-trigger"].start
                found.append(first + bands[0] * self.shared.vocabulary_size + word)
            causes = set(recent[: windows[self.shared.triggers.pair_bands - 1]])
            found.extend(self._pairs.get((cause, word)) for cause in causes)
        return [feature for feature in found if feature is not None]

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

    def histories(self) -> Iterator[tuple[int, list[list[int]]]]:
        """Each row's count, and the features that fire for each word that could come."""
        words = [word for word in range(self.shared.vocabulary_size) if word != START]
        for row in np.flatnonzero(self._rows.counts):
            yield int(self._rows.counts[row]), [self.firing(int(row), word) for word in words]

    def _sum(self, shared_weights: Floats, own_weights: Floats) -> tuple[float, FloatRows, Floats]:
        weights = np.concatenate([shared_weights, own_weights])
        log_partition = 0.0
        coefficients, mass = np.zeros((self._size, self.shared.most_firing)), np.zeros(self._size)
        for count, candidates in self.histories():
            scores = np.exp([weights[features].sum() for features in candidates])
            log_partition += count * np.log(scores.sum())
            for features, probability in zip(candidates, scores / scores.sum(), strict=True):
                coefficients[features, len(features) - 1] += count * probability
                mass[features[0]] += count * probability
        return log_partition, coefficients, mass

    def _numbered(self, group: str, pairs: Pairs) -> dict[tuple[int, int], int]:
        keys = zip(pairs.cause.tolist(), pairs.word.tolist(), strict=True)
        return {key: number for number, key in enumerate(keys, self.shared.spans[group].start)}
