"""Drawing a class, and then a word of it. `kernels/classes/` has the model's equations.

A word w of class k is wanted with a chance in proportion to p(k | h)^power · p(w | k, h)^power.
Over the n words of the class, the second factor adds up to at most

    bound(k) = max(1, n^(1 - power))

So a class is proposed by p(k | h)^power · bound(k), and a point is drawn between 0 and its bound.
The word is the one at which the running sum passes that point. If none does, the class is rejected,
and its bound falls to the sum, so it is never rejected twice. At a temperature of 1 none is.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.lm.kernels.cache_window import clear_index, index_window
from daskmaxent.lm.kernels.classes.cache import ClassCache, rescale_words
from daskmaxent.lm.kernels.classes.strengths import (
    close_class,
    fill_class_probs,
    open_class,
    word_probability,
)
from daskmaxent.lm.kernels.classes.tokens import ClassScorer, find_contexts_for, summarize
from daskmaxent.lm.kernels.sampling.draws import MAX_PROPOSALS, choose, to_power, uniform
from daskmaxent.lm.kernels.state_row import copy_cells, push_token
from daskmaxent.lm.kernels.topic_posterior import observe_word, prepare_scales
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.pinning import unpin


class ClassSampler(NamedTuple):
    scorer: ClassScorer
    power: float
    members: Ints  # The words class by class, with the commonest first, so a sum stops early.
    member_starts: Longs
    initial_bounds: Floats
    # One thread fills these in for each state, by class.
    class_probs: Floats  # q(k | h), which is before any cache.
    class_weights: Floats  # These are in proportion to p(k | h)^power.
    bounds: Floats
    class_sums: Floats

    @classmethod
    def allocate(
        cls, scorer: ClassScorer, power: float, members: Ints, member_starts: Longs
    ) -> "ClassSampler":
        bounds = np.diff(member_starts).astype(np.float64) ** max(1 - power, 0)
        by_class = np.empty((4, len(bounds)))
        return cls(scorer, power, members, member_starts, bounds, *by_class)


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def draw_words(sampler_at: int, rows: IntRows, seeds: Longs, words: Ints) -> None:
    sampler = unpin(ClassSampler, sampler_at)
    state, strengths, cache, _, class_ids = sampler.scorer
    for row in range(len(rows)):
        copy_cells(rows[row], state.cells)
        given_topic = state.given_topic[0]
        proposed = class_ids[:0]
        word = ABSENT
        # Turn 0 weighs the classes. Every call of a helper is inlined, so one compiles sooner.
        for turn in range(1 + MAX_PROPOSALS):
            find_contexts_for(state, strengths, cache, class_ids, proposed, turn == 0)
            if turn == 0:
                _weigh_classes(sampler, given_topic)
            else:
                word = _draw_member(sampler, given_topic, proposed[0], uniform(seeds, row))
            if word != ABSENT:
                observe_word(strengths.dense.topic_words, word, given_topic, strengths.posterior)
                push_token(state, word, True)
                copy_cells(state.cells, rows[row])
                break
            k = _propose_class(sampler, seeds, row)
            proposed = class_ids[k : k + 1]
        words[row] = word


@jit_helper
def _weigh_classes(sampler: ClassSampler, given_topic: int) -> None:
    """Fill in the classes' probabilities, weights and bounds."""
    state, strengths, cache, _, _ = sampler.scorer
    index_window(cache.window, state)
    summarize(state, strengths, cache, given_topic, ABSENT)
    clear_index(cache.window)
    fill_class_probs(strengths, given_topic, sampler.class_probs)
    weights = sampler.class_weights
    highest = 0.0
    for k in range(np.uint64(len(weights))):
        factor = cache.class_factors[k] if cache.window.is_used else 1.0
        weights[k] = sampler.class_probs[k] * factor
        highest = max(highest, weights[k])
    for k in range(np.uint64(len(weights))):
        weights[k] = to_power(weights[k] / highest, sampler.power)
    copy_cells(sampler.initial_bounds, sampler.bounds)


@jit_helper
def _propose_class(sampler: ClassSampler, seeds: Longs, row: int) -> int:
    total = 0.0
    for k in range(np.uint64(len(sampler.class_sums))):
        total += sampler.class_weights[k] * sampler.bounds[k]
        sampler.class_sums[k] = total
    return choose(sampler.class_sums, seeds, row)


@jit_helper
def _draw_member(sampler: ClassSampler, given_topic: int, k: int, share_of_bound: float) -> int:
    """Return the word at which the sum of p(w | k, h)^power passes the point, or `ABSENT`."""
    point = share_of_bound * sampler.bounds[k]
    _, strengths, cache, _, _ = sampler.scorer
    changed_count, _ = open_class(strengths, k, ABSENT)
    base_scale = prepare_scales(given_topic, strengths.posterior)
    # p(w | k, h) = q(w | h) / q(k | h) · the cache's factor(w) / Z(k)
    z = sampler.class_probs[k]
    if cache.window.is_used:
        z *= rescale_words(cache, strengths, k, base_scale)
    found = ABSENT
    total = 0.0
    for word in sampler.members[sampler.member_starts[k] : sampler.member_starts[k + 1]]:
        probability = word_probability(strengths, k, word, base_scale) / z
        if cache.window.is_used:
            probability *= _cache_factor(cache, k, word)
        total += to_power(probability, sampler.power)
        if total > point:
            found = word
            break
    close_class(strengths, changed_count)
    sampler.bounds[k] = total
    return found


@jit_helper
def _cache_factor(cache: ClassCache, k: int, word: int) -> float:
    slot = cache.last_slot[k]
    while slot != ABSENT and cache.window.words[slot] != word:
        slot = cache.previous_slot[slot]
    return 1.0 if slot == ABSENT else cache.window.factors[slot]
