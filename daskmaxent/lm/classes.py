"""A model that predicts a word's class, and then the word within it.

This arranges the model's tables and each thread's buffers. `kernels/classes/` scores.
"""

import numpy as np

from daskmaxent.formats.compiled.class_blocks import top_addresses
from daskmaxent.formats.folder.class_forests import ClassWeights
from daskmaxent.lm.feature_model import FeatureModel
from daskmaxent.lm.kernels.cache_window import CacheWindow
from daskmaxent.lm.kernels.classes import tokens, words
from daskmaxent.lm.kernels.classes.cache import ClassCache
from daskmaxent.lm.kernels.classes.contexts import CompiledChains, MatchedContexts
from daskmaxent.lm.kernels.classes.gathered import GatheredContexts
from daskmaxent.lm.kernels.classes.strengths import ClassStrengths, DenseFactors
from daskmaxent.lm.kernels.sampling import classes as sampling
from daskmaxent.lm.kernels.state_memo import StateMemo
from daskmaxent.lm.kernels.state_row import StateRow, in_one_buffer
from daskmaxent.lm.kernels.topic_posterior import ConditionFeatures, TopicPosterior
from daskmaxent.lm.source import ModelSource
from daskmaxent.objective.classes.factorization import WORD, words_back
from daskmaxent.objective.terms import CacheTerms
from daskmaxent.text.vocabulary import START
from daskmaxent.util.array_types import Floats
from daskmaxent.util.sorting import starts_of


class ClassModel(FeatureModel):
    score_tokens = tokens.score_tokens
    step_kernel = tokens.step
    score_words = words.score_words
    draw_kernel = sampling.draw_words

    def __init__(self, source: ModelSource, new_cache: CacheTerms | None = None) -> None:
        super().__init__(source, new_cache)
        weights = self.stored.class_weights
        self._factorization = weights.factorization
        backs = range(1, self.stored.order)
        self._columns = [f"{kind}{back}" for kind in "wc" for back in backs]
        self._chains = self._compiled_chains()
        self._dense = self._dense_factors(weights)
        self._check_tables(len(self._dense.topic_classes) == len(self._features.initial_posterior))
        counts, class_of = self._features.vocabulary.counts, self._dense.class_of
        self._shares = counts / np.maximum(np.bincount(class_of, counts), 1)[class_of]

    def new_scorer(self, state: StateRow) -> tokens.ClassScorer:
        dense = self._dense
        topic_count, class_count = dense.topic_classes.shape
        counts = self._features.vocabulary.counts
        window = CacheWindow.allocate(self._cache, counts)
        cached_classes = class_count if self._cache else 0
        summary, views = in_one_buffer(
            of_classes=np.zeros(class_count),
            class_z=np.zeros(topic_count),
            class_probs=np.zeros(cached_classes),
            class_factors=np.zeros(cached_classes),
            last_slot=np.zeros(cached_classes, np.int32),
            previous_slot=np.zeros_like(window.words),
            counters=window.counters,
            words=window.words,
            patterns=window.patterns,
        )
        strengths = ClassStrengths(
            chains=self._chains,
            dense=dense,
            matched=MatchedContexts.allocate(
                self._chains, len(state.history), class_count, len(counts)
            ),
            posterior=TopicPosterior.of(self._features, state.posterior),
            of_classes=views.of_classes,
            class_z=views.class_z,
            of_words=dense.unigrams.copy(),
        )
        cache = ClassCache(
            window=window._replace(
                counters=views.counters, words=views.words, patterns=views.patterns
            ),
            is_factored=self._cache is None or self._cache.is_factored,
            shares=self._shares,
            class_probs=views.class_probs,
            class_factors=views.class_factors,
            last_slot=views.last_slot,
            previous_slot=views.previous_slot,
        )
        memo = StateMemo.allocate(state, summary)
        class_ids = np.arange(class_count, dtype=np.int32)
        return tokens.ClassScorer(state, strengths, cache, memo, class_ids)

    def new_word_scorer(self, state: StateRow) -> words.ClassWordScorer:
        scorer = self.new_scorer(state)
        factorization = self._factorization
        topic_count, class_count = self._dense.topic_classes.shape
        # A context is kept if all its columns tell of one word, since its last value then names it.
        backs = np.array([*map(words_back, self._columns), 0])[self._chains.columns]
        is_kept = np.logical_and.accumulate((backs == backs[:, :1]) & (backs > 0), axis=1)
        is_kept[[chain.predicts != WORD for chain in factorization.chains]] = False
        member_of = factorization.member_index[:-1]
        every_class = words.EveryClass(
            gathered=GatheredContexts.allocate(self._chains, is_kept, member_of, class_count),
            member_starts=factorization.member_starts,
            unigrams=self._dense.unigrams[factorization.members],
            of_words=np.empty(len(member_of)),
            topic_scales=np.empty((class_count, topic_count)),
            base_scales=np.empty(class_count),
            cache_scales=np.ones(class_count),
        )
        return words.ClassWordScorer(state, scorer.strengths, scorer.cache, every_class)

    def new_sampler(self, power: float) -> sampling.ClassSampler:
        members, member_starts = self._factorization.members, self._factorization.member_starts
        scorer = self.new_scorer(self._new_row())
        return sampling.ClassSampler.allocate(scorer, power, members, member_starts)

    def _compiled_chains(self) -> CompiledChains:
        chains = self._factorization.chains
        shape = len(chains), 1 + max(len(chain.columns) for chain in chains)
        absent_column = len(self._columns)  # Its value leads to no context, and so ends a chain.
        columns = np.full(shape, absent_column, np.int32)
        orders = np.zeros(shape, np.int32)
        for index, chain in enumerate(chains):
            if chain.shared:  # Its weights are among the dense factors.
                continue
            for length, column in enumerate(chain.columns):
                columns[index, length] = self._columns.index(column)
                orders[index, length + 1] = chain.ngram_order(length + 1)
        compiled = self.source.compiled
        roots = top_addresses(compiled, self._factorization.tree_count)
        return CompiledChains(compiled.cells, roots, columns, orders)

    def _dense_factors(self, weights: ClassWeights) -> DenseFactors:
        factorization = self._factorization
        topic_weights = np.zeros((1, factorization.classes))
        tables: list[Floats] = []
        chains = []
        for index, table in weights.by_chain():
            [column, *_] = factorization.chains[index].columns or ["c1"]
            if words_back(column):
                chains.append((self._columns.index(column), sum(map(len, tables)), len(table)))
                tables.append(table)
            else:
                topic_weights = table
        if len(topic_weights) == 1:
            topic_weights = topic_weights.repeat(len(self._features.initial_posterior), axis=0)
        unigrams = np.exp(weights.unigrams)
        unigrams[START] = 0

        by_word = ConditionFeatures.of_topics(self._features, len(unigrams))
        feature_words = np.repeat(np.arange(len(unigrams), dtype=np.int32), np.diff(by_word.starts))
        classes = factorization.class_of[feature_words]
        order = np.argsort(classes, kind="stable")
        starts = starts_of(classes, factorization.classes)
        by_class = ConditionFeatures(starts, by_word.value[order], by_word.excess[order])
        return DenseFactors(
            classes=np.exp(factorization.class_weights),
            rows=np.exp(np.concatenate(tables)),
            chains=np.array(chains, np.int32),
            topic_classes=np.exp(topic_weights),
            class_of=factorization.class_of,
            unigrams=unigrams,
            unigram_sums=np.bincount(factorization.class_of, unigrams),
            topic_words=by_word,
            topic_words_by_class=by_class,
            word_of_feature=feature_words[order],
        )
