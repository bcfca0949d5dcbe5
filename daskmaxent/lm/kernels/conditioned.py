"""Scoring n-grams together with conditions and window features, by the cluster expansion.

The compiled file holds the n-grams as back-off probabilities, which give each context's Z(c) and
each n-gram's strength s(c, w) = p(w | c) · Z(c). The unigrams' Z is 1. Other features add to Z:

    Z(h, t) = Z(c) + Σ gain(c', w) · (factor(t, w) - 1)     over the n-grams (c', w) that h matches
                   + Σ s(c, w) · factor(t, w) · (boost(w) - 1)     over the words the window raises

Here c is the longest context of h, and an n-gram's *gain* is its strength less its parent's. A
word's `factor` comes from the topic t, which may be latent, and from the *observed* conditions.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.features.template import MAX_CONDITIONS
from daskmaxent.formats.compiled.layout import (
    MAX_QUANTIZED_BITS,
    NOWHERE,
    TrieLayout,
    TrieTable,
    backoff_of,
    block_at,
    child_address,
    entry_at,
    find_entry,
    layout_of,
    probability_at,
    root_address,
    word_at,
)
from daskmaxent.lm.kernels.candidate_lookup import (
    CandidateLookups,
    apply_context,
    start_with_unigrams,
    write_strengths,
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
from daskmaxent.objective.ngram.word_window import WindowBuffers, WindowTable, gather_boosted
from daskmaxent.objective.terms import Candidates
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.util.fastmath import LN_10
from daskmaxent.util.hashing import slot_of
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_MAX_UNCACHED_FEATURES = 8  # A context with so few is quicker to sum again than to cache.


class NgramReader(NamedTuple):
    file: Longs
    unigrams: Floats  # These are strengths, not logarithms.
    lookups: CandidateLookups
    # The contexts that the token's history matches are indexed by their length.
    table_start: Longs
    table_slots: Longs
    log_z: Floats  # In base 10.


class ConditionTables(NamedTuple):
    topics: ConditionFeatures
    observed: ConditionFeatures
    first_values: Longs  # See `topic_posterior.first_values`.
    is_conditioned: Bools  # Whether each word has any of these features.
    # The rest belong to one thread.
    active_values: Ints  # The observed conditions' values at the token.
    cache_keys: Longs
    cache: FloatRows  # A row is what a context adds to each topic's Z, given the observed values.


class ConditionedBatch(NamedTuple):
    words: Ints
    histories: IntRows  # [words back - 1, token]
    values: IntRows  # [observed condition, token]
    starts_document: Bools
    given_topics: Ints
    # These are the columns of `WindowTerms`.
    position: Longs
    earlier: Ints
    stream: Ints
    tokens_before: int  # The window's buffers have served this many tokens.


@kernel(KernelUse.SCORING | KernelUse.RARELY, reorder_sums=True)
def score_tokens(
    ngrams: NgramReader,
    conditions: ConditionTables,
    window_table: WindowTable,
    window_factors: Floats,
    window: WindowBuffers,
    batch: ConditionedBatch,
    posterior: TopicPosterior,
    probabilities: Floats,
    candidates: Candidates,
) -> None:
    """Fill in the probabilities of the tokens and their candidates, and update the posterior."""
    layout = layout_of(ngrams.file)
    z = posterior.z
    values = conditions.active_values
    has_conditions = len(conditions.topics.value) + len(conditions.observed.value) > 0
    for token in range(len(batch.words)):
        word = batch.words[token]
        joint_value = 0  # This numbers the combination of all observed values.
        for condition in range(len(values)):
            first = conditions.first_values[condition]
            value = batch.values[condition, token]
            joint_value = joint_value * (conditions.first_values[condition + 1] - first) + value
            values[condition] = first + value
        depth = _match_contexts(ngrams, layout, batch.histories, token)
        mass = _strength(ngrams, layout, depth, word)

        # Z(h, t) = common_z + z[t], where common_z starts as Z(c).
        common_z = np.exp(LN_10 * ngrams.log_z[depth])
        for topic in range(len(z)):
            z[topic] = 0.0
        if has_conditions:
            mass *= _observed_factor(conditions.observed, word, values)
            for length in range(depth + 1):
                _add_context(ngrams, layout, conditions, length, joint_value, values, z)
        if len(window_table.windows):
            position = batch.position[token]
            recent = batch.stream[position - batch.earlier[token] : position]
            call = batch.tokens_before + token
            raised_count, _ = gather_boosted(window_table, window_factors, recent, call, window)
            # Z(h, t) += Σ s(c, w) · (boost(w) - 1) · observed factor(w) · (1 + excess(t, w))
            for index in range(raised_count):
                raised, boost = window.words[index], window.factor[index]
                mass *= boost if raised == word else 1.0
                extra = _strength(ngrams, layout, depth, raised) * (boost - 1.0)
                extra *= _observed_factor(conditions.observed, raised, values)
                common_z += extra
                add_excess(conditions.topics, raised, extra, z)
        for topic in range(len(z)):
            z[topic] += common_z
        if layout.value_bits <= MAX_QUANTIZED_BITS:
            _floor_z(conditions.topics, word, mass, posterior)

        if batch.starts_document[token]:
            reset_posterior(posterior)
        if len(candidates.starts) and candidates.starts[token] < candidates.starts[token + 1]:
            first, end = candidates.starts[token], candidates.starts[token + 1]
            words = candidates.word[first:end]
            out = candidates.probability[first:end]
            base_scale = prepare_scales(batch.given_topics[token], posterior)
            _score_candidates(ngrams, layout, conditions, depth, posterior, base_scale, words, out)
        if len(conditions.topics.value) == 0:
            probabilities[token] = mass / z[0]
            continue
        scale = observe_word(conditions.topics, word, batch.given_topics[token], posterior)
        probabilities[token] = mass * scale


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def list_raised(table: WindowTable, factors: Floats, recent: Ints, window: WindowBuffers) -> int:
    """Fill new buffers with the words that one window raises, and return their number."""
    return gather_boosted(table, factors, recent, 0, window)[0]


@jit_helper
def _match_contexts(ngrams: NgramReader, layout: TrieLayout, histories: IntRows, token: int) -> int:
    """Record the contexts that a token's history matches. Return the length of the longest."""
    file = ngrams.file
    depth = 0
    address = root_address(file, layout, histories[0, token] if len(histories) else ABSENT)
    # log Z(c) = log Z(c without its oldest word) - back-off(c)
    while address != NOWHERE:
        block = block_at(file, layout, address)
        depth += 1
        ngrams.table_start[depth], ngrams.table_slots[depth], _ = block.features
        backoff = backoff_of(file, layout, block, depth)
        ngrams.log_z[depth] = ngrams.log_z[depth - 1] - backoff
        older = histories[depth, token] if depth < len(histories) else ABSENT
        address = child_address(file, layout, block, older)
    return depth


