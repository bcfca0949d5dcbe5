"""The kernel that scores a list of next words in a class model.

It has the equations of `strengths.py` and `cache.py`. Those open one class for a token,
whereas a list needs most classes. So here each loop runs over all of them at once.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.lm.kernels.cache_window import (
    candidate_count,
    clear_index,
    factor_at,
    fill_patterns,
    index_window,
)
from daskmaxent.lm.kernels.classes.cache import (
    ClassCache,
    estimate_class_factors,
    normalize_factors,
)
from daskmaxent.lm.kernels.classes.contexts import find_contexts, read_history
from daskmaxent.lm.kernels.classes.gathered import GatheredContexts, apply_to_all_classes
from daskmaxent.lm.kernels.classes.strengths import ClassStrengths, DenseFactors, weigh_classes
from daskmaxent.lm.kernels.state_row import StateRow, copy_cells
from daskmaxent.lm.kernels.topic_posterior import topic_prob
from daskmaxent.lm.kernels.word_list import WordList
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.pinning import unpin


class EveryClass(NamedTuple):
    """The words are in the order of `GatheredContexts.member_of`."""

    gathered: GatheredContexts
    member_starts: Longs  # Where each class's words begin.
    unigrams: Floats
    # One thread fills these in for each state.
    of_words: Floats  # s(w)
    topic_scales: FloatRows  # [class, topic]: q(w, t | h) / s(w), if w has no feature for t.
    base_scales: Floats  # These are the rows' sums.
    cache_scales: Floats  # B(k) / Σ q(k' | h) · B(k') / Z(k), or 1 without a cache.


class ClassWordScorer(NamedTuple):
    state: StateRow
    strengths: ClassStrengths
    cache: ClassCache
    every_class: EveryClass


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def score_words(scorer_at: int, rows: IntRows, listed: WordList, out: FloatRows) -> None:
    """Set out[row, place] to p(word | state)."""
    state, strengths, cache, every_class = unpin(ClassWordScorer, scorer_at)
    chains, dense, matched = strengths.chains, strengths.dense, strengths.matched
    window, of_words = cache.window, every_class.of_words
    for row in range(len(rows)):
        copy_cells(rows[row], state.cells)
        given_topic = state.given_topic[0]
        read_history(matched, state.history, dense.class_of)
        find_contexts(chains, matched, listed.words[:0], True)
        weigh_classes(strengths, ABSENT)
        copy_cells(every_class.unigrams, of_words)
        apply_to_all_classes(chains, every_class.gathered, matched.values, of_words)
        _fill_scales(every_class, strengths, given_topic)
        if window.is_used:
            index_window(window, state)
            fill_patterns(window, state)
            clear_index(window)
            estimate_class_factors(cache, strengths, given_topic)
            _fill_cache_scales(every_class, dense, cache)
        _fill_results(every_class, dense, listed.words, out[row])
        for slot in range(np.uint64(candidate_count(window))):
            place = listed.place_of_word[np.uint32(window.words[slot])]
            out[row, np.uint32(place)] *= window.factors[slot]


@jit_helper
def _fill_scales(every_class: EveryClass, strengths: ClassStrengths, given_topic: int) -> None:
    dense, of_words, scales = strengths.dense, every_class.of_words, every_class.topic_scales
    member_of, member_starts = every_class.gathered.member_of, every_class.member_starts
    starts, topics, excess = dense.topic_words_by_class
    class_count, topic_count = np.uint64(len(scales)), np.uint64(len(strengths.class_z))
    # `scales` first holds Z(k, h, t) = Σ s(w) + Σ s(w) · excess(t, w), over the words of class k.
    for k in range(class_count):
        total = 0.0
        for member in range(np.uint64(member_starts[k]), np.uint64(member_starts[k + 1])):
            total += of_words[member]
        for topic in range(topic_count):
            scales[k, topic] = total
        for feature in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
            strength = of_words[np.uint32(member_of[np.uint32(dense.word_of_feature[feature])])]
            scales[k, np.uint32(topics[feature])] += strength * excess[feature]
        every_class.base_scales[k] = 0.0
    # scale(k, t) = p(t | h) / Z(h, t) · s(k) · topic factor(t, k) / Z(k, h, t)
    for topic in range(topic_count):
        weight = topic_prob(strengths.posterior, topic, given_topic) / strengths.class_z[topic]
        for k in range(class_count):
            class_prob = weight * strengths.of_classes[k] * dense.topic_classes[topic, k]
            scales[k, topic] = class_prob / scales[k, topic]
            every_class.base_scales[k] += scales[k, topic]


@jit_helper
def _base_probability(every_class: EveryClass, dense: DenseFactors, word: int, k: int) -> float:
    """Return q(word | h), for a word of class k."""
    starts, topics, excess = dense.topic_words
    scale = every_class.base_scales[k]
    if len(topics):
        for feature in range(np.uint64(starts[word]), np.uint64(starts[word + 1])):
            scale += every_class.topic_scales[k, np.uint32(topics[feature])] * excess[feature]
    return scale * every_class.of_words[np.uint32(every_class.gathered.member_of[word])]


@jit_helper
def _fill_cache_scales(every_class: EveryClass, dense: DenseFactors, cache: ClassCache) -> None:
    """Also fill in the candidates' factors."""
    window, scales = cache.window, every_class.cache_scales
    class_count = np.uint64(len(scales))
    # `scales` first holds Z(k) = 1 + Σ q(v | h) · (factor(v) - 1) / q(k | h).
    for k in range(class_count):
        scales[k] = 0.0
    for slot in range(np.uint64(candidate_count(window))):
        word = np.uint32(window.words[slot])
        word_class = np.uint32(dense.class_of[word])
        probability = _base_probability(every_class, dense, word, word_class)  # type: ignore[arg-type]
        window.factors[slot] = factor_at(window, slot, probability)
        scales[word_class] += probability * (window.factors[slot] - 1.0)
    for k in range(class_count):
        scales[k] = 1.0 + scales[k] / cache.class_probs[k]
    if not cache.is_factored:
        copy_cells(scales, cache.class_factors)
    normalize_factors(cache)
    for k in range(class_count):
        scales[k] = cache.class_factors[k] / scales[k]


@jit_helper
def _fill_results(every_class: EveryClass, dense: DenseFactors, words: Ints, out: Floats) -> None:
    """Give each word its probability, but for its own factor in the cache."""
    for place in range(np.uint64(len(words))):
        word = np.uint32(words[place])
        k = np.uint32(dense.class_of[word])
        out[place] = _base_probability(every_class, dense, word, k) * every_class.cache_scales[k]  # type: ignore[arg-type]
    out[len(words)] = 1.0
