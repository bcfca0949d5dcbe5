"""The n-gram terms of the cluster expansion (see docs/method.md).

A feature's *strength* is the product of exp(weight) over itself and its suffixes, and its *gain*
is its strength less its parent's. A context's *reach* is the sum of count / Z over the histories
that end in it. A feature's *own mass* is the expected count for which it is the longest match.
"""

import numpy as np

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.text.vocabulary import START
from daskmaxent.util.array_types import FloatRows, Floats, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel

CANCELLED = 1e-9
"""A sum this much smaller than its terms has lost too many digits, and is made NaN."""


def partition_functions(tree: NgramTree, strength: Floats, partition: Floats) -> None:
    """Z(c) = Z(parent of c) + the gains of c's features. `strength` comes in as exp(weight)."""
    partition_functions_below(tree, strength, partition[:0], partition)


@kernel(KernelUse.TRAINING)
def partition_functions_below(
    tree: NgramTree, strength: Floats, known: Floats, partition: Floats
) -> None:
    """The same, where those of the first contexts are known: the tree may lack their features."""
    feature_context, feature_parent = tree.feature_context, tree.feature_parent
    for context in range(len(partition)):
        partition[context] = 0.0
    strength[START] = 0.0
    unigrams = tree.feature_levels[1]
    total = 0.0
    for feature in range(unigrams):
        total += strength[feature]
    partition[0] = total
    for feature in range(unigrams, len(strength)):
        inherited = strength[np.uint32(feature_parent[feature])]
        strength[feature] *= inherited
        partition[np.uint32(feature_context[feature])] += strength[feature] - inherited
    for context in range(len(known)):
        partition[context] = known[context]
    for context in range(max(len(known), 1), len(partition)):
        inherited = partition[np.uint32(tree.context_parent[context])]
        total = partition[context] + inherited
        partition[context] = total if total > CANCELLED * inherited else np.nan


@kernel(KernelUse.TRAINING)
def gains(feature_parent: Ints, strength: Floats, gain: Floats) -> None:
    for feature in range(len(gain)):
        parent = feature_parent[feature]
        gain[feature] = strength[feature] - (strength[parent] if parent >= 0 else 0.0)


@kernel(KernelUse.TRAINING, reorder_sums=True)
def weigh_histories(counts: Floats, partition: Floats, reach: Floats) -> float:
    """Turn `reach` from log Z into count / Z; return the sum of count * log Z."""
    total = 0.0
    for history in range(len(counts)):
        total += counts[history] * reach[history]
        reach[history] = counts[history] / partition[history]
    return total


@kernel(KernelUse.TRAINING)
def add_to_ancestors(parent: Ints, values: Floats) -> None:
    for node in range(len(values) - 1, 0, -1):
        if parent[node] >= 0:
            values[np.uint32(parent[node])] += values[node]


@kernel(KernelUse.TRAINING)
def own_masses(tree: NgramTree, strength: Floats, reach: Floats, mass: Floats) -> None:
    """`mass` comes in as what the conditions add to the reach of each feature."""
    feature_context, feature_parent = tree.feature_context, tree.feature_parent
    unigrams = tree.feature_levels[1]
    for feature in range(unigrams):
        mass[feature] += reach[0]
    for feature in range(unigrams, len(mass)):
        mass[feature] += reach[np.uint32(feature_context[feature])]
        mass[np.uint32(feature_parent[feature])] -= mass[feature]
    for feature in range(len(mass)):
        mass[feature] *= strength[feature]


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def add_to_degree(mass: Floats, levels: Longs, others: int, coefficients: FloatRows) -> None:
    """File own masses under M = the feature's order + `others`; column M - 1 is for degree M."""
    for length in range(len(levels) - 1):
        for feature in range(levels[length], levels[length + 1]):
            coefficients[feature, length + others] += mass[feature]


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def add_rows_to_ancestors(parent: Ints, rows: FloatRows) -> None:
    for node in range(len(rows) - 1, 0, -1):
        above = parent[node]
        if above >= 0:
            for column in range(rows.shape[1]):
                rows[above, column] += rows[node, column]
