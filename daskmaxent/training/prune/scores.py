"""How much each n-gram is worth keeping, as a whole number: its *rank*.

A rank is raised to that of any n-gram of which this one is a suffix or a prefix, so those above a
threshold are closed under both. Suffixes are in the same shard. A prefix's shard is sent a *claim*:
its *key*, which is a hash of its words in 64 bits, and the rank that it must have at least.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.hashing import mix
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

RANKS = 1 << 15
_LEAST_LOG_COST, _RANKS_A_NAT = -18.0, 800.0
"""Costs that differ by a thousandth have different ranks, from 1e-8 to 1e10. Rank 0 is free."""
_CONTEXTS_AT_ONCE = 1 << 14
_USE = KernelUse.TRAINING | KernelUse.RARELY


class PrefixConstraints(NamedTuple):
    before_1: Ints
    before_2: Ints
    word: Ints
    key: Longs
    rank: Ints


def ranks_of(weights: Floats, expected: Floats) -> Ints:
    """The cost is about what the log likelihood would lose if the weight alone became 0."""
    with np.errstate(all="ignore"):
        costs = np.expm1(-weights)
        costs += weights
        costs *= expected
        ranks = np.log(costs, out=costs)
    ranks -= _LEAST_LOG_COST
    ranks *= _RANKS_A_NAT
    return np.fmin(np.fmax(ranks, 0, out=ranks), RANKS - 1, out=ranks).astype(np.int32)


@jit_helper
def _with_word(key: int, word: int) -> int:
    """From the key of an n-gram, that with an older word before it."""
    mixed = mix(np.uint64(key), np.uint64(word + 1))
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    return np.int64(mixed ^ mixed >> np.uint64(32))  # type: ignore[return-value]


@kernel(_USE)
def _fill_keys(tree: NgramTree, keys: Longs) -> None:
    for feature in range(tree.feature_levels[1]):
        keys[feature] = _with_word(0, tree.feature_word[feature])
    for feature in range(tree.feature_levels[1], len(keys)):
        oldest = tree.context_word[np.uint32(tree.feature_context[feature])]
        keys[feature] = _with_word(keys[np.uint32(tree.feature_parent[feature])], oldest)


def keys_of(tree: NgramTree) -> Longs:
    """The tree numbers its outcomes as the whole model does."""
    _fill_keys(tree, keys := np.empty(len(tree.feature_word), np.int64))
    return keys


@kernel(_USE)
def raise_suffixes(tree: NgramTree, ranks: Ints, of_contexts: Ints) -> None:
    """Also find the highest rank among each context's features."""
    for feature in range(len(ranks) - 1, tree.feature_levels[1] - 1, -1):
        parent = np.uint32(tree.feature_parent[feature])
        context = np.uint32(tree.feature_context[feature])
        ranks[parent] = max(ranks[parent], ranks[feature])
        of_contexts[context] = max(of_contexts[context], ranks[feature])


@kernel(_USE)
def _claim(
    tree: NgramTree, contexts: Longs, ranks: Ints, words: Ints, out: PrefixConstraints
) -> int:
    size = 0
    for context in contexts:
        length, rank = 0, ranks[context]
        while context:
            words[length], context = tree.context_word[context], tree.context_parent[context]
            length += 1
        for last in range(1, length):
            key = 0
            for place in range(last, -1, -1):
                key = _with_word(key, words[place])
            out.word[size], out.before_1[size] = words[last], words[last - 1]
            out.before_2[size] = words[last - 2] if last > 1 else ABSENT
            out.key[size], out.rank[size] = key, rank
            size += 1
    return size


def prefix_claims(tree: NgramTree, of_contexts: Ints) -> Iterator[Columns]:
    """For every prefix of two words or more, some at a time."""
    order = len(tree.context_levels) - 1
    room = _CONTEXTS_AT_ONCE * max(order - 2, 0)
    out = PrefixConstraints._make(
        np.empty(room, "i8" if name == "key" else "i4") for name in PrefixConstraints._fields
    )
    for first in range(tree.context_levels[min(2, order)], len(of_contexts), _CONTEXTS_AT_ONCE):
        contexts = first + np.flatnonzero(of_contexts[first : first + _CONTEXTS_AT_ONCE])
        size = _claim(tree, contexts, of_contexts, np.empty(order, np.int32), out)
        yield {name: column[:size] for name, column in out._asdict().items()}


@kernel(_USE)
def _enter(keys: Longs, slots: Ints) -> None:
    mask = len(slots) - 1
    for number in range(len(keys)):
        slot = keys[number] & mask
        while slots[slot] >= 0:
            slot = (slot + 1) & mask
        slots[slot] = number


@kernel(_USE)
def _meet(keys: Longs, slots: Ints, ranks: Ints, claimed: Longs, least: Ints) -> None:
    """`least` is left above 0 only for the claims that no key meets."""
    mask = len(slots) - 1
    for claim in range(len(claimed)):
        slot = claimed[claim] & mask
        while slots[slot] >= 0 and keys[slots[slot]] != claimed[claim]:
            slot = (slot + 1) & mask
        if slots[slot] >= 0:
            ranks[slots[slot]], least[claim] = max(ranks[slots[slot]], least[claim]), 0


def meet_claims(keys: Longs, ranks: Ints, claims: Iterator[Columns]) -> Ints:
    """Raise `ranks`. Returns those of the claimed n-grams that are no features: an ARPA file has
    to list them all the same."""
    slots = np.full(1 << (2 * len(keys)).bit_length(), -1, np.int32)
    _enter(keys, slots)
    unmet = [(np.empty(0, np.int64), np.empty(0, np.int32))]
    for table in claims:
        least = table["rank"].astype(np.int32)
        _meet(keys, slots, ranks, table["key"], least)
        unmet.append((table["key"][least > 0], least[least > 0]))
    missing, least = map(np.concatenate, zip(*unmet, strict=True))
    distinct, places = np.unique(missing, return_inverse=True)
    np.maximum.at(highest := np.zeros(len(distinct), np.int32), places, least)
    return highest
