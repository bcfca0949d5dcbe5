"""The models that a cache can wrap: the conditioned model and the class model.

Both read each token's features from the text, and work out Z as they score. So they can also give
the probabilities of other words that might have come in a token's place.
The cache needs those *candidates*.
"""

from abc import abstractmethod
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.interface import State
from daskmaxent.lm.source import ModelSource
from daskmaxent.objective.terms import Candidates, ConditionTerms
from daskmaxent.storage.columns import Columns
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, MARKERS
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs

NO_CANDIDATES = Candidates.allocate()
INFERRED = -1  # This stands for a topic that is not given.
ANY_TOKEN = Tokens.of_words([MARKERS[END]], np.full(1, END, np.int32))
"""This token is read where only its history matters."""


class Events(NamedTuple):
    """Consecutive tokens, with all that the model has read of their histories."""

    columns: Columns  # The feature templates' columns, with a row for each token.
    words: Ints
    starts_document: Bools
    topics: Ints  # Each token's given topic, or `INFERRED`.
    posterior: Floats  # p(topic | the document so far). Scoring the events updates it.
    template_states: tuple[Hashable, ...]  # What each template remembers after the last token.

    def part(self, rows: slice | Longs) -> "Events":
        """The part shares the posterior, and `stream`, the column of the document's words."""
        columns = {
            name: column if name == "stream" else column[rows]
            for name, column in self.columns.items()
        }
        return self._replace(
            columns=columns,
            words=self.words[rows],
            starts_document=self.starts_document[rows],
            topics=self.topics[rows],
        )


class BaseModel(CompiledModel):
    """A state is (model id, each template's state, the given topic, the posterior's bytes)."""

    block_bytes = 128 << 10

    def __init__(self, source: ModelSource) -> None:
        stored = source.stored
        self._templates = [used for used in stored.used_templates if used is not stored.cache]
        super().__init__(source, self._templates)
        self._check_ranges()

    @abstractmethod
    def probabilities(self, events: Events, candidates: Candidates) -> Floats:
        """Return each event's probability, and fill in those of its candidates."""

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        topic_id = INFERRED if topic is None else self.stored.topic_id(topic)
        template_states = tuple(template.initial_state(bos) for template in self._templates)
        posterior = self.stored.feature_set.initial_posterior
        return State((self.model_id, template_states, topic_id, posterior.tobytes()))

    def log10_scores(self, tokens: Tokens, state: State) -> tuple[Floats, State]:
        events = self.read(tokens, state)
        log10 = np.log10(self.probabilities(events, NO_CANDIDATES))
        return log10, self.state_after(events, state)

    def read(self, tokens: Tokens, state: State) -> Events:
        _, states_before, topic_id, posterior_bytes = state
        columns: Columns = {}
        states_after = []
        for template, before in zip(self._templates, states_before, strict=True):
            template_columns, after = template.read(tokens, before)
            columns.update(template_columns)
            states_after.append(after)
        topics = self._topic_ids(tokens, topic_id)
        posterior = np.frombuffer(posterior_bytes).copy()
        return Events(
            columns, tokens.words, tokens.starts_document, topics, posterior, tuple(states_after)
        )

    def state_after(self, events: Events, before: State) -> State:
        """Call this once all the events are scored."""
        _, _, topic_id, _ = before
        return State((self.model_id, events.template_states, topic_id, events.posterior.tobytes()))

    def _topic_ids(self, tokens: Tokens, default: int) -> Ints:
        if tokens.topic_index is None:
            return np.full(len(tokens.words), default, np.int32)
        # A token without a label has the index -1, which finds the last entry.
        ids = [*map(self.stored.find_topic, tokens.topics), None]
        table = np.array([INFERRED if topic is None else topic for topic in ids], np.int32)
        return table[tokens.topic_index]

    def _check_ranges(self) -> None:
        feature_set = self.stored.feature_set
        word_count = self.source.compiled.layout.words
        bounded = []
        self._check_tables(len(feature_set.vocabulary) == word_count)
        for _, terms, weights in feature_set.parts[1:]:  # The n-grams are in the trie.
            contexts = len(terms.values) if isinstance(terms, ConditionTerms) else word_count
            bounded += [(terms.pairs.context, contexts), (terms.pairs.word, word_count)]
            self._check_tables(len(weights) == terms.size)
        if feature_set.latent:
            topics = feature_set.latent.terms
            bounded.append((topics.pairs.context, len(topics.initial_probs)))
        self._check_tables(all(((ids >= 0) & (ids < end)).all() for ids, end in bounded))
