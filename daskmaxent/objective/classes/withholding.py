"""Taking the text that is held out for the cache out of a built shard, and putting it back.

A shard's *member* is a subproblem, a part or a head. Its features keep their numbers, so the
weights that were fitted without those rows are a start for the fit with them. Both steps change the
member's arrays in place.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.levels import FeatureSelection
from daskmaxent.objective.classes.matching import match_features, match_rows
from daskmaxent.objective.classes.ordering import plan_walk
from daskmaxent.objective.classes.parts import Head
from daskmaxent.objective.classes.subproblem import Subproblem, base_score, shared_contexts
from daskmaxent.objective.classes.traversal import Walk
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, IntRows, Ints

_ZERO_COUNT = 1e-9
"""A count that a subtraction leaves below this is rounding."""


class Withheld(NamedTuple):
    """What a member had before the rows were taken out, where that differs."""

    features: Ints
    observed: Floats
    contexts: Ints
    tokens: Floats
    entries: int = 0
    histories: int = 0
    base_score: float = 0.0


def withhold(
    factorization: ClassFactorization,
    member: Subproblem | Head,
    rows: Columns,
    selection: FeatureSelection,
) -> tuple[Subproblem | Head, Withheld]:
    """Subtract the rows from the counts, and drop the features that then miss their cutoff."""
    features = member.features
    observed, tokens = features.observed, features.contexts.tokens
    row_contexts = match_rows(factorization, member.number, features.contexts, rows)
    row_features = np.array([match_features(features, each, rows["word"]) for each in row_contexts])
    changed_features = np.unique(row_features[row_features != ABSENT])
    changed_contexts = np.unique(row_contexts[row_contexts != ABSENT])
    withheld = Withheld(
        changed_features, observed[changed_features], changed_contexts, tokens[changed_contexts]
    )
    _subtract(observed, row_features, rows["count"])
    _subtract(tokens, row_contexts, rows["count"])

    # Every outcome has a root, even if it is never seen.
    cutoffs = map(selection.cutoff, factorization.level_columns(member.number)[1:])
    min_counts = np.array([-np.inf, *(each if each > 1 else _ZERO_COUNT for each in cutoffs)])
    levels = features.levels.searchsorted(changed_features, "right") - 1
    dropped = changed_features[observed[changed_features] < min_counts[levels]]
    observed[dropped] = 0
    member = member._replace(features=features._replace(dropped=dropped))
    if isinstance(member, Head):
        return member, withheld

    walk = member.traversal.walk
    withheld = withheld._replace(
        entries=len(walk.entries), histories=len(walk.counts), base_score=member.base_score
    )
    return _with_negative_rows(factorization, member, rows, row_contexts), withheld


def _subtract(totals: Floats, places: IntRows, counts: Floats) -> None:
    is_present = places != ABSENT
    np.subtract.at(totals, places[is_present], np.broadcast_to(counts, places.shape)[is_present])


def _with_negative_rows(
    factorization: ClassFactorization, subproblem: Subproblem, rows: Columns, row_contexts: IntRows
) -> Subproblem:
    """The sums are linear in the counts, so the walk can go on through the rows to cancel them."""
    traversal = subproblem.traversal
    local_contexts = len(subproblem.features.contexts.parent)
    table_rows = factorization.shared_rows_of(subproblem.number, rows)
    row_shared = shared_contexts(table_rows, subproblem.shared_rows, local_contexts)
    sizes = traversal.bounds[:-1, 1] - traversal.bounds[:-1, 0]
    roots = np.zeros(1, np.int32)
    negative = plan_walk(np.vstack([row_contexts, row_shared]), -rows["count"], sizes, roots)
    return subproblem._replace(
        base_score=subproblem.base_score - base_score(subproblem.base_strength, rows),
        traversal=traversal._replace(walk=Walk._make(map(np.append, traversal.walk, negative))),
    )


def restore(member: Subproblem | Head, withheld: Withheld) -> Subproblem | Head:
    features = member.features
    features.observed[withheld.features] = withheld.observed
    features.contexts.tokens[withheld.contexts] = withheld.tokens
    member = member._replace(features=features._replace(dropped=features.dropped[:0]))
    if isinstance(member, Head):
        return member
    entries, *by_history = member.traversal.walk
    walk = Walk(entries[: withheld.entries], *(each[: withheld.histories] for each in by_history))
    return member._replace(
        base_score=withheld.base_score, traversal=member.traversal._replace(walk=walk)
    )
