"""Scoring tokens: hashed n-gram lookup, exact normalisation, and the mixture.

A *topic* here is any value of the hidden condition. The other conditions are *observed*.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.compiled import Use, helper, kernel
from daskmaxent.expansion.window import Window, WindowTable, gather_raised
from daskmaxent.symbols.alphabet import ABSENT

_FEW_FEATURES = 8
"""A context with no more features than this is searched, and its sums are not cached."""
_LEAST_BELIEF = 1e-250
"""Keeps a topic's probability from underflowing for good."""


class Index(NamedTuple):
    """An open-addressed hash table of the pairs (owner[i], word[i])."""

    slots: Ints
    owner: Ints
    word: Ints


class NgramTables(NamedTuple):
    contexts: Index
    features: Index
    feature_starts: Longs
    feature_parent: Ints
    strength: Floats
    partition: Floats


class ByWord(NamedTuple):
    """Conditioned features, sorted by word and then by cause."""

    starts: Longs
    cause: Ints
    excess: Floats
    """exp(weight) - 1."""


class Conditions(NamedTuple):
    topics: ByWord
    observed: ByWord
    first_causes: Longs
    """Where each observed kind's values begin among the causes, and where the last end."""
    prior: Floats
    cache_keys: Longs
    cache: FloatRows
    """What a context adds to Z under the observed values, by topic. A key evicts its slot's."""


class Batch(NamedTuple):
    words: Ints
    histories: IntRows
    values: IntRows
    """[observed kind, token]"""
    starts_document: Flags
    topics: Ints
    """The given topic, or -1 to predict it."""
    position: Longs
    earlier: Ints
    stream: Ints
    first_call: int
    """The number of tokens that the window has served."""


class Mixture(NamedTuple):
    belief: Floats
    """p(topic | the document so far)."""
    partition: Floats
    """By topic; afterwards, for the last token."""
    likelihood: Floats
    path: Ints
    causes: Ints
    """Of the observed kinds, at the token."""


