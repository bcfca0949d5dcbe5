"""Finding the contexts that a history matches in a class model, and multiplying their features in.

`objective/classes/factorization.py` defines chains and subproblems. Scoring a word solves a few
subproblems, each in its *turn*. Turn 0 chooses a class, and turn 1 + k a word of class k. All their
chains go down the file together, a level at a time, so that the cache misses overlap.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import (
    NOWHERE,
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
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import jit_helper


class CompiledChains(NamedTuple):
    file: Longs
    roots: Longs  # [subproblem, chain]: the address of the empty context.
    columns: IntRows  # [chain, length]: which of a history's values leads to the next context.
    orders: IntRows  # [chain, length]: the n-gram order of such a context's features, or 0.


class MatchedContexts(NamedTuple):
    """One thread's buffers."""

    values: Ints  # The history's words, last first; then their classes; then `ABSENT`.
    counts: Longs  # Each turn's number of contexts.
    tables: Longs  # [turn, context]: triples of its table's start, slots and n-gram order.
    frontier: Longs  # Each chain that goes deeper has a triple: turn, chain and next address.
    # The last turn changed the strengths of these outcomes, in this order, from these values.
    changed: Ints
    changed_from: Floats

    @classmethod
    def allocate(
        cls, chains: CompiledChains, history_length: int, class_count: int, word_count: int
    ) -> "MatchedContexts":
        turn_count = class_count + 1
        max_contexts = chains.columns.size
        return cls(
            values=np.full(2 * history_length + 1, ABSENT, np.int32),
            counts=np.zeros(turn_count, np.int64),
            tables=np.zeros(3 * turn_count * max_contexts, np.int64),
            frontier=np.zeros(3 * (turn_count + 1) * max_contexts, np.int64),
            changed=np.empty(max_contexts * word_count, np.int32),
            changed_from=np.empty(max_contexts * word_count),
        )


@jit_helper
def read_history(matched: MatchedContexts, history: Ints, class_of: Ints) -> None:
    for back, word in enumerate(history):
        matched.values[back] = word
        matched.values[len(history) + back] = ABSENT if word == ABSENT else class_of[word]


@jit_helper
def find_contexts(
    chains: CompiledChains, matched: MatchedContexts, classes: Ints, with_turn_0: bool
) -> None:
    """List the tables that the history matches in the turns of these classes, and maybe in turn 0.

    A triple is always written, and is kept by advancing past it, which saves a branch.
    """
    file, frontier, tables, values = chains.file, matched.frontier, matched.tables, matched.values
    layout = layout_of(file)
    max_contexts = chains.columns.size
    class_count = len(matched.counts) - 1
    last_class = values[len(values) // 2]  # The classes follow the words.
    # Subproblem k chooses the class after class k, and `class_count + k` a word of class k.
    end = _add_roots(chains, matched, 0, last_class if with_turn_0 else ABSENT, 0)
    for k in classes:
        end = _add_roots(chains, matched, 1 + k, class_count + k, end)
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
            cell = 3 * (turn * max_contexts + matched.counts[turn])
            tables[cell] = block.features.start
            tables[cell + 1] = block.features.slots
            tables[cell + 2] = chains.orders[chain, length]
            matched.counts[turn] += block.features.slots > 0
            address = child_address(file, layout, block, values[chains.columns[chain, length]])
            prefetch_address(file, address)
            frontier[end], frontier[end + 1], frontier[end + 2] = turn, chain, address
            end += 3 * (address != NOWHERE)


@jit_helper
def _add_roots(
    chains: CompiledChains, matched: MatchedContexts, turn: int, subproblem: int, end: int
) -> int:
    """Put a subproblem's chains on the frontier, and return its new end."""
    frontier = matched.frontier
    chain_count = len(chains.columns)
    matched.counts[turn] = 0
    for chain in range(chain_count * (subproblem != ABSENT)):
        address = chains.roots[subproblem * chain_count + chain]
        frontier[end], frontier[end + 1], frontier[end + 2] = turn, chain, address
        end += 3 * (address != NOWHERE)
    return end


@jit_helper
def apply_contexts(
    chains: CompiledChains, matched: MatchedContexts, turn: int, outcome: int, strengths: Floats
) -> tuple[float, int, int]:
    """Multiply a turn's features into the strengths.

    Return what their sum gains, how many changes are listed, and the highest n-gram order of a
    feature for `outcome`.
    """
    layout = layout_of(chains.file)
    gain = 0.0
    changed_count = np.uint64(0)
    max_order = 1
    last_outcome = len(strengths) - 1  # A damaged file must not lead outside the arrays.
    for context in range(matched.counts[turn]):
        cell = 3 * (turn * chains.columns.size + context)
        table = TrieTable(matched.tables[cell], matched.tables[cell + 1], layout.value_bits)
        is_match = False
        for slot in range(min(table.slots, len(strengths))):
            entry = entry_at(layout, table, slot)
            changed = min(word_at(chains.file, layout, entry), last_outcome)
            before = strengths[np.uint64(changed)]
            matched.changed[changed_count] = changed
            matched.changed_from[changed_count] = before
            changed_count += np.uint64(1)
            factor = value_at(chains.file, layout, entry + layout.key_bits, 0)
            strengths[np.uint64(changed)] = before * factor
            gain += before * factor - before
            is_match |= changed == outcome
        max_order = max(max_order, matched.tables[cell + 2] * is_match)
    return gain, int(changed_count), max_order
