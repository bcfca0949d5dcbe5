"""The kernels of a model without classes. They score tokens, one step, or a list of next words.

`ngram_sums.py` sums Z over the n-grams and the conditions, and defines an n-gram's strength s.
`topic_posterior.py` defines a word's mass and its excess. Window features add to Z:

    Z(h, t) += Σ s(c, w) · factor(t, w) · (boost(w) - 1)       over the words that the window raises

A model may have a cache instead, which rescales the finished probabilities q:

    p(w | h) = q(w | h) · cache factor(w) / (1 + Σ q(v | h) · (cache factor(v) - 1))

That sum is over the cache's candidates v, and any other word's factor is 1. With topics, q is the
mixture over them, and the topic posterior does not depend on the cache.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import MAX_QUANTIZED_BITS, TrieLayout, layout_of
from daskmaxent.formats.compiled.usable_history import shorten_history
from daskmaxent.lm.kernels.cache_sums import (
    CacheSums,
    is_recording,
    record_single_sum,
)
from daskmaxent.lm.kernels.cache_window import (
    CacheWindow,
    candidate_count,
    clear_index,
    factor_at,
    factor_of_word,
    fill_patterns,
    index_window,
    slide_window,
)
from daskmaxent.lm.kernels.candidate_lookup import (
    CandidateLookups,
    apply_context,
    start_with_unigrams,
    write_strengths,
)
from daskmaxent.lm.kernels.ngram_sums import (
    ConditionTables,
    NgramReader,
    add_conditions,
    has_conditions,
    longest_ngram,
    match_contexts,
    matched_table,
    observed_factor,
)
from daskmaxent.lm.kernels.state_memo import StateMemo, hash_of, recall, remember
from daskmaxent.lm.kernels.state_row import (
    StateRow,
    TokenBatch,
    clear_window,
    copy_cells,
    push_history,
    push_token,
    push_window,
    tokens_of_row,
    topic_given_for,
)
from daskmaxent.lm.kernels.topic_posterior import (
    ConditionFeatures,
    TopicPosterior,
    add_excess,
    observe_word,
    prepare_scales,
    reset_posterior,
    word_scale,
)
from daskmaxent.lm.kernels.word_list import WordList, fill_strengths
from daskmaxent.objective.ngram.word_window import WindowBuffers, WindowTable, gather_boosted
from daskmaxent.optim.penalties import clip
from daskmaxent.text.vocabulary import END
from daskmaxent.util.array_types import Bools, FloatRows, Floats, IntRows, Longs
from daskmaxent.util.fastmath import LN_10, exp
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.pinning import unpin

_MAX_LOG10 = 300.0  # A score below minus this is a probability of 0.
_MIN_QUANTIZED_Z = 1e-6  # Sums of quantised scores can fall to 0. This share of Z(c) stays.
_CALLS, _RAISED = range(2)


class WindowBoosts(NamedTuple):
    table: WindowTable
    factors: Floats  # exp(weight). There are none in a model without window features.
    raised: WindowBuffers
    strengths: Floats  # s(c, w) for each of the raised words.
    counters: Longs  # How often `raised` has been filled, and how many words it now has.


class ConditionedScorer(NamedTuple):
    """A model's tables, with one thread's buffers."""

    state: StateRow
    ngrams: NgramReader
    conditions: ConditionTables
    posterior: TopicPosterior
    boosts: WindowBoosts
    cache: CacheWindow
    lookups: CandidateLookups
    cache_z: Floats  # This is one number: the sum that normalises the cache.
    memo: StateMemo  # It has the cache's sum, candidates and factors.
    may_shorten: Bools  # See `formats/compiled/usable_history.py`.


@kernel(KernelUse.SCORING | KernelUse.RARELY, reorder_sums=True)
def score_tokens(scorer_at: int, batch_at: int, sums_at: int) -> None:
    """Fill in the batch's scores, and advance its rows."""
    scorer = unpin(ConditionedScorer, scorer_at)
    batch = unpin(TokenBatch, batch_at)
    sums = unpin(CacheSums, sums_at)
    state, cache = scorer.state, scorer.cache
    layout = layout_of(scorer.ngrams.file)
    for row in range(len(batch.rows)):
        copy_cells(batch.rows[row], state.cells)
        index_window(cache, state)
        for token in tokens_of_row(batch, row):
            if batch.starts_document[token]:
                reset_posterior(scorer.posterior)
                clear_window(state)
                clear_index(cache)
                index_window(cache, state)
            word = batch.words[token]
            given_topic = topic_given_for(state, batch, token)
            depth, mass, batch.match_lengths[token] = _sum_z(scorer, layout, word)
            if cache.is_used:
                _rescale(scorer, layout, depth, given_topic)
            batch.log10[token] = _score_word(scorer, layout, given_topic, word, mass)
            if is_recording(sums, token):
                record_single_sum(sums, cache, word)
            if cache.is_used:
                slide_window(cache, state, word)
            elif word != END:
                push_window(state, word)
            push_history(state.history, word)
            copy_cells(batch.next_conditions[token], state.conditions)
        clear_index(cache)
        copy_cells(state.cells, batch.rows[row])


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def step(scorer_at: int, word: int) -> float:
    """Return the word's score after the scorer's own state, and advance all but its conditions."""
    scorer = unpin(ConditionedScorer, scorer_at)
    state, cache, memo = scorer.state, scorer.cache, scorer.memo
    layout = layout_of(scorer.ngrams.file)
    given_topic = state.given_topic[0]
    depth, mass, _ = _sum_z(scorer, layout, word)
    if cache.is_used:
        key = hash_of(memo, state)
        if not recall(memo, key, state):
            index_window(cache, state)
            _rescale(scorer, layout, depth, given_topic)
            clear_index(cache)
            remember(memo, key, state)
    log10 = _score_word(scorer, layout, given_topic, word, mass)
    push_token(state, word, cache.is_used)
    if word != END and scorer.may_shorten[word]:
        shorten_history(scorer.ngrams.file, layout, state.history)
    return log10


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def score_words(scorer_at: int, rows: IntRows, listed: WordList, out: FloatRows) -> None:
    """Set out[row, place] to p(word | state)."""
    scorer = unpin(ConditionedScorer, scorer_at)
    state, ngrams, conditions = scorer.state, scorer.ngrams, scorer.conditions
    posterior, boosts, cache = scorer.posterior, scorer.boosts, scorer.cache
    layout = layout_of(ngrams.file)
    for row in range(len(rows)):
        copy_cells(rows[row], state.cells)
        _, base_scale = prepare_for_any_word(scorer, layout)
        results = out[row]
        fill_strengths(ngrams.file, layout, state.history, listed, results)
        scale = (1.0 if has_conditions(conditions) else base_scale) / scorer.cache_z[0]
        for place in range(np.uint64(len(results))):
            log10 = results[place]
            results[place] = scale * exp(LN_10 * clip(log10, _MAX_LOG10)) * (log10 > -_MAX_LOG10)
        if has_conditions(conditions):
            for index, word in enumerate(listed.words):
                results[index] *= conditioned_scale(conditions, posterior, word, base_scale)
        for index in range(raised_count(boosts)):
            results[listed.place_of_word[boosts.raised.words[index]]] *= boosts.raised.factor[index]
        for slot in range(candidate_count(cache)):
            results[listed.place_of_word[cache.words[slot]]] *= cache.factors[slot]


