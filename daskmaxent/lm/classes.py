"""A model with classes: from rows of histories to probabilities."""

from contextlib import suppress

import numpy as np

from daskmaxent.formats.compiled.class_blocks import top_addresses
from daskmaxent.formats.compiled.container import damaged_error
from daskmaxent.formats.folder.class_forests import ClassWeights
from daskmaxent.lm.interface import State
from daskmaxent.lm.kernels import classes as kernels
from daskmaxent.lm.kernels.topic_posterior import ByWord, TopicPosterior
from daskmaxent.lm.maxent import ANY_TOKEN, NO_CANDIDATES, Events, MaxentModel
from daskmaxent.lm.source import ModelSource
from daskmaxent.objective.classes.factorization import words_back
from daskmaxent.objective.terms import Candidates
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import Floats, Ints
from daskmaxent.util.sorting import starts_of


class ClassModel(MaxentModel):
    def __init__(self, source: ModelSource) -> None:
        super().__init__(source)
        weights = self.stored.class_weights
        factor = self.stored.feature_set
        compiled = source.compiled
        self._crossed, self._factor, chains = (
            weights.factorization,
            factor,
            weights.factorization.chains,
        )
        named = (column for chain in chains for column in chain.columns if words_back(column))
        self._columns = list(dict.fromkeys(["c1", *named]))
        shape = len(chains), 1 + max(len(chain.columns) for chain in chains)
        columns, orders = np.full(shape, len(self._columns), np.int32), np.zeros(shape, np.int32)
        for number, chain in enumerate(chains):
            for length, column in enumerate(() if chain.shared else chain.columns):
                columns[number, length] = self._columns.index(column)
                orders[number, length + 1] = chain.ngram_order(length + 1)
        tops = top_addresses(compiled, self._crossed.tree_count)
        self._chains = kernels.Chains(compiled.cells, tops, columns, orders)
        self._dense = self._densely(weights)
        if len(self._dense.by_topic) != len(factor.initial_posterior):
            raise damaged_error(compiled.name, "its tables do not fit one another")
        self._idle: list[tuple[kernels.ContextLookups, kernels.Sums]] = []

    def probabilities(self, events: Events, candidates: Candidates) -> Floats:
        return self._score(events, candidates).probabilities

    def match_lengths(self, tokens: Tokens, state: State) -> Ints:
        return self._score(self.read(tokens, state), NO_CANDIDATES).lengths

    def distribution(self, state: State) -> Floats:
        words = np.arange(len(self._dense.unigrams), dtype=np.int32)
        starts = np.array([0, len(words)], np.int64)
        listed = Candidates.allocate(len(words))._replace(starts=starts, word=words)
        self._score(self.read(ANY_TOKEN, state), listed)
        return listed.probability

    def _densely(self, weights: ClassWeights) -> kernels.Dense:
        crossed, hidden = self._crossed, self._factor.latent
        by_topic, rows, chains = np.zeros((1, crossed.classes)), list[Floats](), []
        for number, dense in weights.by_chain():
            if words_back(column := (*crossed.chains[number].columns, "c1")[0]):
                chains.append((self._columns.index(column), sum(map(len, rows)), len(dense)))
                rows.append(dense)
            else:
                by_topic = dense
        if len(by_topic) == 1:
            by_topic = by_topic.repeat(len(self._factor.initial_posterior), axis=0)
        (unigrams := np.exp(weights.unigrams))[START] = 0
        topics = ByWord.of([hidden] if hidden else [], [0], len(unigrams))
        words = np.repeat(np.arange(len(unigrams), dtype=np.int32), np.diff(topics.starts))
        order = np.argsort(classes := crossed.class_of[words], kind="stable")
        return kernels.Dense(
            np.exp(crossed.class_weights),
            np.exp(np.concatenate(rows)),
            np.array(chains, np.int32),
            np.exp(by_topic),
            crossed.class_of,
            unigrams,
            np.bincount(crossed.class_of, unigrams),
            topics,
            ByWord(starts_of(classes, crossed.classes), topics.cause[order], topics.excess[order]),
            words[order],
        )

    def _workspace(self) -> tuple[kernels.ContextLookups, kernels.Sums]:
        """Threads take and return them without waiting."""
        with suppress(IndexError):
            return self._idle.pop()
        (topics, classes), unigrams = self._dense.by_topic.shape, self._dense.unigrams
        turns, contexts = classes + 2, self._chains.columns.size
        sizes = turns, turns, 3 * turns * contexts, 3 * turns * contexts, classes, len(unigrams)
        raised = np.empty(contexts * len(unigrams), np.int32)
        sums = kernels.Sums(np.empty(classes), np.empty(topics), unigrams.copy(), raised)
        return kernels.ContextLookups._make(np.full(size, ABSENT, np.int64) for size in sizes), sums

    def _score(self, events: Events, listed: Candidates) -> kernels.Run:
        rows, outcomes, starts_document, given, belief, _ = events
        values = np.full((len(outcomes), len(self._columns) + 1), ABSENT, np.int32)
        for number, column in enumerate(self._columns):
            values[:, number] = self._crossed.column_values(column, rows)
        found, own = (np.empty(len(outcomes)), np.empty_like(outcomes)), self._workspace()
        run = kernels.Run(outcomes, values, starts_document, given, *found)
        mixture = TopicPosterior.of(self._factor, belief)
        kernels.score_run(self._chains, self._dense, *own, run, mixture, listed)
        self._idle.append(own)
        return run
