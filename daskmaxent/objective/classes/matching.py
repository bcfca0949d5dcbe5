"""Looking up contexts and features in a subproblem that is built, and taking rows out of one."""

import numpy as np

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.levels import FeatureSelection
from daskmaxent.objective.classes.ordering import plan_walk
from daskmaxent.objective.classes.subproblem import (
    Subproblem,
    SubproblemContexts,
    SubproblemFeatures,
    shared_contexts,
)
from daskmaxent.objective.classes.traversal import Walk
from daskmaxent.objective.terms import Pairs
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import IntRows, Ints

_ZERO_COUNT = 1e-9
"""A count that a subtraction leaves below this is rounding."""


def find_pairs(known: Pairs, numbers: Ints, wanted: Pairs) -> Ints:
    """Return the number of each wanted pair, or `ABSENT`. `numbers` are those of the known ones."""
    distinct, places = np.unique(wanted.keys(), return_inverse=True)
    keys = known.keys()
    nearest = distinct.searchsorted(keys)
    is_wanted = np.append(distinct, -1).take(nearest) == keys
    found = np.full(len(distinct), ABSENT, np.int32)
    found[nearest[is_wanted]] = numbers[is_wanted]
    return found.take(places)


def features_of(contexts: SubproblemContexts, chosen: Ints) -> tuple[Ints, Ints]:
    """Return the features of the chosen contexts, one context after another, and their counts."""
    firsts = contexts.starts.take(chosen)
    sizes = contexts.starts.take(chosen + 1) - firsts
    shifts = firsts - (np.cumsum(sizes, dtype=np.int32) - sizes)
    return shifts.repeat(sizes) + np.arange(sizes.sum(), dtype=np.int32), sizes


def match_level(contexts: SubproblemContexts, level: int, parents: Ints, values: Ints) -> Ints:
    """Return the level's context that adds each value to each parent, or `ABSENT`."""
    is_parent = np.zeros(len(contexts.parent) + 1, np.bool_)  # The last place is for `ABSENT`.
    is_parent[parents] = True
    span = contexts.level(level)
    children = (span.start + np.flatnonzero(is_parent.take(contexts.parent[span]))).astype(np.int32)
    known = Pairs(contexts.parent.take(children), contexts.value.take(children))
    return find_pairs(known, children, Pairs(parents, values))


def match_rows(
    factorization: ClassFactorization, number: int, contexts: SubproblemContexts, rows: Columns
) -> IntRows:
    """Return the contexts that the rows have, as [level, row]."""
    roots = np.zeros(len(rows["word"]), np.int32)
    by_level = [roots]
    for chain in factorization.chains_of(number):
        matched = roots
        for column in chain.columns:
            values = factorization.column_values(column, rows)
            matched = match_level(contexts, len(by_level), matched, values)
            by_level.append(matched)
    return np.array(by_level)


def _match_features(features: SubproblemFeatures, contexts: Ints, outcomes: Ints) -> Ints:
    chosen = np.unique(contexts[contexts != ABSENT])
    numbers, sizes = features_of(features.contexts, chosen)
    known = Pairs(chosen.repeat(sizes), features.outcome.take(numbers))
    return find_pairs(known, numbers, Pairs(contexts, outcomes))


def features_without_rows(
    factorization: ClassFactorization,
    number: int,
    features: SubproblemFeatures,
    rows: Columns,
    selection: FeatureSelection,
) -> tuple[SubproblemFeatures, IntRows]:
    """Take some of the rows that they were built from out of the features' counts, and drop those
    that then miss their cutoff. Also return the rows' contexts."""
    row_contexts = match_rows(factorization, number, features.contexts, rows)
    observed = features.observed.copy()
    tokens = features.contexts.tokens.copy()
    dropped = [features.dropped]
    for column, contexts in zip(factorization.level_columns(number), row_contexts, strict=True):
        np.subtract.at(tokens, contexts[contexts != ABSENT], rows["count"][contexts != ABSENT])
        matched = _match_features(features, contexts, rows["word"])
        fired = matched[matched != ABSENT]
        np.subtract.at(observed, fired, rows["count"][matched != ABSENT])
        if column:  # Every outcome has a root, even if it is never seen.
            cutoff = selection.cutoff(column)
            dropped.append(fired[observed[fired] < (cutoff if cutoff > 1 else _ZERO_COUNT)])
    all_dropped = np.unique(np.concatenate(dropped))
    observed[all_dropped] = 0
    contexts_left = features.contexts._replace(tokens=tokens)
    features = features._replace(observed=observed, contexts=contexts_left, dropped=all_dropped)
    return features, row_contexts


def without_rows(
    factorization: ClassFactorization,
    subproblem: Subproblem,
    rows: Columns,
    selection: FeatureSelection,
) -> Subproblem:
    """Return the subproblem of its other rows, with its features numbered as they were.

    Its sums are linear in the counts, so the walk goes on through these rows with negative ones.
    """
    number, traversal = subproblem.number, subproblem.traversal
    features, row_contexts = features_without_rows(
        factorization, number, subproblem.features, rows, selection
    )
    row_shared = factorization.shared_rows_of(number, rows)
    row_shared = shared_contexts(row_shared, subproblem.shared_rows, len(features.contexts.parent))
    sizes = traversal.bounds[:-1, 1] - traversal.bounds[:-1, 0]
    roots = np.zeros(1, np.int32)
    negative = plan_walk(np.vstack([row_contexts, row_shared]), -rows["count"], sizes, roots)
    walk = Walk._make(map(np.append, traversal.walk, negative))
    base_score = float((np.log(subproblem.base_strength).take(rows["word"]) * rows["count"]).sum())
    return subproblem._replace(
        features=features,
        base_score=subproblem.base_score - base_score,
        traversal=traversal._replace(walk=walk),
    )
