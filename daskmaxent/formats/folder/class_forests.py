"""The stored weights of a model with classes, which take the place of the tables of n-grams.

Class 0 is `<s>` and `</s>`. Each of the description's `chains` predicts a class or a word from the
first few of its `columns`, such as `w1` and `c2`. A chain that predicts a class also looks at `c1`,
unless it is `shared`; that entry then says how many values of its column have features. With K
classes, subproblem k predicts the class after class k, and subproblem K + k a word of class k.

A *forest* holds the local features of some subproblems, except those that have no context. Each of
its *tops* stands for one chain of one subproblem. Below them come the contexts, short before long,
with each one's children together. `objective/classes/factorization.py` defines chains.

These are the tables, with their columns:

word_classes (class, weight)
    By word, with its unigram.
class_weights (weight)
    By class.
class_features (chain, value, class, weight)
    Those of the shared chains, and of the one that has only `c1`.
forest-00000-contexts... (value, children, features)
    Each context has its last column's value, and the numbers of its children and its features,
    which follow in the same order. A top's value is subproblem · chains + chain.
forest-00000-features... (outcome, weight)
    The outcome is a class or a word. Weights of 0 are left out.

Since version 3, a subproblem that was split for training is stored as several forests, which are
joined on reading. Their names agree up to a dot, as `forest-00050.00051` and `forest-00050.00052`
do. A context may stand in several of them, and has its features in only one.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby, pairwise, zip_longest
from typing import NamedTuple

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.objective.classes.factorization import CLASS, Chain, ClassFactorization, words_back
from daskmaxent.objective.terms import Pairs
from daskmaxent.storage.columns import Columns, concatenate, take_rows
from daskmaxent.storage.folder import Folder, FolderContent
from daskmaxent.text.vocabulary import END
from daskmaxent.util.array_types import FloatRows, Floats, IntRows, Ints, Longs

FOREST_PREFIX = "forest-"


class ClassForest(NamedTuple):
    """Two tables, which are stored under the names of these fields."""

    contexts: Columns  # Each has its last column's `value`, and counts `children` and `features`.
    features: Columns  # Each has an `outcome` and a `weight`.

    def tables(self, number: int, group: int | None) -> dict[str, Columns]:
        """The forests of one `group` are to be joined."""
        label = f"{number:05}" if group is None else f"{group:05}.{number:05}"
        return {f"{FOREST_PREFIX}{label}-{name}": rows for name, rows in self._asdict().items()}

    @property
    def top_count(self) -> int:
        return len(self.contexts["value"]) - int(self.contexts["children"].sum())

    def by_length(self) -> Iterator["ClassForest"]:
        """Yield the rows of the tops, and then those of each length of context."""
        level = slice(0, self.top_count)
        features = slice(0, 0)
        while level.start < level.stop:
            contexts = take_rows(self.contexts, level)
            features = slice(features.stop, features.stop + contexts["features"].sum())
            yield ClassForest(contexts, take_rows(self.features, features))
            level = slice(level.stop, level.stop + contexts["children"].sum())

    def trees(self) -> Iterator["ClassForest"]:
        """Yield a forest for each top, with all that is below it."""
        # At each length a tree's rows are together. The bounds say where each tree's begin.
        by_length = []
        context_bounds = np.arange(self.top_count + 1)
        for level in self.by_length():
            feature_bounds = np.append(0, np.cumsum(level.contexts["features"]))[context_bounds]
            by_length.append((level, context_bounds, feature_bounds))
            context_bounds = np.append(0, np.cumsum(level.contexts["children"]))[context_bounds]
        for top in range(self.top_count):
            contexts = []
            features = []
            for level, context_bounds, feature_bounds in by_length:
                contexts.append(take_rows(level.contexts, slice(*context_bounds[top : top + 2])))
                features.append(take_rows(level.features, slice(*feature_bounds[top : top + 2])))
            yield ClassForest(concatenate(contexts), concatenate(features))

    def levels(self) -> Iterator[tuple[IntRows, Ints, Columns]]:
        """For each length of context, yield the contexts, each feature's index among them, and the
        features. A context is a column of values: its top's, and then one for each level."""
        values = self.contexts["value"][None, : self.top_count]
        for shorter, (contexts, features) in pairwise(self.by_length()):
            values = np.vstack([values.repeat(shorter.contexts["children"], 1), contexts["value"]])
            yield values, np.arange(values.shape[1]).repeat(contexts["features"]), features


class StoredForest(NamedTuple):
    read: Callable[[], ClassForest]
    stored_bytes: int


