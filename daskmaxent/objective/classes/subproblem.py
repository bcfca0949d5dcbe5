"""Building one subproblem from its rows: its features, and the traversal of its histories.

Features and contexts are numbered level by level, a *level* being one length of context in one
chain. Feature 0 never fires. It is the parent of those that have none, so that all form one tree.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import CLASS, Chain, ClassFactorization, words_back
from daskmaxent.objective.classes.traversal import Traversal
from daskmaxent.objective.ngram.suffix_tree import build_tree
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs
from daskmaxent.util.sorting import check_fits_int32, sort_order, starts_of

_TOO_MANY_FIX = "Use --min-count, a lower --order, or more --classes."


class SubproblemContexts(NamedTuple):
    """Context 0 is that of the roots, and the parent of each chain's shortest contexts."""

    levels: Longs
    parent: Ints
    value: Ints
    """The value of the column that the context adds to its parent."""
    starts: Ints
    """Where each context's features begin."""
    tokens: Floats
    """How many tokens have the context."""


class Subproblem(NamedTuple):
    number: int
    base_strength: Floats
    """Each outcome's strength before any feature."""
    base_score: float
    """The sum of log `base_strength` over the tokens."""
    levels: Longs
    """Where each level's features begin, and where the last level's end."""
    parent: Ints
    observed: Floats
    contexts: SubproblemContexts
    traversal: Traversal
    shared_rows: Longs
    """The rows of the shared weights' table that it uses. Their features follow the local ones."""
    unpruned_count: int
    """How many features it had before any was left out."""
    kept_indices: Ints | None
    """The places of its features among those, if any was left out."""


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


class _ChainLevel(NamedTuple):
    column: str
    context_parent: Ints
    context_value: Ints
    feature_context: Ints
    feature_parent: Ints
    feature_outcome: Ints
    feature_count: Floats
    row_context: Ints
    """Each row's context in this level, or `ABSENT`."""


def build_subproblem(
    factorization: ClassFactorization,
    number: int,
    rows: Columns,
    selection: FeatureSelection,
    check_size: Callable[[int], None],
) -> Subproblem:
    """The rows are sorted by their words' `member_index`, last word first, and then by any
    condition. `word` is the outcome, from 0. `check_size` is told the feature count as it grows."""
    predicts = factorization.predicted_by(number)
    outcomes = factorization.outcomes(number)
    base = np.exp(factorization.class_weights) if predicts == CLASS else np.ones(len(outcomes))
    levels = [_root_level(rows, len(base))]
    for chain in factorization.local_chains(predicts)[1:]:
        levels += _chain_levels(chain, factorization, rows, selection, levels)
        check_size(sum(len(level.feature_parent) for level in levels))

    context_parent = np.concatenate([level.context_parent for level in levels])
    context_value = np.concatenate([level.context_value for level in levels])
    context = np.concatenate([level.feature_context for level in levels])
    parent = np.concatenate([level.feature_parent for level in levels])
    outcome = np.concatenate([level.feature_outcome for level in levels])
    observed = np.concatenate([level.feature_count for level in levels])
    context_levels = np.cumsum([0, *(len(level.context_value) for level in levels)], dtype=np.int64)
    bounds = np.cumsum([0, *(len(level.feature_parent) for level in levels)], dtype=np.int64)
    bounds[0] = 1  # Feature 0 is in no level and no context.

    unpruned_count = len(parent)
    kept_indices = None
    kept = _select_features(levels, outcomes, selection)
    if kept is not None:
        kept_indices = np.flatnonzero(kept).astype(np.int32)
        parent = _nearest_kept(parent, bounds, kept)
        context, outcome, observed = context[kept], outcome[kept], observed[kept]
        bounds = kept_indices.searchsorted(bounds)
    local_contexts = len(context_value)
    starts = starts_of(context, local_contexts)
    starts[0] = 1

    # The stack has a place for each level and shared chain: its column, and each row's context.
    stack = [(level.column, level.row_context) for level in levels]
    if kept is not None:  # Histories that differ only in contexts without features become one.
        entered = np.append(np.where(np.diff(starts), np.arange(local_contexts), ABSENT), ABSENT)
        stack = [(column, entered.take(row_context)) for column, row_context in stack]
    shared_rows = np.empty(0, np.int64)
    shared_chains = factorization.shared_chains if predicts == CLASS else {}
    for chain, first_row in shared_chains.items():
        [column] = chain.columns
        values = np.minimum(factorization.column_values(column, rows), chain.shared)
        occurs = np.zeros(chain.shared + 1, np.bool_)
        occurs[values] = True
        occurs[ABSENT] = False  # This last place also stands for the values without features.
        first_context = local_contexts + len(shared_rows)
        context_of_value = np.where(occurs, first_context + np.cumsum(occurs) - 1, ABSENT)
        stack.append((column, context_of_value.take(values)))
        shared_rows = np.append(shared_rows, first_row + np.flatnonzero(occurs))
    stack[1:] = sorted(stack[1:], key=lambda place: _stack_order(place[0]))

    shared_ends = len(base) * np.arange(1, len(shared_rows) + 1, dtype=np.int64)
    starts = np.append(starts, starts[-1] + shared_ends)
    max_entries = len(stack) * len(rows["word"])
    check_fits_int32(max(starts[-1], max_entries), "One class's features", _TOO_MANY_FIX)
    starts = starts.astype(np.int32)
    row_contexts = np.array([row_context for _, row_context in stack], np.int32)
    local_starts = starts[: local_contexts + 1]
    tokens = _context_tokens(levels, rows["count"], local_contexts)
    return Subproblem(
        number=number,
        base_strength=base,
        base_score=(np.log(base) * levels[0].feature_count[1:]).sum(),
        levels=bounds,
        parent=parent,
        observed=observed,
        contexts=SubproblemContexts(
            context_levels, context_parent, context_value, local_starts, tokens
        ),
        traversal=Traversal.plan(row_contexts, rows["count"], starts, outcome),
        shared_rows=shared_rows,
        unpruned_count=unpruned_count,
        kept_indices=kept_indices,
    )


