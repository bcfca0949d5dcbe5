"""The shared n-grams' weights to start from, without a prior. All other weights start at 0.

IIS and GIS start from the unigram distribution, and the tree solver from interpolated Kneser-Ney.
"""

import numpy as np

from daskmaxent.objective.ngram.expansion import ClusterExpansion
from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams
from daskmaxent.text.vocabulary import START
from daskmaxent.util.array_types import Floats

_DISCOUNT = 0.95


def backed_off_counts(expansion: ClusterExpansion) -> Floats:
    """Return about what the longer n-grams will leave each shared n-gram to explain.

    That is 1 for each local child, as in Kneser-Ney, plus the tokens that no child has.
    """
    tree = expansion.tree
    shared = expansion.shared_ngram_count
    # The later levels are too long to have a shared parent.
    levels = tree.feature_levels
    children = slice(levels[1], levels[min(2 * tree.first_local_level, len(levels) - 1)])
    parents, counts = tree.feature_parent[children], tree.feature_count[children]
    explained = counts - np.minimum(counts, 1)
    shared_children = slice(shared - levels[1])
    explained[shared_children] = counts[shared_children]
    has_shared_parent = parents < shared
    by_parent = np.bincount(parents[has_shared_parent], explained[has_shared_parent], shared)
    return tree.feature_count[:shared] - by_parent


def unigram_weights(counts: Floats) -> Floats:
    """Return log(count + 0.5), less its median."""
    weights = np.log(counts + 0.5)
    weights -= np.sort(weights[START + 1 :])[(len(weights) - 1) // 2]
    weights[START] = 0
    return weights


def kneser_ney_weights(ngrams: SharedNgrams, counts: Floats) -> Floats:
    """Return the weights of interpolated Kneser-Ney, given the total of `backed_off_counts`."""
    tree, words = ngrams.tree, slice(ngrams.outcomes)
    counts = counts.copy()
    for level in reversed(ngrams.levels):
        ngrams.add_to_parents(level, np.minimum(counts[level], 1), counts)
    weights, probability = np.empty((2, ngrams.size))
    weights[words] = unigram_weights(counts[words])
    probability[words] = np.exp(weights[words]) / np.exp(weights[words][START + 1 :]).sum()
    # exp(weight of (c, w)) = 1 + max(count - D, 0) / (D · the number of c's n-grams · p(w | c⁻))
    for level in ngrams.levels:
        context = tree.feature_context[level]
        kept = np.maximum(counts[level] - _DISCOUNT, 0)
        discounted = _DISCOUNT * np.bincount(context)[context]
        backoff = discounted * probability[tree.feature_parent[level]]
        weights[level] = np.log1p(kept / backoff)
        probability[level] = (kept + backoff) / (np.bincount(context, kept)[context] + discounted)
    return weights
