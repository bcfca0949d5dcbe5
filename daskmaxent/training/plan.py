"""What is to be trained: the features chosen from a prepared corpus, and how a shard is loaded."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskmaxent import settings as defaults
from daskmaxent.arrays import Floats, Ints
from daskmaxent.errors import InputWarning
from daskmaxent.expansion.cluster import ClusterExpansion, Rows
from daskmaxent.features.conditions import Pairs
from daskmaxent.features.ngrams import build_tree
from daskmaxent.features.shared import SharedFeatures
from daskmaxent.features.triggers import expected_active, pair_overlap, tie_self_triggers
from daskmaxent.features.vocabulary import Vocabulary
from daskmaxent.markers import ABSENT, NO_TOPIC
from daskmaxent.scaling.block import Layout, Shard
from daskmaxent.settings import Settings
from daskmaxent.shards.merging import sort_rows
from daskmaxent.shards.pieces import PieceFile
from daskmaxent.shards.prepared import Prepared, shard_name
from daskmaxent.shards.routing import history_names
from daskmaxent.storage.columns import Columns, concatenate

_DENSE_SHARE, _DENSE_LEAST = 0.2, 100
"""A trigger costs about five times a term of the direct sum."""


@dataclass(frozen=True)
class ShardPlan:
    """All that a worker needs in order to load any shard."""

    prepared: Prepared
    shared: SharedFeatures
    cutoffs: tuple[int, ...]
    inherited: list[PieceFile] = field(default_factory=list)
    """A prior model's n-grams and their weights, as a piece for each shard."""

    def rows(self, number: int) -> tuple[Rows, Floats | None]:
        """A shard's rows, and with a prior model each row's weight there."""
        shared, names = self.shared, history_names(self.shared.order)
        table = self.prepared.folder.read(shard_name(number))
        demanded = [file.piece(number).read() for file in self.inherited]
        if len(shared.bigrams.word):
            # First in every shard, so that they are numbered alike in all.
            demanded.insert(0, {"before_1": shared.bigrams.cause, "word": shared.bigrams.word})
        if demanded:
            if self.inherited:
                table["weight"] = np.zeros(len(table["word"]))
            filled = [_filled(part, table, names) for part in demanded]
            table = sort_rows(concatenate([*filled, table]), names)
        zeros = np.zeros(len(table["word"]), np.int32)
        rows = Rows(
            histories=[table[name] for name in names],
            words=table["word"],
            counts=table["count"],
            topics=table["topic"] if "topic" in table and len(shared.topic_words.word) else zeros,
            states=table.get("state", zeros),
            positions=table.get("position", np.empty(0, np.int64)),
            earlier=table.get("earlier", zeros),
            stream=self.prepared.stream() if shared.trigger_windows else zeros[:0],
        )
        return rows, table.get("weight")

    def load(self, number: int, block_type: Any) -> Shard[Any]:
        shared, trunk = self.shared, self.shared.trunk
        rows, inherited = self.rows(number)
        tree, matches = build_tree(
            rows.histories, rows.words, rows.counts, shared.vocabulary_size, self.cutoffs
        )
        expansion = ClusterExpansion(shared, tree, matches, rows)
        centre = None
        if inherited is not None:
            centre = np.bincount(matches.feature, inherited, len(tree.feature_word))[trunk:]
        sizes = np.diff(np.maximum(tree.feature_levels, trunk)).tolist()
        groups = {f"{order}-gram": size for order, size in enumerate(sizes, 1)}
        layout = Layout(groups, expansion.own_counts, tree.feature_parent[trunk:], trunk, centre)
        del rows, matches, inherited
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
    shards: ShardPlan
    vocabulary: Vocabulary
    topics: list[str]
    topic_prior: Floats
    centre: Floats | None = None
    """A prior model's weights for the shared features."""

    @property
    def groups(self) -> list[str]:
        """The groups of features that the model has, each with its own penalty."""
        shared = self.shards.shared
        ngrams = [f"{order}-gram" for order in range(1, shared.order + 1)]
        present = [name for name, span in shared.spans.items() if span.stop > span.start]
        return ngrams + [name for name in present if not name.endswith("-gram")]

    def shared_layout(self, counts: Floats) -> Layout:
        shared = self.shards.shared
        sizes = {name: span.stop - span.start for name, span in shared.spans.items()}
        tie: Ints | None = None
        if shared.trigger_windows:
            own, bands = tie_self_triggers(self.vocabulary.counts), len(shared.trigger_windows)
            first, a_band = shared.spans["self-trigger"].start, int(own.max()) + 1
            sizes["self-trigger"] = bands * a_band
            tied = first + (np.arange(bands)[:, None] * a_band + own).ravel()
            pairs = first + bands * a_band + np.arange(sizes["trigger-pair"])
            tie = np.concatenate([np.arange(first), tied, pairs]).astype(np.int32)
        parent = np.full(sum(sizes.values()), ABSENT, np.int32)
        parent[shared.spans["2-gram"]] = shared.bigrams.word
        groups = {name: size for name, size in sizes.items() if size}
        return Layout(
            groups, counts, parent, 0, self.centre, tie, pair_overlap(shared.trigger_pairs)
        )


