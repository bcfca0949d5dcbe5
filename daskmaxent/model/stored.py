"""Reading a model's folder. docs/formats.md describes its tables."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Floats, IntRows, Ints
from daskmaxent.corpus import WordRules, topic_key
from daskmaxent.errors import InputError
from daskmaxent.features.automaton import Automaton, parse_automaton
from daskmaxent.features.conditions import Pairs
from daskmaxent.features.vocabulary import Vocabulary
from daskmaxent.shards.routing import history_names
from daskmaxent.storage.files import PathLike
from daskmaxent.storage.folder import Folder, Kind

MODEL = Kind("model", 2, "Restore it from a copy, or train it again.")


class Ngrams(NamedTuple):
    histories: IntRows
    """[words back - 1, n-gram], filled with `ABSENT` below the top order."""
    word: Ints
    weight: Floats


class WeightedPairs(NamedTuple):
    pairs: Pairs
    weight: Floats


class TriggerTable(NamedTuple):
    """Self-triggers band by band, then pairs. The trigger's last occurrence is from `nearest` to
    `farthest` words back."""

    trigger: Ints
    word: Ints
    nearest: Ints
    farthest: Ints
    weight: Floats


class StoredModel:
    """Tables are read when they are asked for."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        description = folder.description
        self.order: int = description["order"]
        self.rules = WordRules.from_json(description)
        self.drop_unknown: bool = description.get("drop_unknown", False)
        self.topics: tuple[str, ...] = tuple(description["topics"])
        self.topic_prior = np.array(description["topic_prior"] or [1.0])
        self.trigger_windows: tuple[int, ...] = tuple(description["trigger_windows"])
        self.ngram_tables = [name for name in folder.receipts if name.startswith("ngrams-")]

    @classmethod
    def open(cls, path: PathLike) -> "StoredModel":
        return cls(Folder.open(path, MODEL))

    def info(self) -> dict[str, Any]:
        description = copy.deepcopy(self.folder.description)
        return {"format_version": self.folder.version, **description}

    @cached_property
    def lexicon(self) -> Vocabulary:
        return Vocabulary.read(self.folder)

    @property
    def vocabulary(self) -> pa.Array:
        return self.lexicon.words

    @cached_property
    def automaton(self) -> Automaton | None:
        source = self.folder.description["automaton"]
        return (
            None
            if source is None
            else parse_automaton(source, self.folder.path, self.rules.verbatim)
        )

    @cached_property
    def topic_features(self) -> WeightedPairs:
        return self._weighted_pairs("topic")

    @cached_property
    def state_features(self) -> WeightedPairs:
        return self._weighted_pairs("state")

    @cached_property
    def triggers(self) -> TriggerTable:
        return TriggerTable(**self.folder.read("triggers"))

    def trigger_weights(self) -> tuple[Floats, WeightedPairs]:
        """The self-triggers' weights as [band, word], flattened; and the pairs."""
        table, size = self.triggers, len(self.vocabulary)
        own = table.trigger == table.word
        weights = np.zeros(len(self.trigger_windows) * size)
        bands = np.searchsorted(self.trigger_windows, table.farthest[own])
        weights[bands * size + table.word[own]] = table.weight[own]
        pairs = Pairs(table.trigger[~own], table.word[~own])
        return weights, WeightedPairs(pairs, table.weight[~own])

    def read_ngrams(self, name: str) -> Ngrams:
        table = self.folder.read(name)
        histories = np.empty((self.order - 1, len(table["word"])), np.int32)
        for row, column in zip(histories, history_names(self.order), strict=True):
            row[:] = table[column]
        return Ngrams(histories, table["word"], table["weight"])

    def ngram_partitions(self) -> Iterator[Ngrams]:
        """Every n-gram feature once. The first partition starts with the unigrams."""
        return map(self.read_ngrams, self.ngram_tables)

    def verify(self) -> None:
        """Raise if any table is damaged."""
        for name in self.folder.receipts:
            self.folder.verified_bytes(name)

    @cached_property
    def _topic_ids(self) -> dict[str, int]:
        return {topic_key(name): number for number, name in enumerate(self.topics)}

    def find_topic(self, name: str) -> int | None:
        return self._topic_ids.get(topic_key(name))

    def topic_id(self, name: str) -> int:
        found = self.find_topic(name)
        if found is None:
            shown = ", ".join(self.topics[:8]) + (", ..." if len(self.topics) > 8 else "")
            fix = f"Its topics are {shown}" if self.topics else "It has none; leave the topic out"
            raise InputError(f"The model {self.folder.path} has no topic {name!r}. {fix}.")
        return found

    def topic_words(self, topic: str, top: int = 10) -> list[str]:
        """The words that a topic makes likelier by the largest factor."""
        (causes, words), weights = self.topic_features
        mine = np.flatnonzero((causes == self.topic_id(topic)) & (weights > 0))
        best = words[mine[np.argsort(-weights[mine], kind="stable")[:top]]]
        return [self.vocabulary[word].as_py() for word in best.tolist()]

    def _weighted_pairs(self, cause: str) -> WeightedPairs:
        table = self.folder.read(f"{cause}_words")
        return WeightedPairs(Pairs(table[cause], table["word"]), table["weight"])
