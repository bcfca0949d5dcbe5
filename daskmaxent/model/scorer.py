"""A model in memory, scoring any run of tokens from a state and returning the state after it.

A word at a time, a sentence and a block of a corpus all go through `Scorer.run`.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, Floats, Ints
from daskmaxent.corpus.words import END_MARKERS, NOT_WORDS
from daskmaxent.errors import InputError
from daskmaxent.model.partitions import Partition, stored_partitions
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.whole import WholeModel, can_load
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.alphabet import END, MARKERS, UNKNOWN
from daskmaxent.symbols.tokens import Tokens

Memories = tuple[Hashable, ...]
"""One for each kind in use."""


@dataclass(frozen=True, slots=True)
class State:
    """All that a model remembers of a document so far. Immutable and hashable; its fields are
    not public."""

    _model: str = field(repr=False)
    _memories: Memories
    _topic: int
    _belief: bytes = field(repr=False)


class Scores(NamedTuple):
    log10: Floats
    known: Flags


class Scorer:
    def __init__(self, stored: StoredModel) -> None:
        self.stored = stored
        self._kinds = [part.kind for part in stored.factor.used]

    @cached_property
    def tables(self) -> WholeModel:
        """Read at the first use."""
        return WholeModel(self.stored)

    @property
    def fits(self) -> bool:
        """Whether it is loaded, or can be."""
        return "tables" in vars(self) or can_load(self.stored)

    def partitions(self) -> list[Partition]:
        """The folder's; but a model that is loaded outlives its folder."""
        if "tables" in vars(self) and not self.stored.is_in_place():
            return self.tables.partitions()
        return stored_partitions(self.stored.folder)

    def first_memories(self, bos: bool = True) -> Memories:
        return tuple(kind.first_memory(bos) for kind in self._kinds)

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        given = -1 if topic is None else self.stored.topic_id(topic)
        memories = self.first_memories(bos)
        return State(self.stored.folder.data, memories, given, self.tables.prior.tobytes())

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
        """Score normalised words and then `</s>`, unless that is the last of them."""
        return self.words(state, words if words[-1:] == [MARKERS[END]] else [*words, MARKERS[END]])

    def words(self, state: State, words: list[str]) -> tuple[Scores, State]:
        return self.run(state, self._tokens(words), np.full(len(words), state._topic, np.int32))

    def run(self, state: State, tokens: Tokens, topics: Ints) -> tuple[Scores, State]:
        """`topics` holds each token's given topic, or -1 where it is to be predicted."""
        rows, memories = self.read(state._memories, tokens)
        belief = np.frombuffer(state._belief).copy()
        found = self.tables.probabilities(
            rows, tokens.outcomes, tokens.starts_document, topics, belief
        )
        after = State(state._model, memories, state._topic, belief.tobytes())
        return Scores(np.log10(found), tokens.outcomes != UNKNOWN), after

    def distribution(self, state: State) -> Floats:
        """p(w | state) for every word."""
        rows, _ = self.read(state._memories, self._tokens([MARKERS[END]]))
        return self.tables.distribution(rows, state._topic, np.frombuffer(state._belief))

    def _tokens(self, words: list[str]) -> Tokens:
        history, outcome = (
            np.array([each.id_of.get(word, UNKNOWN) for word in words], np.int32)
            for each in self.stored.alphabets
        )
        places = np.arange(len(words), dtype=np.int32)
        return Tokens(history, outcome, np.zeros(len(words), np.bool_), words, places)

    def read(self, before: Memories, tokens: Tokens) -> tuple[Columns, Memories]:
        rows, memories = {}, []
        for kind, memory in zip(self._kinds, before, strict=True):
            columns, memory = kind.read(tokens, memory)
            rows.update(columns)
            memories.append(memory)
        return rows, tuple(memories)
