"""What is to be trained: the features chosen from a prepared corpus, and how a shard is loaded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskmaxent.arrays import Floats, Ints
from daskmaxent.counting.prepared import Prepared, shard_name
from daskmaxent.counting.recipe import Recipe
from daskmaxent.expansion.cluster import ClusterExpansion
from daskmaxent.expansion.suffix_tree import build_tree, sort_rows
from daskmaxent.expansion.terms import Pairs, SharedTerms, history_names
from daskmaxent.kinds.factor import Factor
from daskmaxent.kinds.kind import Kind
from daskmaxent.solvers.penalties import Penalties, Penalty
from daskmaxent.solvers.solver import Layout, Shard
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.symbols.alphabet import ABSENT, START, Alphabets


@dataclass(frozen=True)
class ShardPlan:
    """All that a worker needs in order to load any shard."""

    prepared: Prepared
    shared: SharedTerms
    kinds: Sequence[Kind]
    """Those that have features."""
    levels: Sequence[str]
    """The group of each level of the tree."""

    def rows(self, number: int) -> tuple[Columns, Ints]:
        """A shard's rows, each with its `weight` in any prior model; and its shared bigrams."""
        nested, names = self.shared.nested, history_names(self.shared.nested.order)
        table = self.prepared.read(shard_name(number))
        if nested.inherited:
            table["weight"] = np.zeros(len(table["word"]))
            parts = (_filled(file.piece(number).read(), table, names) for file in nested.inherited)
            table = sort_rows(concatenate([*parts, table]), names)
        bigrams = self._needed_bigrams(table)
        if len(bigrams):
            last, word = (each[bigrams] for each in nested.bigrams)
            # Ahead of their word's other rows, so that they are numbered in their own order.
            places = table["before_1"].searchsorted(last)
            for name, column in _filled({"before_1": last, "word": word}, table, names).items():
                table[name] = np.insert(table[name], places, column)
        for terms in self.shared.conditioned:  # Only the prior may have had this kind's values.
            table.setdefault(terms.column, np.zeros_like(table["word"]))
        for kind in self.kinds:
            table |= kind.beside_rows(self.prepared)
        return table, bigrams

    def _needed_bigrams(self, rows: Columns) -> Ints:
        """Those that the rows have, and one of each split word. Other engines read them all."""
        last, word = bigrams = self.shared.nested.bigrams
        if not len(word) or self.shared.size > self.shared.trunk:
            return np.arange(len(word), dtype=np.int32)
        split = slice(rows["before_1"].searchsorted(last[-1], "right"))
        keys, wanted = bigrams.keys(), Pairs(rows["before_1"][split], rows["word"][split]).keys()
        wanted.sort()
        wanted = wanted[np.diff(wanted, prepend=-1) > 0]
        places = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
        is_needed = np.diff(last, prepend=-1) > 0
        is_needed[places[keys[places] == wanted]] = True
        return np.flatnonzero(is_needed).astype(np.int32)

    def _needed_unigrams(self, words: Ints) -> tuple[Ints, Ints]:
        """Of the words and `<s>`, with each word's place among them. Other engines read all."""
        outcomes = self.shared.nested.outcomes
        if self.shared.size > self.shared.trunk:
            return np.arange(outcomes, dtype=np.int32), words
        is_needed, places = np.zeros(outcomes, np.bool_), np.empty(outcomes, np.int32)
        is_needed[START] = is_needed[words] = True
        unigrams = np.flatnonzero(is_needed).astype(np.int32)
        places[unigrams] = np.arange(len(unigrams), dtype=np.int32)
        return unigrams, places.take(words)

    def load(self, number: int) -> Shard:
        nested, (rows, bigrams) = self.shared.nested, self.rows(number)
        histories = [rows.pop(name) for name in history_names(nested.order)]
        unigrams, words = self._needed_unigrams(rows["word"])
        rows["word"] = words
        tree, matches = build_tree(histories, words, rows["count"], len(unigrams), nested.cutoffs)
        del histories
        in_trunk = np.concatenate([unigrams, nested.outcomes + bigrams])
        expansion, centre = ClusterExpansion(self.shared, in_trunk, tree, matches, rows), None
        trunk = expansion.trunk
        if nested.inherited:
            centre = np.bincount(matches.feature, rows["weight"], len(tree.feature_word))[trunk:]
            centre = centre.astype(np.float64, copy=False)  # Without rows, it comes as integers.
        sizes = np.diff(np.maximum(tree.feature_levels, trunk)).tolist()
        return Shard(number, expansion, dict(zip(self.levels, sizes, strict=True)), centre)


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
        tied = np.concatenate(ties) if any(each.tie is not None for each in groups) else None
        centre = np.concatenate([p.weights for p in self.factor.parts]) if self.is_adapted else None
        return Layout(sizes, counts, centre, tied, np.concatenate(overlaps))
