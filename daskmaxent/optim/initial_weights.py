"""The shared weights to start from, without a prior."""

import numpy as np

from daskmaxent.objective.ngram.expansion import ClusterExpansion
from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams
from daskmaxent.text.vocabulary import START
from daskmaxent.util.array_types import Floats

_DISCOUNT = 0.95


def backed_off_counts(expansion: ClusterExpansion) -> Floats:
    """For each trunk feature, about what the own n-grams below it will leave it to explain: 1 for
    each child, as in Kneser-Ney, and the tokens that no child has."""
    tree, trunk = expansion.tree, expansion.shared_ngram_count
    levels = tree.feature_levels
    children = slice(levels[1], levels[min(3, len(levels) - 1)])
    parents, counts = tree.feature_parent[children], tree.feature_count[children]
    explained = counts - np.minimum(counts, 1)
    explained[: trunk - levels[1]] = counts[: trunk - levels[1]]
    is_near = parents < trunk
    return tree.feature_count[:trunk] - np.bincount(parents[is_near], explained[is_near], trunk)


def unigram_weights(counts: Floats) -> Floats:
    weights = np.log(counts + 0.5)
    weights -= np.sort(weights[START + 1 :])[(len(weights) - 1) // 2]
    weights[START] = 0
    return weights


def kneser_ney_weights(trunk: SharedNgrams, counts: Floats) -> Floats:
    """Those of interpolated Kneser-Ney, from `backed_off_counts`."""
    words, bigrams = trunk.outcomes, slice(trunk.outcomes, None)
    unigrams = unigram_weights(counts[:words] + trunk.of_children(np.minimum(counts, 1)))
    chance = np.exp(unigrams) / np.exp(unigrams[START + 1 :]).sum()
    context = trunk.tree.feature_context[bigrams]
    freed = _DISCOUNT * np.bincount(context)[context] * chance[trunk.tree.feature_word[bigrams]]
    return np.append(unigrams, np.log1p(np.maximum(counts[bigrams] - _DISCOUNT, 0) / freed))
