"""Drawing a word in a model without classes that has conditions, window features or a cache.

The few words that the window or the cache rescales are *listed*, and make one more table beside
those of `ngrams.py`, with their exact probabilities. Any other word has

    p(w | h) ∝ s(c, w) · scale(w),        where scale(w) ≤ base scale · bound(w)

So it is proposed from the n-grams, and kept with the chance (scale / base scale / bound)^power.
`kernels/conditioned.py` has the model's equations.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import TrieLayout, layout_of
from daskmaxent.lm.kernels.cache_window import candidate_count
from daskmaxent.lm.kernels.conditioned import (
    ConditionedScorer,
    conditioned_scale,
    prepare_for_any_word,
    raised_count,
)
from daskmaxent.lm.kernels.sampling.draws import (
    MAX_PROPOSALS,
    accumulate_logs,
    accumulate_powers,
    choose,
    to_power,
    uniform,
)
from daskmaxent.lm.kernels.sampling.ngrams import NgramProposals, propose, weigh_tables
from daskmaxent.lm.kernels.state_row import copy_cells, push_token
from daskmaxent.lm.kernels.topic_posterior import observe_word
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.pinning import unpin


class ConditionedSampler(NamedTuple):
    scorer: ConditionedScorer
    proposals: NgramProposals
    listed_words: Ints
    listed_sums: Floats


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def draw_words(sampler_at: int, rows: IntRows, seeds: Longs, words: Ints) -> None:
    """It moves each row past its word, but leaves the observed conditions to the caller."""
    sampler = unpin(ConditionedSampler, sampler_at)
    scorer = sampler.scorer
    state, cache = scorer.state, scorer.cache
    layout = layout_of(scorer.ngrams.file)
    for row in range(len(rows)):
        copy_cells(rows[row], state.cells)
        given_topic = state.given_topic[0]
        depth, base_scale = prepare_for_any_word(scorer, layout)
        word = words[row] = _draw(sampler, layout, depth, base_scale, seeds, row)
        if word == ABSENT:
            continue
        if len(scorer.conditions.topics.value):
            observe_word(scorer.conditions.topics, word, given_topic, scorer.posterior)
        push_token(state, word, cache.is_used)
        copy_cells(state.cells, rows[row])


@jit_helper
def _draw(
    sampler: ConditionedSampler,
    layout: TrieLayout,
    depth: int,
    base_scale: float,
    seeds: Longs,
    row: int,
) -> int:
    scorer, proposals = sampler.scorer, sampler.proposals
    listed_count = _list_words(sampler, base_scale)
    listed_words = sampler.listed_words[:listed_count]
    listed_sums = sampler.listed_sums[:listed_count]
    weigh_tables(scorer.ngrams, layout, depth, proposals)
    table_sums = proposals.table_sums[: depth + 1 + (listed_count > 0)]
    proposals.table_sums[depth + 1] = accumulate_powers(listed_sums, proposals.power)
    accumulate_logs(table_sums)
    for _ in range(MAX_PROPOSALS):
        length = choose(table_sums, seeds, row)
        if length > depth:
            return listed_words[choose(listed_sums, seeds, row)]
        word = propose(scorer.ngrams, layout, depth, length, proposals, seeds, row)
        if word == ABSENT or _is_among(listed_words, word):
            continue
        scale = conditioned_scale(scorer.conditions, scorer.posterior, word, base_scale)
        share_of_bound = scale / base_scale * np.exp(-proposals.log_bounds[word])
        if uniform(seeds, row) < to_power(share_of_bound, proposals.power):
            return word
    return ABSENT


@jit_helper
def _list_words(sampler: ConditionedSampler, base_scale: float) -> int:
    """Fill in the listed words, and their probabilities over the base scale. Return how many."""
    scorer = sampler.scorer
    cache, boosts = scorer.cache, scorer.boosts
    for slot in range(candidate_count(cache)):
        sampler.listed_words[slot] = cache.words[slot]
        sampler.listed_sums[slot] = cache.probabilities[slot] * cache.factors[slot] / base_scale
    for index in range(raised_count(boosts)):
        word = sampler.listed_words[index] = boosts.raised.words[index]
        scale = conditioned_scale(scorer.conditions, scorer.posterior, word, base_scale)
        mass = boosts.strengths[index] * boosts.raised.factor[index]
        sampler.listed_sums[index] = mass * scale / base_scale
    return candidate_count(cache) + raised_count(boosts)  # A model has only one of the two.


@jit_helper
def _is_among(words: Ints, word: int) -> bool:
    matches = 0
    for index in range(np.uint64(len(words))):
        matches += words[index] == word
    return matches > 0
