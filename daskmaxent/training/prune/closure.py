"""Raising pruning scores, so that an n-gram which is kept keeps its suffixes and prefixes too.

An n-gram's suffixes are in its own shard, but its prefixes may be in any. So a prefix's shard is
sent a *constraint*: the prefix's *key*, which is a 64-bit hash of its words, and the score that it
must have at least.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import history_columns
from daskmaxent.storage.columns import Columns, take_rows
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import IntRows, Ints, Longs
from daskmaxent.util.hashing import mix
from daskmaxent.util.jit import KernelUse, jit_helper, kernel

_CONSTRAINTS_PER_BATCH = 1 << 17
_USE = KernelUse.TRAINING | KernelUse.RARELY


class PrefixConstraints(NamedTuple):
    histories: IntRows
    """As many of the words before a prefix's last as decide its shard: [words back - 1, prefix]."""
    word: Ints
    key: Longs
    score: Ints

    def as_rows(self, size: int) -> Columns:
        names = history_columns(len(self.histories) + 1)
        columns = {"word": self.word, "key": self.key, "score": self.score}
        return take_rows(dict(zip(names, self.histories, strict=True)) | columns, slice(size))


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
            for back in range(len(out.histories)):
                out.histories[back, size] = words[last - 1 - back] if back < last else ABSENT
            out.key[size] = key
            out.score[size] = score
            size += 1
    return size


def prefix_constraints(tree: NgramTree, context_scores: Ints, depth: int) -> Iterator[Columns]:
    """Yield one for every prefix of two words or more. Each batch overwrites the one before.

    `depth` is the length of the longest split context.
    """
    longest = int(tree.level_lengths[-1])
    capacity = max(_CONSTRAINTS_PER_BATCH // (depth + 1), longest)
    contexts_per_batch = capacity // max(longest - 1, 1)
    histories = np.empty((depth + 1, capacity), np.int32)
    word, score = np.empty((2, capacity), np.int32)
    out = PrefixConstraints(histories, word, np.empty(capacity, np.int64), score)
    words = np.empty(longest + 1, np.int32)
    for first in range(1, len(context_scores), contexts_per_batch):
        contexts = first + np.flatnonzero(context_scores[first : first + contexts_per_batch])
        yield out.as_rows(_fill_constraints(tree, contexts, context_scores, words, out))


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
