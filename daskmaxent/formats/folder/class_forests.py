"""The stored weights of a model with classes. docs/formats.md describes the tables.

A *forest* holds some problems' own chains, but for their roots. Its *tops* stand for a problem and
a chain; below them come the contexts, short before long, each one's children together.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.objective.classes.factorization import CLASS, Chain, ClassFactorization, words_back
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder, FolderContent
from daskmaxent.text.vocabulary import END
from daskmaxent.util.array_types import FloatRows, Floats, IntRows, Ints

FORESTS = "forest-"


class Forest(NamedTuple):
    contexts: Columns
    """Each one's last `value`, and how many `children` and `features` it has."""
    features: Columns
    """`outcome` and `weight`."""

    def tables(self, number: int) -> dict[str, Columns]:
        return {f"{FORESTS}{number:05}-{name}": table for name, table in self._asdict().items()}

    @property
    def tops(self) -> int:
        return len(self.contexts["value"]) - int(self.contexts["children"].sum())

    def levels(self) -> Iterator[tuple[IntRows, Ints, Columns]]:
        """For each length of context: the contexts as [the top's value and then the columns',
        context], each feature's place among them, and the features."""
        level, values, first = slice(self.tops), self.contexts["value"][None, : self.tops], 0
        while len(
            parents := np.repeat(np.arange(values.shape[1]), self.contexts["children"][level])
        ):
            level = slice(level.stop, level.stop + len(parents))
            values = np.vstack([values.take(parents, axis=1), self.contexts["value"][level]])
            owners = np.repeat(np.arange(len(parents)), self.contexts["features"][level])
            own = slice(first, first := first + len(owners))
            yield values, owners, {name: each[own] for name, each in self.features.items()}


def _read(folder: Folder, stem: str) -> Forest:
    return Forest(*(folder.read(f"{stem}-{name}") for name in Forest._fields))


def stored_forests(folder: Folder) -> list[tuple[Callable[[], Forest], int]]:
    """Each one's reader, and its size on disk."""
    sizes: dict[str, int] = {}
    for name, receipt in folder.file_infos.items():
        if name.startswith(FORESTS):
            stem = name.rpartition("-")[0]
            sizes[stem] = sizes.get(stem, 0) + receipt.size
    return [(partial(_read, folder, stem), size) for stem, size in sizes.items()]


class ClassWeights(NamedTuple):
    """All but the forests. These are few enough for every process to hold."""

    factorization: ClassFactorization
    unigrams: Floats
    after_class: FloatRows
    """The roots: [the last word's class, class]"""
    shared: FloatRows

    def by_chain(self) -> Iterator[tuple[int, FloatRows]]:
        """Each one's number, and its weights as [value, class]."""
        for number, chain in enumerate(self.factorization.chains):
            if chain.shared:
                yield number, self.shared[self.factorization.shared_chains[chain] :][: chain.shared]
            elif chain == Chain(CLASS, ()):
                yield number, self.after_class

    def class_features(self) -> Columns:
        parts = []
        for number, weights in self.by_chain():
            value, outcome = np.nonzero(weights)
            parts.append((np.full_like(value, number), value, outcome, weights[value, outcome]))
        *keys, weight = map(np.concatenate, zip(*parts, strict=True))
        table = dict(zip(("chain", "value", "class"), np.array(keys, np.int32), strict=True))
        return table | {"weight": weight}

    def stored(self) -> FolderContent:
        tables = {
            "word_classes": {"class": self.factorization.class_of, "weight": self.unigrams},
            "class_weights": {"weight": self.factorization.class_weights},
            "class_features": self.class_features(),
        }
        return tables, {"chains": [each._asdict() for each in self.factorization.chains]}

    @classmethod
    def load(cls, model: Folder) -> "ClassWeights":
        """The kernels trust what this returns."""
        about, (class_of, unigrams) = model.description, model.read("word_classes").values()
        chains = [Chain(c["predicts"], tuple(c["columns"]), c["shared"]) for c in about["chains"]]
        crossed = ClassFactorization(class_of, model.read("class_weights")["weight"], chains)
        size, table = crossed.classes, model.read("class_features")
        shared = np.zeros(crossed.shared_size).reshape(-1, size)
        weights = cls(crossed, unigrams, np.zeros((size, size)), shared)
        is_sound = len(class_of) == about["vocabulary_size"] and not class_of[: END + 1].any()
        is_sound &= np.array_equal(np.unique(class_of), np.arange(size))
        is_sound &= all(words_back(c) < about["order"] for each in chains for c in each.columns)
        for number, dense in weights.by_chain():
            rows = table["chain"] == number
            cells = table["value"][rows], table["class"][rows]
            if is_sound := is_sound and all(np.less(np.max(cells, 1, initial=0), dense.shape)):
                dense[cells] = table["weight"][rows]
        if not is_sound:
            raise InputError(f"The model {model.path} is damaged: its classes do not fit it.")
        return weights