@helper
def _slot(owner: int, word: int, size: int) -> int:
    key = (np.uint64(owner) << np.uint64(32)) | np.uint64(word)
    mixed = (key ^ (key >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    return int(np.int64(((mixed >> np.uint64(32)) * np.uint64(size)) >> np.uint64(32)))


@helper
def _find(index: Index, owner: int, word: int) -> int:
    slots = index.slots
    slot = _slot(owner, word, len(slots))
    while slots[slot] >= 0:
        if index.word[slots[slot]] == word and index.owner[slots[slot]] == owner:
            break
        slot = slot + 1 if slot + 1 < len(slots) else 0
    return slots[slot]


@kernel(Use.SCORING)
def fill_index(index: Index, first: int) -> None:
    slots = index.slots
    for item in range(first, len(index.word)):
        slot = _slot(index.owner[item], index.word[item], len(slots))
        while slots[slot] >= 0:
            slot = slot + 1 if slot + 1 < len(slots) else 0
        slots[slot] = item


@kernel(Use.SCORING)
def find_all(index: Index, owners: Ints, words: Ints, found: Ints) -> None:
    for item in range(len(found)):
        found[item] = _find(index, owners[item], words[item]) if owners[item] >= 0 else -1


@helper
def _strength(ngrams: NgramTables, path: Ints, depth: int, word: int) -> float:
    """Of the word's longest match after the contexts `path[: depth + 1]`."""
    feature = word
    for length in range(1, depth + 1):
        begin, end = ngrams.feature_starts[path[length]], ngrams.feature_starts[path[length] + 1]
        longer = -1
        if end - begin > _FEW_FEATURES:
            longer = _find(ngrams.features, path[length], word)
        else:
            for candidate in range(begin, end):
                longer = candidate if ngrams.features.word[candidate] == word else longer
        if longer < 0:
            break
        feature = longer
    return ngrams.strength[feature]


@helper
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


@helper
def _add_by_topic(topics: ByWord, word: int, amount: float, sums: Floats) -> None:
    for entry in range(np.uint64(topics.starts[word]), np.uint64(topics.starts[word + 1])):
        sums[np.uint32(topics.cause[entry])] += amount * topics.excess[entry]


@helper
def _add_context(
    ngrams: NgramTables,
    conditions: Conditions,
    context: int,
    joint: int,
    causes: Ints,
    sums: Floats,
) -> None:
    """Add one context's term of Y(c, t) for every topic."""
    begin, end = ngrams.feature_starts[context], ngrams.feature_starts[context + 1]
    slot, key = _slot(context, joint, len(conditions.cache_keys)), np.int64(context) << 32 | joint
    cached = end - begin > _FEW_FEATURES
    row = conditions.cache[slot] if cached else sums
    if not cached or conditions.cache_keys[slot] != key:
        if cached:
            conditions.cache_keys[slot] = key
            for topic in range(len(row)):
                row[topic] = 0.0
        in_every_topic = 0.0
        for feature in range(begin, end):
            word, gain = ngrams.features.word[feature], ngrams.strength[feature]
            if context:
                gain -= ngrams.strength[ngrams.feature_parent[feature]]
            factor = _observed_factor(conditions.observed, word, causes)
            in_every_topic += gain * (factor - 1.0)
            _add_by_topic(conditions.topics, word, gain * factor, row)
        for topic in range(len(row)):
            row[topic] += in_every_topic
    if cached:
        for topic in range(len(row)):
            sums[topic] += row[topic]


@helper
def _mix(topics: ByWord, word: int, given: int, mixture: Mixture) -> float:
    """The sum over topics of belief * topic factor / Z; then Bayes' rule on the belief."""
    belief, partition, likelihood, _, _ = mixture
    for topic in range(len(belief)):
        likelihood[topic] = 1.0
    _add_by_topic(topics, word, 1.0, likelihood)
    if given >= 0:
        return likelihood[given] / partition[given]
    total = 0.0
    for topic in range(len(belief)):
        belief[topic] *= likelihood[topic] / partition[topic]
        total += belief[topic]
    for topic in range(len(belief)):
        belief[topic] = max(belief[topic] / total, _LEAST_BELIEF)
    return total


@kernel(Use.SCORING)
def score_tokens(
    ngrams: NgramTables,
    conditions: Conditions,
    table: WindowTable,
    window_factor: Floats,
    window: Window,
    batch: Batch,
    mixture: Mixture,
    probabilities: Floats,
    normalisers: FloatRows,
) -> None:
    """Given rows of `normalisers`, it fills them and gives masses, for `mix_tokens` to finish."""
    path, partition, causes = mixture.path, mixture.partition, mixture.causes
    conditioned = len(conditions.topics.cause) + len(conditions.observed.cause) > 0
    for token in range(len(batch.words)):
        word, joint, depth = batch.words[token], 0, 0
        for kind in range(len(causes)):
            first, value = conditions.first_causes[kind], batch.values[kind, token]
            joint = joint * (conditions.first_causes[kind + 1] - first) + value
            causes[kind] = first + value
        while depth < len(batch.histories) and batch.histories[depth, token] != ABSENT:
            context = _find(ngrams.contexts, path[depth], batch.histories[depth, token])
            if context < 0:
                break
            depth += 1
            path[depth] = context
        mass = _strength(ngrams, path, depth, word)
        plain = ngrams.partition[path[depth]]
        for length in range(depth + 1, len(path)):
            path[length] = 0
        for topic in range(len(partition)):
            partition[topic] = 0.0
        if conditioned:
            mass *= _observed_factor(conditions.observed, word, causes)
            for length in range(depth + 1):
                _add_context(ngrams, conditions, path[length], joint, causes, partition)

        if len(table.windows):
            position = batch.position[token]
            recent = batch.stream[position - batch.earlier[token] : position]
            call = batch.first_call + token
            found, _ = gather_raised(table, window_factor, recent, call, window)
            for place in range(found):
                other, boost = window.raised[place], window.boost[place]
                mass *= boost if other == word else 1.0
                extra = _strength(ngrams, path, depth, other) * (boost - 1.0)
                extra *= _observed_factor(conditions.observed, other, causes)
                plain += extra
                _add_by_topic(conditions.topics, other, extra, partition)

        for topic in range(len(partition)):
            partition[topic] += plain
        if len(normalisers):
            probabilities[token] = mass
            for topic in range(len(partition)):
                normalisers[token, topic] = partition[topic]
            continue
        if len(conditions.topics.cause) == 0:
            probabilities[token] = mass / partition[0]
            continue
        if batch.starts_document[token]:
            for topic in range(len(partition)):
                mixture.belief[topic] = conditions.prior[topic]
        probabilities[token] = mass * _mix(conditions.topics, word, batch.topics[token], mixture)


@kernel(Use(0))
def mix_tokens(
    conditions: Conditions,
    words: Ints,
    starts_document: Flags,
    given: Ints,
    normalisers: FloatRows,
    mixture: Mixture,
    shares: Floats,
) -> None:
    for token in range(len(words)):
        for topic in range(len(mixture.belief)):
            mixture.partition[topic] = normalisers[token, topic]
            if starts_document[token]:
                mixture.belief[topic] = conditions.prior[topic]
        shares[token] = _mix(conditions.topics, words[token], given[token], mixture)


@kernel(Use.SCORING)
def list_raised(table: WindowTable, window_factor: Floats, recent: Ints, window: Window) -> int:
    return gather_raised(table, window_factor, recent, 0, window)[0]
