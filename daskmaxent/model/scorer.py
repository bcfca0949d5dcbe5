"""Scoring any run of tokens from a state, and returning the state after it."""

import threading
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Bools, Floats, Ints
from daskmaxent.corpus.words import END_MARKERS, NOT_WORDS
from daskmaxent.errors import InputError
from daskmaxent.expansion.terms import ConditionTerms, history_columns
from daskmaxent.model.chains.class_tables import ClassTables
from daskmaxent.model.opening import OpenOptions, compile_in_memory
from daskmaxent.model.second_stage import FirstStage, Reading, SecondStage
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.tables import NOT_LISTED, Events, FactorTables, stacked
from daskmaxent.model.trie import lookup
from daskmaxent.model.trie.container import CompiledFile, damaged_error
from daskmaxent.model.trie.lexicon import as_lines, lookup_ids
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.alphabet import END, MARKERS, UNKNOWN
from daskmaxent.symbols.tokens import Tokens

Memories = tuple[Hashable, ...]
"""One for each kind in use."""
LOWEST_SCORE = -1000.0
"""A token's score that does not lie between this and 0 is a sign of damage."""


class State(tuple):
    """All that a model remembers of a document so far. Immutable and hashable; what it holds is
    not public."""

    # The model, its memories, the given topic or -1, and the belief's bytes. Nothing is quicker to
    # make, hash and compare than a tuple.
    __slots__ = ()

    def __repr__(self) -> str:
        return f"<daskmaxent.State {hash(self) & 0xFFFFFFFF:08x}>"


class Scores(NamedTuple):
    log10: Floats
    known: Bools

    @classmethod
    def joined(cls, parts: Iterable["Scores"]) -> "Scores":
        log10, known = zip(*parts, strict=True)
        return cls(np.concatenate(log10), np.concatenate(known))


def with_end(words: list[str]) -> list[str]:
    return words if words[-1:] == [MARKERS[END]] else [*words, MARKERS[END]]


def _check_ranges(stored: StoredModel, compiled: CompiledFile) -> None:
    """The kernels trust these tables."""
    factor, words = stored.feature_set, compiled.layout.words
    indices = [(np.array([len(factor.alphabets.outcome) - words]), 1)]
    for terms in factor.shared.parts[1:]:
        causes = len(terms.values) if isinstance(terms, ConditionTerms) else words
        indices += [(terms.pairs.cause, causes), (terms.pairs.word, words)]  # type: ignore[union-attr]
    if hidden := factor.latent:
        indices.append((hidden.terms.pairs.cause, len(hidden.terms.initial_probs)))
    is_whole = all(len(part.weights) == part.terms.size for part in factor.parts[1:])
    if not is_whole or any(((each < 0) | (each >= end)).any() for each, end in indices):
        raise damaged_error(compiled.name, "its tables do not fit one another")


