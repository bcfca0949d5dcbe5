"""An n-gram model, or one topic of a topic model, written exactly as a back-off model.

p(w | c) = strength(c, w) * topic factor(w) / Z(c), and the back-off of c is Z(parent of c) / Z(c).
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, Floats, IntRows, Ints
from daskmaxent.expansion import ngram_sums
from daskmaxent.model import scoring_kernels
from daskmaxent.model.scorer import Scorer
from daskmaxent.symbols.alphabet import ABSENT, START, UNKNOWN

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


def _strengths_after(scorer: Scorer, strength: Floats, contexts: Ints, word: int) -> Floats:
    """Of the word's longest match after each context."""
    words = np.full_like(contexts, word)
    feature, found = words.copy(), np.empty_like(contexts)
    while contexts.max(initial=0) > 0:
        scoring_kernels.find_all(scorer.tables.ngrams.features, contexts, words, found)
        np.maximum(feature, found, out=feature)
        contexts = scorer.tables.tree.context_parent[np.maximum(contexts, 0)]
    return strength[feature]


def _merge_words(scorer: Scorer, strength: Floats, rare: int, common: int) -> tuple[Floats, Flags]:
    """Make one word of two. It has the sum of their probabilities, and in a
    history it stands for the commoner. Returns the new strengths, and which features remain."""
    tree = scorer.tables.tree
    after_rare = (tree.context_words() == rare).any(axis=0)
    kept = ~after_rare[tree.feature_context]
    either = np.flatnonzero(kept & np.isin(tree.feature_word, (rare, common)))
    contexts = tree.feature_context[either]
    merged = strength.copy()
    merged[either] = sum(_strengths_after(scorer, strength, contexts, w) for w in (rare, common))
    is_rare = tree.feature_word[either] == rare
    kept[either[is_rare & np.isin(contexts, contexts[~is_rare])]] = False
    return merged, kept


def backoff_ngrams(scorer: Scorer, topic_id: int | None, twin: int) -> list[BackoffOrder]:
    """Each order from 1 up; the higher ones may be empty. Only n-grams and topics are seen."""
    tree, ngrams = scorer.tables.tree, scorer.tables.ngrams
    strength, partition = ngrams.strength, ngrams.partition
    if topic_id is not None and (hidden := scorer.stored.factor.hidden):
        (topics, words), weights = hidden.terms.pairs, hidden.weights
        factor = np.ones(len(strength))
        factor[words[topics == topic_id]] = np.exp(weights[topics == topic_id])
        unigrams = tree.feature_levels[1]
        factor[:unigrams] *= strength[:unigrams]
        factor[unigrams:] = strength[unigrams:] / strength[tree.feature_parent[unigrams:]]
        strength, partition = factor, np.empty_like(partition)
        ngram_sums.partition_functions(tree, strength, partition)
    kept, rare = np.ones(len(strength), np.bool_), ABSENT
    if twin != ABSENT:
        seen = scorer.stored.alphabets.outcome.counts
        rare, common = sorted((twin, UNKNOWN), key=seen.__getitem__)
        strength, kept = _merge_words(scorer, strength, rare, common)

    def chunks(length: int) -> Iterator[BackoffChunk]:
        first, end = tree.feature_levels[length : length + 2]
        for begin in range(first, end, _CHUNK):
            features = begin + np.flatnonzero(kept[begin : min(begin + _CHUNK, end)])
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
            is_context = (as_context > 0) & (words[length] != rare)
            yield BackoffChunk(words.T, log10, np.where(is_context, np.log10(ratio), 0.0))

    counts = [int(kept[first:end].sum()) for first, end in pairwise(tree.feature_levels)]
    return [BackoffOrder(count, chunks(length)) for length, count in enumerate(counts)]
