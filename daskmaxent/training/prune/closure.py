"""Raising pruning scores, so that an n-gram which is kept keeps its suffixes and prefixes too.

An n-gram's suffixes are in its own shard, but its prefixes may be in any. So a prefix's shard is
sent a *constraint*: the prefix's *key*, which is a 64-bit hash of its words, and the score that it
must have at least.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Ints, Longs
from daskmaxent.util.hashing import mix
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_CONTEXTS_PER_BATCH = 1 << 14
_USE = KernelUse.TRAINING | KernelUse.RARELY


class PrefixConstraints(NamedTuple):
    """The last three words of a prefix decide its shard."""

    before_1: Ints
    before_2: Ints
    word: Ints
    key: Longs
    score: Ints


@jit_helper
def _prepend_word(key: int, word: int) -> int:
    """Return the key of the n-gram that has this older word before it."""
    mixed = mix(np.uint64(key), np.uint64(word + 1))
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    return np.int64(mixed ^ mixed >> np.uint64(32))  # type: ignore[return-value]


@kernel(_USE)
def _fill_keys(tree: NgramTree, keys: Longs) -> None:
    for feature in range(tree.feature_levels[1]):
        keys[feature] = _prepend_word(0, tree.feature_word[feature])
    for feature in range(tree.feature_levels[1], len(keys)):
        oldest = tree.context_word[np.uint32(tree.feature_context[feature])]
        keys[feature] = _prepend_word(keys[np.uint32(tree.feature_parent[feature])], oldest)


def ngram_keys(tree: NgramTree) -> Longs:
    """The tree must number its predicted words as the vocabulary does."""
    keys = np.empty(len(tree.feature_word), np.int64)
    _fill_keys(tree, keys)
    return keys


@kernel(_USE)
def raise_suffixes(tree: NgramTree, scores: Ints, context_scores: Ints) -> None:
    """Raise each score to that of any n-gram which ends in it. Give each context the highest score
    of its features."""
    for feature in range(len(scores) - 1, tree.feature_levels[1] - 1, -1):
        parent = np.uint32(tree.feature_parent[feature])
        context = np.uint32(tree.feature_context[feature])
        scores[parent] = max(scores[parent], scores[feature])
        context_scores[context] = max(context_scores[context], scores[feature])


@kernel(_USE)
def _fill_constraints(
    tree: NgramTree, contexts: Longs, context_scores: Ints, words: Ints, out: PrefixConstraints
) -> int:
    """Return the number of constraints. `words` is a buffer for a context's, oldest first."""
    size = 0
    for context in contexts:
        score = context_scores[context]
        length = 0
        while context:
            words[length] = tree.context_word[context]
            context = tree.context_parent[context]
            length += 1
        for last in range(1, length):
            key = 0
            for place in range(last, -1, -1):
                key = _prepend_word(key, words[place])
            out.word[size] = words[last]
            out.before_1[size] = words[last - 1]
            out.before_2[size] = words[last - 2] if last > 1 else ABSENT
            out.key[size] = key
            out.score[size] = score
            size += 1
    return size


def prefix_constraints(tree: NgramTree, context_scores: Ints) -> Iterator[Columns]:
    """Yield one for every prefix of two words or more. Each batch overwrites the one before."""
    order = len(tree.context_levels) - 1
    capacity = _CONTEXTS_PER_BATCH * max(order - 2, 0)
    out = PrefixConstraints._make(
        np.empty(capacity, np.int64 if name == "key" else np.int32)
        for name in PrefixConstraints._fields
    )
    words = np.empty(order, np.int32)
    first_of_two_words = tree.context_levels[min(2, order)]
    for first in range(first_of_two_words, len(context_scores), _CONTEXTS_PER_BATCH):
        contexts = first + np.flatnonzero(context_scores[first : first + _CONTEXTS_PER_BATCH])
        size = _fill_constraints(tree, contexts, context_scores, words, out)
        yield {name: column[:size] for name, column in out._asdict().items()}


@kernel(_USE)
def _fill_hash_table(keys: Longs, slots: Ints) -> None:
    mask = len(slots) - 1
    for number in range(len(keys)):
        slot = keys[number] & mask
        while slots[slot] >= 0:
            slot = (slot + 1) & mask
        slots[slot] = number


@kernel(_USE)
def _raise_matches(
    keys: Longs, slots: Ints, scores: Ints, prefix_keys: Longs, min_scores: Ints
) -> None:
    """Set `min_scores` to 0 for each prefix that is among the keys."""
    mask = len(slots) - 1
    for prefix in range(len(prefix_keys)):
        slot = prefix_keys[prefix] & mask
        while slots[slot] >= 0 and keys[slots[slot]] != prefix_keys[prefix]:
            slot = (slot + 1) & mask
        if slots[slot] >= 0:
            scores[slots[slot]] = max(scores[slots[slot]], min_scores[prefix])
            min_scores[prefix] = 0


def raise_prefixes(keys: Longs, scores: Ints, constraints: Iterator[Columns]) -> Ints:
    """Raise the scores to meet the constraints. Return the scores of the prefixes that are not
    features, since an ARPA file has to list those all the same."""
    slots = np.full(1 << (2 * len(keys)).bit_length(), -1, np.int32)
    _fill_hash_table(keys, slots)
    missing_keys = [np.empty(0, np.int64)]
    missing_scores = [np.empty(0, np.int32)]
    for table in constraints:
        min_scores = table["score"].astype(np.int32)
        _raise_matches(keys, slots, scores, table["key"], min_scores)
        missing_keys.append(table["key"][min_scores > 0])
        missing_scores.append(min_scores[min_scores > 0])
    distinct, places = np.unique(np.concatenate(missing_keys), return_inverse=True)
    highest = np.zeros(len(distinct), np.int32)
    np.maximum.at(highest, places, np.concatenate(missing_scores))
    return highest
