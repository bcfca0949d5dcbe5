"""An n-gram model, or one topic of a topic model, written exactly as a back-off model.

p(w | c) = strength(c, w) * topic factor(w) / Z(c), and the back-off of c is Z(parent of c) / Z(c).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Floats, IntRows
from daskmaxent.expansion import ngram_sums
from daskmaxent.markers import START
from daskmaxent.model import scoring_kernels
from daskmaxent.model.scorer import Scorer

_CHUNK = 1 << 18
NEVER = -99.0
"""The customary log10 probability of `<s>`."""


class BackoffChunk(NamedTuple):
    words: IntRows
    """[n-gram, place], the oldest word first."""
    log10: Floats
    backoff: Floats
    """log10; 0 where the n-gram is no context."""


class BackoffOrder(NamedTuple):
    count: int  # type: ignore[assignment]
    chunks: Iterator[BackoffChunk]


def backoff_ngrams(scorer: Scorer, topic_id: int | None = None) -> list[BackoffOrder]:
    """Each order from 1 up; the higher ones may be empty. States and triggers are not seen."""
    tree, ngrams = scorer.tree, scorer.ngrams
    strength, partition = ngrams.strength, ngrams.partition
    if topic_id is not None:
        (topics, words), weights = scorer.stored.topic_features
        factor = np.ones(len(strength))
        factor[words[topics == topic_id]] = np.exp(weights[topics == topic_id])
        unigrams = tree.feature_levels[1]
        factor[:unigrams] *= strength[:unigrams]
        factor[unigrams:] = strength[unigrams:] / strength[tree.feature_parent[unigrams:]]
        strength, partition = factor, np.empty_like(partition)
        ngram_sums.partition_functions(tree, strength, partition)

    def chunks(length: int) -> Iterator[BackoffChunk]:
        first, end = tree.feature_levels[length : length + 2]
        for begin in range(first, end, _CHUNK):
            features = slice(begin, min(begin + _CHUNK, end))
            context = tree.feature_context[features]
            with np.errstate(divide="ignore"):
                log10 = np.minimum(np.log10(strength[features] / partition[context]), 0.0)
            words = np.empty((length + 1, len(context)), np.int32)
            words[length] = tree.feature_word[features]
            log10[words[length] == START] = NEVER
            for place in range(length):
                words[place], context = tree.context_word[context], tree.context_parent[context]
            as_context = np.zeros(len(context), np.int32)
            for older in words[::-1]:
                scoring_kernels.find_all(ngrams.contexts, as_context, older, as_context)
            ratio = partition[tree.context_parent[as_context]] / partition[as_context]
            yield BackoffChunk(words.T, log10, np.where(as_context > 0, np.log10(ratio), 0.0))

    counts = np.diff(tree.feature_levels).tolist()
    return [BackoffOrder(count, chunks(length)) for length, count in enumerate(counts)]