def _join_forests(forests: list[ClassForest]) -> ClassForest:
    """Return one forest in which each context stands once. Only one may have features for it."""
    contexts: list[Columns] = []
    features = []
    parents: Longs = np.zeros(sum(forest.top_count for forest in forests), np.int64)
    for by_forest in zip_longest(*(forest.by_length() for forest in forests)):
        levels = [level for level in by_forest if level]
        stored = concatenate([level.contexts for level in levels])
        keys, joined = np.unique(Pairs(parents, stored["value"]).keys(), return_inverse=True)
        parent, value = Pairs.from_keys(keys)
        if contexts:
            contexts[-1]["children"] = np.bincount(parent, minlength=len(contexts[-1]["value"]))
        owners = joined.repeat(stored["features"])
        counts = np.bincount(owners, minlength=len(keys))
        contexts.append({"value": value, "children": np.zeros_like(counts), "features": counts})
        stored_features = concatenate([level.features for level in levels])
        features.append(take_rows(stored_features, owners.argsort(kind="stable")))
        parents = joined.repeat(stored["children"])
    return ClassForest(concatenate(contexts), concatenate(features))


def _read_forests(folder: Folder, stems: list[str]) -> ClassForest:
    forests = [
        ClassForest(folder.read(f"{stem}-contexts"), folder.read(f"{stem}-features"))
        for stem in stems
    ]
    return _join_forests(forests) if len(forests) > 1 else forests[0]


def stored_forests(folder: Folder) -> list[StoredForest]:
    sizes = Counter[str]()
    for name, file_info in folder.file_infos.items():
        if name.startswith(FOREST_PREFIX):
            sizes[name.rpartition("-")[0]] += file_info.size
    groups = (list(stems) for _, stems in groupby(sorted(sizes), lambda stem: stem.split(".")[0]))
    return [
        StoredForest(partial(_read_forests, folder, stems), sum(sizes[stem] for stem in stems))
        for stems in groups
    ]


class ClassWeights(NamedTuple):
    """The weights outside the forests. They are few enough for every process to hold."""

    factorization: ClassFactorization
    unigrams: Floats
    after_class: FloatRows  # [the last word's class, class]
    shared: FloatRows

    def by_chain(self) -> Iterator[tuple[int, FloatRows]]:
        """Yield the id of each chain that is held here, and its weights as [value, class]."""
        for chain_id, chain in enumerate(self.factorization.chains):
            if chain.shared:
                first = self.factorization.shared_chains[chain]
                yield chain_id, self.shared[first : first + chain.shared]
            elif chain == Chain(CLASS, ()):
                yield chain_id, self.after_class

    def class_features(self) -> Columns:
        """Return the table of those chains' weights that are not 0."""
        tables = []
        for chain_id, weights in self.by_chain():
            values, classes = np.array(np.nonzero(weights), np.int32)
            keys = {"chain": np.full_like(values, chain_id), "value": values, "class": classes}
            tables.append(keys | {"weight": weights[values, classes]})
        return concatenate(tables)

    def folder_content(self) -> FolderContent:
        tables = {
            "word_classes": {"class": self.factorization.class_of, "weight": self.unigrams},
            "class_weights": {"weight": self.factorization.class_weights},
            "class_features": self.class_features(),
        }
        return tables, {"chains": [chain._asdict() for chain in self.factorization.chains]}

    @classmethod
    def load(cls, model: Folder) -> "ClassWeights":
        """Read the tables and check them, since the kernels trust what this returns."""
        description = model.description
        class_of, unigrams = model.read("word_classes").values()
        chains = [
            Chain(chain["predicts"], tuple(chain["columns"]), chain["shared"])
            for chain in description["chains"]
        ]
        factorization = ClassFactorization(class_of, model.read("class_weights")["weight"], chains)
        class_count = factorization.classes
        table = model.read("class_features")
        shared = np.zeros(factorization.shared_size).reshape(-1, class_count)
        weights = cls(factorization, unigrams, np.zeros((class_count, class_count)), shared)
        damaged = InputError(f"The model {model.path} is damaged: its classes do not fit it.")
        columns = [column for chain in chains for column in chain.columns]
        if (
            len(class_of) != description["vocabulary_size"]
            or class_of[: END + 1].any()
            or not np.array_equal(np.unique(class_of), np.arange(class_count))
            or any(words_back(column) >= description["order"] for column in columns)
        ):
            raise damaged
        for chain_id, dense in weights.by_chain():
            rows = take_rows(table, table["chain"] == chain_id)
            cells = rows["value"], rows["class"]
            if any(np.max(cells, axis=1, initial=0) >= dense.shape):
                raise damaged
            dense[cells] = rows["weight"]
        return weights
