"""A model that predicts a word's class, and then the word within it.

This arranges the model's tables and each thread's buffers. `kernels/classes.py` has the sums.
"""

import numpy as np

from daskmaxent.formats.compiled.class_blocks import top_addresses
from daskmaxent.formats.folder.class_forests import ClassWeights
from daskmaxent.lm.base_model import ANY_TOKEN, NO_CANDIDATES, BaseModel, Events
from daskmaxent.lm.interface import State
from daskmaxent.lm.kernels import classes as kernels
from daskmaxent.lm.kernels.topic_posterior import ConditionFeatures, TopicPosterior
from daskmaxent.lm.source import ModelSource
from daskmaxent.objective.classes.factorization import words_back
from daskmaxent.objective.terms import Candidates
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import Floats, Ints
from daskmaxent.util.sorting import starts_of


class ClassModel(BaseModel):
    def __init__(self, source: ModelSource) -> None:
        super().__init__(source)
        weights = self.stored.class_weights
        self._features = self.stored.feature_set
        self._factorization = weights.factorization
        columns = (column for chain in self._factorization.chains for column in chain.columns)
        self._columns = list(dict.fromkeys(["c1", *filter(words_back, columns)]))
        self._chains = self._compiled_chains()
        self._dense = self._dense_factors(weights)
        self._check_tables(len(self._dense.topic_classes) == len(self._features.initial_posterior))
        self._idle_buffers: list[kernels.ClassBuffers] = []

    def probabilities(self, events: Events, candidates: Candidates) -> Floats:
        return self._score(events, candidates).probabilities

    def match_lengths(self, tokens: Tokens, state: State) -> Ints:
        return self._score(self.read(tokens, state), NO_CANDIDATES).match_lengths

    def distribution(self, state: State) -> Floats:
        """Score one token that has every word as a candidate."""
        words = np.arange(len(self._dense.unigrams), dtype=np.int32)
        starts = np.array([0, len(words)], np.int64)
        candidates = Candidates.allocate(len(words))._replace(starts=starts, word=words)
        self._score(self.read(ANY_TOKEN, state), candidates)
        return candidates.probability

    def _score(self, events: Events, candidates: Candidates) -> kernels.ClassBatch:
        values = np.full((len(events.words), len(self._columns) + 1), ABSENT, np.int32)
        for index, column in enumerate(self._columns):
            values[:, index] = self._factorization.column_values(column, events.columns)
        batch = kernels.ClassBatch(
            words=events.words,
            values=values,
            starts_document=events.starts_document,
            given_topics=events.topics,
            probabilities=np.empty(len(events.words)),
            match_lengths=np.empty_like(events.words),
        )
        posterior = TopicPosterior.of(self._features, events.posterior)
        try:
            buffers = self._idle_buffers.pop()  # A list's `pop` needs no lock.
        except IndexError:
            buffers = kernels.ClassBuffers.allocate(self._chains, self._dense)
        kernels.score_tokens(self._chains, self._dense, buffers, batch, posterior, candidates)
        self._idle_buffers.append(buffers)
        return batch

    def _compiled_chains(self) -> kernels.CompiledChains:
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
        return kernels.CompiledChains(compiled.cells, roots, columns, orders)

    def _dense_factors(self, weights: ClassWeights) -> kernels.DenseFactors:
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
        words = np.repeat(np.arange(len(unigrams), dtype=np.int32), np.diff(by_word.starts))
        classes = factorization.class_of[words]
        order = np.argsort(classes, kind="stable")
        starts = starts_of(classes, factorization.classes)
        by_class = ConditionFeatures(starts, by_word.value[order], by_word.excess[order])
        return kernels.DenseFactors(
            classes=np.exp(factorization.class_weights),
            rows=np.exp(np.concatenate(tables)),
            chains=np.array(chains, np.int32),
            topic_classes=np.exp(topic_weights),
            class_of=factorization.class_of,
            unigrams=unigrams,
            unigram_sums=np.bincount(factorization.class_of, unigrams),
            topic_words=by_word,
            topic_words_by_class=by_class,
            word_of_feature=words[order],
        )
