"""A prepared corpus less its held-out rows. They are taken away as each table is read."""

from dataclasses import dataclass

import numpy as np

from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.features.template import WordTemplate
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.util.array_types import Longs
from daskmaxent.util.hashing import mix
from daskmaxent.util.sorting import sort_order

_HASH_BITS = 22


def _hashes(rows: Columns, names: list[str]) -> Longs:
    mixed = np.zeros(len(rows["word"]), np.uint64)
    for name in names:
        mixed = mix(mixed, rows[name].view(np.uint32))
    return (mixed >> np.uint64(64 - _HASH_BITS)).view(np.int64)


def _less(rows: Columns, held: Columns) -> Columns:
    """The rows are distinct, and each held one is among them."""
    names, may_be_held = list(held), np.zeros(1 << _HASH_BITS, np.bool_)
    may_be_held[_hashes(held, names)] = True
    places = np.flatnonzero(may_be_held.take(_hashes(rows, names)))
    both = concatenate([{name: rows[name][places] for name in names}, held])
    order = sort_order(list(both.values()), len(both["word"]))
    # Each held row now follows the row that it equals.
    own = np.flatnonzero(order < len(places))
    rows["count"][places[order[own]]] -= np.diff(own, append=len(order)) - 1
    kept = np.flatnonzero(rows["count"] > 0)
    return {name: rows.pop(name).take(kept) for name in list(rows)}


@dataclass(frozen=True)
class TrainSplit(PreparedCorpus):
    held_rows: dict[str, Columns]
    """By shard."""

    @classmethod
    def of(cls, prepared: PreparedCorpus) -> "TrainSplit":
        by_shard = enumerate(prepared.routing().partition(prepared.read("held_out")))
        return cls(**vars(prepared), held_rows={shard_name(n): rows for n, rows in by_shard})

    def read(self, name: str) -> Columns:
        table = super().read(name)
        if name in self.held_rows:
            return _less(table, self.held_rows[name])
        held = concatenate(list(self.held_rows.values()))
        if name == "vocabulary":
            table["count"] -= np.bincount(held["word"], minlength=len(table["count"]))
        for kind in (kind for kind in self.config.templates if isinstance(kind, WordTemplate)):
            table = kind.without_rows(name, table, held)
        return table
