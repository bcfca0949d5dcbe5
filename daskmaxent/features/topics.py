"""Topic features: the document has this topic, and the word is that one.

Training reads the topic from a label, or finds it. Scoring infers it from the earlier words.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Self

import numpy as np

from daskmaxent.corpus.tables.values import topic_key
from daskmaxent.errors import InputError, warn
from daskmaxent.features import topic_clustering
from daskmaxent.features.conditions import ConditionTally, ConditionTemplate
from daskmaxent.features.pairs import PairCounts, association
from daskmaxent.features.template import (
    MAX_CONDITIONS,
    BlockSample,
    CorpusBlock,
    PriorMapping,
    ReportSection,
    Tally,
)
from daskmaxent.objective.terms import ConditionTerms
from daskmaxent.storage.arrow import take_strings
from daskmaxent.storage.folder import Folder, FolderContent, Json
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.vocabulary import ABSENT, UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Floats, Ints
from daskmaxent.util.option_spec import Option, OptionGroup, whole_number

NO_TOPIC = "(no topic)"
"""The topic of unlabelled text in a corpus that has labels. It has no features."""
_USUAL_WORDS, _WORDS_IN_A_NAME, _WORDS_REPORTED = 300, 3, 10
_SWITCHING = "topic_switching"
_FIND = Option("Find K topics in unlabelled text.", "K", whole_number(1, MAX_CONDITIONS))
_WORDS = Option(f"Words a topic, or 0 [{_USUAL_WORDS}].", "N", whole_number(0), in_prepare=False)


@dataclass
class TopicOptions(OptionGroup):
    topics: Annotated[int | None, _FIND] = None
    topic_words: Annotated[int | None, _WORDS] = None


class _TopicTally(ConditionTally):
    """Numbers labels as they first appear, under their first spelling; or finds `wanted` topics."""

    def __init__(self, name: str, wanted: int | None) -> None:
        super().__init__(name, 0)
        self._wanted, self._lacks_labels, self._switching = wanted, False, 0.0
        self._names: dict[str, str] = {}

    def add_labels(self, labels: list[str], lacks_labels: bool) -> int:
        self._lacks_labels |= lacks_labels
        for label in labels:
            self._names.setdefault(topic_key(label), label)
        return self._wanted or len(self._names)

    def fit_sample(self, survey: BlockSample) -> Any:
        if self._wanted:
            found = topic_clustering.find_topics(survey, self._wanted)
            self._switching = found.switching
            return found
        self.add_labels([NO_TOPIC] * bool(self._names and self._lacks_labels), False)
        return {key: number for number, key in enumerate(self._names)}

    def finish(self, counted: PairCounts | None, vocabulary: Vocabulary) -> FolderContent:
        tables, _ = super().finish(counted, vocabulary)
        tokens = [int(each) if each % 1 == 0 else each for each in self.tokens.tolist()]
        for topic in range(len(tokens) if self._wanted else 0):
            ids = self._typical_words(topic)
            name = "_".join(take_strings(vocabulary.symbols, ids).to_pylist()) or "topic"
            while topic_key(name) in self._names:
                name = f"{name}_{topic}"
            self._names[topic_key(name)] = name
        names = list(self._names.values())
        return tables, {"topics": names, "topic_tokens": tokens, _SWITCHING: self._switching}

    def _typical_words(self, topic: int) -> Ints:
        """Those that most exceed their expected count in it."""
        mine = slice(*np.searchsorted(self.table["cause"], [topic, topic + 1]))
        _, words, observed, expected = (column[mine] for column in self.table.values())
        scores = association(observed, expected) * (observed > expected) * (words > UNKNOWN)
        best = np.argsort(-scores, kind="stable")[:_WORDS_IN_A_NAME]
        return words[best[scores[best] > 0]]


@dataclass(frozen=True)
class TopicTemplate(ConditionTemplate):
    name, column, options, flag = "topic", "topic", TopicOptions, "--topics"
    penalty, has_arpa_form, supports_classes = (0.7, 2.0), True, True
    unite_values = staticmethod(partial(Vocabulary.extended, key=topic_key))

    topics: int | None = None
    topic_words: int = _USUAL_WORDS
    were_words_asked: bool = False
    prior_has_topics: bool = False
    """Then the corpus's topics are kept even if they get no new features."""

    @classmethod
    def from_model(cls, description: Json) -> Self:
        words, has_topics = description["settings"]["topic_words"], bool(description["topics"])
        return cls(topic_words=words, prior_has_topics=has_topics)

    def resolved(self, options: TopicOptions, rules: Normalizer, encoding: str | None) -> Self:
        if options.topics and options.topic_words == 0:
            raise InputError("--topics finds topics, but --topic-words 0 turns them off; drop one")
        words = self.topic_words or _USUAL_WORDS * bool(options.topics)
        usual = replace(self, topic_words=words, were_words_asked=bool(options.topic_words))
        return super(TopicTemplate, usual).resolved(options, rules, encoding)

    @property
    def in_use(self) -> bool:
        """Labels are used wherever there are some; only finding topics must be asked for."""
        return bool(self.topics)

    @property
    def words_a_value(self) -> int:
        return self.topic_words

    def corpus_settings(self) -> Json:
        return {"topics": self.topics}

    def identity(self) -> Json:
        return self.corpus_settings() | {"topic_words": self.topic_words}

    @property
    def outlasts_sentence(self) -> bool:
        return True

    @property
    def reads_labels(self) -> bool:
        return not self.topics and bool(self.topic_words or self.prior_has_topics)

    def tally(self) -> Tally:
        return _TopicTally(self.name, self.topics)

    def count(self, block: CorpusBlock, findings: Any) -> PairCounts | None:
        if self.topics:
            block.rows[self.column] = findings.token_topics(block.tokens)
        elif findings:
            keys = map(topic_key, [*block.sentences.topics, NO_TOPIC])
            ids = np.array([findings.get(key, ABSENT) for key in keys], np.int32)
            sizes = block.sentences.lengths + 1
            block.rows[self.column] = np.repeat(ids[block.sentences.sentence_topics], sizes)
        return super().count(block, findings)

    def choose(self, prepared: Folder, vocabulary: Vocabulary) -> ConditionTerms:
        names, tokens = prepared.description["topics"], prepared.description["topic_tokens"]
        if self.were_words_asked and not names:
            warn("--topic-words does nothing: the corpus has no topics. --topics K finds some.")
        if not (self.topic_words or self.prior_has_topics):
            names, tokens = [], []
        unlabelled = names.index(NO_TOPIC) if NO_TOPIC in names else ABSENT
        count = self.topic_words * (len(names) - (NO_TOPIC in names))
        pairs, shares = self.strongest(prepared, count, unlabelled), np.divide(tokens, sum(tokens))
        switching = prepared.description.get(_SWITCHING, 0.0)
        return ConditionTerms(self.column, Vocabulary.of(names), pairs, shares, switching)

    def unite(
        self, ours: ConditionTerms, theirs: ConditionTerms, weights: Floats, into: PriorMapping
    ) -> tuple[ConditionTerms, Floats]:
        """Each side gives half of the topics' probabilities."""
        if not theirs.values:
            return ours, np.zeros(ours.size)
        if not ours.values:
            ours = replace(ours, values=Vocabulary.of([NO_TOPIC]), initial_probs=np.ones(1))
        united, centre = super().unite(ours, theirs, weights, into)
        ids = [np.arange(len(ours.values)), self.unite_values(ours.values, theirs.values)[1]]
        halves = np.concatenate([ours.initial_probs, theirs.initial_probs]) / 2  # type: ignore[arg-type]
        prior = np.bincount(np.concatenate(ids), halves)
        return replace(
            united, initial_probs=prior, switch_prob=max(ours.switch_prob, theirs.switch_prob)
        ), centre

    def stored(self, terms: ConditionTerms, weights: Floats) -> FolderContent:
        tables, entries = super().stored(terms, weights)
        prior = np.asarray(terms.initial_probs).tolist()
        return tables, entries | {"topic_prior": prior, _SWITCHING: terms.switch_prob}

    def load(self, model: Folder, vocabulary: Vocabulary) -> tuple[ConditionTerms, Floats]:
        terms, weights = super().load(model, vocabulary)
        prior, switching = model.description["topic_prior"], model.description.get(_SWITCHING, 0.0)
        return replace(
            terms, initial_probs=np.array(prior or [1.0]), switch_prob=switching
        ), weights

    def weights_section(
        self, terms: ConditionTerms, weights: Floats, vocabulary: Vocabulary
    ) -> ReportSection:
        lists = {}
        for topic, name in enumerate(terms.values.symbols.to_pylist()):
            mine = np.flatnonzero((terms.pairs.cause == topic) & (weights > 0))
            best = mine[np.argsort(-weights[mine], kind="stable")[:_WORDS_REPORTED]]
            lists[name] = take_strings(vocabulary.symbols, terms.pairs.word[best]).to_pylist()
        about = "The words that each topic makes likelier by the largest factor."
        return ReportSection("Topics", about, word_lists=lists)
