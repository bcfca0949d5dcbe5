"""A factor that has more than n-grams: from rows of histories to probabilities."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from daskmaxent.formats.compiled.lookup import scores, strengths
from daskmaxent.lm.interface import State
from daskmaxent.lm.kernels import conditioned as kernels
from daskmaxent.lm.kernels.candidate_lookup import Lookups
from daskmaxent.lm.kernels.topic_posterior import ByWord, TopicPosterior
from daskmaxent.lm.maxent import ANY_TOKEN, NO_CANDIDATES, Events, MaxentModel
from daskmaxent.lm.source import ModelSource
from daskmaxent.objective.ngram.word_window import WindowBuffers
from daskmaxent.objective.terms import Candidates, ConditionTerms, WindowTerms, history_columns
from daskmaxent.storage.columns import Columns
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.util.array_types import Floats, IntRows, Ints
from daskmaxent.util.fastmath import LN_10

_CACHED_SUMS = 1 << 22
_NO_INTS = np.empty(0, np.int32)
_NO_ROWS = np.empty((0, 0))
_NO_WINDOW: Columns = {"position": np.empty(0, np.int64), "earlier": _NO_INTS, "stream": _NO_INTS}


def stacked(rows: Columns, names: list[str], size: int) -> IntRows:
    return np.array([rows[name] for name in names], np.int32).reshape(len(names), size)


@dataclass
class _Workspace:
    """What one thread changes as it scores."""

    ngrams: kernels.Ngrams
    conditions: kernels.Conditions
    window: WindowBuffers
    calls: int = 0


class ConditionedModel(MaxentModel):
    def __init__(self, source: ModelSource) -> None:
        super().__init__(source)
        factor = self.stored.feature_set
        cells = source.compiled.cells
        order, size = factor.shared.ngrams.order, len(factor.vocabulary)
        self._cells, self._log_unigrams = cells, strengths(cells, _NO_INTS, size)[0]
        self._unigrams = 10**self._log_unigrams
        self._hidden = [factor.latent] if factor.latent else []
        self._factor, self._prior = factor, factor.initial_posterior
        conditioned = (part for part in factor.used if isinstance(part.terms, ConditionTerms))
        self._observed = [part for part in conditioned if part is not factor.latent]
        firsts = np.cumsum(
            [0, *(len(part.terms.values) for part in self._observed)], dtype=np.int64
        )
        by_word = (
            ByWord.of(self._hidden, [0], size),
            ByWord.of(self._observed, firsts.tolist(), size),
        )
        has_any = np.diff(by_word[0].starts + by_word[1].starts) > 0
        no_cache = np.empty(0, np.int64), _NO_ROWS
        self._conditions = kernels.Conditions(*by_word, firsts, has_any, _NO_INTS, *no_cache)
        per_token = (part.weights for part in factor.used if isinstance(part.terms, WindowTerms))
        self._window_table = factor.shared.window.table
        self._window_factor = np.exp(next(per_token, np.empty(0)))
        self._history_names = history_columns(order)
        self._value_names = [part.terms.column for part in self._observed]
        self._idle: list[_Workspace] = []

    def probabilities(self, events: Events, candidates: Candidates) -> Floats:
        return self._score(events, candidates)[0]

    def match_lengths(self, tokens: Tokens, state: State) -> Ints:
        histories = stacked(
            self.read(tokens, state).columns, self._history_names, len(tokens.words)
        )
        return scores(self._cells, tokens.words, histories)[1]

    def distribution(self, state: State) -> Floats:
        events = self.read(ANY_TOKEN, state)
        rows, given, belief = events.columns, events.topics[0], events.posterior.copy()
        _, mixture = self._score(events, NO_CANDIDATES)
        size, history = len(self._unigrams), stacked(rows, self._history_names, 1).ravel()
        mass = np.exp(LN_10 * strengths(self._cells, history, size)[0])
        for _, terms, weights in self._observed:
            firing = terms.pairs.cause == rows[terms.column][0]
            mass[terms.pairs.word[firing]] *= np.exp(weights[firing])
        if len(self._window_factor):
            window, end = WindowBuffers.allocate(self._window_table), rows["position"][0]
            recent = rows["stream"][end - rows["earlier"][0] : end]
            found = kernels.list_raised(self._window_table, self._window_factor, recent, window)
            mass[window.words[:found]] *= window.factor[:found]
        share = (belief if given < 0 else np.arange(len(belief)) == given) / mixture.z
        excess = (
            np.bincount(terms.pairs.word, share[terms.pairs.cause] * np.expm1(weights), size)
            for _, terms, weights in self._hidden
        )
        return mass * sum(excess, share.sum())

    def _workspace(self) -> _Workspace:
        """An idle one has a warm cache. Threads take and return them without waiting."""
        with suppress(IndexError):
            return self._idle.pop()
        lengths, topics = len(self._history_names) + 1, len(self._prior)
        path = kernels.Path(
            np.zeros(lengths, np.int64), np.zeros(lengths, np.int64), np.zeros(lengths)
        )
        slots = min(max(_CACHED_SUMS // topics, 64), 1 << 18)
        keys, cache = np.full(slots, -1, np.int64), np.empty((slots, topics))
        ngrams = kernels.Ngrams(
            self._cells, self._unigrams, path, Lookups.room(self._log_unigrams, 0)
        )
        causes = np.empty(len(self._observed), np.int32)
        conditions = self._conditions._replace(causes=causes, cache_keys=keys, cache=cache)
        return _Workspace(ngrams, conditions, WindowBuffers.allocate(self._window_table))

    def _score(self, events: Events, listed: Candidates) -> tuple[Floats, TopicPosterior]:
        rows, outcomes, starts_document, given, belief, _ = events
        size, window = len(outcomes), [rows.get(name, none) for name, none in _NO_WINDOW.items()]
        histories = stacked(rows, self._history_names, size)
        values = stacked(rows, self._value_names, size)
        tokens = outcomes, histories, values, starts_document, given
        mixture, probabilities = TopicPosterior.of(self._factor, belief), np.empty(size)
        own, longest = self._workspace(), np.diff(listed.starts).max(initial=0)
        if longest >= len(own.ngrams.lookups.missing):
            lookups = Lookups.room(self._log_unigrams, longest + longest // 2)
            own.ngrams = own.ngrams._replace(lookups=lookups)
        batch = kernels.Batch._make([*tokens, *window, own.calls])
        tables = own.ngrams, own.conditions, self._window_table, self._window_factor
        kernels.score_tokens(*tables, own.window, batch, mixture, probabilities, listed)
        own.calls += size
        self._idle.append(own)
        return probabilities, mixture
