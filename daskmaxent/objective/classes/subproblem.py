"""Rows in, one problem of the crossed engine out: its features, and a tour of its histories.

Features and contexts are numbered level by level, a *level* being one length of context in one
chain. Feature 0 never fires. It is the parent of those that have none, so that all form one tree.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import CLASS, Chain, ClassFactorization, words_back
from daskmaxent.objective.classes.traversal import Traversal
from daskmaxent.objective.ngram.suffix_tree import build_tree
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs
from daskmaxent.util.sorting import check_numbered, sort_order, starts_of

_FEWER = "Use --min-count, a lower --order, or more --classes."


class Contexts(NamedTuple):
    """Context 0 is that of the roots, and the parent of each chain's shortest."""

    levels: Longs
    parent: Ints
    value: Ints
    starts: Ints
    """Of each one's features."""


class Subproblem(NamedTuple):
    number: int
    base_strength: Floats
    """By outcome: its strength before any feature."""
    base_score: float
    """The sum of its logarithm over the tokens."""
    levels: Longs
    """Where each level's features begin, and where the last's end."""
    parent: Ints
    observed: Floats
    contexts: Contexts
    traversal: Traversal
    shared_rows: Longs
    """Of the table of shared weights: those that follow its own in the tour."""
    unpruned_count: int
    """The features that it had before any was left out."""
    kept_indices: Ints | None
    """Of its features among those, if some were."""


class FeatureSelection(NamedTuple):
    """Which features a problem gets, of those that occur."""

    cutoffs: Sequence[int]
    """The least count of one that looks 1, 2... words back."""
    pairs: Mapping[str, Longs]
    """By conditioned column: the keys of the only (value, word) that may be features."""
    last_class_cutoff: int = 1
    """The least count of one whose context is `c1` alone."""
    kept: Bools | None = None
    """By candidate: whether pruning has spared it."""

    def cutoff(self, column: str) -> int:
        """Of the features whose context reaches back to this column."""
        if column == "c1":
            return self.last_class_cutoff
        return (1, *self.cutoffs)[words_back(column)]


class _Level(NamedTuple):
    column: str
    context_parent: Ints
    context_value: Ints
    context: Ints
    """By feature, as are the next three."""
    parent: Ints
    outcome: Ints
    observed: Floats
    of_row: Ints


def _place_on_stack(column: str) -> tuple[float, bool]:
    """As the rows are sorted. What comes first is entered least often."""
    return words_back(column) or np.inf, column.startswith("w")


def _follows_rows(chain: Chain) -> bool:
    """Whether each of its contexts is one run of the sorted rows."""
    return all(
        0 < words_back(column) <= 1 + sum(each.startswith("w") for each in chain.columns[:length])
        for length, column in enumerate(chain.columns)
    )


def _levels(
    chain: Chain,
    crossed: ClassFactorization,
    rows: Columns,
    choice: FeatureSelection,
    before: list[_Level],
) -> list[_Level]:
    """Numbered on from those before. Only the first chain hangs from the roots."""
    columns, outcomes = (
        [crossed.column_values(c, rows) for c in chain.columns],
        len(before[0].outcome) - 1,
    )
    events = [rows["word"], rows["count"]]
    order = None if _follows_rows(chain) else sort_order(columns, len(events[0]))
    if order is not None:
        columns, events = [c.take(order) for c in columns], [e.take(order) for e in events]
    least = [choice.cutoff(column) for column in chain.columns]
    tree, (context, _) = build_tree(columns, events[0], events[1], outcomes, least)
    if order is not None:
        context[order] = context.copy()
    contexts = sum(len(each.context_parent) for each in before) - 1
    features, levels = sum(len(each.parent) for each in before) - outcomes, list[_Level]()
    for length in range(len(columns), 0, -1):
        own = slice(*tree.context_levels[length : length + 2])
        its = slice(*tree.feature_levels[length : length + 2])
        if length > 1:
            above = tree.context_parent[own] + contexts, tree.feature_parent[its] + features
        else:
            above = tree.context_parent[own], (tree.feature_parent[its] + 1) * (len(before) == 1)
        is_here = context >= own.start
        of_contexts = chain.columns[length - 1], above[0], tree.context_word[own]
        of_features = above[1], tree.feature_word[its], tree.feature_count[its]
        of_row = np.where(is_here, context + contexts, np.int32(ABSENT))
        owners = tree.feature_context[its] + contexts
        levels.append(_Level(*of_contexts, owners, *of_features, of_row))
        if length > 1:
            context = np.where(is_here, tree.context_parent.take(context), context)
    return levels[::-1]


