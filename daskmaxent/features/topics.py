"""Topic features. One fires for its word throughout the documents that have its topic.

Training reads the topic from a label, or finds it by clustering. Scoring infers it from the earlier
words, as `lm/kernels/topic_posterior.py` describes. A document starts with each topic's share of
the training tokens as its probability. If clustering cut long documents, the topic is also drawn
anew at each token, as often as the text was cut.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Self

import numpy as np

from daskmaxent.corpus.tables.values import topic_key
from daskmaxent.errors import InputError, warn
from daskmaxent.features.conditions import ConditionTally, ConditionTemplate
from daskmaxent.features.pairs import PairCounts, mutual_information, top_indices
from daskmaxent.features.template import (
    MAX_CONDITIONS,
    BlockSample,
    CorpusBlock,
    PriorMapping,
    ReportSection,
)
from daskmaxent.features.topic_clustering import TopicClassifier, find_topics
from daskmaxent.objective.terms import ConditionTerms
from daskmaxent.storage.arrow import take_strings
from daskmaxent.storage.folder import Folder, FolderContent, Json
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.vocabulary import ABSENT, UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Floats
from daskmaxent.util.option_spec import Option, OptionGroup, whole_number

NO_TOPIC = "(no topic)"
"""In a corpus that has labels, unlabelled text has this topic, which gets no features."""
_DEFAULT_WORDS = 300
_WORDS_PER_NAME = 3
_REPORTED_WORDS = 10
_SWITCH_KEY = "topic_switching"

_TOPICS = Option(
    "Find K topics by clustering the documents, and ignore any labels [none].",
    "K",
    whole_number(1, MAX_CONDITIONS),
)
_WORDS = Option(
    f"The words that a topic favours, on average, or 0 for no topics [{_DEFAULT_WORDS}].",
    "N",
    whole_number(0),
    in_prepare=False,
)


@dataclass
class TopicOptions(OptionGroup):
    topics: Annotated[int | None, _TOPICS] = None
    topic_words: Annotated[int | None, _WORDS] = None


@dataclass(frozen=True)
class TopicTemplate(ConditionTemplate):
    name = "topic"
    column = "topic"
    options = TopicOptions
    flag = "--topics"
    penalty = (0.7, 2.0)
    has_arpa_form = True
    supports_classes = True
    outlasts_sentence = True
    merge_values = staticmethod(partial(Vocabulary.extended, key=topic_key))

    topics: int | None = None
    topic_words: int = _DEFAULT_WORDS
    has_words_option: bool = False
    prior_has_topics: bool = False
    """If it has, the corpus's topics are kept even if they get no new features."""

    @classmethod
    def from_model(cls, description: Json) -> Self:
        topic_words = description["settings"]["topic_words"]
        return cls(topic_words=topic_words, prior_has_topics=bool(description["topics"]))

    def resolved(self, options: TopicOptions, normalizer: Normalizer, encoding: str | None) -> Self:
        if options.topics and options.topic_words == 0:
            raise InputError("--topics finds topics, but --topic-words 0 turns them off; drop one")
        words = self.topic_words or (_DEFAULT_WORDS if options.topics else 0)
        defaults = replace(self, topic_words=words, has_words_option=bool(options.topic_words))
        return super(TopicTemplate, defaults).resolved(options, normalizer, encoding)

    @property
    def in_use(self) -> bool:
        """Only clustering must be asked for. Labels are used wherever the corpus has them."""
        return bool(self.topics)

    @property
    def words_per_value(self) -> int:
        return self.topic_words

    def corpus_settings(self) -> Json:
        return {"topics": self.topics}

    def identity(self) -> Json:
        return self.corpus_settings() | {"topic_words": self.topic_words}

    @property
    def reads_labels(self) -> bool:
        return not self.topics and bool(self.topic_words or self.prior_has_topics)

    def tally(self) -> ConditionTally:
        return _TopicTally(self.name, self.topics)

    def count(self, block: CorpusBlock, fitted: Any) -> PairCounts | None:
        if self.topics:
            block.rows[self.column] = fitted.token_topics(block.tokens)
        elif fitted:
            # A sentence without a label has the index -1, which finds the last entry.
            keys = map(topic_key, [*block.sentences.topics, NO_TOPIC])
            ids = np.array([fitted.get(key, ABSENT) for key in keys], np.int32)
            lengths = block.sentences.lengths + 1
            block.rows[self.column] = np.repeat(ids[block.sentences.sentence_topics], lengths)
        return super().count(block, fitted)

    def choose(self, prepared: Folder, vocabulary: Vocabulary) -> ConditionTerms:
        names = prepared.description["topics"]
        tokens = prepared.description["topic_tokens"]
        if self.has_words_option and not names:
            warn("--topic-words does nothing: the corpus has no topics. --topics K finds some.")
        if not (self.topic_words or self.prior_has_topics):
            names = tokens = []
        unlabelled = names.index(NO_TOPIC) if NO_TOPIC in names else ABSENT
        feature_count = self.topic_words * (len(names) - names.count(NO_TOPIC))
        pairs = self._select_pairs(prepared, feature_count, excluded_value=unlabelled)
        shares = np.divide(tokens, sum(tokens))
        switch_prob = prepared.description.get(_SWITCH_KEY, 0.0)
        return ConditionTerms(self.column, Vocabulary.of(names), pairs, shares, switch_prob)

    def merge_prior(
        self, terms: ConditionTerms, prior: ConditionTerms, weights: Floats, mapping: PriorMapping
    ) -> tuple[ConditionTerms, Floats]:
        """The corpus and the prior each give half of the topics' initial probabilities."""
        if not prior.values:
            return terms, np.zeros(terms.size)
        if not terms.values:
            terms = replace(terms, values=Vocabulary.of([NO_TOPIC]), initial_probs=np.ones(1))
        merged, centre = super().merge_prior(terms, prior, weights, mapping)
        _, prior_ids = self.merge_values(terms.values, prior.values)
        ids = np.concatenate([np.arange(len(terms.values)), prior_ids])
        halves = np.concatenate([terms.initial_probs, prior.initial_probs]) / 2  # type: ignore[arg-type]
        switch_prob = max(terms.switch_prob, prior.switch_prob)
        merged = replace(merged, initial_probs=np.bincount(ids, halves), switch_prob=switch_prob)
        return merged, centre

    def stored(self, terms: ConditionTerms, weights: Floats) -> FolderContent:
        tables, entries = super().stored(terms, weights)
        initial_probs = np.asarray(terms.initial_probs).tolist()
        return tables, entries | {"topic_prior": initial_probs, _SWITCH_KEY: terms.switch_prob}

    def load(self, model: Folder, vocabulary: Vocabulary) -> tuple[ConditionTerms, Floats]:
        terms, weights = super().load(model, vocabulary)
        initial_probs = np.array(model.description["topic_prior"] or [1.0])
        switch_prob = model.description.get(_SWITCH_KEY, 0.0)
        return replace(terms, initial_probs=initial_probs, switch_prob=switch_prob), weights

    def report_section(self, model: Folder, vocabulary: Vocabulary) -> ReportSection:
        terms, weights = self.load(model, vocabulary)
        word_lists = {}
        for topic, name in enumerate(terms.values.symbols.to_pylist()):
            features = np.flatnonzero(terms.pairs.context == topic)
            best = features[top_indices(weights[features], _REPORTED_WORDS)]
            word_lists[name] = take_strings(vocabulary.symbols, terms.pairs.word[best]).to_pylist()
        summary = "The words that each topic makes likelier by the largest factor."
        return ReportSection("Topics", summary, word_lists=word_lists)


