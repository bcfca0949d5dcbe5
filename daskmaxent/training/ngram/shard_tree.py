"""A shard's tree of n-grams, with the histories that they are fitted on.

Loading builds it from the shard's rows. Pruning and adaptation change it, and keep the result in a
scratch file, from which later sweeps load it.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.objective.ngram.suffix_tree import NgramTree, renumber
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.util.array_types import Bools, FloatRows, Floats, Ints

_TREE_COLUMNS = (
    ("context_levels", "feature_levels"),
    ("level_lengths",),
    ("context_parent", "context_word"),
    ("feature_context", "feature_parent", "feature_word", "feature_count"),
)
_TREE_TABLES = 7
"""A file begins with this many tables. Two follow for each further part of the counts: the
features' counts, and the rows'."""


class CountMix(NamedTuple):
    """The multiplier of each part of an adapted shard's counts. See `adapt/pseudo_counts.py`."""

    text: float = 1
    held_out: float = 0
    """The part of the text that can be held out."""
    pseudo: float = 0
    """What the prior expects after the histories that it was trained on."""
    l1_refund: float = 0
    """The l1 penalty of each n-gram that the prior raises."""

    def apply(self, parts: FloatRows) -> Floats:
        return np.maximum(sum(share * part for share, part in zip(self, parts, strict=True)), 0)


TEXT_ONLY = CountMix()


class ShardTree(NamedTuple):
    shared_ids: Ints
    """The numbers of the shared n-grams that are the tree's first features, ascending."""
    tree: NgramTree
    rows: Columns
    """Each row's longest `context`, its `count` and other templates' columns, sorted by history."""
    centre: Floats | None
    """The centres of the local features, if there is a prior."""

    def write(self, path: str, parts: Sequence[tuple[Floats, Floats | None]] = ()) -> ShuffleFile:
        """`parts` holds the features' and the rows' counts for each of `CountMix` but `text`."""
        tables = [{name: getattr(self.tree, name) for name in names} for names in _TREE_COLUMNS]
        centre = {} if self.centre is None else {"centre": self.centre}
        tables += [{"feature": self.shared_ids}, centre, self.rows]
        for feature_counts, row_counts in parts:
            tables.append({"count": feature_counts})
            tables.append({} if row_counts is None else {"count": row_counts})
        return ShuffleFile.write(path, tables)

    @classmethod
    def read(cls, file: ShuffleFile, count_mix: CountMix) -> "ShardTree":
        tables = (file.piece(number).read() for number in range(_TREE_TABLES))
        levels, lengths, contexts, features, shared, centre, rows = tables
        if count_mix != TEXT_ONLY:
            features["feature_count"] = _mix_counts(features["feature_count"], count_mix, file, 0)
            rows["count"] = _mix_counts(rows["count"], count_mix, file, 1)
        tree = NgramTree(**levels, **lengths, **contexts, **features)
        return cls(shared["feature"], tree, rows, centre.get("centre"))

    def pruned(self, kept: Bools, kept_shared: Bools) -> "ShardTree":
        """Return the tree of the `kept` features, which must include their suffixes. The other mask
        is over the whole model's shared n-grams. Every shared context stays."""
        tree = self.tree
        features = np.flatnonzero(kept)
        has_features = np.zeros(len(tree.context_parent), np.bool_)
        has_features[tree.feature_context[features]] = True
        has_features[: tree.shared_contexts] = True
        contexts = np.flatnonzero(has_features)
        context_numbers = renumber(has_features)
        feature_numbers = renumber(kept)
        # The rows of a context that is dropped go to its longest suffix that is left.
        for first, end in pairwise(tree.context_levels[1:]):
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
            tree.level_lengths,
        )
        rows = self.rows | {"context": context_numbers[self.rows["context"]]}
        first_local = len(self.shared_ids)
        shared_ids = renumber(kept_shared)[self.shared_ids[kept[:first_local]]]
        centre = None if self.centre is None else self.centre[kept[first_local:]]
        return ShardTree(shared_ids, smaller, rows, centre).with_merged_rows()

    def with_merged_rows(self) -> "ShardTree":
        """Add up the rows that no template can tell apart. The predicted words are left out, since
        the features have their counts."""
        rows = {name: self.rows[name] for name in self.rows if name not in ("word", "feature")}
        if "position" in rows:  # Each token has a window of its own.
            return self._replace(rows=rows)
        counts = {name: rows.pop(name) for name in list(rows) if rows[name].dtype.kind == "f"}
        if len(rows) == 1:  # Only the context is left.
            size = len(self.tree.context_parent)
            places = rows["context"]
            order = np.arange(size)
            rows = {"context": np.arange(size, dtype=np.int32)}
        else:
            shape = [column.max(initial=0) + 1 for column in rows.values()]
            keys = np.ravel_multi_index([*rows.values()], shape)
            _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
            size = len(firsts)
            order = np.argsort(firsts)
            rows = {name: column[firsts[order]] for name, column in rows.items()}
        for name, column in counts.items():
            rows[name] = np.bincount(places, column, size)[order].astype(np.float64, copy=False)
        return self._replace(rows=rows)


def _mix_counts(text_counts: Floats, count_mix: CountMix, file: ShuffleFile, place: int) -> Floats:
    """`place` says which of each part's two tables to read: 0 for features, or 1 for rows."""
    counts = text_counts * count_mix.text
    for part, share in enumerate(count_mix[1:]):
        if share:
            counts += share * file.piece(_TREE_TABLES + 2 * part + place).read().get("count", 0.0)
    # Rounding must not make a count negative. But under a cutoff, a shard's count of a shared
    # context may be negative already, since another shard has those events.
    return np.maximum(counts, 0, out=counts, where=text_counts >= 0)
