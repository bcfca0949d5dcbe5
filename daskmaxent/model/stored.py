"""Reading a model's folder. docs/formats.md describes its tables."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from daskmaxent.corpus.values import topic_key
from daskmaxent.errors import InputError
from daskmaxent.kinds.factor import Factor
from daskmaxent.kinds.kind import Section
from daskmaxent.kinds.registry import KINDS
from daskmaxent.storage.files import PathLike
from daskmaxent.storage.folder import Folder, FolderType
from daskmaxent.symbols.alphabet import Alphabets
from daskmaxent.symbols.rules import WordRules

MODEL = FolderType("model", 2, "Restore it from a copy, or train it again.")


def first_few(values: Sequence[object]) -> str:
    return ", ".join(map(str, values[:8])) + ", ..." * (len(values) > 8)


class StoredModel:
    """Tables are read when they are asked for."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        description = folder.description
        self.order: int = description["order"]
        self.rules = WordRules.from_json(description)
        self.drop_unknown: bool = description.get("drop_unknown", False)
        self.topics: tuple[str, ...] = tuple(description["topics"])
        self._topic_ids = {topic_key(name): number for number, name in enumerate(self.topics)}
        self.kinds = [kind.of_model(description) for kind in KINDS]

    @classmethod
    def open(cls, path: PathLike) -> "StoredModel":
        return cls(Folder.open(path, MODEL))

    def info(self) -> dict[str, Any]:
        description = copy.deepcopy(self.folder.description)
        return {"format_version": self.folder.version, **description}

    @cached_property
    def alphabets(self) -> Alphabets:
        return Alphabets.read(self.folder)

    @cached_property
    def factor(self) -> Factor:
        """A model is a product of factors. The stored formats have one."""
        return Factor.load(self.kinds, self.folder, self.alphabets)

    @property
    def ngram_counts(self) -> list[int]:
        """By order, from 1."""
        features = self.folder.description["features"]
        return [features[f"{length}-gram"] for length in range(1, self.order + 1)]

    def sections(self) -> list[Section]:
        """What the kinds have to say in the report."""
        each = (k.report(terms, weights, self.alphabets) for k, terms, weights in self.factor.used)
        return [section for section in each if section]

    def verify(self) -> None:
        """Raise if any table is damaged. One is in memory at a time."""
        for name in self.folder.receipts:
            self.folder.verified_bytes(name)

    def is_in_place(self) -> bool:
        """Whether the folder still holds this model."""
        try:
            return Folder.open(self.folder.path, MODEL).data == self.folder.data
        except (InputError, OSError):
            return False

    def find_topic(self, name: str) -> int | None:
        return self._topic_ids.get(topic_key(name))

    def topic_id(self, name: str) -> int:
        found = self.find_topic(name)
        if found is None:
            shown = first_few(self.topics)
            fix = f"Its topics are {shown}" if self.topics else "It has none; leave the topic out"
            raise InputError(f"The model {self.folder.path} has no topic {name!r}. {fix}.")
        return found