@jit_helper
def prepare_for_any_word(scorer: ConditionedScorer, layout: TrieLayout) -> tuple[int, float]:
    """Work out all that is the same for any next word. Return the depth and the base scale."""
    given_topic = scorer.state.given_topic[0]
    depth, _, _ = _sum_z(scorer, layout, END)
    if scorer.cache.is_used:
        index_window(scorer.cache, scorer.state)
        _rescale(scorer, layout, depth, given_topic)
        clear_index(scorer.cache)
    return depth, prepare_scales(given_topic, scorer.posterior)


@jit_helper
def raised_count(boosts: WindowBoosts) -> int:
    return boosts.counters[_RAISED]


@jit_helper
def _sum_z(scorer: ConditionedScorer, layout: TrieLayout, word: int) -> tuple[int, float, int]:
    """Put each topic's Z in the posterior, and find the active values and the raised words.

    Return the history's *depth*, which is the length of its longest context, then the word's mass
    and the length of the word's longest n-gram.
    """
    state, ngrams, conditions, boosts = (
        scorer.state,
        scorer.ngrams,
        scorer.conditions,
        scorer.boosts,
    )
    z, values = scorer.posterior.z, conditions.active_values
    depth = match_contexts(ngrams, layout, state.history)
    mass, match_length = longest_ngram(ngrams, layout, depth, word)
    # Z(h, t) = common_z + z[t], where common_z starts as Z(c).
    common_z = np.exp(LN_10 * ngrams.log_z[depth])
    min_z = common_z * _MIN_QUANTIZED_Z * (layout.value_bits <= MAX_QUANTIZED_BITS)
    for topic in range(len(z)):
        z[topic] = 0.0
    if has_conditions(conditions):
        add_conditions(ngrams, layout, depth, conditions, state.conditions, z)
        mass *= observed_factor(conditions.observed, word, values)
    if len(boosts.factors):
        recent = state.window[: state.window_length[0]]
        call = boosts.counters[_CALLS]
        count, _ = gather_boosted(boosts.table, boosts.factors, recent, call, boosts.raised)
        boosts.counters[_CALLS] += 1
        boosts.counters[_RAISED] = count
        # Z(h, t) += Σ s(c, w) · (boost(w) - 1) · observed factor(w) · (1 + excess(t, w))
        for index in range(count):
            raised, boost = boosts.raised.words[index], boosts.raised.factor[index]
            mass *= boost if raised == word else 1.0
            strength, _ = longest_ngram(ngrams, layout, depth, raised)
            boosts.strengths[index] = strength
            extra = strength * (boost - 1.0) * observed_factor(conditions.observed, raised, values)
            common_z += extra
            add_excess(conditions.topics, raised, extra, z)
    for topic in range(len(z)):
        z[topic] = max(z[topic] + common_z, min_z)
    return depth, mass, match_length


