"""Building one subproblem from its rows: its features, and the traversal of its histories."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import CLASS, ClassFactorization, words_back
from daskmaxent.objective.classes.levels import (
    FeatureSelection,
    Level,
    chain_levels,
    is_in_row_order,
    root_level,
    select_features,
)
from daskmaxent.objective.classes.ordering import plan_traversal
from daskmaxent.objective.classes.traversal import Traversal
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, Floats, IntRows, Ints, Longs
from daskmaxent.util.sorting import starts_of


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

    def level(self, number: int) -> slice:
        return slice(*self.levels[number : number + 2])

    def bounds(self) -> IntRows:
        """Return where each context's features begin and end."""
        return np.stack([self.starts[:-1], self.starts[1:]], axis=1)

    def of_features(self) -> Ints:
        """Return each feature's context. Feature 0 joins the roots."""
        sizes = np.diff(self.starts[1:], prepend=0)
        return np.arange(len(sizes), dtype=np.int32).repeat(sizes)


class SubproblemFeatures(NamedTuple):
    """A subproblem's local features, numbered as in `levels.py`."""

    levels: Longs
    """Where each level's features begin, and where the last level's end."""
    parent: Ints
    outcome: Ints
    observed: Floats
    contexts: SubproblemContexts
    unpruned_count: int
    """How many features it had before any was left out."""
    kept_indices: Ints | None
    """The places of its features among those, if any was left out."""
    dropped: Ints
    """The features that keep their places, but count as absent. Their weights stay 0."""

    @property
    def size(self) -> int:
        return len(self.parent)

    @classmethod
    def of(cls, levels: list[Level], kept: Bools | None) -> "SubproblemFeatures":
        context = np.concatenate([level.feature_context for level in levels])
        parent = np.concatenate([level.feature_parent for level in levels])
        outcome = np.concatenate([level.feature_outcome for level in levels])
        observed = np.concatenate([level.feature_count for level in levels])
        bounds = np.cumsum([0, *(len(level.feature_parent) for level in levels)], dtype=np.int64)
        bounds[0] = 1  # Feature 0 is in no level and no context.
        unpruned_count = len(parent)
        kept_indices = None
        if kept is not None:
            kept_indices = np.flatnonzero(kept).astype(np.int32)
            parent = _nearest_kept(parent, bounds, kept)
            context, outcome, observed = context[kept], outcome[kept], observed[kept]
            bounds = kept_indices.searchsorted(bounds)

        context_levels = np.cumsum([0, *(len(level.context_value) for level in levels)])
        starts = starts_of(context, context_levels[-1]).astype(np.int32)
        starts[0] = 1
        contexts = SubproblemContexts(
            context_levels.astype(np.int64),
            parent=np.concatenate([level.context_parent for level in levels]),
            value=np.concatenate([level.context_value for level in levels]),
            starts=starts,
            tokens=np.concatenate([level.context_tokens for level in levels]),
        )
        none = np.empty(0, np.int32)
        return cls(bounds, parent, outcome, observed, contexts, unpruned_count, kept_indices, none)


class SpanningFeatures(NamedTuple):
    """What a part has of its heads' features (see `parts.py`). In its traversal they follow the
    local features, head by head."""

    by_head: list[Ints]
    """Their numbers in each head."""
    children: Ints
    """The local features that have one of them as a parent, ascending."""
    parents: Ints
    """The place of each such parent among them."""


class Subproblem(NamedTuple):
    """A whole subproblem, or one part of it."""

    number: int
    features: SubproblemFeatures
    base_strength: Floats
    """Each outcome's strength before any feature."""
    base_score: float
    """The sum of log `base_strength` over the tokens."""
    traversal: Traversal
    shared_rows: Longs
    """The rows of the shared weights' table that it uses."""
    spanning: SpanningFeatures | None = None


def build_subproblem(
    factorization: ClassFactorization,
    number: int,
    rows: Columns,
    selection: FeatureSelection,
    check_size: Callable[[int], None],
) -> Subproblem:
    """The rows are sorted by their words' `member_index`, last word first, and then by any
    condition. `word` is the outcome, from 0. `check_size` is told the feature count as it grows."""
    levels = build_levels(factorization, number, rows, selection, check_size)
    kept = select_features(levels, factorization.outcomes(number), selection)
    features = SubproblemFeatures.of(levels, kept)
    row_contexts = [level.row_context for level in levels]
    del levels
    bounds = features.contexts.bounds()
    return assemble(factorization, number, rows, features, row_contexts, bounds, features.outcome)


