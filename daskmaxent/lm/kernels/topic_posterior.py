"""The mixture over a hidden condition, whose values are called *topics* here."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.features.feature_set import FeatureSet, TemplateFeatures
from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.jit import jit_helper
from daskmaxent.util.sorting import starts_of

_LEAST_BELIEF = 1e-250
"""Keeps a topic's probability from underflowing for good."""
_NO_INTS = np.empty(0, np.int32)


class ByWord(NamedTuple):
    """Conditioned features, sorted by word and then by cause."""

    starts: Longs
    cause: Ints
    excess: Floats
    """exp(weight) - 1."""

    @classmethod
    def of(
        cls, parts: Sequence[TemplateFeatures], firsts: Sequence[int], outcomes: int
    ) -> "ByWord":
        """Several kinds' features, whose causes are numbered on from `firsts`."""
        shifted = (p.terms.pairs.cause + first for p, first in zip(parts, firsts, strict=False))
        causes = np.concatenate([_NO_INTS, *shifted])
        words = np.concatenate([_NO_INTS, *(part.terms.pairs.word for part in parts)])
        excess = np.expm1(np.concatenate([[], *(part.weights for part in parts)]))
        order = np.argsort(words, kind="stable")
        return cls(starts_of(words, outcomes), causes[order], excess[order])


class TopicPosterior(NamedTuple):
    probs: Floats
    """p(topic | the document so far)."""
    z: Floats
    """By topic; afterwards, for the last token."""
    likelihood: Floats
    prior: Floats
    switching: float

    @classmethod
    def of(cls, factor: FeatureSet, belief: Floats) -> "TopicPosterior":
        terms = factor.latent and factor.latent.terms
        start = (terms.initial_probs, terms.switch_prob) if terms else (np.ones(1), 0.0)
        return cls(belief, np.empty_like(belief), np.empty_like(belief), *start)


@jit_helper
def add_by_topic(topics: ByWord, word: int, amount: float, sums: Floats) -> None:
    for entry in range(np.uint64(topics.starts[word]), np.uint64(topics.starts[word + 1])):
        sums[np.uint32(topics.cause[entry])] += amount * topics.excess[entry]


@jit_helper
def forget(mixture: TopicPosterior) -> None:
    for topic in range(len(mixture.probs)):
        mixture.probs[topic] = mixture.prior[topic]


@jit_helper
def find_shares(given: int, mixture: TopicPosterior) -> float:
    """Leave belief / Z in `likelihood`, for `share_of`, and return the sum."""
    total = 0.0
    for topic in range(np.uint64(len(mixture.probs))):
        belief = mixture.probs[topic] if given < 0 else np.float64(topic == given)
        mixture.likelihood[topic] = share = belief / mixture.z[topic]
        total += share
    return total


@jit_helper
def share_of(topics: ByWord, word: int, total: float, mixture: TopicPosterior) -> float:
    """What turns a word's mass into its probability. It leaves the belief as it is."""
    for entry in range(np.uint64(topics.starts[word]), np.uint64(topics.starts[word + 1])):
        total += mixture.likelihood[np.uint32(topics.cause[entry])] * topics.excess[entry]
    return total


@jit_helper
def mix(topics: ByWord, word: int, given: int, mixture: TopicPosterior) -> float:
    """The sum over topics of belief * topic factor / Z; then Bayes' rule on the belief."""
    belief, partition, likelihood, prior, switching = mixture
    for topic in range(len(belief)):
        likelihood[topic] = 1.0
    add_by_topic(topics, word, 1.0, likelihood)
    if given >= 0:
        return likelihood[given] / partition[given]
    total = 0.0
    for topic in range(len(belief)):
        belief[topic] *= likelihood[topic] / partition[topic]
        total += belief[topic]
    scale = (1.0 - switching) / total
    for topic in range(len(belief)):
        belief[topic] = max(belief[topic] * scale + switching * prior[topic], _LEAST_BELIEF)
    return total
