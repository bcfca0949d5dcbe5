"""A model that has conditions or window features besides its n-grams, or that a cache wraps.

This arranges the model's tables and each thread's buffers. `kernels/conditioned.py` has the sums.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from daskmaxent.formats.compiled import lookup
from daskmaxent.lm.base_model import ANY_TOKEN, INFERRED, NO_CANDIDATES, BaseModel, Events
from daskmaxent.lm.interface import State
from daskmaxent.lm.kernels import conditioned as kernels
from daskmaxent.lm.kernels.candidate_lookup import CandidateLookups
from daskmaxent.lm.kernels.topic_posterior import ConditionFeatures, TopicPosterior, first_values
from daskmaxent.lm.source import ModelSource
from daskmaxent.objective.ngram.word_window import WindowBuffers
from daskmaxent.objective.terms import Candidates, ConditionTerms, WindowTerms, history_columns
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.util.array_types import Floats, IntRows, Ints
from daskmaxent.util.fastmath import LN_10

_CACHED_SUMS = 1 << 22
_MIN_CACHED_CONTEXTS = 64
_MAX_CACHED_CONTEXTS = 1 << 18
_NO_INTS = np.empty(0, np.int32)
_NO_LONGS = np.empty(0, np.int64)


@dataclass
class _ThreadBuffers:
    ngrams: kernels.NgramReader
    conditions: kernels.ConditionTables
    window: WindowBuffers
    tokens_scored: int = 0


class ConditionedModel(BaseModel):
    def __init__(self, source: ModelSource) -> None:
        super().__init__(source)
        self._features = features = self.stored.feature_set
        word_count = len(features.vocabulary)
        self._cells = source.compiled.cells
        self._log_unigrams, _ = lookup.log10_strengths(self._cells, _NO_INTS, word_count)
        self._unigrams = 10**self._log_unigrams
        self._history_columns = history_columns(features.shared.ngrams.order)

        conditioned = (part for part in features.used if isinstance(part.terms, ConditionTerms))
        self._observed = [part for part in conditioned if part is not features.latent]
        self._value_columns = [part.terms.column for part in self._observed]
        self._topic_features = ConditionFeatures.of_topics(features, word_count)
        self._observed_features = ConditionFeatures.of(self._observed, word_count)
        starts = self._topic_features.starts + self._observed_features.starts
        self._is_conditioned = np.diff(starts) > 0

        windowed = (part.weights for part in features.used if isinstance(part.terms, WindowTerms))
        self._window_table = features.shared.window.table
        self._window_factors = np.exp(next(windowed, np.empty(0)))
        self._idle_buffers: list[_ThreadBuffers] = []

    def probabilities(self, events: Events, candidates: Candidates) -> Floats:
        return self._score(events, candidates)[0]

    def match_lengths(self, tokens: Tokens, state: State) -> Ints:
        histories = _stack_columns(self.read(tokens, state), self._history_columns)
        return lookup.score_ngrams(self._cells, tokens.words, histories)[1]

    def distribution(self, state: State) -> Floats:
        events = self.read(ANY_TOKEN, state)
        topic_probs = events.posterior.copy()  # Scoring the token, to find Z, updates the original.
        if events.topics[0] != INFERRED:
            topic_probs = np.arange(len(topic_probs)) == events.topics[0]
        _, posterior = self._score(events, NO_CANDIDATES)
        masses = self._masses(events)
        # p(w | h) = mass(w) · Σ p(t | h) / Z(h, t) · (1 + excess(t, w))
        topic_scales = topic_probs / posterior.z
        scales = topic_scales.sum()
        if self._features.latent:
            _, terms, weights = self._features.latent
            excess = topic_scales[terms.pairs.context] * np.expm1(weights)
            scales = scales + np.bincount(terms.pairs.word, excess, len(masses))
        return masses * scales

    def _masses(self, event: Events) -> Floats:
        """Return the product of each word's factors after one history, but for the topic's."""
        columns = event.columns
        history = _stack_columns(event, self._history_columns).ravel()
        log10, _ = lookup.log10_strengths(self._cells, history, len(self._unigrams))
        masses = np.exp(LN_10 * log10)
        for _, terms, weights in self._observed:
            firing = terms.pairs.context == columns[terms.column][0]
            masses[terms.pairs.word[firing]] *= np.exp(weights[firing])
        if len(self._window_factors):
            window = WindowBuffers.allocate(self._window_table)
            end = columns["position"][0]
            recent = columns["stream"][end - columns["earlier"][0] : end]
            count = kernels.list_raised(self._window_table, self._window_factors, recent, window)
            masses[window.words[:count]] *= window.factor[:count]
        return masses

    def _score(self, events: Events, candidates: Candidates) -> tuple[Floats, TopicPosterior]:
        buffers = self._take_buffers()
        max_candidates = np.diff(candidates.starts).max(initial=0)
        if max_candidates >= len(buffers.ngrams.lookups.missing_slots):
            lookups = CandidateLookups.allocate(self._log_unigrams, 3 * max_candidates // 2)
            buffers.ngrams = buffers.ngrams._replace(lookups=lookups)
        batch = kernels.ConditionedBatch(
            words=events.words,
            histories=_stack_columns(events, self._history_columns),
            values=_stack_columns(events, self._value_columns),
            starts_document=events.starts_document,
            given_topics=events.topics,
            position=events.columns.get("position", _NO_LONGS),
            earlier=events.columns.get("earlier", _NO_INTS),
            stream=events.columns.get("stream", _NO_INTS),
            tokens_before=buffers.tokens_scored,
        )
        posterior = TopicPosterior.of(self._features, events.posterior)
        probabilities = np.empty(len(events.words))
        kernels.score_tokens(
            buffers.ngrams,
            buffers.conditions,
            self._window_table,
            self._window_factors,
            buffers.window,
            batch,
            posterior,
            probabilities,
            candidates,
        )
        buffers.tokens_scored += len(events.words)
        self._idle_buffers.append(buffers)
        return probabilities, posterior

    def _take_buffers(self) -> _ThreadBuffers:
        """Prefer idle buffers, whose caches are warm. A list's `pop` needs no lock."""
        with suppress(IndexError):
            return self._idle_buffers.pop()
        order = len(self._history_columns) + 1
        ngrams = kernels.NgramReader(
            file=self._cells,
            unigrams=self._unigrams,
            lookups=CandidateLookups.allocate(self._log_unigrams, 0),
            table_start=np.zeros(order, np.int64),
            table_slots=np.zeros(order, np.int64),
            log_z=np.zeros(order),
        )
        topic_count = len(self._features.initial_posterior)
        rows = min(max(_CACHED_SUMS // topic_count, _MIN_CACHED_CONTEXTS), _MAX_CACHED_CONTEXTS)
        conditions = kernels.ConditionTables(
            topics=self._topic_features,
            observed=self._observed_features,
            first_values=np.array(first_values(self._observed), np.int64),
            is_conditioned=self._is_conditioned,
            active_values=np.empty(len(self._observed), np.int32),
            cache_keys=np.full(rows, -1, np.int64),
            cache=np.empty((rows, topic_count)),
        )
        return _ThreadBuffers(ngrams, conditions, WindowBuffers.allocate(self._window_table))


def _stack_columns(events: Events, names: list[str]) -> IntRows:
    """Return [column, token], which has that shape even if there are no columns."""
    stacked = np.array([events.columns[name] for name in names], np.int32)
    return stacked.reshape(len(names), len(events.words))
