"""Finding a subproblem's contexts and features in its rows.

A *row* is a history, an outcome (a class or a word, in the column `word`) and their count.
`factorization.py` defines the rest. Contexts and features are numbered level by level, a *level*
being one length of context in one chain. The first level holds the *roots*, which have no context.

A feature's parent is that of the same outcome in the context one shorter. Only the first chain goes
back to the roots in this way, since a tree can count their expectations only once. Feature 0 never
fires. It is the parent of those that have none, so that all form one tree.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import Chain, words_back
from daskmaxent.objective.ngram.suffix_tree import build_tree
from daskmaxent.objective.terms import Pairs
from daskmaxent.storage.columns import Columns, take_rows
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs
from daskmaxent.util.sorting import sort_order


class FeatureSelection(NamedTuple):
    """Which features a subproblem gets, of those that occur."""

    cutoffs: Sequence[int]
    """The minimum count of a local feature that looks 1, 2... words back. Shared ones have none."""
    pairs: Mapping[str, Longs]
    """For each condition's column, the keys of the only (value, word) that may be features."""
    last_class_cutoff: int = 1
    """The minimum count of a feature whose context is `c1` alone."""
    kept: Bools | None = None
    """For each feature that passes the cutoffs, whether pruning has spared it."""

    def cutoff(self, column: str) -> int:
        if column == "c1":
            return self.last_class_cutoff
        return (1, *self.cutoffs)[words_back(column)]

    def without_cutoffs(self) -> "FeatureSelection":
        return self._replace(cutoffs=[1] * len(self.cutoffs), last_class_cutoff=1)


class Level(NamedTuple):
    column: str
    context_parent: Ints
    context_value: Ints
    context_tokens: Floats
    feature_context: Ints
    feature_parent: Ints
    feature_outcome: Ints
    feature_count: Floats
    row_context: Ints
    """Each row's context in this level, or `ABSENT`."""


def root_level(rows: Columns, outcomes: int) -> Level:
    """Return feature 0, and a feature for each outcome."""
    absent = np.full(1, ABSENT, np.int32)
    zeros = np.zeros(outcomes + 1, np.int32)
    counts = np.append(0.0, np.bincount(rows["word"], rows["count"], outcomes))
    return Level(
        column="",
        context_parent=absent,
        context_value=absent,
        context_tokens=counts.sum(keepdims=True),
        feature_context=zeros,
        feature_parent=zeros,
        feature_outcome=np.arange(-1, outcomes, dtype=np.int32),
        feature_count=counts,
        row_context=np.zeros_like(rows["word"]),
    )


def is_in_row_order(chain: Chain) -> bool:
    """Return whether each of the chain's contexts is one run of rows that are sorted by history."""
    words = 0
    for column in chain.columns:
        if not 0 < words_back(column) <= words + 1:
            return False
        words += column.startswith("w")
    return True


def chain_levels(
    chain: Chain, rows: Columns, is_sorted: bool, selection: FeatureSelection, earlier: list[Level]
) -> list[Level]:
    """Return a chain's levels, numbered on from the earlier ones. The rows have its columns."""
    outcomes = len(earlier[0].feature_outcome) - 1
    counts = rows["count"]
    order = None if is_sorted else sort_order([rows[name] for name in chain.columns], len(counts))
    if order is not None:
        rows = take_rows(rows, order)
    columns = [rows[column] for column in chain.columns]
    cutoffs = [selection.cutoff(column) for column in chain.columns]
    tree, (row_context, _) = build_tree(columns, rows["word"], rows["count"], outcomes, cutoffs)
    del rows, columns
    tokens = np.zeros(len(tree.context_parent))
    if order is not None:
        row_context[order] = row_context.copy()
    np.add.at(tokens, row_context, counts)

    # The tree's empty context and its unigrams are left out, since the root level has them.
    context_shift = sum(len(level.context_parent) for level in earlier) - 1
    feature_shift = sum(len(level.feature_parent) for level in earlier) - outcomes
    longest_first = []
    for length in range(len(chain.columns), 0, -1):
        contexts = slice(*tree.context_levels[length : length + 2])
        features = slice(*tree.feature_levels[length : length + 2])
        context_parent = tree.context_parent[contexts]
        feature_parent = tree.feature_parent[features]
        if length > 1:
            np.add.at(tokens, context_parent, tokens[contexts].copy())
            context_parent = context_parent + context_shift
            feature_parent = feature_parent + feature_shift
        elif len(earlier) == 1:  # The roots are the parents of the first chain's features.
            feature_parent = feature_parent + 1
        else:
            feature_parent = np.zeros_like(feature_parent)
        has_level = row_context >= contexts.start
        level = Level(
            column=chain.columns[length - 1],
            context_parent=context_parent,
            context_value=tree.context_word[contexts],
            context_tokens=tokens[contexts],
            feature_context=tree.feature_context[features] + context_shift,
            feature_parent=feature_parent,
            feature_outcome=tree.feature_word[features],
            feature_count=tree.feature_count[features],
            row_context=np.where(has_level, row_context + context_shift, np.int32(ABSENT)),
        )
        longest_first.append(level)
        if length > 1:
            row_context = np.where(has_level, tree.context_parent.take(row_context), row_context)
    return longest_first[::-1]


def select_features(
    levels: list[Level], outcomes: Ints, selection: FeatureSelection
) -> Bools | None:
    """Return which features to keep, or None to keep all."""
    if selection.kept is not None or not any(level.column in selection.pairs for level in levels):
        return selection.kept

    def is_allowed(level: Level) -> Bools:
        context = level.feature_context
        if level.column not in selection.pairs or not len(context):
            return np.ones(len(context), np.bool_)
        values = level.context_value[context - context[0]]
        keys = Pairs(values, outcomes[level.feature_outcome]).keys()
        allowed = selection.pairs[level.column]
        return np.append(allowed, -1)[allowed.searchsorted(keys)] == keys

    return np.concatenate([is_allowed(level) for level in levels])
