"""What is to be trained: the features chosen from a prepared corpus, and how a shard is loaded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from daskmaxent.arrays import Flags, Floats, Ints
from daskmaxent.counting.prepared import Prepared, shard_name
from daskmaxent.counting.recipe import Recipe
from daskmaxent.expansion.cluster import ClusterExpansion
from daskmaxent.expansion.routing import Routing
from daskmaxent.expansion.suffix_tree import build_tree, sort_rows
from daskmaxent.expansion.terms import Pairs, SharedTerms, history_names
from daskmaxent.kinds.factor import Factor, Features
from daskmaxent.kinds.kind import FactorKind
from daskmaxent.solvers.penalties import Penalties, Penalty
from daskmaxent.solvers.solver import Layout, Shard
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.pieces import PieceFile
from daskmaxent.symbols.alphabet import ABSENT, START, Alphabets
from daskmaxent.training.evidence import Evidence
from daskmaxent.training.shard_tree import AS_STORED, Blend, ShardTree


@dataclass(frozen=True)
class ShardPlan:
    """All that a worker needs in order to load any shard."""

    prepared: Prepared
    shared: SharedTerms
    kinds: Sequence[FactorKind]
    """Those that have features."""
    levels: Sequence[str]
    """The group of each level of the tree."""
    trunk_contexts: int
    trees: Sequence[PieceFile]
    blend: Blend

    @property
    def count(self) -> int:
        return self.prepared.shards

    def rows(
        self, number: int, more: Sequence[Columns] = (), added: Sequence[str] = ()
    ) -> tuple[Columns, Ints]:
        """A shard's rows, each with its `weight` in any prior model; and its shared bigrams. With
        a prior there may be `more` rows, which have the `added` columns."""
        nested, names = self.shared.nested, history_names(self.shared.nested.order)
        table = self.prepared.read(shard_name(number))
        columns = [terms.column for terms in self.shared.conditioned]
        columns += ["position", "earlier"] * bool(self.shared.per_token.size)
        # Only the prior may have had a kind's values.
        table = {
            name: table[name] if name in table else np.zeros_like(table["word"])
            for name in ("word", "count", *names, *columns)
        }
        leftovers = self.prepared.leftovers(number)
        if nested.inherited:
            table |= {name: np.zeros(len(table["word"])) for name in ("weight", *added)}
        if nested.inherited or leftovers:
            table["count"] = table["count"].astype(np.float64)
            of_prior = (file.piece(number).read() for file in nested.inherited)
            pieces = chain(of_prior, more, leftovers)
            table = concatenate([*(_filled(each, table, names) for each in pieces), table])
            table = sort_rows(table, names)
        bigrams = self._needed_bigrams(table)
        if len(bigrams):
            last, word = (each[bigrams] for each in nested.bigrams)
            # Ahead of their word's other rows, so that they are numbered in their own order.
            places = table["before_1"].searchsorted(last)
            for name, column in _filled({"before_1": last, "word": word}, table, names).items():
                table[name] = np.insert(table[name], places, column)
        return table, bigrams

    def beside_rows(self) -> Columns:
        return {k: v for kind in self.kinds for k, v in kind.beside_rows(self.prepared).items()}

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

    def tree(
        self, number: int, more: Sequence[Columns] = (), added: Sequence[str] = ()
    ) -> ShardTree:
        if self.trees:
            return ShardTree.read(self.trees[number], self.blend)
        nested, (rows, bigrams) = self.shared.nested, self.rows(number, more, added)
        histories = [rows.pop(name) for name in history_names(nested.order)]
        unigrams, words = self._needed_unigrams(rows["word"])
        rows["word"], rows["count"] = words, rows["count"].astype(np.float64, copy=False)
        tree, matches = build_tree(
            histories, words, rows["count"], len(unigrams), nested.cutoffs, never_predicted=START
        )
        tree.feature_count[START] = 0  # Leftovers cancel there, but for rounding.
        del histories
        in_trunk, centre = np.concatenate([unigrams, nested.outcomes + bigrams]), None
        if nested.inherited:
            centre = np.bincount(matches.feature, rows.pop("weight"), len(tree.feature_word))
            # Without rows, it comes as integers.
            centre = centre[len(in_trunk) :].astype(np.float64, copy=False)
        return ShardTree(in_trunk, tree, rows | matches._asdict(), centre)

    def load(self, number: int) -> Shard:
        in_trunk, tree, rows, centre = self.tree(number)
        expansion = ClusterExpansion(self.shared, in_trunk, tree, rows | self.beside_rows())
        sizes = np.diff(np.maximum(tree.feature_levels, len(in_trunk))).tolist()
        groups = dict(zip(self.levels, sizes, strict=True))
        return Shard(number, expansion, groups, centre, self.trunk_contexts)


def _filled(part: Columns, like: Columns, history: list[str]) -> Columns:
    """Rows of count 0, with the columns of `like`."""
    size = len(part["word"])
    return {
        name: part[name]
        if name in part
        else np.full(size, ABSENT * (name in history), column.dtype)
        for name, column in like.items()
    }


@dataclass(frozen=True)
class Plan:
    prepared: Prepared
    recipe: Recipe
    factor: Factor
    routing: Routing
    is_adapted: bool = False
    """If so, the factor's weights are the prior's."""
    trees: Sequence[PieceFile] = ()
    """If there are any, they stand for the corpus's shards."""
    blend: Blend = AS_STORED
    evidence: Evidence | None = None
    """Behind the prior, where that is needed."""
    lacks_prefixes: bool = False
    """Whether any history may be missing among the n-grams."""

    @classmethod
    def of(cls, prepared: Prepared, recipe: Recipe) -> "Plan":
        alphabets = Alphabets.read(prepared)
        factor = Factor.choose(recipe.kinds, prepared, alphabets)
        return cls(prepared, recipe, factor, prepared.routing(), lacks_prefixes=recipe.counts)

    def centred_on(self, weights: Floats) -> "Plan":
        spans = zip(self.factor.parts, self.factor.shared.spans, strict=True)
        parts = [part._replace(weights=weights[span]) for part, span in spans]
        return replace(self, factor=replace(self.factor, parts=parts))

    def cut(self, kept: Flags) -> "Plan":
        """`kept` says which of the shared n-grams remain."""
        (kind, nested, centre), *others = self.factor.parts
        bigrams = Pairs(*(each[kept[nested.outcomes :]] for each in nested.bigrams))
        part = Features(kind, replace(nested, bigrams=bigrams), centre[kept])
        return replace(self, factor=replace(self.factor, parts=[part, *others]))

    @property
    def shards(self) -> ShardPlan:
        factor = self.factor
        levels = list(factor.groups)[: factor.shared.nested.order]
        kinds, last = [part.kind for part in factor.used], factor.shared.nested.bigrams.cause
        contexts = 1 + int(np.count_nonzero(np.diff(last, prepend=ABSENT)))
        shards = self.prepared, factor.shared, kinds, levels, contexts
        return ShardPlan(*shards, self.trees, self.blend)

    @property
    def word_bytes(self) -> int:
        """Of the vocabulary's spellings."""
        return int(self.factor.alphabets.outcome.symbols.nbytes)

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
