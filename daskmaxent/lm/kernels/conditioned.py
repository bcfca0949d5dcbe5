"""Scoring a model that has more than n-grams: exact normalisation, and the mixture.

A *topic* here is any value of the hidden condition. The other conditions are *observed*.
Strengths are scaled so that the unigrams' Z is 1.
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
    child,
    entry_at,
    find,
    layout_of,
    probability_at,
    root,
    word_at,
)
from daskmaxent.lm.kernels.candidate_lookup import Lookups, apply_table, begin_list, end_list
from daskmaxent.lm.kernels.topic_posterior import (
    ByWord,
    TopicPosterior,
    add_by_topic,
    find_shares,
    forget,
    mix,
    share_of,
)
from daskmaxent.objective.ngram.word_window import WindowBuffers, WindowTable, gather_boosted
from daskmaxent.objective.terms import Candidates
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.util.fastmath import LN_10
from daskmaxent.util.hashing import slot_of
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_FEW_FEATURES = 8
"""A context with no more features than this does not have its sums cached."""


class Path(NamedTuple):
    """The contexts that a history matches, by their length."""

    start: Longs
    """Of the table of features."""
    slots: Longs
    log_partition: Floats
    """In base 10."""


class Ngrams(NamedTuple):
    file: Longs
    unigrams: Floats
    """Their strengths."""
    path: Path
    lookups: Lookups


class Conditions(NamedTuple):
    topics: ByWord
    observed: ByWord
    first_causes: Longs
    """Where each observed kind's values begin among the causes, and where the last end."""
    is_conditioned: Bools
    """By word: whether it has any of these features."""
    causes: Ints
    """Of the observed kinds, at the token."""
    cache_keys: Longs
    cache: FloatRows
    """What a context adds to Z under the observed values, by topic. A key evicts its slot's."""


class Batch(NamedTuple):
    words: Ints
    histories: IntRows
    values: IntRows
    """[observed kind, token]"""
    starts_document: Bools
    topics: Ints
    """The given topic, or -1 to predict it."""
    position: Longs
    earlier: Ints
    stream: Ints
    first_call: int
    """The number of tokens that the window has served."""


@jit_helper
def _follow(ngrams: Ngrams, layout: TrieLayout, histories: IntRows, token: int) -> int:
    """Fill the path, and return its depth."""
    file, path = ngrams.file, ngrams.path
    depth, address = 0, root(file, layout, histories[0, token] if len(histories) else ABSENT)
    while address != NOWHERE:
        block, depth = block_at(file, layout, address), depth + 1
        path.start[depth], path.slots[depth], _ = block.features
        backoff = backoff_of(file, layout, block, depth)
        path.log_partition[depth] = path.log_partition[depth - 1] - backoff
        older = histories[depth, token] if depth < len(histories) else ABSENT
        address = child(file, layout, block, older)
    return depth


@jit_helper
def _features(ngrams: Ngrams, layout: TrieLayout, length: int) -> TrieTable:
    return TrieTable(ngrams.path.start[length], ngrams.path.slots[length], layout.value_bits)


@jit_helper
def _strength_at(ngrams: Ngrams, layout: TrieLayout, entry: int, length: int, word: int) -> float:
    if entry == NOWHERE:
        return ngrams.unigrams[word]
    log10 = probability_at(ngrams.file, layout, entry, length) + ngrams.path.log_partition[length]
    return np.exp(LN_10 * log10)


@jit_helper
def _strength(ngrams: Ngrams, layout: TrieLayout, depth: int, word: int) -> float:
    """Of the word's longest match."""
    entry, matched = NOWHERE, 0
    while matched < depth:
        longer = find(ngrams.file, layout, _features(ngrams, layout, matched + 1), word)
        if longer == NOWHERE:
            break
        entry, matched = longer, matched + 1
    return _strength_at(ngrams, layout, entry, matched, word)


@jit_helper
def _gain(ngrams: Ngrams, layout: TrieLayout, entry: int, length: int, word: int) -> float:
    if length == 0:
        return ngrams.unigrams[word]
    parent = find(ngrams.file, layout, _features(ngrams, layout, length - 1), word)
    inherited = _strength_at(ngrams, layout, parent, length - 1, word)
    return _strength_at(ngrams, layout, entry, length, word) - inherited


@jit_helper
def _observed_factor(observed: ByWord, word: int, causes: Ints) -> float:
    factor = 1.0
    for cause in causes:
        low, high = observed.starts[word], observed.starts[word + 1]
        while low < high:
            middle = (low + high) // 2
            if observed.cause[middle] == cause:
                factor *= 1.0 + observed.excess[middle]
                break
            low, high = (middle + 1, high) if observed.cause[middle] < cause else (low, middle)
    return factor