def _roots(rows: Columns, outcomes: int) -> _Level:
    none, zeros = np.full(1, ABSENT, np.int32), np.zeros(outcomes + 1, np.int32)
    outcome = np.arange(-1, outcomes, dtype=np.int32)
    observed = np.append(0.0, np.bincount(rows["word"], rows["count"], outcomes))
    return _Level("", none, none, zeros, zeros, outcome, observed, np.zeros_like(rows["word"]))


def _chosen(levels: list[_Level], words: Ints, choice: FeatureSelection) -> Bools | None:
    if choice.kept is not None or not any(level.column in choice.pairs for level in levels):
        return choice.kept

    def of_level(level: _Level) -> Bools:
        if level.column not in choice.pairs or not len(level.context):
            return np.ones(len(level.context), np.bool_)
        values = level.context_value[level.context - level.context[0]].astype(np.int64)
        keys, allowed = values << 32 | words[level.outcome], choice.pairs[level.column]
        return np.append(allowed, -1)[allowed.searchsorted(keys)] == keys  # type: ignore[no-any-return]

    return np.concatenate(list(map(of_level, levels)))


def _nearest_kept(parent: Ints, bounds: Longs, kept: Bools) -> Ints:
    """For each kept feature, the new number of its nearest kept ancestor."""
    nearest = np.cumsum(kept, dtype=np.int32) - 1
    for level in map(slice, bounds[:-1], bounds[1:]):
        nearest[level] = np.where(kept[level], nearest[level], nearest.take(parent[level]))
    return nearest.take(parent[kept])


def build_subproblem(
    crossed: ClassFactorization,
    number: int,
    rows: Columns,
    choice: FeatureSelection,
    check: Callable[[int], None],
) -> Subproblem:
    """The rows are sorted by each word's rank, last word first, and then by any condition. `word`
    is the outcome, from 0. `check` is told the number of features as it grows."""
    predicts, words = crossed.predicted_by(number), crossed.outcomes(number)
    base = np.exp(crossed.class_weights) if predicts == CLASS else np.ones(len(words))
    shared = crossed.shared_chains if predicts == CLASS else {}
    levels = [_roots(rows, len(base))]
    for chain in crossed.local_chains(predicts)[1:]:
        levels += _levels(chain, crossed, rows, choice, levels)
        check(sum(len(level.parent) for level in levels))
    columns, *by_level, of_rows = zip(*levels, strict=True)
    above, value, context, parent, outcome, observed = map(np.concatenate, by_level)
    context_levels = np.cumsum([0, *map(len, by_level[1])], dtype=np.int64)
    bounds = np.cumsum([0, *map(len, by_level[2])], dtype=np.int64)
    candidates, places, bounds[0] = len(parent), None, 1
    if (kept := _chosen(levels, words, choice)) is not None:
        places, parent = np.flatnonzero(kept).astype(np.int32), _nearest_kept(parent, bounds, kept)
        context, outcome, observed = context[kept], outcome[kept], observed[kept]
        bounds = places.searchsorted(bounds)
    (starts := starts_of(context, len(value)))[0] = 1
    if kept is not None:  # Histories that differ only in contexts without features become one.
        entered = np.append(np.where(np.diff(starts), np.arange(len(value)), ABSENT), ABSENT)
        of_rows = tuple(map(entered.take, of_rows))

    stack, shared_rows = list(zip(columns, of_rows, strict=True)), np.empty(0, np.int64)
    for chain, first_row in shared.items():
        values = np.minimum(crossed.column_values(chain.columns[0], rows), chain.shared)
        (occurs := np.zeros(chain.shared + 1, np.bool_))[values] = True
        occurs[ABSENT] = False  # Also the values that have no features.
        numbers = np.where(occurs, len(value) + len(shared_rows) + np.cumsum(occurs) - 1, ABSENT)
        stack.append((chain.columns[0], numbers.take(values)))
        shared_rows = np.append(shared_rows, first_row + np.flatnonzero(occurs))
    shared_ends = len(base) * np.arange(1, len(shared_rows) + 1, dtype=np.int64)
    ends = np.append(starts, starts[-1] + shared_ends)
    check_numbered(max(ends[-1], len(stack) * len(of_rows[0])), "One class's features", _FEWER)
    stack[1:] = sorted(stack[1:], key=lambda each: _place_on_stack(each[0]))
    entries = np.array([each for _, each in stack], np.int32)
    tour = Traversal.through(entries, rows["count"], ends := ends.astype(np.int32), outcome)
    contexts = Contexts(context_levels, above, value, ends[: len(starts)])
    features, score = (bounds, parent, observed), (np.log(base) * levels[0].observed[1:]).sum()
    return Subproblem(
        number, base, score, *features, contexts, tour, shared_rows, candidates, places
    )
