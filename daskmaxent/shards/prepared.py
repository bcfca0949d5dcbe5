"""Reading a prepared corpus. docs/formats.md describes its tables."""

import threading
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from daskmaxent.arrays import Ints
from daskmaxent.features.conditions import ConditionCounts, Pairs
from daskmaxent.features.vocabulary import Vocabulary
from daskmaxent.shards.recipe import Recipe
from daskmaxent.shards.routing import Routing
from daskmaxent.storage.folder import Folder, Kind

PREPARED = Kind("prepared corpus", 2, "Prepare it again from the text.")

_streams: WeakValueDictionary[str, Any] = WeakValueDictionary()
_streams_lock = threading.Lock()


def shard_name(number: int) -> str:
    return f"shard-{number:05}"


@dataclass(frozen=True)
class Prepared:
    folder: Folder

    @classmethod
    def open(cls, path: str) -> "Prepared":
        return cls(Folder.open(path, PREPARED))

    @property
    def description(self) -> dict[str, Any]:
        return self.folder.description

    @property
    def recipe(self) -> Recipe:
        return Recipe.from_json(self.description["recipe"])

    @property
    def shards(self) -> int:
        return len(self.description["shard_tokens"])

    def vocabulary(self) -> tuple[Vocabulary, Routing]:
        table = self.folder.read("vocabulary")
        routing = Routing(self.shards, self.description["split_words"], table["shard"])
        return Vocabulary.read(self.folder), routing

    def condition_counts(self, name: str) -> ConditionCounts:
        table = self.folder.read(name)
        pairs = Pairs(table["cause"], table["word"])
        return ConditionCounts(pairs, table["observed"], table["expected"])

    def pairs(self, name: str, least: int = 1) -> Pairs:
        table = self.folder.read(name)
        kept = table["count"] >= least if "count" in table else slice(None)
        return Pairs(table["cause"][kept], table["word"][kept])

    def stream(self) -> Ints:
        """Every word of the corpus in order, for triggers. A process's shards share one copy."""
        with _streams_lock:
            stream = _streams.get(self.folder.data)
            if stream is None:
                stream, filled = np.empty(self.description["corpus"]["words"], np.int32), 0
                for name in self.folder.receipts:
                    if name.startswith("stream-"):
                        words = self.folder.read(name)["word"]
                        stream[filled : filled + len(words)] = words
                        filled += len(words)
                _streams[self.folder.data] = stream
            return stream