@jit_helper
def _add_context(
    ngrams: Ngrams,
    layout: TrieLayout,
    conditions: Conditions,
    length: int,
    joint: int,
    causes: Ints,
    sums: Floats,
) -> None:
    """Add one context's term of Y(c, t) for every topic."""
    table = _features(ngrams, layout, length)
    size, key = table.slots if length else layout.words, table.start * MAX_CONDITIONS + joint
    slot = slot_of(key, len(conditions.cache_keys))
    cached = size > _FEW_FEATURES
    row = conditions.cache[slot] if cached else sums
    if not cached or conditions.cache_keys[slot] != key:
        if cached:
            conditions.cache_keys[slot] = key
            for topic in range(len(row)):
                row[topic] = 0.0
        in_every_topic, word = 0.0, ABSENT
        for place in range(size):
            entry, before = entry_at(layout, table, place), word
            word = word_at(ngrams.file, layout, entry) if length else place
            if word == before or not conditions.is_conditioned[word]:
                continue
            gain = _gain(ngrams, layout, entry, length, word)
            factor = _observed_factor(conditions.observed, word, causes)
            in_every_topic += gain * (factor - 1.0)
            add_by_topic(conditions.topics, word, gain * factor, row)
        for topic in range(len(row)):
            row[topic] += in_every_topic
    if cached:
        for topic in range(len(row)):
            sums[topic] += row[topic]


@jit_helper
def _cover_mass(topics: ByWord, word: int, mass: float, mixture: TopicPosterior) -> None:
    """Sums of rounded scores could leave a Z below one of its own terms, or below 0."""
    partition, masses = mixture.z, mixture.likelihood
    for topic in range(len(masses)):
        masses[topic] = mass
    add_by_topic(topics, word, mass, masses)
    for topic in range(len(masses)):
        partition[topic] = max(partition[topic], masses[topic])


@jit_helper
def _list(
    ngrams: Ngrams,
    layout: TrieLayout,
    conditions: Conditions,
    depth: int,
    mixture: TopicPosterior,
    total: float,
    words: Ints,
    probabilities: Floats,
) -> None:
    """The probabilities of other words than the token."""
    file, _, path, lookups = ngrams
    begin_list(lookups, words)
    for length in range(1, depth + 1):
        table, scale = _features(ngrams, layout, length), path.log_partition[length]
        apply_table(file, layout, table, length, scale, lookups, words)
    end_list(lookups, total, probabilities)
    if len(conditions.topics.cause) + len(conditions.observed.cause):
        for slot in range(np.uint64(len(words))):
            factor = _observed_factor(conditions.observed, words[slot], conditions.causes)
            factor *= share_of(conditions.topics, words[slot], total, mixture) / total
            probabilities[slot] *= factor


@kernel(KernelUse.SCORING | KernelUse.RARELY, reorder_sums=True)
def score_tokens(
    ngrams: Ngrams,
    conditions: Conditions,
    table: WindowTable,
    window_factor: Floats,
    window: WindowBuffers,
    batch: Batch,
    mixture: TopicPosterior,
    probabilities: Floats,
    listed: Candidates,
) -> None:
    layout, partition, causes = layout_of(ngrams.file), mixture.z, conditions.causes
    conditioned = len(conditions.topics.cause) + len(conditions.observed.cause) > 0
    for token in range(len(batch.words)):
        word, joint = batch.words[token], 0
        for kind in range(len(causes)):
            first, value = conditions.first_causes[kind], batch.values[kind, token]
            joint = joint * (conditions.first_causes[kind + 1] - first) + value
            causes[kind] = first + value
        depth = _follow(ngrams, layout, batch.histories, token)
        mass = _strength(ngrams, layout, depth, word)
        plain = np.exp(LN_10 * ngrams.path.log_partition[depth])
        for topic in range(len(partition)):
            partition[topic] = 0.0
        if conditioned:
            mass *= _observed_factor(conditions.observed, word, causes)
            for length in range(depth + 1):
                _add_context(ngrams, layout, conditions, length, joint, causes, partition)

        if len(table.windows):
            position = batch.position[token]
            recent = batch.stream[position - batch.earlier[token] : position]
            call = batch.first_call + token
            found, _ = gather_boosted(table, window_factor, recent, call, window)
            for place in range(found):
                other, boost = window.words[place], window.factor[place]
                mass *= boost if other == word else 1.0
                extra = _strength(ngrams, layout, depth, other) * (boost - 1.0)
                extra *= _observed_factor(conditions.observed, other, causes)
                plain += extra
                add_by_topic(conditions.topics, other, extra, partition)

        for topic in range(len(partition)):
            partition[topic] += plain
        if layout.value_bits <= MAX_QUANTIZED_BITS:
            _cover_mass(conditions.topics, word, mass, mixture)
        if batch.starts_document[token]:
            forget(mixture)
        if len(listed.starts) and listed.starts[token] < listed.starts[token + 1]:
            first, end = listed.starts[token], listed.starts[token + 1]
            others = listed.word[first:end], listed.probability[first:end]
            total = find_shares(batch.topics[token], mixture)
            _list(ngrams, layout, conditions, depth, mixture, total, others[0], others[1])
        if len(conditions.topics.cause) == 0:
            probabilities[token] = mass / partition[0]
            continue
        probabilities[token] = mass * mix(conditions.topics, word, batch.topics[token], mixture)


@kernel(KernelUse.SCORING | KernelUse.RARELY)
def list_raised(
    table: WindowTable, window_factor: Floats, recent: Ints, window: WindowBuffers
) -> int:
    return gather_boosted(table, window_factor, recent, 0, window)[0]
