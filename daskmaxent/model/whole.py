"""All of a stored model in memory."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from daskmaxent.errors import TooLargeError
from daskmaxent.expansion.suffix_tree import MOST_NUMBERED, check_numbered
from daskmaxent.expansion.terms import history_names
from daskmaxent.model.linking import linked_tree
from daskmaxent.model.partitions import Partition, in_levels, shared_rows, stored_partitions
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.tables import FactorTables
from daskmaxent.runtime.budget import machine_memory, spelled_size
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.symbols.alphabet import ABSENT, START

_FEATURES_AT_ONCE = 1 << 20
_LEAST_BYTES_AN_NGRAM = 60
_WITHOUT_LOADING = (
    "`daskmaxent eval`, `score` and `export` work without loading it; for anything else, train a "
    "smaller one with --min-count."
)


def loading_bytes(stored: StoredModel) -> int:
    """The peak of loading it, with some to spare."""
    return sum(stored.folder.description["features"].values()) * (70 + 10 * stored.order)


def can_load(stored: StoredModel) -> bool:
    return sum(stored.ngram_counts) < MOST_NUMBERED and loading_bytes(stored) < machine_memory()


def _refuse_if_hopeless(stored: StoredModel) -> None:
    ngrams, path = sum(stored.ngram_counts), stored.folder.path
    check_numbered(ngrams + 1, f"The n-grams of {path} in memory", _WITHOUT_LOADING)
    if _LEAST_BYTES_AN_NGRAM * ngrams > (memory := machine_memory()):
        raise TooLargeError(
            f"Loading {path} takes about {spelled_size(loading_bytes(stored))} of memory, and "
            f"there is {spelled_size(memory)}. {_WITHOUT_LOADING}"
        )


class WholeModel(FactorTables):
    def __init__(self, stored: StoredModel) -> None:
        _refuse_if_hopeless(stored)
        shared, *own = stored_partitions(stored.folder)
        self._names, self._partitions = history_names(stored.order), 1 + len(own)
        parts = [(0, shared_rows(shared))]
        parts += ((n, batch) for n, each in enumerate(own, 1) for batch in each.batches())
        kind = np.min_scalar_type(len(own))
        rows = concatenate([p | {"home": np.full(len(p["word"]), n, kind)} for n, p in parts])
        del parts
        rows = in_levels(rows, self._names, compared=2)
        self._home = rows["home"]
        super().__init__(stored.factor, linked_tree(rows, self._names), rows["weight"])

    def partitions(self) -> list[Partition]:
        """As they were stored, up to rounding."""
        return [Partition(partial(self._batches, number), 0) for number in range(self._partitions)]

    def _batches(self, number: int, _: list[str] | None = None) -> Iterator[Columns]:
        tree, strength = self.tree, self.ngrams.strength
        for length in range(len(self._names) + 1):
            first, end = tree.feature_levels[length : length + 2]
            for begin in range(max(first, START + 1), end, _FEATURES_AT_ONCE):
                homes = self._home[begin : min(begin + _FEATURES_AT_ONCE, end)]
                if not len(features := begin + np.flatnonzero(homes == number)):
                    continue
                rows = {name: np.full(len(features), ABSENT, np.int32) for name in self._names}
                context = tree.feature_context[features]
                for name in self._names[:length][::-1]:
                    rows[name], context = tree.context_word[context], tree.context_parent[context]
                inherited = strength[tree.feature_parent[features]] if length else 1.0
                weights = np.log(strength[features] / inherited)
                yield rows | {"word": tree.feature_word[features], "weight": weights}
