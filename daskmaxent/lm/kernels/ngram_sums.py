"""Summing Z over n-grams together with conditions, by the cluster expansion.

The compiled file holds the n-grams as back-off probabilities, which give each context's Z(c) and
each n-gram's strength s(c, w) = p(w | c) · Z(c). The unigrams' Z is 1. Conditions add to Z:

    Z(h, t) = Z(c) + Σ gain(c', w) · (factor(t, w) - 1)     over the n-grams (c', w) that h matches

Here c is the longest context of h, and an n-gram's *gain* is its strength less its parent's. A
word's `factor` comes from the topic t, which may be latent, and from the *observed* conditions.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.features.template import MAX_CONDITIONS
from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieLayout,
    TrieTable,
    backoff_of,
    block_at,
    child_address,
    entry_at,
    find_entry,
    probability_at,
    root_address,
    word_at,
)
from daskmaxent.lm.kernels.topic_posterior import ConditionFeatures, add_excess
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, FloatRows, Floats, Ints, Longs
from daskmaxent.util.fastmath import LN_10
from daskmaxent.util.hashing import slot_of
from daskmaxent.util.jit import jit_helper

_MAX_UNCACHED_FEATURES = 8  # A context with so few is quicker to sum again than to cache.


class NgramReader(NamedTuple):
    file: Longs
    unigrams: Floats  # These are strengths, not logarithms.
    # The contexts that the token's history matches are indexed by their length.
    table_start: Longs
    table_slots: Longs
    log_z: Floats  # In base 10.

    @classmethod
    def allocate(cls, file: Longs, unigrams: Floats, order: int) -> "NgramReader":
        table_start, table_slots = np.zeros((2, order), np.int64)
        return cls(file, unigrams, table_start, table_slots, np.zeros(order))


class ConditionTables(NamedTuple):
    topics: ConditionFeatures
    observed: ConditionFeatures
    first_values: Longs  # See `topic_posterior.first_values`.
    is_conditioned: Bools  # Whether each word has any of these features.
    # The rest belong to one thread.
    active_values: Ints  # The observed conditions' values at the token.
    cache_keys: Longs
    cache: FloatRows  # A row is what a context adds to each topic's Z, given the observed values.


@jit_helper
def match_contexts(ngrams: NgramReader, layout: TrieLayout, history: Ints) -> int:
    """Record the contexts that a history matches. Return the length of the longest, its *depth*."""
    file = ngrams.file
    depth = 0
    address = root_address(file, layout, history[0] if len(history) else ABSENT)
    # log Z(c) = log Z(c without its oldest word) - back-off(c)
    while address != NOWHERE:
        block = block_at(file, layout, address)
        depth += 1
        ngrams.table_start[depth], ngrams.table_slots[depth], _ = block.features
        backoff = backoff_of(file, layout, block, depth)
        ngrams.log_z[depth] = ngrams.log_z[depth - 1] - backoff
        older = history[depth] if depth < len(history) else ABSENT
        address = child_address(file, layout, block, older)
    return depth


@jit_helper
def has_conditions(conditions: ConditionTables) -> bool:
    return len(conditions.topics.value) + len(conditions.observed.value) > 0


@jit_helper
def add_conditions(
    ngrams: NgramReader,
    layout: TrieLayout,
    depth: int,
    conditions: ConditionTables,
    observed_values: Ints,
    z: Floats,
) -> None:
    """Set the active values, and add the conditions' terms to each topic's Z."""
    values = conditions.active_values
    joint_value = 0  # This numbers the combination of all observed values.
    for condition, value in enumerate(observed_values):
        first = conditions.first_values[condition]
        joint_value = joint_value * (conditions.first_values[condition + 1] - first) + value
        values[condition] = first + value
    for length in range(depth + 1):
        _add_context(ngrams, layout, conditions, length, joint_value, values, z)


@jit_helper
def matched_table(ngrams: NgramReader, layout: TrieLayout, length: int) -> TrieTable:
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
def longest_ngram(
    ngrams: NgramReader, layout: TrieLayout, depth: int, word: int
) -> tuple[float, int]:
    """Return the strength and the length of the word's longest n-gram in the matched contexts."""
    entry = NOWHERE
    length = 0
    while length < depth:
        longer = find_entry(ngrams.file, layout, matched_table(ngrams, layout, length + 1), word)
        if longer == NOWHERE:
            break
        entry = longer
        length += 1
    return _strength_at(ngrams, layout, entry, length, word), length + 1


@jit_helper
def _gain(ngrams: NgramReader, layout: TrieLayout, entry: int, length: int, word: int) -> float:
    if length == 0:
        return ngrams.unigrams[word]
    parent = find_entry(ngrams.file, layout, matched_table(ngrams, layout, length - 1), word)
    parent_strength = _strength_at(ngrams, layout, parent, length - 1, word)
    return _strength_at(ngrams, layout, entry, length, word) - parent_strength


@jit_helper
def observed_factor(observed: ConditionFeatures, word: int, values: Ints) -> float:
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
    table = matched_table(ngrams, layout, length)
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
            factor = observed_factor(conditions.observed, word, values)
            in_every_topic += gain * (factor - 1.0)
            add_excess(conditions.topics, word, gain * factor, sums)
        for topic in range(len(sums)):
            sums[topic] += in_every_topic
    if uses_cache:
        for topic in range(len(sums)):
            z[topic] += sums[topic]
