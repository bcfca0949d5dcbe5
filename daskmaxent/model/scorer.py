"""A model in memory, scoring any run of tokens from a state and returning the state after it.

A word at a time, a sentence and a block of a corpus all go through `Scorer.run`.
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, Floats, IntRows, Ints
from daskmaxent.corpus.words import END_MARKERS, NOT_WORDS
from daskmaxent.errors import InputError
from daskmaxent.expansion import ngram_sums
from daskmaxent.features.ngrams import NgramTree, build_tree, sort_order, starts_of
from daskmaxent.features.tokens import Place, Tokens, walk
from daskmaxent.features.triggers import Triggers, Window
from daskmaxent.markers import ABSENT, END, MARKERS, UNKNOWN
from daskmaxent.model import scoring_kernels as kernels
from daskmaxent.model.stored import Ngrams, StoredModel, WeightedPairs

_CACHED_SUMS = 1 << 22
_LONG_RUN = 64


@dataclass(frozen=True, slots=True)
class State:
    """All that a model remembers of a document so far. Immutable and hashable; its fields are
    not public."""

    _model: str = field(repr=False)
    _place: Place
    _topic: int
    _belief: bytes = field(repr=False)
    _recent: bytes = field(repr=False)


class Scores(NamedTuple):
    log10: Floats
    known: Flags


def _index(owner: Ints, word: Ints, first: int) -> kernels.Index:
    index = kernels.Index(np.full(2 * (len(word) - first) + 1, -1, np.int32), owner, word)
    kernels.fill_index(index, first)
    return index


def _unknown_prefixes(ngrams: Ngrams) -> Iterator[Ngrams]:
    """Histories that end in `<unk>`, as n-grams of weight 0. An ARPA file keeps a history's
    back-off on its line as an n-gram, which --drop-unknown does not make."""
    histories = ngrams.histories
    while (histories := histories[:, (histories[:1] == UNKNOWN).any(axis=0)]).size:
        words, histories = histories[0], np.roll(histories, -1, axis=0)
        histories[-1] = ABSENT
        yield Ngrams(histories, words, np.zeros(len(words)))


def _read_tree(stored: StoredModel) -> tuple[NgramTree, Floats]:
    parts = list(stored.ngram_partitions())
    if stored.drop_unknown:
        parts += [prefixes for part in parts for prefixes in _unknown_prefixes(part)]
    histories, words, weights = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
    del parts
    order = sort_order(list(histories), len(words)).astype(np.intp)
    histories, words = histories.take(order, axis=1), words.take(order)
    no_data = np.zeros(len(words), np.int32)
    tree, matches = build_tree(list(histories), words, no_data, len(stored.vocabulary))
    return tree, np.bincount(matches.feature, weights.take(order), len(tree.feature_word))


def _by_word(features: WeightedPairs, vocabulary_size: int) -> kernels.ByWord:
    (causes, words), weights = features
    order = np.argsort(words, kind="stable")
    return kernels.ByWord(
        starts_of(words, vocabulary_size), causes[order], np.expm1(weights[order])
    )


class Scorer:
    def __init__(self, stored: StoredModel) -> None:
        self.stored = stored
        self.tree, weights = _read_tree(stored)
        tree, size = self.tree, len(stored.vocabulary)
        strength, partition = np.exp(weights, out=weights), np.empty(len(tree.context_parent))
        ngram_sums.partition_functions(tree, strength, partition)
        self.ngrams = kernels.NgramTables(
            _index(tree.context_parent, tree.context_word, 1),
            _index(tree.feature_context, tree.feature_word, size),
            tree.feature_starts(),
            tree.feature_parent,
            strength,
            partition,
        )
        topics = len(stored.topic_prior)
        slots = min(max(_CACHED_SUMS // topics, 64), 1 << 18)
        self._conditions = kernels.Conditions(
            _by_word(stored.topic_features, size),
            _by_word(stored.state_features, size),
            stored.topic_prior,
            np.full(slots, -1, np.int64),
            np.empty((slots, topics)),
        )
        self_weights, (pairs, pair_weights) = stored.trigger_weights()
        self._triggers = Triggers.of(stored.trigger_windows, pairs, size)
        self._trigger_factor = np.exp(np.concatenate([self_weights, pair_weights]))
        self._window, self._calls = Window.fresh(self._triggers), 0
        others = (stored.topic_features.weight, stored.state_features.weight, self._trigger_factor)
        self._ngrams_only = not any(map(len, others))
        self._lock = threading.Lock()  # For the cache and the window.

    @cached_property
    def word_ids(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.stored.vocabulary.to_pylist())}

    def start(self, topic: int = -1, bos: bool = True) -> State:
        place = Place.at_start(self.stored.order, bos)
        return State(self.stored.folder.data, place, topic, self.stored.topic_prior.tobytes(), b"")

    def check(self, state: State) -> None:
        """Another model's ids would take the kernels outside their arrays."""
        if not isinstance(state, State):
            raise TypeError(f"Expected a State from start() or step(), not {type(state).__name__}")
        if state._model != self.stored.folder.data:
            raise InputError("This state belongs to another model. Begin with this one's start().")

    def tokens_of(self, text: str) -> list[str]:
        """The normalised words, and each `</s>` that is written."""
        rules = self.stored.rules
        words = map(rules.normalize, rules.split(text))
        return [
            MARKERS[END] if word in END_MARKERS else word
            for word in words
            if word in END_MARKERS or word not in NOT_WORDS
        ]

    def sentence(self, state: State, words: list[str]) -> tuple[Scores, State]:
        """Score normalised words and then `</s>`."""
        return self.words(state, [*words, MARKERS[END]])

    def words(self, state: State, words: list[str]) -> tuple[Scores, State]:
        ids, automaton = self.word_ids, self.stored.automaton
        tokens = Tokens(
            np.array([ids.get(word, UNKNOWN) for word in words], np.int32),
            automaton.classify(words) if automaton else np.zeros(len(words), np.int32),
            np.zeros(len(words), np.bool_),
        )
        return self.run(state, tokens, np.full(len(words), state._topic, np.int32))

    def run(self, state: State, tokens: Tokens, topics: Ints) -> tuple[Scores, State]:
        """`topics` holds each token's given topic, or -1 where it is to be predicted."""
        if self._ngrams_only and len(tokens.words) >= _LONG_RUN:
            situations, place = walk(tokens, self.stored.automaton, state._place)
            probabilities = self._ngram_probabilities(situations.histories, tokens.words)
            after = replace(state, _place=place._replace(earlier=0))
        else:
            probabilities, after, _ = self._run(state, tokens, topics)
        return Scores(np.log10(probabilities), tokens.words != UNKNOWN), after

    def distribution(self, state: State) -> Floats:
        """p(w | state) for every word."""
        any_token = Tokens(np.full(1, END, np.int32), np.zeros(1, np.int32), np.zeros(1, np.bool_))
        _, _, mixture = self._run(state, any_token, np.full(1, state._topic, np.int32))
        ngrams, size = self.ngrams, len(self.stored.vocabulary)
        mass = ngrams.strength[:size].copy()
        for context in mixture.path[mixture.path > 0]:
            features = slice(ngrams.feature_starts[context], ngrams.feature_starts[context + 1])
            mass[ngrams.features.word[features]] = ngrams.strength[features]
        (states, words), weights = self.stored.state_features
        in_state = states == state._place.state
        mass[words[in_state]] *= np.exp(weights[in_state])
        if self.stored.trigger_windows:
            window, recent = Window.fresh(self._triggers), np.frombuffer(state._recent, np.int32)
            found = kernels.list_triggered(self._triggers, self._trigger_factor, recent, window)
            mass[window.triggered[:found]] *= window.boost[:found]
        share = self.belief(state) / mixture.partition
        (topics, words), weights = self.stored.topic_features
        return mass * (share.sum() + np.bincount(words, share[topics] * np.expm1(weights), size))

    def belief(self, state: State) -> Floats:
        """The probability of each topic."""
        if state._topic < 0:
            return np.frombuffer(state._belief)
        return (np.arange(len(self.stored.topic_prior)) == state._topic).astype(np.float64)

    def _ngram_probabilities(self, histories: IntRows, words: Ints) -> Floats:
        """An order at a time: the tokens' lookups are then independent, so cache misses overlap."""
        context, feature = np.zeros_like(words), words.copy()
        longer, found = context.copy(), np.empty_like(words)
        for older in histories:
            kernels.find_all(self.ngrams.contexts, longer, older, longer)
            kernels.find_all(self.ngrams.features, longer, words, found)
            # Longer contexts and features have higher numbers, and a miss is -1.
            np.maximum(context, longer, out=context)
            np.maximum(feature, found, out=feature)
        return self.ngrams.strength.take(feature) / self.ngrams.partition.take(context)

    def _run(
        self, state: State, tokens: Tokens, topics: Ints
    ) -> tuple[Floats, State, kernels.Mixture]:
        stored = self.stored
        situations, place = walk(tokens, stored.automaton, state._place)
        stream = np.frombuffer(state._recent, np.int32).copy()
        position, reach = len(stream), 0
        if stored.trigger_windows:
            stream = np.concatenate([stream, tokens.words[tokens.words != END]])
            reach = min(place.earlier, stored.trigger_windows[-1])
        belief = np.frombuffer(state._belief).copy()
        path = np.zeros(stored.order, np.int32)
        mixture = kernels.Mixture(belief, np.empty_like(belief), np.empty_like(belief), path)
        probabilities = np.empty(len(tokens.words))
        with self._lock:
            batch = kernels.Batch(
                tokens.words,
                *situations,
                tokens.starts_document,
                topics,
                stream,
                position,
                self._calls,
            )
            self._calls += len(probabilities)
            kernels.score_tokens(
                self.ngrams,
                self._conditions,
                self._triggers,
                self._trigger_factor,
                self._window,
                batch,
                mixture,
                probabilities,
            )
        # Forget what no feature reads, so that a decoder can merge equal states.
        recent = stream[len(stream) - reach :].tobytes()
        after = State(
            state._model, place._replace(earlier=reach), state._topic, belief.tobytes(), recent
        )
        return probabilities, after, mixture
