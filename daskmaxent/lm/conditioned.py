"""A model without classes that has conditions, window features or a cache besides its n-grams.

This arranges the model's tables and each thread's buffers. `kernels/conditioned.py` scores.
"""

import numpy as np

from daskmaxent.formats.compiled.lookup import unigram_scores
from daskmaxent.lm.feature_model import FeatureModel
from daskmaxent.lm.kernels import conditioned as kernels
from daskmaxent.lm.kernels.cache_window import CacheWindow
from daskmaxent.lm.kernels.candidate_lookup import CandidateLookups
from daskmaxent.lm.kernels.ngram_sums import ConditionTables, NgramReader
from daskmaxent.lm.kernels.sampling import conditioned as sampling
from daskmaxent.lm.kernels.sampling.ngrams import NgramProposals
from daskmaxent.lm.kernels.state_memo import StateMemo
from daskmaxent.lm.kernels.state_row import StateRow, in_one_buffer
from daskmaxent.lm.kernels.topic_posterior import ConditionFeatures, TopicPosterior, first_values
from daskmaxent.lm.source import ModelSource
from daskmaxent.objective.ngram.word_window import WindowBuffers
from daskmaxent.objective.terms import CacheTerms, WindowTerms

_CACHED_SUMS = 1 << 22
_MIN_CACHED_CONTEXTS = 64
_MAX_CACHED_CONTEXTS = 1 << 18


class ConditionedModel(FeatureModel):
    score_tokens = kernels.score_tokens
    step_kernel = kernels.step
    score_words = kernels.score_words
    draw_kernel = sampling.draw_words

    def __init__(self, source: ModelSource, new_cache: CacheTerms | None = None) -> None:
        super().__init__(source, new_cache)
        features = self._features
        word_count = len(features.vocabulary)
        self._log_unigrams = unigram_scores(source.compiled.cells)
        self._unigrams = 10**self._log_unigrams

        self._topic_features = ConditionFeatures.of_topics(features, word_count)
        self._observed_features = ConditionFeatures.of(self._observed, word_count)
        starts = self._topic_features.starts + self._observed_features.starts
        self._is_conditioned = np.diff(starts) > 0

        windowed = (part.weights for part in features.used if isinstance(part.terms, WindowTerms))
        self._window_factors = np.exp(next(windowed, np.empty(0)))

    def new_scorer(self, state: StateRow) -> kernels.ConditionedScorer:
        cells = self.source.compiled.cells
        counts = self._features.vocabulary.counts
        max_candidates = min(self._cache.window, len(counts)) if self._cache else 0
        window_table = self._features.shared.window.table
        window_buffers = WindowBuffers.allocate(window_table)
        raised_strengths = np.empty(len(window_buffers.words))
        counters = np.zeros(2, np.int64)
        cache = CacheWindow.allocate(self._cache, counts)
        summary, views = in_one_buffer(
            z=np.ones(1), counters=cache.counters, words=cache.words, factors=cache.factors
        )
        return kernels.ConditionedScorer(
            state=state,
            ngrams=NgramReader.allocate(cells, self._unigrams, self.stored.order),
            conditions=self._new_condition_tables(),
            posterior=TopicPosterior.of(self._features, state.posterior),
            boosts=kernels.WindowBoosts(
                window_table, self._window_factors, window_buffers, raised_strengths, counters
            ),
            cache=cache._replace(counters=views.counters, words=views.words, factors=views.factors),
            lookups=CandidateLookups.allocate(self._log_unigrams, max_candidates),
            cache_z=views.z,
            memo=StateMemo.allocate(state, summary),
            may_shorten=np.empty(0, np.bool_),
        )

    def new_step_scorer(self, state: StateRow) -> kernels.ConditionedScorer:
        return self.new_scorer(state)._replace(may_shorten=self.may_shorten)

    def new_sampler(self, power: float) -> sampling.ConditionedSampler:
        bounds = self._topic_features.max_factors()
        bounds *= self._observed_features.max_factors() ** len(self._observed)
        return sampling.ConditionedSampler(
            scorer=self.new_scorer(self._new_row()),
            proposals=NgramProposals.allocate(power, bounds, self.stored.order),
            listed_words=np.empty(len(bounds), np.int32),
            listed_sums=np.empty(len(bounds)),
        )

    def _new_condition_tables(self) -> ConditionTables:
        topic_count = len(self._features.initial_posterior)
        rows = min(max(_CACHED_SUMS // topic_count, _MIN_CACHED_CONTEXTS), _MAX_CACHED_CONTEXTS)
        return ConditionTables(
            topics=self._topic_features,
            observed=self._observed_features,
            first_values=np.array(first_values(self._observed), np.int64),
            is_conditioned=self._is_conditioned,
            active_values=np.empty(len(self._observed), np.int32),
            cache_keys=np.full(rows, -1, np.int64),
            cache=np.empty((rows, topic_count)),
        )
