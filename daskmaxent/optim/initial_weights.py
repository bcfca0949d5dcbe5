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
    levels = tree.feature_levels
    children = slice(levels[1], levels[min(3, len(levels) - 1)])  # The bigrams and trigrams.
    parents, counts = tree.feature_parent[children], tree.feature_count[children]
    explained = counts - np.minimum(counts, 1)
    shared_bigrams = slice(shared - levels[1])
    explained[shared_bigrams] = counts[shared_bigrams]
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
    words, bigrams = slice(ngrams.outcomes), slice(ngrams.outcomes, None)
    unigrams = unigram_weights(counts[words] + ngrams.sum_children(np.minimum(counts, 1)))
    probability = np.exp(unigrams) / np.exp(unigrams[START + 1 :]).sum()
    # exp(weight of (c, w)) = 1 + max(count - D, 0) / (D · the number of c's bigrams · p(w))
    context, word = ngrams.tree.feature_context[bigrams], ngrams.tree.feature_word[bigrams]
    backoff = _DISCOUNT * np.bincount(context)[context] * probability[word]
    return np.append(unigrams, np.log1p(np.maximum(counts[bigrams] - _DISCOUNT, 0) / backoff))
