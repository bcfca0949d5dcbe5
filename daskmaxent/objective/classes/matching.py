"""Looking up contexts and features in a subproblem that is built."""

import numpy as np

from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.subproblem import SubproblemContexts, SubproblemFeatures
from daskmaxent.objective.terms import Pairs
from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import IntRows, Ints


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
    """Return the features of the chosen contexts, one after another, and how many each has."""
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


def match_features(features: SubproblemFeatures, contexts: Ints, outcomes: Ints) -> Ints:
    """Return each context's feature for its outcome, or `ABSENT`."""
    chosen = np.unique(contexts[contexts != ABSENT])
    numbers, sizes = features_of(features.contexts, chosen)
    known = Pairs(chosen.repeat(sizes), features.outcome.take(numbers))
    return find_pairs(known, numbers, Pairs(contexts, outcomes))
