"""Scoring through classes. Both factors are normalised as they are read, so a word costs the
features of its history's contexts for all classes, and for the words of its own class."""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.compiled import Use, helper, kernel
from daskmaxent.expansion.terms import Shortlist
from daskmaxent.model.mixture import (
    ByWord,
    Mixture,
    add_by_topic,
    find_shares,
    forget,
    mix,
    share_of,
)
from daskmaxent.model.trie.layout import (
    NOWHERE,
    Layout,
    block_at,
    child,
    entry_at,
    layout_of,
    prepare_to_read,
    value_at,
    word_at,
)
from daskmaxent.symbols.alphabet import ABSENT


class Chains(NamedTuple):
    file: Longs
    tops: Longs
    """[problem, chain]"""
    columns: IntRows
    """[chain, length - 1]: a place among the tokens' values, or `ABSENT`."""
    orders: IntRows
    """The same: that of the n-grams there, or 0."""


class Dense(NamedTuple):
    """Factors, not weights."""

    base: Floats
    rows: FloatRows
    """[row, class]"""
    chains: IntRows
    """For each: its column, its first row, and how many it has."""
    by_topic: FloatRows
    class_of: Ints
    unigrams: Floats
    sums: Floats
    """Of each class's unigrams."""
    topics: ByWord
    topic_words: Ints
    """Those that have such features, class by class."""
    topic_starts: Longs


class Sums(NamedTuple):
    """What one thread changes as it scores."""

    of_classes: Floats
    partition: Floats
    """The classes', by topic."""
    of_words: Floats
    stamps: Longs
    """By word: the `clock` at which its strength was last other than its unigram's."""
    clock: Longs
    last: Longs
    """By class: a shortlist's last slot that has such a word."""
    turns: Longs
    earlier: Longs
    """By slot: the one before it with the same class."""


class Run(NamedTuple):
    words: Ints
    values: IntRows
    """[token, column]. The first is the last word's class."""
    starts_document: Flags
    topics: Ints
    probabilities: Floats
    lengths: Ints
    """Of the longest n-gram that has a feature for the word or its class."""


@helper
def _strength(dense: Dense, sums: Sums, word: int) -> float:
    is_raised = sums.stamps[np.uint64(word)] == sums.clock[0]
    return sums.of_words[np.uint64(word)] if is_raised else dense.unigrams[np.uint64(word)]


@helper
def _follow(
    chains: Chains, layout: Layout, dense: Dense, sums: Sums, problem: int, run: Run, token: int
) -> float:
    """Multiply in the features of a problem's contexts. Returns what a word's Z gains."""
    file, classes, gain, clock = chains.file, len(dense.base), 0.0, sums.clock[0]
    own = run.words[token] if problem >= classes else dense.class_of[run.words[token]]
    for chain in range(len(chains.columns)):
        address, length = chains.tops[problem * len(chains.columns) + chain], 0
        while address != NOWHERE:
            block = block_at(file, layout, address)
            column = chains.columns[chain, length]
            address = child(
                file, layout, block, run.values[token, column] if column >= 0 else ABSENT
            )
            prepare_to_read(file, address)
            is_match = False
            for slot in range(block.features.slots):
                entry = entry_at(layout, block.features, slot)
                outcome = word_at(file, layout, entry)
                factor = value_at(file, layout, entry + layout.key_bits, 0)
                is_match |= outcome == own
                if problem < classes:
                    sums.of_classes[np.uint64(min(outcome, classes - 1))] *= factor
                else:
                    former, at = _strength(dense, sums, outcome), np.uint64(outcome)
                    sums.of_words[at], sums.stamps[at] = former * factor, clock
                    gain += former * factor - former
            if is_match:
                run.lengths[token] = max(run.lengths[token], chains.orders[chain, length - 1])
            length += 1
    return gain


@helper
def _start_classes(dense: Dense, sums: Sums, run: Run, token: int) -> None:
    classes = np.uint64(len(dense.base))
    for each in range(classes):
        sums.of_classes[each] = dense.base[each]
    for chain in range(len(dense.chains)):
        value = run.values[token, dense.chains[chain, 0]]
        if 0 <= value < dense.chains[chain, 2]:
            row = np.uint64(dense.chains[chain, 1] + value)
            for each in range(classes):
                sums.of_classes[each] *= dense.rows[row, each]


@helper
def _normalise(dense: Dense, sums: Sums, own: int, gain: float, mixture: Mixture) -> None:
    """For each topic, what the mass of a word of this class is to be divided by."""
    partition = mixture.partition
    for topic in range(len(partition)):
        partition[topic] = dense.sums[own] + gain
    for place in range(dense.topic_starts[own], dense.topic_starts[own + 1]):
        word = dense.topic_words[place]
        add_by_topic(dense.topics, word, _strength(dense, sums, word), partition)
    for topic in range(len(partition)):
        partition[topic] *= sums.partition[topic] / dense.by_topic[topic, own]


@kernel(Use(0), reorder_sums=True)
def score_run(
    chains: Chains, dense: Dense, sums: Sums, run: Run, mixture: Mixture, listed: Shortlist
) -> None:
    layout, classes = layout_of(chains.file), len(dense.base)
    for token in range(len(run.words)):
        word, given, run.lengths[token] = run.words[token], run.topics[token], 1
        if run.starts_document[token]:
            forget(mixture)
        _start_classes(dense, sums, run, token)
        own, first = dense.class_of[word], listed.starts[token] if len(listed.starts) else 0
        turns = 1
        for slot in range(listed.starts[token + 1] - first if len(listed.starts) else 0):
            sums.turns[turns] = other = dense.class_of[listed.word[first + slot]]
            turns += (sums.last[other] == ABSENT) & (other != own)
            sums.earlier[slot], sums.last[other] = sums.last[other], slot
        # First the classes; then the words of each listed class, and last of the word's own.
        sums.turns[turns] = own
        for turn in range(turns + 1):
            number = sums.turns[turn]
            problem = classes + number if turn else run.values[token, 0]
            sums.clock[0] += 1
            gain = (
                _follow(chains, layout, dense, sums, problem, run, token) if problem >= 0 else 0.0
            )
            if turn == 0:
                for topic in range(np.uint64(len(sums.partition))):
                    total = 0.0
                    for each in range(np.uint64(classes)):
                        total += sums.of_classes[each] * dense.by_topic[topic, each]
                    sums.partition[topic] = total
                continue
            _normalise(dense, sums, number, gain, mixture)
            slot, sums.last[number] = sums.last[number], ABSENT
            total = find_shares(given, mixture) if slot >= 0 else 0.0
            while slot >= 0:
                other = listed.word[first + slot]
                mass = sums.of_classes[number] * _strength(dense, sums, other)
                listed.probability[first + slot] = mass * share_of(
                    dense.topics, other, total, mixture
                )
                slot = sums.earlier[slot]
        mass = sums.of_classes[own] * _strength(dense, sums, word)
        run.probabilities[token] = mass * mix(dense.topics, word, given, mixture)