class _TopicTally(ConditionTally):
    """It finds `cluster_count` topics, or without that numbers the labels as they first appear."""

    def __init__(self, name: str, cluster_count: int | None) -> None:
        super().__init__(name, 0)
        self._cluster_count = cluster_count
        self._lacks_labels = False
        self._switch_prob = 0.0
        self._names: dict[str, str] = {}  # A `topic_key` maps to the label as first written.

    def add_labels(self, labels: list[str], lacks_labels: bool) -> int:
        self._lacks_labels |= lacks_labels
        for label in labels:
            self._names.setdefault(topic_key(label), label)
        return self._cluster_count or len(self._names)

    def fit_sample(self, sample: BlockSample) -> TopicClassifier | dict[str, int]:
        """Return a classifier of documents, or else each label's id by its key."""
        if self._cluster_count:
            classifier = find_topics(sample, self._cluster_count)
            self._switch_prob = classifier.switch_prob
            return classifier
        if self._names and self._lacks_labels:
            self._names.setdefault(topic_key(NO_TOPIC), NO_TOPIC)
        return {key: topic for topic, key in enumerate(self._names)}

    def finish(self, total: PairCounts | None, vocabulary: Vocabulary) -> FolderContent:
        tables, _ = super().finish(total, vocabulary)
        tokens = [int(count) if count % 1 == 0 else count for count in self._value_tokens.tolist()]
        if self._cluster_count:
            for topic in range(len(tokens)):
                self._name_cluster(topic, vocabulary)
        names = list(self._names.values())
        return tables, {"topics": names, "topic_tokens": tokens, _SWITCH_KEY: self._switch_prob}

    def _name_cluster(self, topic: int, vocabulary: Vocabulary) -> None:
        """Name a topic after the words that most exceed their expected counts in it."""
        first, end = np.searchsorted(self._table["cause"], [topic, topic + 1])
        _, words, observed, expected = (column[first:end] for column in self._table.values())
        information = mutual_information(observed, expected)
        information[(observed <= expected) | (words <= UNKNOWN)] = 0
        typical_words = words[top_indices(information, _WORDS_PER_NAME)]
        name = "_".join(take_strings(vocabulary.symbols, typical_words).to_pylist()) or "topic"
        while topic_key(name) in self._names:
            name = f"{name}_{topic}"
        self._names[topic_key(name)] = name