class Scorer:
    def __init__(self, stored: StoredModel, how: OpenOptions = OpenOptions()) -> None:  # noqa: B008
        self.stored, self.how = stored, how
        self._kinds = stored.templates[:1] if stored.has_only_ngrams else stored.used_templates
        reaches = [kind.lookback for kind in self._kinds if kind.outlasts_sentence]
        self.reads_document = bool(reaches)
        self.reach = None if None in reaches else max(filter(None, reaches), default=0)
        """How many tokens from the start of a sentence make what came before it irrelevant."""
        self._compiled, self._lock = stored.compiled, threading.Lock()
        self._is_verified = stored.compiled is None or stored.compiled.buffer is not None

    @property
    def compiled(self) -> CompiledFile:
        """A folder is laid out at the first use."""
        if self._compiled is None:
            with self._lock:
                self._compiled = self._compiled or compile_in_memory(self.stored, self.how)
        return self._compiled

    def verify(self) -> None:
        """Opening a large file does not read it, so its checksum waits for a sign of damage."""
        if not self._is_verified:
            self.compiled.verify()
            self._is_verified = True

    @cached_property
    def first_stage(self) -> FirstStage:
        _check_ranges(self.stored, self.compiled)
        if self.stored.has_classes:
            return ClassTables(self.stored.class_weights, self.stored.feature_set, self.compiled)
        return FactorTables(self.stored.feature_set, self.compiled.cells)

    @cached_property
    def _second_stage(self) -> SecondStage | None:
        if (kind := self.stored.cache) is None:
            return None
        if len(weights := self.stored.folder.read(kind.name)["weight"]) != kind.group.size:
            raise damaged_error(self.compiled.name, "its tables do not fit one another")
        return SecondStage(self.first_stage, kind, weights, self.stored.alphabets.outcome.counts)

    def first_memories(self, bos: bool = True) -> Memories:
        return tuple(kind.initial_state(bos) for kind in self._kinds)

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        given = -1 if topic is None else self.stored.topic_id(topic)
        hidden = None if self.stored.has_only_ngrams else self.stored.feature_set.latent
        belief = hidden.terms.initial_probs.tobytes() if hidden else b""
        return State((self.stored.folder.data, self.first_memories(bos), given, belief))

    def check(self, state: State) -> None:
        """Another model's ids could take the kernels outside their arrays."""
        if not isinstance(state, State):
            raise TypeError(f"Expected a State from start() or step(), not {type(state).__name__}")
        if state[0] != self.stored.folder.data:
            raise InputError("This state belongs to another model. Begin with this one's start().")

    def tokens_of(self, text: str) -> list[str]:
        """The normalised words, and each `</s>` that is written."""
        rules = self.stored.normalizer
        words = rules.split(rules.normalize(text))
        return [
            MARKERS[END] if word in END_MARKERS else word
            for word in words
            if word in END_MARKERS or word not in NOT_WORDS
        ]

    def sentence(self, state: State, words: list[str]) -> tuple[Scores, State]:
        """Score normalised words and then `</s>`, unless that is the last of them."""
        return self.words(state, with_end(words))

    def words(self, state: State, words: list[str]) -> tuple[Scores, State]:
        return self.follow(state, self._tokens(words))

    def follow(self, state: State, tokens: Tokens) -> tuple[Scores, State]:
        """Under the state's own topic, given or predicted."""
        return self.run(state, tokens, np.full(len(tokens.words), state[2], np.int32))

    def run(self, state: State, tokens: Tokens, topics: Ints) -> tuple[Scores, State]:
        """`topics` holds each token's given topic, or -1 where it is to be predicted."""
        reading, memories = self._reading(state, tokens, topics)
        if self.stored.has_only_ngrams:
            log10, _ = self._matches(reading.rows, tokens)
        elif self._second_stage:
            log10 = np.log10(self._second_stage.probabilities(reading))
        else:
            _, rows, _, belief, _ = reading
            events = Events(rows, tokens.outcomes, tokens.starts_document, topics, belief)
            log10 = np.log10(self.first_stage.probabilities(events, NOT_LISTED))
        if len(log10) and not (self._is_verified or LOWEST_SCORE < log10.min() <= log10.max() < 0):
            self.verify()
        after = State((state[0], memories, state[2], reading.belief.tobytes()))
        return Scores(log10, tokens.outcomes != UNKNOWN), after

    def _reading(self, state: State, tokens: Tokens, topics: Ints) -> tuple[Reading, Memories]:
        """With the memories after them. A second stage is the last of the kinds."""
        rows, memories = self.read(state[1], tokens)
        return Reading(tokens, rows, topics, np.frombuffer(state[3]).copy(), state[1][-1]), memories

    def match_lengths(self, state: State, words: list[str]) -> Ints:
        """Of the longest n-gram that the model has for each."""
        rows, _ = self.read(state[1], tokens := self._tokens(words))
        if self.stored.has_only_ngrams:
            return self._matches(rows, tokens)[1]
        return self.first_stage.match_lengths(rows, tokens.outcomes)

    def distribution(self, state: State) -> Floats:
        """p(w | state) for every word."""
        probabilities = self._distribution(state)
        if not (self._is_verified or 0.5 < probabilities.sum() < 1.5):
            self.verify()
        return probabilities

    def _distribution(self, state: State) -> Floats:
        _, memories, topic, _ = state
        if self.stored.has_only_ngrams:
            history, compiled = np.frombuffer(memories[0], np.int32), self.compiled
            log10, backoffs = lookup.strengths(compiled.cells, history, compiled.layout.words)
            return 10 ** (log10 + backoffs)
        reading, _ = self._reading(state, self._tokens([MARKERS[END]]), np.full(1, topic, np.int32))
        if self._second_stage:
            return self._second_stage.distribution(reading)
        return self.first_stage.distribution(reading.rows, topic, reading.belief)

    def ids(self, words: pa.Array | list[str]) -> Ints:
        """Of normalised words, none of which is empty or has a line break."""
        if isinstance(words, list):
            lines = "\n".join([*words, ""]).encode(errors="surrogatepass")
        else:
            lines = as_lines(words)
        return lookup_ids(self.compiled.word_hash, lines, UNKNOWN)

    def _matches(self, rows: Columns, tokens: Tokens) -> tuple[Floats, Ints]:
        histories = stacked(rows, history_columns(self.stored.order), len(tokens.outcomes))
        return lookup.scores(self.compiled.cells, tokens.outcomes, histories)

    def _tokens(self, words: list[str]) -> Tokens:
        ids, places = self.ids(words), np.arange(len(words), dtype=np.int32)
        return Tokens(ids, ids, np.zeros(len(words), np.bool_), words, places)

    def read(self, before: Memories, tokens: Tokens) -> tuple[Columns, Memories]:
        rows, memories = {}, []
        for kind, memory in zip(self._kinds, before, strict=True):
            columns, memory = kind.read(tokens, memory)
            rows.update(columns)
            memories.append(memory)
        return rows, tuple(memories)
