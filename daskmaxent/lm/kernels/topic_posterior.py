"""Inferring the topic t from the document so far. A *topic* is any value of the latent condition.

    p(w | h)    = Σ p(t | h) · p(w | h, t), over the topics
    p(w | h, t) = mass(w) · (1 + excess(t, w)) / Z(h, t)

A word's *mass* is the product of its factors that do not depend on the topic. The posterior
p(t | h) starts each document at the prior. Each token updates it by Bayes' rule, but only after
that token has been scored. The topic is then drawn anew from the prior with `switch_prob`.

A `given_topic` replaces the posterior, unless it is negative.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from daskmaxent.features.feature_set import FeatureSet, TemplateFeatures
from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.jit import jit_helper
from daskmaxent.util.sorting import starts_of

_MIN_POSTERIOR = 1e-250  # A topic whose probability underflowed to 0 could never come back.


class ConditionFeatures(NamedTuple):
    """Features of a condition's value and a word. Word w has those from `starts[w]` on."""

    starts: Longs
    value: Ints  # These ascend within each word's features.
    excess: Floats  # exp(weight) - 1

    @classmethod
    def of(cls, parts: Sequence[TemplateFeatures], word_count: int) -> "ConditionFeatures":
        """Join several templates' features, with their values numbered as by `first_values`."""
        no_ints = np.empty(0, np.int32)
        offsets = zip(parts, first_values(parts)[:-1], strict=True)
        shifted = (part.terms.pairs.context + first for part, first in offsets)
        values = np.concatenate([no_ints, *shifted])
        words = np.concatenate([no_ints, *(part.terms.pairs.word for part in parts)])
        excess = np.expm1(np.concatenate([[], *(part.weights for part in parts)]))
        order = np.argsort(words, kind="stable")
        return cls(starts_of(words, word_count), values[order], excess[order])

    @classmethod
    def of_topics(cls, feature_set: FeatureSet, word_count: int) -> "ConditionFeatures":
        return cls.of([feature_set.latent] if feature_set.latent else [], word_count)

    def max_factors(self) -> Floats:
        """Return the most by which one feature raises each word, which is 1 at least."""
        factors = np.ones(len(self.starts) - 1)
        words = np.arange(len(factors)).repeat(np.diff(self.starts))
        np.maximum.at(factors, words, 1 + self.excess)
        return factors


def first_values(parts: Sequence[TemplateFeatures]) -> list[int]:
    """Number all the templates' values in one run. Return where each begins, and then the end."""
    return list(accumulate((len(part.terms.values) for part in parts), initial=0))


class TopicPosterior(NamedTuple):
    """The arrays have an entry for each topic."""

    probs: Floats  # p(t | h)
    z: Floats  # Z(h, t), which the caller fills in for each token.
    scratch: Floats
    prior: Floats
    switch_prob: float

    @classmethod
    def of(cls, feature_set: FeatureSet, probs: Floats) -> "TopicPosterior":
        prior = feature_set.initial_posterior
        switch_prob = feature_set.latent.terms.switch_prob if feature_set.latent else 0.0
        return cls(probs, np.empty_like(probs), np.empty_like(probs), prior, switch_prob)


@jit_helper
def add_excess(topics: ConditionFeatures, word: int, amount: float, sums: Floats) -> None:
    # sums[t] += amount · excess(t, word)
    for feature in range(np.uint64(topics.starts[word]), np.uint64(topics.starts[word + 1])):
        sums[np.uint32(topics.value[feature])] += amount * topics.excess[feature]


@jit_helper
def reset_posterior(posterior: TopicPosterior) -> None:
    for topic in range(len(posterior.probs)):
        posterior.probs[topic] = posterior.prior[topic]


@jit_helper
def topic_prob(posterior: TopicPosterior, topic: int, given_topic: int) -> float:
    return posterior.probs[topic] if given_topic < 0 else np.float64(topic == given_topic)


@jit_helper
def prepare_scales(given_topic: int, posterior: TopicPosterior) -> float:
    """Prepare for `word_scale`. Return the scale of a word that has no topic features."""
    # scratch[t] = p(t | h) / Z(h, t)
    base_scale = 0.0
    for topic in range(np.uint64(len(posterior.probs))):
        topic_scale = topic_prob(posterior, topic, given_topic) / posterior.z[topic]
        posterior.scratch[topic] = topic_scale
        base_scale += topic_scale
    return base_scale


@jit_helper
def word_scale(
    topics: ConditionFeatures, word: int, base_scale: float, posterior: TopicPosterior
) -> float:
    """Return p(word | h) / mass(word), and leave the posterior as it is."""
    # scale = Σ p(t | h) / Z(h, t) · (1 + excess(t, word))
    scale = base_scale
    for feature in range(np.uint64(topics.starts[word]), np.uint64(topics.starts[word + 1])):
        scale += posterior.scratch[np.uint32(topics.value[feature])] * topics.excess[feature]
    return scale


@jit_helper
def observe_word(
    topics: ConditionFeatures, word: int, given_topic: int, posterior: TopicPosterior
) -> float:
    """Return p(word | h) / mass(word). Unless the topic is given, also update the posterior."""
    probs, z, factors, prior, switch_prob = posterior
    for topic in range(len(probs)):
        factors[topic] = 1.0
    add_excess(topics, word, 1.0, factors)
    if given_topic >= 0:
        return factors[given_topic] / z[given_topic]
    # p(t | h, word) ∝ p(t | h) · (1 + excess(t, word)) / Z(h, t)
    total = 0.0
    for topic in range(len(probs)):
        probs[topic] *= factors[topic] / z[topic]
        total += probs[topic]
    # p(t | the next history) = (1 - switch_prob) · p(t | h, word) + switch_prob · prior(t)
    scale = (1.0 - switch_prob) / total
    for topic in range(len(probs)):
        probs[topic] = max(probs[topic] * scale + switch_prob * prior[topic], _MIN_POSTERIOR)
    return total
