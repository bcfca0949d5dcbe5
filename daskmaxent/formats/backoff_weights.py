"""Trained weights as the probabilities and back-offs that a trie holds."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.formats.compiled.write_ngrams import ScoredTree, SharedScores
from daskmaxent.formats.folder.partitions import linked_tree, split_word_count
from daskmaxent.objective.ngram import ngram_sums
from daskmaxent.objective.terms import Pairs, history_columns
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.text.vocabulary import START


class NormalizedWeights:
    """A `Source`, of the shared n-grams and of parts that each give their rows in batches."""

    def __init__(
        self,
        order: int,
        words: int,
        shared: Columns,
        own: Sequence[Callable[[], Iterable[Columns]]],
    ) -> None:
        self.order, self.words, self.split, self.parts = (
            order,
            words,
            split_word_count(shared),
            len(own),
        )
        self._shared, self._own = shared, own

    def part(self, number: int) -> ScoredTree:
        return self._scored(concatenate([self._shared, *self._own[number]()]))

    def trunk(self) -> SharedScores:
        tree, log10, of_contexts = self._scored(concatenate([self._shared]))
        backoff, bigrams = np.zeros(self.split), slice(self.words, None)
        backoff[tree.context_word[1:]] = of_contexts[1:]
        pairs = Pairs(tree.context_word[tree.feature_context[bigrams]], tree.feature_word[bigrams])
        return SharedScores(log10[: self.words], backoff, pairs, log10[bigrams])

    def _scored(self, rows: Columns) -> ScoredTree:
        tree, strength = linked_tree(rows, history_columns(self.order)), rows["weight"]
        normalisers = np.empty(len(tree.context_parent))
        with np.errstate(all="ignore"):
            ngram_sums.partition_functions(tree, np.exp(strength, out=strength), normalisers)
            strength /= normalisers.take(tree.feature_context)
            log10, backoff = np.log10(strength, out=strength), normalisers.take(tree.context_parent)
            np.log10(np.divide(backoff, normalisers, out=backoff), out=backoff)
        if not np.isfinite(log10[START + 1 :].sum()):
            raise InputError(
                "Some weights are too extreme to normalise. Train again with a smaller --sigma2."
            )
        return ScoredTree(tree, log10, backoff)
