"""What is to be trained: the features chosen from a prepared corpus, and how a shard is loaded.

A weight's *centre* is where its penalty is least: the prior's weight, or else 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.features.feature_set import FeatureSet, TemplateFeatures
from daskmaxent.features.template import WordTemplate
from daskmaxent.objective.ngram.expansion import ClusterExpansion
from daskmaxent.objective.ngram.ngram_sums import add_to_ancestors
from daskmaxent.objective.ngram.shared_ngrams import match_shared, shared_tree, with_only
from daskmaxent.objective.ngram.suffix_tree import NgramTree, grow_tree
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.terms import Pairs, SharedTerms, history_columns
from daskmaxent.optim.penalties import Penalties, Penalty
from daskmaxent.optim.solver import NgramShard, WeightLayout
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import ABSENT, START, Vocabulary
from daskmaxent.training.adapt.prior_counts import PriorCounts
from daskmaxent.training.ngram.shard_tree import TEXT_ONLY, CountMix, ShardTree
from daskmaxent.util.array_types import Bools, Floats, Ints
from daskmaxent.util.sorting import sort_rows


@dataclass(frozen=True)
class TrainingPlan:
    prepared: PreparedCorpus
    config: CorpusConfig
    feature_set: FeatureSet
    routing: Routing
    is_adapted: bool = False
    """Whether the feature set's weights are a prior's."""
    trees: Sequence[ShuffleFile] = ()
    """Each shard's stored `ShardTree`. If there are any, they stand for the corpus's shards."""
    count_mix: CountMix = TEXT_ONLY
    prior_counts: PriorCounts | None = None
    """The histories that the prior was trained on, if the run needs them."""
    lacks_prefixes: bool = False
    """Whether any history may be missing among the n-grams."""

    @classmethod
    def of(cls, prepared: PreparedCorpus, config: CorpusConfig) -> "TrainingPlan":
        feature_set = FeatureSet.choose(config.templates, prepared, Vocabulary.read(prepared))
        return cls(prepared, config, feature_set, prepared.routing(), lacks_prefixes=config.counts)

    def centred_on(self, shared_weights: Floats) -> "TrainingPlan":
        spans = zip(self.feature_set.parts, self.feature_set.shared.spans, strict=True)
        parts = [part._replace(weights=shared_weights[span]) for part, span in spans]
        return replace(self, feature_set=replace(self.feature_set, parts=parts))

    def pruned(self, kept_shared_ngrams: Bools) -> "TrainingPlan":
        (template, terms, centre), *other_parts = self.feature_set.parts
        kept_pairs = kept_shared_ngrams[terms.outcomes :]
        terms = replace(terms, pairs=Pairs._make(column[kept_pairs] for column in terms.pairs))
        parts = [TemplateFeatures(template, terms, centre[kept_shared_ngrams]), *other_parts]
        return replace(self, feature_set=replace(self.feature_set, parts=parts))

    @property
    def shards(self) -> "ShardPlan":
        shared = self.feature_set.shared
        return ShardPlan(
            self.prepared,
            shared,
            templates=[part.template for part in self.feature_set.used],
            level_groups=list(self.feature_set.groups)[: shared.ngrams.order],
            scratch_files=self.trees,
            count_mix=self.count_mix,
        )

    @property
    def word_bytes(self) -> int:
        return int(self.feature_set.vocabulary.symbols.nbytes)

    @property
    def default_penalties(self) -> Penalties:
        return {name: Penalty(*group.penalty) for name, group in self.feature_set.groups.items()}

    def shared_layout(self, counts: Floats) -> WeightLayout:
        groups = [group for group in self.feature_set.groups.values() if group.size]
        sizes: dict[str, int] = {}
        ties = []
        overlaps = []
        for group in groups:
            tie = np.arange(group.size) if group.tie is None else group.tie
            ties.append(sum(sizes.values()) + tie)
            sizes[group.name] = int(tie.max()) + 1
            overlaps.append(np.ones(sizes[group.name]) if group.overlap is None else group.overlap)
        has_ties = any(group.tie is not None for group in groups)
        all_ties = np.concatenate(ties) if has_ties else None
        prior_weights = [part.weights for part in self.feature_set.parts]
        centre = np.concatenate(prior_weights) if self.is_adapted else None
        return WeightLayout(sizes, counts, centre, all_ties, np.concatenate(overlaps))


@dataclass(frozen=True)
class ShardPlan:
    """The `ShardLoader` of a model without classes."""

    prepared: PreparedCorpus
    shared: SharedTerms
    templates: Sequence[WordTemplate]
    """The templates that have features."""
    level_groups: Sequence[str]
    """The penalty group of each length of context."""
    scratch_files: Sequence[ShuffleFile]
    """Each shard's stored `ShardTree`, if it is not to be built from the corpus."""
    count_mix: CountMix

    @property
    def count(self) -> int:
        return self.prepared.shards

    def load(self, number: int) -> NgramShard:
        shared_ids, tree, rows, centre = self.tree(number)
        expansion = ClusterExpansion(self.shared, shared_ids, tree, rows | self.extra_columns())
        local_sizes = [0, *np.diff(tree.feature_levels[tree.first_local_level :]).tolist()]
        groups = dict(zip(self.level_groups, local_sizes, strict=True))
        return NgramShard(number, expansion, groups, centre)

    def tree(
        self, number: int, extra_rows: Sequence[Columns] = (), added_columns: Sequence[str] = ()
    ) -> ShardTree:
        if self.scratch_files:
            return ShardTree.read(self.scratch_files[number], self.count_mix)
        ngrams = self.shared.ngrams
        rows = self.rows(number, extra_rows, added_columns)
        histories = [rows.pop(name) for name in history_columns(ngrams.order)]
        counts = rows["count"] = rows["count"].astype(np.float64, copy=False)
        matches = match_shared(ngrams, histories, rows["word"])
        shared, shared_ids, numbers = self._needed_shared(matches.feature, counts)
        matches = matches._replace(feature=numbers.take(matches.feature))
        words = rows["word"] = numbers.take(rows["word"])
        del numbers
        tree = grow_tree(shared, matches, histories, words, counts, ngrams.cutoffs, START)
        del histories
        centre = None
        if ngrams.prior_pieces:
            centre = np.bincount(matches.feature, rows.pop("weight"), len(tree.feature_word))
            # If there are no rows, `bincount` gives integers.
            centre = centre[len(shared_ids) :].astype(np.float64, copy=False)
        return ShardTree(shared_ids, tree, rows | matches._asdict(), centre)

    def rows(
        self, number: int, extra_rows: Sequence[Columns] = (), added_columns: Sequence[str] = ()
    ) -> Columns:
        """Return a shard's rows, sorted by history.

        With a prior, each row has its `weight` there, and there may be `extra_rows`. The
        `added_columns` are 0 in all rows but those.
        """
        ngrams = self.shared.ngrams
        history_names = history_columns(ngrams.order)
        names = ["word", "count", *history_names]
        names += [terms.column for terms in self.shared.conditions]
        if self.shared.window.size:
            names += ["position", "earlier"]
        rows = self.prepared.read(shard_name(number))
        # A template's column is missing if only the prior has that template.
        rows = {name: rows[name] if name in rows else np.zeros_like(rows["word"]) for name in names}
        leftovers = self.prepared.leftovers(number)
        if ngrams.prior_pieces:
            rows |= {name: np.zeros(len(rows["word"])) for name in ("weight", *added_columns)}
        if ngrams.prior_pieces or leftovers:
            rows["count"] = rows["count"].astype(np.float64)
            prior_rows = (file.piece(number).read() for file in ngrams.prior_pieces)
            pieces = chain(prior_rows, extra_rows, leftovers)
            rows = concatenate([*(_padded(piece, rows, history_names) for piece in pieces), rows])
            rows = sort_rows(rows, history_names)
        return rows

    def extra_columns(self) -> Columns:
        """Return the arrays that the templates need beside the rows."""
        columns: Columns = {}
        for template in self.templates:
            columns |= template.extra_columns(self.prepared)
        return columns

    def _needed_shared(self, matched: Ints, counts: Floats) -> tuple[NgramTree, Ints, Ints]:
        """Return the tree of the shared n-grams that fire in the rows, with their counts there.

        Also return their numbers in the whole model, and for each such number the one in this tree.
        """
        size = self.shared.shared_ngram_count
        # The terms of any other template read every shared n-gram.
        is_needed = np.full(size, self.shared.size > size)
        is_needed[START] = is_needed[matched] = True
        tree, numbers = with_only(shared_tree(self.shared.ngrams), is_needed)
        feature_count = np.bincount(numbers.take(matched), counts, len(tree.feature_word))
        feature_count = feature_count.astype(np.float64, copy=False)
        add_to_ancestors(tree.feature_parent, feature_count)
        feature_count[START] = 0  # Leftovers cancel there, but for rounding.
        shared_ids = np.flatnonzero(is_needed).astype(np.int32)
        return tree._replace(feature_count=feature_count), shared_ids, numbers


def _padded(rows: Columns, like: Columns, history_names: list[str]) -> Columns:
    """Give the rows the columns of `like`. A missing word is `ABSENT`, and all else is 0."""
    size = len(rows["word"])
    padded = {}
    for name, column in like.items():
        filler = ABSENT if name in history_names else 0
        padded[name] = rows[name] if name in rows else np.full(size, filler, column.dtype)
    return padded
