"""What is to be trained: the features chosen from a prepared corpus, and how a shard is loaded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskmaxent.arrays import Floats
from daskmaxent.counting.prepared import Prepared, shard_name
from daskmaxent.counting.recipe import Recipe
from daskmaxent.expansion.cluster import ClusterExpansion
from daskmaxent.expansion.suffix_tree import build_tree, sort_rows
from daskmaxent.expansion.terms import SharedTerms, history_names
from daskmaxent.kinds.factor import Factor
from daskmaxent.kinds.kind import Kind
from daskmaxent.solvers.penalties import Penalties, Penalty
from daskmaxent.solvers.solver import Layout, Shard
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.symbols.alphabet import ABSENT, Alphabets


@dataclass(frozen=True)
class ShardPlan:
    """All that a worker needs in order to load any shard."""

    prepared: Prepared
    shared: SharedTerms
    kinds: Sequence[Kind]
    """Those that have features."""
    levels: Sequence[str]
    """The group of each level of the tree."""

    def rows(self, number: int) -> Columns:
        """A shard's rows; with a prior model, each has its `weight` there."""
        nested, names = self.shared.nested, history_names(self.shared.nested.order)
        table = self.prepared.read(shard_name(number))
        demanded = [file.piece(number).read() for file in nested.inherited]
        if len(nested.bigrams.word):
            # First in every shard, so that they are numbered alike in all.
            demanded.insert(0, {"before_1": nested.bigrams.cause, "word": nested.bigrams.word})
        if demanded:
            if nested.inherited:
                table["weight"] = np.zeros(len(table["word"]))
            filled = [_filled(part, table, names) for part in demanded]
            table = sort_rows(concatenate([*filled, table]), names)
        for terms in self.shared.conditioned:  # Only the prior may have had this kind's values.
            table.setdefault(terms.column, np.zeros_like(table["word"]))
        for kind in self.kinds:
            table |= kind.beside_rows(self.prepared)
        return table

    def load(self, number: int, block_type: Any) -> Shard[Any]:
        nested, trunk, rows = self.shared.nested, self.shared.trunk, self.rows(number)
        histories = [rows[name] for name in history_names(nested.order)]
        words, counts = rows["word"], rows["count"]
        tree, matches = build_tree(histories, words, counts, nested.outcomes, nested.cutoffs)
        expansion, centre = ClusterExpansion(self.shared, tree, matches, rows), None
        if nested.inherited:
            centre = np.bincount(matches.feature, rows["weight"], len(tree.feature_word))[trunk:]
        sizes = np.diff(np.maximum(tree.feature_levels, trunk)).tolist()
        groups = dict(zip(self.levels, sizes, strict=True))
        layout = Layout(groups, expansion.own_counts, tree.feature_parent[trunk:], trunk, centre)
        del rows, matches, histories, words, counts
        return Shard(number, expansion, block_type(layout))


def _filled(part: Columns, like: Columns, history: list[str]) -> Columns:
    """Rows of count 0, with the columns of `like`."""
    size = len(part["word"])
    return {
        name: part.get(name, np.full(size, ABSENT if name in history else 0, column.dtype))
        for name, column in like.items()
    }


@dataclass(frozen=True)
class Plan:
    prepared: Prepared
    recipe: Recipe
    factor: Factor
    is_adapted: bool = False
    """If so, the factor's weights are the prior's."""

    @classmethod
    def of(cls, prepared: Prepared, recipe: Recipe) -> "Plan":
        alphabets = Alphabets.read(prepared)
        return cls(prepared, recipe, Factor.choose(recipe.kinds, prepared, alphabets))

    @property
    def shards(self) -> ShardPlan:
        factor = self.factor
        levels = list(factor.groups)[: factor.shared.nested.order]
        return ShardPlan(self.prepared, factor.shared, [p.kind for p in factor.used], levels)

    @property
    def default_penalties(self) -> Penalties:
        return {name: Penalty(*group.penalty) for name, group in self.factor.groups.items()}

    @property
    def tuned_together(self) -> list[list[str]]:
        """The sets of groups whose penalties move as one. The nested come last, longest first."""
        groups, levels = list(self.factor.groups.values()), self.factor.shared.nested.order
        sets: dict[str, list[str]] = {}
        for group in (*groups[levels:], *reversed(groups[:levels])):
            sets.setdefault(group.tuned_with or group.name, []).append(group.name)
        return list(sets.values())

    def shared_layout(self, counts: Floats) -> Layout:
        sizes: dict[str, int] = {}
        ties, overlaps = [], []
        groups = [group for group in self.factor.groups.values() if group.size]
        for group in groups:
            tie = np.arange(group.size) if group.tie is None else group.tie
            ties.append(sum(sizes.values()) + tie)
            sizes[group.name] = size = int(tie.max()) + 1
            overlaps.append(np.ones(size) if group.overlap is None else group.overlap)
        nested, parent = self.factor.shared.nested, np.full(sum(sizes.values()), ABSENT, np.int32)
        parent[nested.outcomes : nested.size] = nested.bigrams.word
        tied = np.concatenate(ties) if any(each.tie is not None for each in groups) else None
        centre = np.concatenate([p.weights for p in self.factor.parts]) if self.is_adapted else None
        return Layout(sizes, counts, parent, 0, centre, tied, np.concatenate(overlaps))
