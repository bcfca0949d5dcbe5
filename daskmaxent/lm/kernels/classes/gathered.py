"""Applying a history's features to the words of every class at once, for a class model.

Each class has trees of its own, so one context, such as "the last word is *of*", has a block in
each of them. *Gathering* a context reads those blocks into two lists: their features, and their
tables of longer contexts. That takes a few cache misses for each class. So the lists are kept for
contexts that tell of a single word of the history, such as that one or "the word before the last is
*one*". When there is no more room, all are dropped.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieBlock,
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
from daskmaxent.lm.kernels.classes.contexts import CompiledChains
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, IntRows, Ints, LongRows, Longs
from daskmaxent.util.jit import jit_helper

_KEPT_FEATURES = 1 << 22
_KEPT_BLOCKS = 1 << 19
_CELLS_PER_BLOCK = 4  # Its address, and its children's start, slots and payload bits.


class Lists(NamedTuple):
    """Where one context's lists lie in `GatheredContexts`."""

    first_feature: int
    end_feature: int
    first_block: int
    end_block: int


class GatheredContexts(NamedTuple):
    """One thread's lists. A word's *member* index is its place when the classes are in order."""

    member_of: Ints
    kept_number: IntRows  # [chain, column]: numbers the kinds of context that are kept. Else -1.
    kept: LongRows  # [kind and value, field of `Lists`]. A row of zeros is yet to be gathered.
    ends: Longs  # The numbers of features and of blocks in use.
    max_kept: Longs  # The same numbers, beyond which all lists are dropped.
    members: Ints
    factors: Floats
    blocks: Longs
    addresses: Longs  # This is a buffer, with a cell for each class.

    @classmethod
    def allocate(
        cls, chains: CompiledChains, is_kept: np.ndarray, member_of: Ints, class_count: int
    ) -> "GatheredContexts":
        """`is_kept` is by chain and column, as `kept_number` is. Unused pages take no memory."""
        feature_room = 1 + _KEPT_FEATURES + chains.columns.size * len(member_of)
        block_room = _KEPT_BLOCKS + 2 * chains.columns.size * class_count
        numbers = is_kept.cumsum().reshape(is_kept.shape) - 1
        return cls(
            member_of=member_of,
            kept_number=np.where(is_kept, numbers, -1).astype(np.int32),
            kept=np.zeros((is_kept.sum() * len(member_of), len(Lists._fields)), np.int64),
            ends=np.ones(2, np.int64),  # No list starts at 0.
            max_kept=np.array([_KEPT_FEATURES, _KEPT_BLOCKS], np.int64),
            members=np.empty(feature_room, np.int32),
            factors=np.empty(feature_room),
            blocks=np.empty(_CELLS_PER_BLOCK * block_room, np.int64),
            addresses=np.empty(class_count, np.int64),
        )


@jit_helper
def apply_to_all_classes(
    chains: CompiledChains, gathered: GatheredContexts, values: Ints, strengths: Floats
) -> None:
    """Multiply the features that a history's values match into the strengths, by member."""
    ends = gathered.ends
    if ends[0] > gathered.max_kept[0] or ends[1] > gathered.max_kept[1]:
        _drop_all(gathered)
    for chain in range(len(chains.columns)):
        if gathered.kept_number[chain, 0] < 0:  # It has no contexts, or predicts classes.
            continue
        lists = Lists(0, 0, 0, 0)
        for column in range(chains.columns.shape[1]):
            value = values[chains.columns[chain, column]]
            if value == ABSENT or (column > 0 and lists.first_block == lists.end_block):
                break
            lists = _extended(chains, gathered, chain, column, lists, value)
            for feature in range(np.uint64(lists.first_feature), np.uint64(lists.end_feature)):
                strengths[np.uint32(gathered.members[feature])] *= gathered.factors[feature]


@jit_helper
def _extended(
    chains: CompiledChains,
    gathered: GatheredContexts,
    chain: int,
    column: int,
    shorter: Lists,
    value: int,
) -> Lists:
    """Return the lists of a context that has one more column, and keep them if they are such."""
    layout = layout_of(chains.file)
    kept = gathered.kept
    kind = gathered.kept_number[chain, column]
    row = kind * layout.words + value
    if kind >= 0 and kept[row, 0]:
        return Lists(kept[row, 0], kept[row, 1], kept[row, 2], kept[row, 3])
    if column == 0:
        shorter = _list_roots(chains, layout, gathered, chain)
    lists = _gather(chains.file, layout, gathered, shorter, value)
    if kind >= 0:
        kept[row, 0], kept[row, 1], kept[row, 2], kept[row, 3] = lists
        gathered.ends[0] = lists.end_feature
        gathered.ends[1] = lists.end_block
    return lists


@jit_helper
def _drop_all(gathered: GatheredContexts) -> None:
    for row in range(len(gathered.kept)):
        gathered.kept[row, 0] = 0
    gathered.ends[0] = gathered.ends[1] = 1


@jit_helper
def _list_roots(
    chains: CompiledChains, layout: TrieLayout, gathered: GatheredContexts, chain: int
) -> Lists:
    """List a chain's empty contexts, which have no features, in the free room."""
    class_count = len(gathered.addresses)
    end_block = first_block = gathered.ends[1]
    for subproblem in range(class_count, 2 * class_count):
        address = chains.roots[subproblem * len(chains.columns) + chain]
        if address != NOWHERE:
            end_block = _list_block(gathered, end_block, block_at(chains.file, layout, address))
    return Lists(0, 0, first_block, end_block)


@jit_helper
def _gather(
    file: Longs, layout: TrieLayout, gathered: GatheredContexts, shorter: Lists, value: int
) -> Lists:
    """Write the lists of the context that extends a shorter one by a value, in the free room.

    They may overwrite the shorter one's, if those are not kept.
    """
    for index in range(shorter.first_block, shorter.end_block):
        prefetch_entry(file, layout, _listed_block(gathered, index).children, value)
    count = 0
    for index in range(shorter.first_block, shorter.end_block):
        address = child_address(file, layout, _listed_block(gathered, index), value)
        if address != NOWHERE:
            prefetch_address(file, address)
            gathered.addresses[count] = address
            count += 1
    first_feature, first_block = gathered.ends[0], gathered.ends[1]
    end_feature, end_block = first_feature, first_block
    for address in gathered.addresses[:count]:
        block = block_at(file, layout, address)
        end_block = _list_block(gathered, end_block, block)
        room = first_feature + layout.words - end_feature  # A damaged file might need more.
        for slot in range(min(block.features.slots, room)):
            entry = entry_at(layout, block.features, slot)
            member = gathered.member_of[np.uint64(word_at(file, layout, entry))]
            factor = value_at(file, layout, entry + layout.key_bits, 0)
            gathered.members[np.uint64(end_feature)] = member
            gathered.factors[np.uint64(end_feature)] = factor
            end_feature += 1
    return Lists(first_feature, end_feature, first_block, end_block)


@jit_helper
def _list_block(gathered: GatheredContexts, index: int, block: TrieBlock) -> int:
    """Write a block, and keep it if it has children. Return the next free index."""
    cells = gathered.blocks[_CELLS_PER_BLOCK * index :]
    cells[0] = block.address
    cells[1], cells[2], cells[3] = block.children
    return index + (block.children.slots > 0)


@jit_helper
def _listed_block(gathered: GatheredContexts, index: int) -> TrieBlock:
    """Only its address and its children are valid."""
    cells = gathered.blocks[_CELLS_PER_BLOCK * index :]
    children = TrieTable(cells[1], cells[2], cells[3])
    return TrieBlock(cells[0], NOWHERE, children, children)
