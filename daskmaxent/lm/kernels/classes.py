"""Scoring through classes. Both factors are normalised as they are read, so a word costs the
features of its history's contexts for all classes, and for the words of its own class.

A token needs a few problems, which take *turns*: the classes' first, then the words' of each class
on its shortlist, and last those of its own class. All their chains go down the file together, a
level at a time, so that the cache misses overlap.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieLayout,
    TrieTable,
    block_at,
    child,
    entry_at,
    layout_of,
    prepare_to_find,
    prepare_to_read,
    value_at,
    word_at,
)
from daskmaxent.lm.kernels.topic_posterior import (
    ByWord,
    TopicPosterior,
    find_shares,
    forget,
    mix,
    share_of,
)
from daskmaxent.objective.terms import Candidates
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel


class Chains(NamedTuple):
    file: Longs
    tops: Longs
    """[problem, chain]"""
    columns: IntRows
    """[chain, length]: which of a token's values leads to the next context."""
    orders: IntRows
    """The same: that of the n-grams with such a context, or 0."""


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
    of_class: ByWord
    """The same features, by their word's class."""
    topic_word: Ints


class ContextLookups(NamedTuple):
    """What one thread changes as it finds a token's contexts."""

    problem: Longs
    found: Longs
    """By turn: how many contexts."""
    tables: Longs
    """[turn, context]: where its features start, their number, and their n-gram order."""
    going: Longs
    """For each chain that goes on: its turn, its number, and its next context's address."""
    last: Longs
    """By class: the shortlist's last slot that has such a word."""
    earlier: Longs
    """By slot: the one before it with the same class."""


class Sums(NamedTuple):
    """And as it adds them up."""

    of_classes: Floats
    partition: Floats
    """The classes', by topic."""
    of_words: Floats
    """Between turns, the unigrams."""
    raised: Ints


class Run(NamedTuple):
    words: Ints
    values: IntRows
    """[token, column]. The first is the last word's class, and the last is `ABSENT`."""
    starts_document: Bools
    topics: Ints
    probabilities: Floats
    lengths: Ints
    """Of the longest n-gram that has a feature for the word or its class."""


@jit_helper
def _plan_turns(dense: Dense, turns: ContextLookups, after: int, own: int, listed: Ints) -> int:
    classes, count = len(dense.base), 1
    for slot in range(len(listed)):
        other = dense.class_of[listed[slot]]
        turns.problem[count] = classes + other
        count += (turns.last[other] == ABSENT) & (other != own)
        turns.earlier[slot], turns.last[other] = turns.last[other], slot
    turns.problem[0], turns.problem[count] = after, classes + own
    return count + 1


@jit_helper
def _find_contexts(
    chains: Chains, layout: TrieLayout, turns: ContextLookups, count: int, values: Ints
) -> None:
    file, going, width, size = chains.file, turns.going, chains.columns.size, 0
    for turn in range(count):
        turns.found[turn] = 0
        for chain in range(len(chains.columns) * (turns.problem[turn] != ABSENT)):
            address = chains.tops[turns.problem[turn] * len(chains.columns) + chain]
            going[size], going[size + 1], going[size + 2] = turn, chain, address
            size += 3 * (address != NOWHERE)
    for length in range(chains.columns.shape[1]):
        for at in range(0, size, 3):
            block = block_at(file, layout, going[at + 2])
            prepare_to_find(
                file, layout, block.children, values[chains.columns[going[at + 1], length]]
            )
        visiting, size = size, 0
        for at in range(0, visiting, 3):
            turn, chain, block = going[at], going[at + 1], block_at(file, layout, going[at + 2])
            place, tables = 3 * (turn * width + turns.found[turn]), turns.tables
            tables[place], tables[place + 1] = block.features.start, block.features.slots
            tables[place + 2] = chains.orders[chain, length]
            turns.found[turn] += block.features.slots > 0
            address = child(file, layout, block, values[chains.columns[chain, length]])
            prepare_to_read(file, address)
            going[size], going[size + 1], going[size + 2] = turn, chain, address
            size += 3 * (address != NOWHERE)


