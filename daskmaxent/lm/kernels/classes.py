"""Scoring through word classes. For each topic t, and a word w of class k:

    p(w | h, t) = s(k) · topic factor(t, k) / Z(h, t)  ·  s(w) · (1 + excess(t, w)) / Z(k, h, t)

An outcome's strength s is the product of its features' factors. Both Zs are summed as the features
are read, so a token costs its contexts' features for all classes and for the words of one class.

A token needs a few subproblems, each in its *turn*: first the choice of a class, then the choice of
a word in each class that has a candidate, and last that in the token's class. All their chains go
down the file together, a level at a time, so that the cache misses overlap.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieLayout,
    TrieTable,
    block_at,
    child_address,
    entry_at,
    layout_of,
    prefetch_address,
    prefetch_entry,
    value_at,
    word_at,
)
from daskmaxent.lm.kernels.topic_posterior import (
    ConditionFeatures,
    TopicPosterior,
    observe_word,
    prepare_scales,
    reset_posterior,
    word_scale,
)
from daskmaxent.objective.terms import Candidates
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel


class CompiledChains(NamedTuple):
    file: Longs
    roots: Longs  # [subproblem, chain]: the address of the empty context.
    columns: IntRows  # [chain, length]: which of a token's values leads to the next context.
    orders: IntRows  # [chain, length]: the n-gram order of such a context's features, or 0.


class DenseFactors(NamedTuple):
    """The features that are held in arrays rather than in chains, each as exp(weight)."""

    classes: Floats
    rows: FloatRows  # [row, class]: a dense chain has a row for each value of its one column.
    chains: IntRows  # Each dense chain's column, first row and number of rows.
    topic_classes: FloatRows  # [topic, class]
    class_of: Ints
    unigrams: Floats
    unigram_sums: Floats  # These are by class.
    topic_words: ConditionFeatures
    # These are the same features by their word's class, and then each one's word.
    topic_words_by_class: ConditionFeatures
    word_of_feature: Ints


class ClassBuffers(NamedTuple):
    """All that one thread changes as it scores a token."""

    subproblem: Longs  # This and the next are indexed by turn.
    context_count: Longs
    tables: Longs  # [turn, context]: triples of its features' start, number and n-gram order.
    frontier: Longs  # Each chain that goes deeper has a triple: turn, chain and next address.
    # Each class's candidates are a linked list, from the last slot backwards.
    last_slot: Longs
    previous_slot: Longs
    class_strengths: Floats
    class_z: Floats  # Z(h, t)
    word_strengths: Floats  # Between turns these are the unigrams.
    changed: Ints  # The outcomes whose strengths the turn has changed.

    @classmethod
    def allocate(cls, chains: CompiledChains, dense: DenseFactors) -> "ClassBuffers":
        topic_count, class_count = dense.topic_classes.shape
        word_count = len(dense.unigrams)
        max_turns = class_count + 2
        max_contexts = chains.columns.size
        return cls(
            subproblem=np.full(max_turns, ABSENT, np.int64),
            context_count=np.full(max_turns, ABSENT, np.int64),
            tables=np.full(3 * max_turns * max_contexts, ABSENT, np.int64),
            frontier=np.full(3 * max_turns * max_contexts, ABSENT, np.int64),
            last_slot=np.full(class_count, ABSENT, np.int64),
            previous_slot=np.full(word_count, ABSENT, np.int64),
            class_strengths=np.empty(class_count),
            class_z=np.empty(topic_count),
            word_strengths=dense.unigrams.copy(),
            changed=np.empty(max_contexts * word_count, np.int32),
        )


class ClassBatch(NamedTuple):
    words: Ints
    values: IntRows  # [token, column]. The first is the last word's class. The last is `ABSENT`.
    starts_document: Bools
    given_topics: Ints
    # The kernel fills these in.
    probabilities: Floats
    match_lengths: Ints  # The longest n-gram that has a feature for the word or its class.


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def score_tokens(
    chains: CompiledChains,
    dense: DenseFactors,
    buffers: ClassBuffers,
    batch: ClassBatch,
    posterior: TopicPosterior,
    candidates: Candidates,
) -> None:
    """Fill in the probabilities of the tokens and their candidates, and update the posterior."""
    layout = layout_of(chains.file)
    topics = dense.topic_words
    starts = candidates.starts
    for token in range(len(batch.words)):
        word = batch.words[token]
        given_topic = batch.given_topics[token]
        values = batch.values[token]
        first, end = (starts[token], starts[token + 1]) if len(starts) > 0 else (0, 0)
        token_class = dense.class_of[word]
        batch.match_lengths[token] = 1
        turn_count = _plan_turns(dense, buffers, values[0], token_class, candidates.word[first:end])
        _find_contexts(chains, layout, buffers, turn_count, values)
        _apply_dense_chains(dense, buffers, values)
        if batch.starts_document[token]:
            reset_posterior(posterior)
        for turn in range(turn_count):
            strengths = buffers.word_strengths if turn else buffers.class_strengths
            outcome = word if turn else token_class
            gain, changed_count, order = _apply_contexts(
                chains, layout, buffers, turn, outcome, strengths
            )
            batch.match_lengths[token] = max(batch.match_lengths[token], order)
            if turn == 0:
                _sum_classes(dense, buffers)
                continue
            turn_class = buffers.subproblem[turn] - len(dense.classes)
            _fill_z(dense, buffers, turn_class, gain, posterior.z)
            slot = buffers.last_slot[turn_class]
            buffers.last_slot[turn_class] = ABSENT
            base_scale = prepare_scales(given_topic, posterior) if slot != ABSENT else 0.0
            # p(w | h) = s(k) · s(w) · scale(w), for each candidate w of the turn's class k
            while slot != ABSENT:
                candidate = candidates.word[first + slot]
                mass = buffers.class_strengths[turn_class] * strengths[candidate]
                scale = word_scale(topics, candidate, base_scale, posterior)
                candidates.probability[first + slot] = mass * scale
                slot = buffers.previous_slot[slot]
            # The token's class has the last turn, so it is that turn's mass and Z which remain.
            batch.probabilities[token] = buffers.class_strengths[token_class] * strengths[word]
            for index in range(np.uint64(changed_count)):
                changed = np.uint32(buffers.changed[index])
                strengths[changed] = dense.unigrams[changed]
        batch.probabilities[token] *= observe_word(topics, word, given_topic, posterior)


@jit_helper
def _plan_turns(
    dense: DenseFactors, buffers: ClassBuffers, last_class: int, token_class: int, words: Ints
) -> int:
    """List the token's subproblems, and link its candidates by class. Return the turn count."""
    class_count = len(dense.classes)
    turn = 1
    for slot in range(len(words)):
        word_class = dense.class_of[words[slot]]
        buffers.subproblem[turn] = class_count + word_class
        turn += (buffers.last_slot[word_class] == ABSENT) & (word_class != token_class)
        buffers.previous_slot[slot] = buffers.last_slot[word_class]
        buffers.last_slot[word_class] = slot
    buffers.subproblem[0] = last_class
    buffers.subproblem[turn] = class_count + token_class
    return turn + 1


