"""The n-gram terms of the cluster expansion, which docs/method.md derives.

c⁻ is the context c without its oldest word, and the feature (c⁻, w) is the parent of (c, w).

    strength  s(f)   the product of exp(weight) over f and its ancestors
    gain      d(f)   s(f) less its parent's
    reach     R(c)   Σ count / Z over the histories that end in c
    mass      X(f)   the expected count for which f is the longest match

The sums subtract, so they are kept in double precision.
"""

import numpy as np

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.text.vocabulary import START
from daskmaxent.util.array_types import FloatRows, Floats, Ints
from daskmaxent.util.jit import KernelUse, kernel

MIN_Z_RATIO = 1e-9
"""A Z below this share of the sum that it came from has lost too many digits. It is made NaN, and
the solver then rejects the step."""


def fill_context_z(tree: NgramTree, strength: Floats, z: Floats) -> None:
    """Fill in each context's Z, and turn `strength` from exp(weight) into s(f)."""
    fill_z(tree, strength, z[:0], z)


@kernel(KernelUse.TRAINING)
def fill_z(tree: NgramTree, strength: Floats, known_z: Floats, z: Floats) -> None:
    """The first contexts take Z from `known_z`, since a shard may lack some of their features."""
    feature_context, feature_parent = tree.feature_context, tree.feature_parent
    for context in range(len(z)):
        z[context] = 0.0
    strength[START] = 0.0  # `<s>` is never predicted.
    unigrams = tree.feature_levels[1]
    # Z(empty context) = Σ s(w)
    total = 0.0
    for feature in range(unigrams):
        total += strength[feature]
    z[0] = total
    # s(f) = exp(weight) · s(parent), and z collects Σ d(c, w) over the features of c.
    for feature in range(unigrams, len(strength)):
        inherited = strength[np.uint32(feature_parent[feature])]
        strength[feature] *= inherited
        z[np.uint32(feature_context[feature])] += strength[feature] - inherited
    for context in range(len(known_z)):
        z[context] = known_z[context]
    # Z(c) = Z(c⁻) + Σ d(c, w)
    for context in range(max(len(known_z), 1), len(z)):
        inherited = z[np.uint32(tree.context_parent[context])]
        total = z[context] + inherited
        z[context] = total if total > MIN_Z_RATIO * inherited else np.nan


@kernel(KernelUse.TRAINING)
def fill_gains(feature_parent: Ints, strength: Floats, gain: Floats) -> None:
    # d(f) = s(f) - s(parent)
    for feature in range(len(gain)):
        parent = feature_parent[feature]
        gain[feature] = strength[feature] - (strength[parent] if parent >= 0 else 0.0)


@kernel(KernelUse.TRAINING, reorder_sums=True)
def weigh_histories(counts: Floats, z: Floats, reach: Floats) -> float:
    """Turn `reach` from log Z into count / Z. Return Σ count · log Z."""
    total = 0.0
    for history in range(len(counts)):
        total += counts[history] * reach[history]
        reach[history] = counts[history] / z[history]
    return total


@kernel(KernelUse.TRAINING)
def add_to_ancestors(parent: Ints, values: Floats) -> None:
    """Turn each node's value into its subtree's sum: count / Z into R(c), or X(f) into E(f)."""
    for node in range(len(values) - 1, 0, -1):
        if parent[node] >= 0:
            values[np.uint32(parent[node])] += values[node]


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def add_rows_to_ancestors(parent: Ints, rows: FloatRows) -> None:
    for node in range(len(rows) - 1, 0, -1):
        above = parent[node]
        if above >= 0:
            for column in range(rows.shape[1]):
                rows[above, column] += rows[node, column]


@kernel(KernelUse.TRAINING)
def fill_masses(tree: NgramTree, strength: Floats, reach: Floats, mass: Floats) -> None:
    """`mass` comes in as Σ R(c, t) · φ(t, w) over the conditions t, or as 0 if there are none."""
    feature_context, feature_parent = tree.feature_context, tree.feature_parent
    unigrams = tree.feature_levels[1]
    # G(c, w) = R(c) + Σ R(c, t) · φ(t, w)
    # X(f)    = s(f) · (G(f) - Σ G of f's children)
    for feature in range(unigrams):
        mass[feature] += reach[0]
    for feature in range(unigrams, len(mass)):
        mass[feature] += reach[np.uint32(feature_context[feature])]
        mass[np.uint32(feature_parent[feature])] -= mass[feature]
    for feature in range(len(mass)):
        mass[feature] *= strength[feature]


@kernel(KernelUse.TRAINING | KernelUse.RARELY)
def add_by_degree(
    mass: Floats, tree: NgramTree, others_firing: int, coefficients: FloatRows
) -> None:
    """Add each mass to column M - 1, where M is the feature's order plus `others_firing`."""
    for level in range(len(tree.level_lengths)):
        for feature in range(tree.feature_levels[level], tree.feature_levels[level + 1]):
            coefficients[feature, tree.level_lengths[level] + others_firing] += mass[feature]