@jit_helper
def _multiply(
    chains: Chains,
    layout: TrieLayout,
    turns: ContextLookups,
    turn: int,
    own: int,
    into: Floats,
    raised: Ints,
) -> tuple[float, int, int]:
    """By a turn's features. Returns what the sum gains, how many outcomes `raised` now lists, and
    the highest order of a feature for one of them."""
    gain, size, longest, last = 0.0, np.uint64(0), 1, len(into) - 1
    for context in range(turns.found[turn]):
        place, is_match = 3 * (turn * chains.columns.size + context), False
        table = TrieTable(turns.tables[place], turns.tables[place + 1], layout.value_bits)
        for slot in range(min(table.slots, len(into))):
            entry = entry_at(layout, table, slot)
            raised[size] = outcome = min(word_at(chains.file, layout, entry), last)
            former, size = into[np.uint64(outcome)], size + np.uint64(1)
            factor = value_at(chains.file, layout, entry + layout.key_bits, 0)
            into[np.uint64(outcome)] = former * factor
            gain += former * factor - former
            is_match |= outcome == own
        longest = max(longest, turns.tables[place + 2] * is_match)
    return gain, int(size), longest


@jit_helper
def _start_classes(dense: Dense, sums: Sums, values: Ints) -> None:
    classes = np.uint64(len(dense.base))
    for each in range(classes):
        sums.of_classes[each] = dense.base[each]
    for chain in range(len(dense.chains)):
        value = values[dense.chains[chain, 0]]
        if 0 <= value < dense.chains[chain, 2]:
            row = np.uint64(dense.chains[chain, 1] + value)
            for each in range(classes):
                sums.of_classes[each] *= dense.rows[row, each]


@jit_helper
def _add_classes(dense: Dense, sums: Sums) -> None:
    for topic in range(np.uint64(len(sums.partition))):
        total = 0.0
        for each in range(np.uint64(len(dense.base))):
            total += sums.of_classes[each] * dense.by_topic[topic, each]
        sums.partition[topic] = total


@jit_helper
def _normalise(dense: Dense, sums: Sums, own: int, gain: float, partition: Floats) -> None:
    """For each topic, what the mass of a word of this class is to be divided by."""
    starts, topics, excess = dense.of_class
    for topic in range(np.uint64(len(partition))):
        partition[topic] = dense.sums[own] + gain
    for entry in range(np.uint64(starts[own]), np.uint64(starts[own + 1])):
        strength = sums.of_words[np.uint32(dense.topic_word[entry])]
        partition[np.uint32(topics[entry])] += strength * excess[entry]
    for topic in range(np.uint64(len(partition))):
        partition[topic] *= sums.partition[topic] / dense.by_topic[topic, own]


@kernel(KernelUse(0), reorder_sums=True)
def score_run(
    chains: Chains,
    dense: Dense,
    turns: ContextLookups,
    sums: Sums,
    run: Run,
    mixture: TopicPosterior,
    listed: Candidates,
) -> None:
    layout, topics, is_listing = layout_of(chains.file), dense.topics, len(listed.starts) > 0
    for token in range(len(run.words)):
        word, given, values = run.words[token], run.topics[token], run.values[token]
        first, end = (listed.starts[token], listed.starts[token + 1]) if is_listing else (0, 0)
        own, run.lengths[token] = dense.class_of[word], 1
        count = _plan_turns(dense, turns, values[0], own, listed.word[first:end])
        _find_contexts(chains, layout, turns, count, values)
        _start_classes(dense, sums, values)
        if run.starts_document[token]:
            forget(mixture)
        for turn in range(count):
            into, outcome = (sums.of_words, word) if turn else (sums.of_classes, own)
            gain, raised, length = _multiply(
                chains, layout, turns, turn, outcome, into, sums.raised
            )
            run.lengths[token] = max(run.lengths[token], length)
            if turn == 0:
                _add_classes(dense, sums)
                continue
            number = turns.problem[turn] - len(dense.base)
            _normalise(dense, sums, number, gain, mixture.z)
            slot, turns.last[number] = turns.last[number], ABSENT
            total = find_shares(given, mixture) if slot != ABSENT else 0.0
            while slot != ABSENT:
                other = listed.word[first + slot]
                mass = sums.of_classes[number] * into[other]
                listed.probability[first + slot] = mass * share_of(topics, other, total, mixture)
                slot = turns.earlier[slot]
            run.probabilities[token] = sums.of_classes[own] * into[word]
            for each in range(np.uint64(raised)):
                into[np.uint32(sums.raised[each])] = dense.unigrams[np.uint32(sums.raised[each])]
        run.probabilities[token] *= mix(topics, word, given, mixture)