@jit_helper
def _find_contexts(
    chains: CompiledChains, layout: TrieLayout, buffers: ClassBuffers, turn_count: int, values: Ints
) -> None:
    """List the tables of the contexts that each turn matches.

    A triple is always written, and is kept by advancing past it, which saves a branch.
    """
    file, frontier, tables = chains.file, buffers.frontier, buffers.tables
    chain_count = len(chains.columns)
    max_contexts = chains.columns.size
    end = 0
    for turn in range(turn_count):
        buffers.context_count[turn] = 0
        for chain in range(chain_count * (buffers.subproblem[turn] != ABSENT)):
            address = chains.roots[buffers.subproblem[turn] * chain_count + chain]
            frontier[end], frontier[end + 1], frontier[end + 2] = turn, chain, address
            end += 3 * (address != NOWHERE)
    for length in range(chains.columns.shape[1]):
        for index in range(0, end, 3):
            block = block_at(file, layout, frontier[index + 2])
            value = values[chains.columns[frontier[index + 1], length]]
            prefetch_entry(file, layout, block.children, value)
        level_end = end
        end = 0
        for index in range(0, level_end, 3):
            turn, chain = frontier[index], frontier[index + 1]
            block = block_at(file, layout, frontier[index + 2])
            cell = 3 * (turn * max_contexts + buffers.context_count[turn])
            tables[cell] = block.features.start
            tables[cell + 1] = block.features.slots
            tables[cell + 2] = chains.orders[chain, length]
            buffers.context_count[turn] += block.features.slots > 0
            address = child_address(file, layout, block, values[chains.columns[chain, length]])
            prefetch_address(file, address)
            frontier[end], frontier[end + 1], frontier[end + 2] = turn, chain, address
            end += 3 * (address != NOWHERE)


