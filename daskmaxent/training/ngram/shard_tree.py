"""A shard's n-grams with the histories that they are fitted on: what loading makes of its rows.

Pruning and adaptation change these, and keep the result in a scratch file.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, FloatRows, Floats, Ints

_TABLES = 6
"""In a file. After them come the parts of the counts."""


class CountMix(NamedTuple):
    """How much is taken of each part of an adapted shard's counts."""

    text: float = 1
    held: float = 0
    """The part of the text that can be held out."""
    imagined: float = 0
    """What the prior expects after the histories that it was trained on."""
    known: float = 0
    """The l1 penalty, of the n-grams that the prior has."""

    def of(self, parts: FloatRows) -> Floats:
        return np.maximum(sum(share * part for share, part in zip(self, parts, strict=True)), 0)


AS_STORED = CountMix()


class ShardTree(NamedTuple):
    in_trunk: Ints
    """The shared n-grams that are the tree's first features, ascending."""
    tree: NgramTree
    rows: Columns
    """Sorted by history: the longest `context`, a `count`, and the other engines' columns."""
    centre: Floats | None
    """Of the own features."""

    def write(self, path: str, parts: Sequence[tuple[Floats, Floats | None]] = ()) -> ShuffleFile:
        """`parts` are those of `CountMix` after the first: the features' counts, and the rows'."""
        tree = self.tree
        features = {"context": tree.feature_context, "parent": tree.feature_parent}
        features |= {"word": tree.feature_word, "count": tree.feature_count}
        tables = [
            {"feature": self.in_trunk},
            {"contexts": tree.context_levels, "features": tree.feature_levels},
            {"parent": tree.context_parent, "word": tree.context_word},
            features,
            {} if self.centre is None else {"centre": self.centre},
            self.rows,
            *({} if each is None else {"count": each} for part in parts for each in part),
        ]
        return ShuffleFile.write(path, tables)

    @classmethod
    def read(cls, file: ShuffleFile, blend: CountMix) -> "ShardTree":
        trunk, levels, contexts, features, centre, rows = (
            file.piece(number).read() for number in range(_TABLES)
        )
        for first, table in enumerate((features, rows) if blend != AS_STORED else (), _TABLES):
            counts = table["count"] * blend.text
            for place, share in enumerate(blend[1:]):
                if share:
                    counts += share * file.piece(first + 2 * place).read().get("count", 0.0)
            # Rounding must not make a count negative. But under a cutoff, a shard's count of a
            # shared context may be, since another shard has those events.
            table["count"] = np.maximum(counts, 0, out=counts, where=table["count"] >= 0)
        arrays = *contexts.values(), levels["contexts"], *features.values(), levels["features"]
        tree = NgramTree._make(arrays)
        return cls(trunk["feature"], tree, rows, centre.get("centre"))

    def cut(self, kept: Bools, kept_trunk: Bools, trunk_contexts: Bools) -> "ShardTree":
        """Only the `kept` features, which include their suffixes. `kept_trunk` says which of all
        the shared n-grams remain, and `trunk_contexts` which of their contexts."""
        tree, trunk = self.tree, len(self.in_trunk)
        features = np.flatnonzero(kept)
        has_features = np.zeros(len(tree.context_parent), np.bool_)
        has_features[tree.feature_context[features]] = True
        has_features[: len(trunk_contexts)] = trunk_contexts
        contexts = np.flatnonzero(has_features)
        context_numbers, feature_numbers = _numbers(has_features), _numbers(kept)
        for first, end in zip(tree.context_levels[1:], tree.context_levels[2:], strict=False):
            dropped = first + np.flatnonzero(~has_features[first:end])
            context_numbers[dropped] = context_numbers[tree.context_parent[dropped]]
        smaller = NgramTree(
            context_numbers[tree.context_parent[contexts]],
            tree.context_word[contexts],
            contexts.searchsorted(tree.context_levels),
            context_numbers[tree.feature_context[features]],
            feature_numbers[tree.feature_parent[features]],
            tree.feature_word[features],
            tree.feature_count[features],
            features.searchsorted(tree.feature_levels),
        )
        rows = self.rows | {"context": context_numbers[self.rows["context"]]}
        in_trunk = _numbers(kept_trunk)[self.in_trunk[kept[:trunk]]]
        centre = None if self.centre is None else self.centre[kept[trunk:]]
        return ShardTree(in_trunk, smaller, rows, centre).merged()

    def merged(self) -> "ShardTree":
        """Rows that no engine can tell apart become the first of them. Their outcomes are left
        out, since the features have their counts."""
        rows = {name: self.rows[name] for name in self.rows if name not in ("word", "feature")}
        if "position" in rows:
            return self._replace(rows=rows)
        counts = {name: rows.pop(name) for name in list(rows) if rows[name].dtype.kind == "f"}
        if len(rows) == 1:
            places, size = rows["context"], len(self.tree.context_parent)
            rows, order = {"context": np.arange(size, dtype=np.int32)}, np.arange(size)
        else:
            sizes = [each.max(initial=0) + 1 for each in rows.values()]
            keys = np.ravel_multi_index([*rows.values()], sizes)
            _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
            order, size = np.argsort(firsts), len(firsts)
            rows = {name: column[firsts[order]] for name, column in rows.items()}
        for name, column in counts.items():
            rows[name] = np.bincount(places, column, size)[order].astype(np.float64, copy=False)
        return self._replace(rows=rows)


def _numbers(kept: Bools) -> Ints:
    """Each one's place among the kept. As an index, `ABSENT` stays itself."""
    numbers = np.empty(len(kept) + 1, np.int32)
    np.cumsum(kept, dtype=np.int32, out=numbers[:-1])
    numbers -= 1
    numbers[-1] = ABSENT
    return numbers