@jit_helper
def _floor_z(topics: ConditionFeatures, word: int, mass: float, posterior: TopicPosterior) -> None:
    """Raise each Z to the token's own term. Sums of quantised scores can leave it below that."""
    z, terms = posterior.z, posterior.scratch
    for topic in range(len(terms)):
        terms[topic] = mass
    add_excess(topics, word, mass, terms)
    for topic in range(len(terms)):
        z[topic] = max(z[topic], terms[topic])


@jit_helper
def conditioned_scale(
    conditions: ConditionTables, posterior: TopicPosterior, word: int, base_scale: float
) -> float:
    """Return q(word | h) / s(c, word), but for any boost."""
    factor = observed_factor(conditions.observed, word, conditions.active_values)
    return factor * word_scale(conditions.topics, word, base_scale, posterior)


@jit_helper
def _rescale(scorer: ConditionedScorer, layout: TrieLayout, depth: int, given_topic: int) -> None:
    """Fill in the candidates' probabilities and factors, and the sum that normalises them."""
    ngrams, conditions, posterior = scorer.ngrams, scorer.conditions, scorer.posterior
    cache, lookups = scorer.cache, scorer.lookups
    count = candidate_count(cache)
    scorer.cache_z[0] = 1.0
    if count == 0:
        return
    base_scale = prepare_scales(given_topic, posterior)
    words, probabilities = cache.words[:count], cache.probabilities[:count]
    fill_patterns(cache, scorer.state)
    start_with_unigrams(lookups, words)
    for length in range(1, depth + 1):
        table = matched_table(ngrams, layout, length)
        apply_context(ngrams.file, layout, table, length, ngrams.log_z[length], lookups, words)
    if has_conditions(conditions):
        write_strengths(lookups, 1.0, probabilities)
        for slot in range(np.uint64(count)):
            probabilities[slot] *= conditioned_scale(conditions, posterior, words[slot], base_scale)
    else:
        write_strengths(lookups, base_scale, probabilities)
    # The sum is (1 - Σ q(v)) + Σ q(v) · factor(v).
    mass_before = mass_after = 0.0
    for slot in range(np.uint64(count)):
        cache.factors[slot] = factor_at(cache, slot, probabilities[slot])
        mass_before += probabilities[slot]
        mass_after += probabilities[slot] * cache.factors[slot]
    # Quantised scores can sum to more than 1.
    scorer.cache_z[0] = max(1.0 - mass_before, 0.0) + mass_after


@jit_helper
def _score_word(
    scorer: ConditionedScorer, layout: TrieLayout, given_topic: int, word: int, mass: float
) -> float:
    """Return the word's score, and update the posterior. Z and any cache must be ready."""
    topics, posterior = scorer.conditions.topics, scorer.posterior
    if layout.value_bits <= MAX_QUANTIZED_BITS:
        _floor_z(topics, word, mass, posterior)
    if scorer.cache.is_used:
        mass *= factor_of_word(scorer.cache, word) / scorer.cache_z[0]
    if len(topics.value):
        return np.log(mass * observe_word(topics, word, given_topic, posterior)) / LN_10
    return np.log(mass / posterior.z[0]) / LN_10