@jit_helper
def _apply_dense_chains(dense: DenseFactors, buffers: ClassBuffers, values: Ints) -> None:
    # s(k) = classes[k] · Π rows[the row for the chain's value, k], over the dense chains
    class_count = np.uint64(len(dense.classes))
    for k in range(class_count):
        buffers.class_strengths[k] = dense.classes[k]
    for chain in range(len(dense.chains)):
        value = values[dense.chains[chain, 0]]
        if 0 <= value < dense.chains[chain, 2]:
            row = np.uint64(dense.chains[chain, 1] + value)
            for k in range(class_count):
                buffers.class_strengths[k] *= dense.rows[row, k]


@jit_helper
def _apply_contexts(
    chains: CompiledChains,
    layout: TrieLayout,
    buffers: ClassBuffers,
    turn: int,
    token_outcome: int,
    strengths: Floats,
) -> tuple[float, int, int]:
    """Multiply a turn's features into the strengths.

    Return what their sum gains, how many changes are listed, and the highest n-gram order of a
    feature for the token's outcome.
    """
    gain = 0.0
    changed_count = np.uint64(0)
    max_order = 1
    last_outcome = len(strengths) - 1  # A damaged file must not lead outside the arrays.
    for context in range(buffers.context_count[turn]):
        cell = 3 * (turn * chains.columns.size + context)
        table = TrieTable(buffers.tables[cell], buffers.tables[cell + 1], layout.value_bits)
        is_match = False
        for slot in range(min(table.slots, len(strengths))):
            entry = entry_at(layout, table, slot)
            outcome = min(word_at(chains.file, layout, entry), last_outcome)
            buffers.changed[changed_count] = outcome
            changed_count += np.uint64(1)
            before = strengths[np.uint64(outcome)]
            factor = value_at(chains.file, layout, entry + layout.key_bits, 0)
            strengths[np.uint64(outcome)] = before * factor
            gain += before * factor - before
            is_match |= outcome == token_outcome
        max_order = max(max_order, buffers.tables[cell + 2] * is_match)
    return gain, int(changed_count), max_order


@jit_helper
def _sum_classes(dense: DenseFactors, buffers: ClassBuffers) -> None:
    # Z(h, t) = Σ s(k) · topic factor(t, k), over the classes
    for topic in range(np.uint64(len(buffers.class_z))):
        total = 0.0
        for k in range(np.uint64(len(dense.classes))):
            total += buffers.class_strengths[k] * dense.topic_classes[topic, k]
        buffers.class_z[topic] = total


@jit_helper
def _fill_z(dense: DenseFactors, buffers: ClassBuffers, k: int, gain: float, z: Floats) -> None:
    """Find, for each topic, what the mass s(k) · s(w) of a word of class k is divided by."""
    starts, topics, excess = dense.topic_words_by_class
    # Z(k, h, t) = Σ s(w) + Σ s(w) · excess(t, w), over the words of the class
    for topic in range(np.uint64(len(z))):
        z[topic] = dense.unigram_sums[k] + gain
    for feature in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
        strength = buffers.word_strengths[np.uint32(dense.word_of_feature[feature])]
        z[np.uint32(topics[feature])] += strength * excess[feature]
    # z[t] = Z(k, h, t) · Z(h, t) / topic factor(t, k)
    for topic in range(np.uint64(len(z))):
        z[topic] *= buffers.class_z[topic] / dense.topic_classes[topic, k]
