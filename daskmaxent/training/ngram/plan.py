"""What is to be trained: the features chosen from a prepared corpus, and how a shard is loaded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.features.feature_set import FeatureSet, TemplateFeatures
from daskmaxent.features.template import WordTemplate
from daskmaxent.objective.ngram.expansion import ClusterExpansion
from daskmaxent.objective.ngram.suffix_tree import build_tree
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.terms import Pairs, SharedTerms, history_columns
from daskmaxent.optim.penalties import Penalties, Penalty
from daskmaxent.optim.solver import NgramShard, WeightLayout
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import ABSENT, START, Vocabulary
from daskmaxent.training.adapt.prior_counts import PriorCounts
from daskmaxent.training.ngram.shard_tree import AS_STORED, CountMix, ShardTree
from daskmaxent.util.array_types import Bools, Floats, Ints
from daskmaxent.util.sorting import sort_rows


@dataclass(frozen=True)
class ShardPlan:
    """All that a worker needs in order to load any shard."""

    prepared: PreparedCorpus
    shared: SharedTerms
    templates: Sequence[WordTemplate]
    """Those that have features."""
    levels: Sequence[str]
    """The group of each level of the tree."""
    trunk_contexts: int
    trees: Sequence[ShuffleFile]
    blend: CountMix

    @property
    def count(self) -> int:
        return self.prepared.shards

    def rows(
        self, number: int, more: Sequence[Columns] = (), added: Sequence[str] = ()
    ) -> tuple[Columns, Ints]:
        """A shard's rows, each with its `weight` in any prior model; and its shared bigrams. With
        a prior there may be `more` rows, which have the `added` columns."""
        nested, names = self.shared.ngrams, history_columns(self.shared.ngrams.order)
        table = self.prepared.read(shard_name(number))
        columns = [terms.column for terms in self.shared.conditions]
        columns += ["position", "earlier"] * bool(self.shared.window.size)
        # Only the prior may have had a kind's values.
        table = {
            name: table[name] if name in table else np.zeros_like(table["word"])
            for name in ("word", "count", *names, *columns)
        }
        leftovers = self.prepared.leftovers(number)
        if nested.prior_pieces:
            table |= {name: np.zeros(len(table["word"])) for name in ("weight", *added)}
        if nested.prior_pieces or leftovers:
            table["count"] = table["count"].astype(np.float64)
            of_prior = (file.piece(number).read() for file in nested.prior_pieces)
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
        return {
            k: v for kind in self.templates for k, v in kind.extra_columns(self.prepared).items()
        }

    def _needed_bigrams(self, rows: Columns) -> Ints:
        """Those that the rows have, and one of each split word. Other engines read them all."""
        last, word = bigrams = self.shared.ngrams.bigrams
        if not len(word) or self.shared.size > self.shared.shared_ngram_count:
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
        outcomes = self.shared.ngrams.outcomes
        if self.shared.size > self.shared.shared_ngram_count:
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
        nested, (rows, bigrams) = self.shared.ngrams, self.rows(number, more, added)
        histories = [rows.pop(name) for name in history_columns(nested.order)]
        unigrams, words = self._needed_unigrams(rows["word"])
        rows["word"], rows["count"] = words, rows["count"].astype(np.float64, copy=False)
        tree, matches = build_tree(
            histories, words, rows["count"], len(unigrams), nested.cutoffs, never_predicted=START
        )
        tree.feature_count[START] = 0  # Leftovers cancel there, but for rounding.
        del histories
        in_trunk, centre = np.concatenate([unigrams, nested.outcomes + bigrams]), None
        if nested.prior_pieces:
            centre = np.bincount(matches.feature, rows.pop("weight"), len(tree.feature_word))
            # Without rows, it comes as integers.
            centre = centre[len(in_trunk) :].astype(np.float64, copy=False)
        return ShardTree(in_trunk, tree, rows | matches._asdict(), centre)

    def load(self, number: int) -> NgramShard:
        in_trunk, tree, rows, centre = self.tree(number)
        expansion = ClusterExpansion(self.shared, in_trunk, tree, rows | self.beside_rows())
        sizes = np.diff(np.maximum(tree.feature_levels, len(in_trunk))).tolist()
        groups = dict(zip(self.levels, sizes, strict=True))
        return NgramShard(number, expansion, groups, centre, self.trunk_contexts)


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
class TrainingPlan:
    prepared: PreparedCorpus
    config: CorpusConfig
    feature_set: FeatureSet
    routing: Routing
    is_adapted: bool = False
    """If so, the factor's weights are the prior's."""
    trees: Sequence[ShuffleFile] = ()
    """If there are any, they stand for the corpus's shards."""
    blend: CountMix = AS_STORED
    prior_counts: PriorCounts | None = None
    """Behind the prior, where that is needed."""
    lacks_prefixes: bool = False
    """Whether any history may be missing among the n-grams."""

    @classmethod
    def of(cls, prepared: PreparedCorpus, recipe: CorpusConfig) -> "TrainingPlan":
        vocabulary = Vocabulary.read(prepared)
        factor = FeatureSet.choose(recipe.templates, prepared, vocabulary)
        return cls(prepared, recipe, factor, prepared.routing(), lacks_prefixes=recipe.counts)

    def centred_on(self, weights: Floats) -> "TrainingPlan":
        spans = zip(self.feature_set.parts, self.feature_set.shared.spans, strict=True)
        parts = [part._replace(weights=weights[span]) for part, span in spans]
        return replace(self, feature_set=replace(self.feature_set, parts=parts))

    def cut(self, kept: Bools) -> "TrainingPlan":
        """`kept` says which of the shared n-grams remain."""
        (kind, nested, centre), *others = self.feature_set.parts
        bigrams = Pairs(*(each[kept[nested.outcomes :]] for each in nested.bigrams))
        part = TemplateFeatures(kind, replace(nested, bigrams=bigrams), centre[kept])
        return replace(self, feature_set=replace(self.feature_set, parts=[part, *others]))

    @property
    def shards(self) -> ShardPlan:
        factor = self.feature_set
        levels = list(factor.groups)[: factor.shared.ngrams.order]
        kinds, last = [part.template for part in factor.used], factor.shared.ngrams.bigrams.cause
        contexts = 1 + int(np.count_nonzero(np.diff(last, prepend=ABSENT)))
        shards = self.prepared, factor.shared, kinds, levels, contexts
        return ShardPlan(*shards, self.trees, self.blend)

    @property
    def word_bytes(self) -> int:
        """Of the vocabulary's spellings."""
        return int(self.feature_set.vocabulary.symbols.nbytes)

    @property
    def default_penalties(self) -> Penalties:
        return {name: Penalty(*group.penalty) for name, group in self.feature_set.groups.items()}

    @property
    def tuned_together(self) -> list[list[str]]:
        """The sets of groups whose penalties move as one. The nested come last, longest first."""
        groups, levels = (
            list(self.feature_set.groups.values()),
            self.feature_set.shared.ngrams.order,
        )
        sets: dict[str, list[str]] = {}
        for group in (*groups[levels:], *reversed(groups[:levels])):
            sets.setdefault(group.tuned_with or group.name, []).append(group.name)
        return list(sets.values())

    def shared_layout(self, counts: Floats) -> WeightLayout:
        sizes: dict[str, int] = {}
        ties, overlaps = [], []
        groups = [group for group in self.feature_set.groups.values() if group.size]
        for group in groups:
            tie = np.arange(group.size) if group.tie is None else group.tie
            ties.append(sum(sizes.values()) + tie)
            sizes[group.name] = size = int(tie.max()) + 1
            overlaps.append(np.ones(size) if group.overlap is None else group.overlap)
        tied = np.concatenate(ties) if any(each.tie is not None for each in groups) else None
        centre = (
            np.concatenate([p.weights for p in self.feature_set.parts]) if self.is_adapted else None
        )
        return WeightLayout(sizes, counts, centre, tied, np.concatenate(overlaps))