def make_plan(
    prepared: Prepared, order: int, settings: Settings, keeps_topics: bool = False
) -> Plan:
    """`keeps_topics` keeps them even without features of their own, as a prior's need."""
    recipe, (vocabulary, _) = prepared.recipe, prepared.vocabulary()
    cutoffs = settings.cutoffs(order)
    topics, tokens = prepared.description["topics"], prepared.description["topic_tokens"]
    a_topic = settings.words_a_topic
    if settings.topic_words and not topics:
        message = "--topic-words does nothing: the corpus has no topics. --topics K finds some."
        warnings.warn(message, InputWarning, stacklevel=2)
    labelled = [topic for topic in topics if topic != NO_TOPIC]
    unlabelled = topics.index(NO_TOPIC) if NO_TOPIC in topics else ABSENT
    states = len(recipe.parsed_automaton.states) if recipe.parsed_automaton else 0
    topic_counts, state_counts = map(prepared.condition_counts, ("topic_counts", "state_counts"))
    shared = SharedFeatures(
        order=order,
        vocabulary_size=len(vocabulary.words),
        bigrams=prepared.pairs("split_bigrams", cutoffs[0]) if order > 1 else Pairs.none(),
        topic_words=topic_counts.select(a_topic * len(labelled), without=unlabelled),
        state_words=state_counts.select(defaults.DEFAULT_STATE_WORDS * states),
        trigger_windows=recipe.trigger_window,
        trigger_pairs=prepared.pairs("trigger_pairs"),
    )
    if shared.trigger_windows:
        _warn_if_dense(shared, vocabulary, prepared.description["corpus"])
    shares = np.array(tokens, np.float64) / max(sum(tokens), 1)
    kept = slice(None if a_topic or keeps_topics else 0)
    return Plan(ShardPlan(prepared, shared, cutoffs), vocabulary, topics[kept], shares[kept])


def _warn_if_dense(shared: SharedFeatures, vocabulary: Vocabulary, corpus: dict[str, int]) -> None:
    length = corpus["words"] / corpus["documents"]
    own, pairs = expected_active(shared.triggers, vocabulary.counts, length)
    if own + pairs > max(_DENSE_SHARE * shared.vocabulary_size, _DENSE_LEAST):
        fix = "fewer --trigger-pairs" if pairs > own else "a shorter --trigger-window"
        warnings.warn(
            f"About {own + pairs:,.0f} triggers are active at each word, in a vocabulary of "
            f"{shared.vocabulary_size:,}: so dense that the cluster expansion is no faster than a "
            f"sum over the vocabulary. Training is still exact, and quicker with {fix}.",
            InputWarning,
            stacklevel=2,
        )