def build_levels(
    factorization: ClassFactorization,
    number: int,
    rows: Columns,
    selection: FeatureSelection,
    check_size: Callable[[int], None],
) -> list[Level]:
    levels = [root_level(rows, len(factorization.outcomes(number)))]
    for chain in factorization.chains_of(number)[1:]:
        chain_rows = factorization.chain_rows(chain, rows)
        levels += chain_levels(chain, chain_rows, is_in_row_order(chain), selection, levels)
        check_size(sum(len(level.feature_parent) for level in levels))
    return levels


def assemble(
    factorization: ClassFactorization,
    number: int,
    rows: Columns,
    features: SubproblemFeatures,
    row_contexts: list[Ints],
    bounds: IntRows,
    outcome: Ints,
) -> Subproblem:
    """Add a traversal to the features. `row_contexts` has the rows' contexts in each level, and the
    last two arguments are those of the `Traversal`, before any context is dense."""
    base = factorization.base_strength(number)
    row_shared = factorization.shared_rows_of(number, rows)
    shared_rows = np.flatnonzero(np.bincount(row_shared.ravel() + 1)[1:])
    row_shared = shared_contexts(row_shared, shared_rows, len(bounds))
    lowest = _lowest_contexts(factorization, number, features.contexts, shared_rows)
    all_contexts = np.array([*row_contexts, *row_shared], np.int32)
    del row_shared
    row_contexts.clear()
    traversal = plan_traversal(
        all_contexts, rows["count"], bounds, outcome, len(base), len(shared_rows), lowest
    )
    return Subproblem(number, features, base, base_score(base, rows), traversal, shared_rows)


def base_score(base_strength: Floats, rows: Columns) -> float:
    return float((np.log(base_strength).take(rows["word"]) * rows["count"]).sum())


def shared_contexts(table_rows: IntRows, used_rows: Longs, local_contexts: int) -> IntRows:
    """Return the contexts that stand for rows of the shared table, which follow the local ones."""
    context_of_row = np.full(used_rows.max(initial=0) + 2, ABSENT, np.int32)
    context_of_row[used_rows] = local_contexts + np.arange(len(used_rows))
    return context_of_row.take(table_rows)


def _lowest_contexts(
    factorization: ClassFactorization, number: int, contexts: SubproblemContexts, shared_rows: Longs
) -> Ints:
    """Return those that go lowest on the stack, whatever their sizes.

    First come those that every history has. For a class, the contexts of earlier classes follow,
    nearest first. Many histories agree in all of those, where they would differ in a word.
    """
    is_everywhere = contexts.tokens == contexts.tokens[0]
    by_column: list[tuple[str, Longs]] = []
    if factorization.predicted_by(number) == CLASS:
        for chain, first_row in factorization.shared_chains.items():
            first, end = shared_rows.searchsorted([first_row, first_row + chain.shared])
            by_column.append((chain.columns[0], len(contexts.parent) + np.arange(first, end)))
        for level, column in enumerate(factorization.level_columns(number)):
            others = np.flatnonzero(~is_everywhere[contexts.level(level)])
            by_column.append((column, contexts.levels[level] + others))
    of_classes = [each for each in by_column if each[0].startswith("c") and words_back(each[0])]
    of_classes.sort(key=lambda each: words_back(each[0]))
    lowest = [np.flatnonzero(is_everywhere), *(ids for _, ids in of_classes)]
    return np.concatenate(lowest).astype(np.int32)


def _nearest_kept(parent: Ints, bounds: Longs, kept: Bools) -> Ints:
    """Return, for each kept feature, the new number of its nearest kept ancestor."""
    nearest = np.cumsum(kept, dtype=np.int32) - 1
    for first, end in pairwise(bounds):
        level = slice(first, end)
        nearest[level] = np.where(kept[level], nearest[level], nearest.take(parent[level]))
    return nearest.take(parent[kept])