@jit_helper
def _table(ngrams: NgramReader, layout: TrieLayout, length: int) -> TrieTable:
    return TrieTable(ngrams.table_start[length], ngrams.table_slots[length], layout.value_bits)


@jit_helper
def _strength_at(
    ngrams: NgramReader, layout: TrieLayout, entry: int, length: int, word: int
) -> float:
    if entry == NOWHERE:
        return ngrams.unigrams[word]
    log10 = probability_at(ngrams.file, layout, entry, length) + ngrams.log_z[length]
    return np.exp(LN_10 * log10)


@jit_helper
def _strength(ngrams: NgramReader, layout: TrieLayout, depth: int, word: int) -> float:
    """Return the strength of the word's longest n-gram among the matched contexts."""
    entry = NOWHERE
    length = 0
    while length < depth:
        longer = find_entry(ngrams.file, layout, _table(ngrams, layout, length + 1), word)
        if longer == NOWHERE:
            break
        entry = longer
        length += 1
    return _strength_at(ngrams, layout, entry, length, word)


@jit_helper
def _gain(ngrams: NgramReader, layout: TrieLayout, entry: int, length: int, word: int) -> float:
    if length == 0:
        return ngrams.unigrams[word]
    parent = find_entry(ngrams.file, layout, _table(ngrams, layout, length - 1), word)
    parent_strength = _strength_at(ngrams, layout, parent, length - 1, word)
    return _strength_at(ngrams, layout, entry, length, word) - parent_strength


@jit_helper
def _observed_factor(observed: ConditionFeatures, word: int, values: Ints) -> float:
    # factor = Π (1 + excess(value, word)), with each feature found by binary search.
    factor = 1.0
    for value in values:
        low, high = observed.starts[word], observed.starts[word + 1]
        while low < high:
            middle = (low + high) // 2
            if observed.value[middle] == value:
                factor *= 1.0 + observed.excess[middle]
                break
            low, high = (middle + 1, high) if observed.value[middle] < value else (low, middle)
    return factor


@jit_helper
def _add_context(
    ngrams: NgramReader,
    layout: TrieLayout,
    conditions: ConditionTables,
    length: int,
    joint_value: int,
    values: Ints,
    z: Floats,
) -> None:
    """Add the terms of one context's n-grams to each topic's Z."""
    table = _table(ngrams, layout, length)
    size = table.slots if length else layout.words
    key = table.start * MAX_CONDITIONS + joint_value
    slot = slot_of(key, len(conditions.cache_keys))
    uses_cache = size > _MAX_UNCACHED_FEATURES
    sums = conditions.cache[slot] if uses_cache else z
    if not uses_cache or conditions.cache_keys[slot] != key:
        if uses_cache:
            conditions.cache_keys[slot] = key
            for topic in range(len(sums)):
                sums[topic] = 0.0
        # sums[t] += Σ gain(c, w) · (observed factor(w) · (1 + excess(t, w)) - 1)
        in_every_topic = 0.0
        word = ABSENT
        for index in range(size):
            entry = entry_at(layout, table, index)
            previous_word = word  # A table's spare slots repeat a neighbour.
            word = word_at(ngrams.file, layout, entry) if length else index
            if word == previous_word or not conditions.is_conditioned[word]:
                continue
            gain = _gain(ngrams, layout, entry, length, word)
            factor = _observed_factor(conditions.observed, word, values)
            in_every_topic += gain * (factor - 1.0)
            add_excess(conditions.topics, word, gain * factor, sums)
        for topic in range(len(sums)):
            sums[topic] += in_every_topic
    if uses_cache:
        for topic in range(len(sums)):
            z[topic] += sums[topic]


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
def _score_candidates(
    ngrams: NgramReader,
    layout: TrieLayout,
    conditions: ConditionTables,
    depth: int,
    posterior: TopicPosterior,
    base_scale: float,
    words: Ints,
    probabilities: Floats,
) -> None:
    """A model with a cache has no window features, so p(w) = s(c, w) · observed factor · scale."""
    lookups = ngrams.lookups
    start_with_unigrams(lookups, words)
    for length in range(1, depth + 1):
        table = _table(ngrams, layout, length)
        apply_context(ngrams.file, layout, table, length, ngrams.log_z[length], lookups, words)
    write_strengths(lookups, base_scale, probabilities)
    if len(conditions.topics.value) + len(conditions.observed.value):
        for slot in range(np.uint64(len(words))):
            factor = _observed_factor(conditions.observed, words[slot], conditions.active_values)
            factor *= word_scale(conditions.topics, words[slot], base_scale, posterior) / base_scale
            probabilities[slot] *= factor
