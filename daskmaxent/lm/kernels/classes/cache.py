"""The cache over a class model q, factored as that model is. For a word w of class k:

    p(w | h) = q(w | h)  ·  B(k) / Σ q(k' | h) · B(k')  ·  factor(w) / Z(k)

    Z(k) = 1 + Σ q(v | k, h) · (factor(v) - 1)       over the candidates v of class k
    B(k) = 1 + Σ u(v | k) · (factor(v) - 1)          over the same

u is a word's share of its class's count, and in B a factor's surprise is that of q(k | h) · u. So
B needs none of the words' features, and a token needs Z for its own class alone. p sums to 1
whatever B is. A model of format version 2 has B = Z, which takes every class's features.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.lm.kernels.cache_sums import (
    CacheSums,
    end_sum,
    record_observed,
    record_single_sum,
    record_term,
)
from daskmaxent.lm.kernels.cache_window import (
    CacheWindow,
    candidate_count,
    factor_at,
    whole_pattern,
)
from daskmaxent.lm.kernels.classes.strengths import (
    ClassStrengths,
    close_class,
    fill_class_probs,
    open_class,
    word_probability,
)
from daskmaxent.lm.kernels.topic_posterior import prepare_scales
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, Ints
from daskmaxent.util.jit import jit_helper


class ClassCache(NamedTuple):
    window: CacheWindow
    is_factored: bool  # Otherwise B = Z.
    shares: Floats  # u(word | its class)
    # One thread fills these in for each history.
    class_probs: Floats  # q(k | h)
    class_factors: Floats  # B(k) / Σ q(k' | h) · B(k')
    # Each class's candidates are a linked list, from the last slot backwards.
    last_slot: Ints
    previous_slot: Ints


@jit_helper
def rescale_classes(cache: ClassCache, strengths: ClassStrengths, given_topic: int) -> None:
    """Fill in `class_factors`. The window's patterns and the classes' strengths must be ready."""
    estimate_class_factors(cache, strengths, given_topic)
    if not cache.is_factored:
        _replace_by_exact_sums(cache, strengths, given_topic)
    normalize_factors(cache)


@jit_helper
def estimate_class_factors(cache: ClassCache, strengths: ClassStrengths, given_topic: int) -> None:
    """Fill in `class_probs`, link the candidates by class, and set `class_factors` to B."""
    window, class_probs, class_factors = cache.window, cache.class_probs, cache.class_factors
    class_count = np.uint64(len(class_probs))
    fill_class_probs(strengths, given_topic, class_probs)
    for k in range(class_count):
        cache.last_slot[k] = ABSENT
        class_factors[k] = 1.0
    for slot in range(np.uint64(candidate_count(window))):
        word = np.uint32(window.words[slot])
        word_class = np.uint32(strengths.dense.class_of[word])
        cache.previous_slot[slot] = cache.last_slot[word_class]
        cache.last_slot[word_class] = slot
        share = cache.shares[word]
        factor = factor_at(window, slot, class_probs[word_class] * share)
        class_factors[word_class] += share * (factor - 1.0)


@jit_helper
def normalize_factors(cache: ClassCache) -> None:
    class_probs, class_factors = cache.class_probs, cache.class_factors
    class_count = np.uint64(len(class_probs))
    total = 0.0
    for k in range(class_count):
        total += class_probs[k] * class_factors[k]
    scale = 1.0 / total
    for k in range(class_count):
        class_factors[k] *= scale


@jit_helper
def _replace_by_exact_sums(cache: ClassCache, strengths: ClassStrengths, given_topic: int) -> None:
    for k in range(len(cache.class_factors)):
        if cache.last_slot[k] != ABSENT:
            changed_count, _ = open_class(strengths, k, ABSENT)
            base_scale = prepare_scales(given_topic, strengths.posterior)
            cache.class_factors[k] = rescale_words(cache, strengths, k, base_scale)
            close_class(strengths, changed_count)


@jit_helper
def rescale_words(cache: ClassCache, strengths: ClassStrengths, k: int, base_scale: float) -> float:
    """Fill in the probabilities and the factors of the open class's candidates. Return Z(k)."""
    window = cache.window
    gain = 0.0
    slot = cache.last_slot[k]
    while slot != ABSENT:
        probability = word_probability(strengths, k, window.words[slot], base_scale)
        factor = factor_at(window, slot, probability)
        window.probabilities[slot] = probability
        window.factors[slot] = factor
        gain += probability * (factor - 1.0)
        slot = cache.previous_slot[slot]
    return 1.0 + gain / cache.class_probs[k]


@jit_helper
def record_sums(sums: CacheSums, cache: ClassCache, class_of: Ints, word: int) -> None:
    """Record the sums of a token that has just been scored."""
    window = cache.window
    if not cache.is_factored:
        record_single_sum(sums, window, word)
        return
    token_class = class_of[word]
    token_class_prob = cache.class_probs[token_class]
    # Σ q(k | h) · B(k)
    for slot in range(candidate_count(window)):
        candidate = window.words[slot]
        estimate = cache.class_probs[class_of[candidate]] * cache.shares[candidate]
        record_term(sums, estimate, whole_pattern(window, slot, estimate))
    end_sum(sums, 1)
    # B(the token's class), which is in the numerator
    slot = cache.last_slot[token_class]
    while slot != ABSENT:
        share = cache.shares[window.words[slot]]
        record_term(sums, share, whole_pattern(window, slot, token_class_prob * share))
        slot = cache.previous_slot[slot]
    end_sum(sums, -1)
    # Z(the token's class)
    slot = cache.last_slot[token_class]
    while slot != ABSENT:
        probability = window.probabilities[slot]
        record_term(sums, probability / token_class_prob, whole_pattern(window, slot, probability))
        slot = cache.previous_slot[slot]
    end_sum(sums, 1)
    record_observed(sums, window, word)