def _context_tokens(levels: list[_ChainLevel], counts: Floats, contexts: int) -> Floats:
    tokens = np.zeros(contexts + 1)  # The last place is for `ABSENT`.
    for level in levels:
        np.add.at(tokens, level.row_context, counts)
    return tokens[:-1]


def _stack_order(column: str) -> tuple[float, bool]:
    """Order the stack as the rows are sorted, since what is lowest is entered least often."""
    return words_back(column) or np.inf, column.startswith("w")


def _root_level(rows: Columns, outcomes: int) -> _ChainLevel:
    """Return feature 0, and a feature for each outcome."""
    absent = np.full(1, ABSENT, np.int32)
    zeros = np.zeros(outcomes + 1, np.int32)
    return _ChainLevel(
        column="",
        context_parent=absent,
        context_value=absent,
        feature_context=zeros,
        feature_parent=zeros,
        feature_outcome=np.arange(-1, outcomes, dtype=np.int32),
        feature_count=np.append(0.0, np.bincount(rows["word"], rows["count"], outcomes)),
        row_context=np.zeros_like(rows["word"]),
    )


def _is_in_row_order(chain: Chain) -> bool:
    """Return whether each of the chain's contexts is one run of the sorted rows."""
    words = 0
    for column in chain.columns:
        if not 0 < words_back(column) <= words + 1:
            return False
        words += column.startswith("w")
    return True


def _chain_levels(
    chain: Chain,
    factorization: ClassFactorization,
    rows: Columns,
    selection: FeatureSelection,
    earlier: list[_ChainLevel],
) -> list[_ChainLevel]:
    """Return a chain's levels, numbered on from the earlier ones."""
    outcomes = len(earlier[0].feature_outcome) - 1
    columns = [factorization.column_values(column, rows) for column in chain.columns]
    words, counts = rows["word"], rows["count"]
    order = None if _is_in_row_order(chain) else sort_order(columns, len(words))
    if order is not None:
        columns = [column.take(order) for column in columns]
        words, counts = words.take(order), counts.take(order)
    cutoffs = [selection.cutoff(column) for column in chain.columns]
    tree, (row_context, _) = build_tree(columns, words, counts, outcomes, cutoffs)
    if order is not None:
        row_context[order] = row_context.copy()

    # The tree's empty context and its unigrams are left out, since the root level has them.
    context_shift = sum(len(level.context_parent) for level in earlier) - 1
    feature_shift = sum(len(level.feature_parent) for level in earlier) - outcomes
    longest_first = []
    for length in range(len(columns), 0, -1):
        contexts = slice(*tree.context_levels[length : length + 2])
        features = slice(*tree.feature_levels[length : length + 2])
        context_parent = tree.context_parent[contexts]
        feature_parent = tree.feature_parent[features]
        if length > 1:
            context_parent = context_parent + context_shift
            feature_parent = feature_parent + feature_shift
        elif len(earlier) == 1:  # The roots are the parents of the first chain's features.
            feature_parent = feature_parent + 1
        else:
            feature_parent = np.zeros_like(feature_parent)
        has_level = row_context >= contexts.start
        level = _ChainLevel(
            column=chain.columns[length - 1],
            context_parent=context_parent,
            context_value=tree.context_word[contexts],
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


def _select_features(
    levels: list[_ChainLevel], outcomes: Ints, selection: FeatureSelection
) -> Bools | None:
    """Return which features to keep, or None to keep all."""
    if selection.kept is not None or not any(level.column in selection.pairs for level in levels):
        return selection.kept

    def is_allowed(level: _ChainLevel) -> Bools:
        context = level.feature_context
        if level.column not in selection.pairs or not len(context):
            return np.ones(len(context), np.bool_)
        values = level.context_value[context - context[0]].astype(np.int64)
        keys = values << 32 | outcomes[level.feature_outcome]
        allowed = selection.pairs[level.column]
        return np.append(allowed, -1)[allowed.searchsorted(keys)] == keys

    return np.concatenate([is_allowed(level) for level in levels])


def _nearest_kept(parent: Ints, bounds: Longs, kept: Bools) -> Ints:
    """Return, for each kept feature, the new number of its nearest kept ancestor."""
    nearest = np.cumsum(kept, dtype=np.int32) - 1
    for first, end in pairwise(bounds):
        level = slice(first, end)
        nearest[level] = np.where(kept[level], nearest[level], nearest.take(parent[level]))
    return nearest.take(parent[kept])
