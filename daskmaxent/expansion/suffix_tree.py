"""Histories in, the tree of n-gram features out.

Contexts form a tree in which a context's parent is itself without its oldest word; features form a
forest in the same way. Both are numbered short before long, so a parent precedes its children.
Context 0 is empty, and feature w is the unigram of word w. A context's features are consecutive,
in the order in which the rows first name them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import IntRows, Ints, Longs
from daskmaxent.compiled import Use, kernel
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.alphabet import ABSENT


class NgramTree(NamedTuple):
    context_parent: Ints
    context_word: Ints
    """The context's oldest word."""
    context_levels: Longs
    """Contexts of k words are numbered from `context_levels[k]` to `context_levels[k + 1]`."""
    feature_context: Ints
    feature_parent: Ints
    feature_word: Ints
    feature_count: Ints
    feature_levels: Longs
    """As `context_levels`, by the length of the feature's context."""

    def feature_starts(self) -> Longs:
        """Where each context's features begin, and where the last context's end."""
        return starts_of(self.feature_context, len(self.context_parent))

    def context_words(self) -> IntRows:
        """Each context as a column: its last word first, then back in time, then `ABSENT`."""
        levels = self.context_levels
        words = np.full((len(levels) - 2, levels[-1]), ABSENT, np.int32)
        for length in range(1, len(levels) - 1):
            level = slice(levels[length], levels[length + 1])
            words[: length - 1, level] = words[: length - 1, self.context_parent[level]]
            words[length - 1, level] = self.context_word[level]
        return words


class Matches(NamedTuple):
    """For each row, the longest context that has features and the longest feature that fires."""

    context: Ints
    feature: Ints


class _Level(NamedTuple):
    context_parent: Ints
    context_word: Ints
    feature_context: Ints
    feature_parent: Ints
    feature_word: Ints
    feature_count: Ints


def starts_of(owners: Ints, count: int) -> Longs:
    """Offsets of each owner's run, once items are sorted by owner."""
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(np.bincount(owners, minlength=count), out=starts[1:])
    return starts


@kernel(Use.BOTH)
def _counting_sort(key: Ints, rows: Ints, places: Longs, sorted_rows: Ints) -> None:
    for value in key:
        places[value + 2] += 1
    for value in range(1, len(places)):
        places[value] += places[value - 1]
    for row in rows:
        value = key[row] + 1
        sorted_rows[places[value]] = row
        places[value] += 1


def sort_order(keys: Sequence[Ints], size: int) -> Ints:
    """The stable order of `size` rows by the first key, then the second...; keys are >= -1."""
    rows, spare = np.arange(size, dtype=np.int32), np.empty(size, np.int32)
    for key in reversed(keys):
        _counting_sort(key, rows, np.zeros(int(key.max(initial=0)) + 3, np.int64), spare)
        rows, spare = spare, rows
    return rows


def sort_rows(rows: Columns, keys: list[str]) -> Columns:
    """Sort stably by the named columns. `rows` is emptied as it goes, to save memory."""
    order = sort_order([rows[name] for name in keys], len(rows["word"])).astype(np.intp)
    return {name: rows.pop(name).take(order) for name in list(rows)}


@kernel(Use.BOTH)
def _add_level(
    older: Ints,
    words: Ints,
    counts: Ints,
    cutoff: int,
    firsts: Longs,
    tally: Longs,
    newest: Ints,
    matches: Matches,
    level: _Level,
) -> tuple[int, int]:
    """Lengthen the contexts of the previous level by the word in `older`."""
    previous_level, first_context, first_feature = firsts[0], firsts[1], firsts[2]
    contexts = features = end = 0
    while end < len(words):
        begin, parent = end, matches.context[end]
        while end < len(words) and older[end] == older[begin] and matches.context[end] == parent:
            end += 1
        if older[begin] == ABSENT or parent < previous_level:
            continue
        if cutoff > 1:
            for row in range(begin, end):
                tally[words[row]] += counts[row] if counts[row] else cutoff
        before = features
        for row in range(begin, end):
            word = words[row]
            if cutoff > 1 and tally[word] < cutoff:
                continue
            if newest[word] < before:
                newest[word] = features
                level.feature_context[features] = first_context + contexts
                level.feature_parent[features] = matches.feature[row]
                level.feature_word[features] = word
                level.feature_count[features] = 0
                features += 1
            level.feature_count[newest[word]] += counts[row]
            matches.feature[row] = first_feature + newest[word]
        if cutoff > 1:
            for row in range(begin, end):
                tally[words[row]] = 0
        if features > before:
            for row in range(begin, end):
                matches.context[row] = first_context + contexts
            level.context_parent[contexts] = parent
            level.context_word[contexts] = older[begin]
            contexts += 1
    return contexts, features


def build_tree(
    histories: Sequence[Ints],
    words: Ints,
    counts: Ints,
    outcomes: int,
    cutoffs: Sequence[int] = (),
) -> tuple[NgramTree, Matches]:
    """The features of rows that are sorted by history; `histories[0]` holds the last word.

    `cutoffs[k]` is the least count of a feature with k + 1 words of context. They must not fall
    as k grows, which closes the set under prefixes and suffixes. A row with count 0 is no data:
    it demands its features whatever the cutoff.
    """
    size = len(words)
    seen = np.bincount(words, counts, outcomes).astype(np.int32)
    empty, no_parent = np.full(1, ABSENT, np.int32), np.full(outcomes, ABSENT, np.int32)
    unigrams = np.arange(outcomes, dtype=np.int32)
    levels = [_Level(empty, empty, np.zeros_like(unigrams), no_parent, unigrams, seen)]
    context_levels, feature_levels = [0, 1], [0, outcomes]
    matches = Matches(np.zeros(size, np.int32), words.copy())
    room = _Level(*(np.empty(size, np.int32) for _ in _Level._fields))
    tally = np.zeros(outcomes, np.int64)
    for length, older in enumerate(histories):
        firsts = np.array([*context_levels[-2:], feature_levels[-1]], np.int64)
        cutoff = cutoffs[length] if cutoffs else 1
        newest = np.full(outcomes, -1, np.int32)
        contexts, features = _add_level(
            older, words, counts, cutoff, firsts, tally, newest, matches, room
        )
        sizes = (contexts, contexts, features, features, features, features)
        levels.append(_Level(*(a[:n].copy() for a, n in zip(room, sizes, strict=True))))
        context_levels.append(context_levels[-1] + contexts)
        feature_levels.append(feature_levels[-1] + features)
    del room
    joined = {name: np.concatenate([getattr(a, name) for a in levels]) for name in _Level._fields}
    joined["context_levels"], joined["feature_levels"] = np.array([context_levels, feature_levels])
    return NgramTree(**joined), matches
