"""A class model's probabilities before any cache. For each topic t, and a word w of class k:

    q(w | h, t) = s(k) · topic factor(t, k) / Z(h, t)  ·  s(w) · (1 + excess(t, w)) / Z(k, h, t)

An outcome's strength s is the product of its features' factors. Both Zs are summed as the features
are read, so a token costs its contexts' features for all classes and for the words of one class.
The strengths of one class's words are worked out when it is *opened*, and undone when it is closed.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.lm.kernels.classes.contexts import CompiledChains, MatchedContexts, apply_contexts
from daskmaxent.lm.kernels.topic_posterior import (
    ConditionFeatures,
    TopicPosterior,
    topic_prob,
    word_scale,
)
from daskmaxent.util.array_types import FloatRows, Floats, IntRows, Ints
from daskmaxent.util.jit import jit_helper


class DenseFactors(NamedTuple):
    """The features that are held in arrays rather than in chains, each as exp(weight)."""

    classes: Floats
    rows: FloatRows  # [row, class]: a dense chain has a row for each value of its one column.
    chains: IntRows  # Each dense chain's column, first row and number of rows.
    topic_classes: FloatRows  # [topic, class]
    class_of: Ints
    unigrams: Floats
    unigram_sums: Floats  # These are by class.
    topic_words: ConditionFeatures
    # These are the same features by their word's class, and then each one's word.
    topic_words_by_class: ConditionFeatures
    word_of_feature: Ints


class ClassStrengths(NamedTuple):
    """The base model's tables, and all that one thread works out from them for a history."""

    chains: CompiledChains
    dense: DenseFactors
    matched: MatchedContexts
    posterior: TopicPosterior
    of_classes: Floats  # s(k)
    class_z: Floats  # Z(h, t)
    of_words: Floats  # s(w) in the open class, and the unigrams elsewhere.


@jit_helper
def weigh_classes(strengths: ClassStrengths, token_class: int) -> int:
    """Find s(k) and Z(h, t). Return the highest n-gram order of a feature for the token's class."""
    dense, of_classes = strengths.dense, strengths.of_classes
    class_count = np.uint64(len(of_classes))
    # s(k) starts as classes[k] · Π rows[the row for the chain's value, k], over the dense chains
    for k in range(class_count):
        of_classes[k] = dense.classes[k]
    for chain in range(len(dense.chains)):
        column = dense.chains[chain, 0]
        first_row = dense.chains[chain, 1]
        row_count = dense.chains[chain, 2]
        value = strengths.matched.values[column]
        if 0 <= value < row_count:
            row = np.uint64(first_row + value)
            for k in range(class_count):
                of_classes[k] *= dense.rows[row, k]
    _, _, order = apply_contexts(strengths.chains, strengths.matched, 0, token_class, of_classes)
    # Z(h, t) = Σ s(k) · topic factor(t, k), over the classes
    for topic in range(np.uint64(len(strengths.class_z))):
        total = 0.0
        for k in range(class_count):
            total += of_classes[k] * dense.topic_classes[topic, k]
        strengths.class_z[topic] = total
    return order


@jit_helper
def fill_class_probs(strengths: ClassStrengths, given_topic: int, class_probs: Floats) -> None:
    # q(k | h) = Σ p(t | h) · s(k) · topic factor(t, k) / Z(h, t), over the topics
    class_count = np.uint64(len(class_probs))
    for k in range(class_count):
        class_probs[k] = 0.0
    for topic in range(len(strengths.class_z)):
        scale = topic_prob(strengths.posterior, topic, given_topic) / strengths.class_z[topic]
        topic_factors = strengths.dense.topic_classes[topic]
        for k in range(class_count):
            class_probs[k] += scale * strengths.of_classes[k] * topic_factors[k]


@jit_helper
def open_class(strengths: ClassStrengths, k: int, word: int) -> tuple[int, int]:
    """Find s(w) for the words of class k, and put what their masses are divided by in the
    posterior's `z`. Return the number that `close_class` needs, and the highest n-gram order of a
    feature for `word`."""
    dense, of_words, z = strengths.dense, strengths.of_words, strengths.posterior.z
    gain, changed_count, order = apply_contexts(
        strengths.chains, strengths.matched, 1 + k, word, of_words
    )
    starts, topics, excess = dense.topic_words_by_class
    # Z(k, h, t) = Σ s(w) + Σ s(w) · excess(t, w), over the words of the class
    for topic in range(np.uint64(len(z))):
        z[topic] = dense.unigram_sums[k] + gain
    for feature in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
        strength = of_words[np.uint32(dense.word_of_feature[feature])]
        z[np.uint32(topics[feature])] += strength * excess[feature]
    # z[t] = Z(k, h, t) · Z(h, t) / topic factor(t, k)
    for topic in range(np.uint64(len(z))):
        z[topic] *= strengths.class_z[topic] / dense.topic_classes[topic, k]
    return changed_count, order


@jit_helper
def close_class(strengths: ClassStrengths, changed_count: int) -> None:
    changed, changed_from = strengths.matched.changed, strengths.matched.changed_from
    for index in range(changed_count - 1, -1, -1):
        strengths.of_words[np.uint32(changed[np.uint64(index)])] = changed_from[np.uint64(index)]


@jit_helper
def word_probability(strengths: ClassStrengths, k: int, word: int, base_scale: float) -> float:
    """Return q(word | h), for a word of the open class k. `prepare_scales` gives `base_scale`."""
    scale = word_scale(strengths.dense.topic_words, word, base_scale, strengths.posterior)
    return strengths.of_classes[k] * strengths.of_words[word] * scale
