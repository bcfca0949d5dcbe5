"""A prepared corpus without its held-out rows. They are subtracted as each table is read."""

from dataclasses import dataclass

import numpy as np

from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.features.pairs import count_split_ngrams, subtract_counts
from daskmaxent.features.template import WordTemplate
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.util.array_types import Longs
from daskmaxent.util.hashing import mix
from daskmaxent.util.sorting import sort_order

_HASH_BITS = 22


@dataclass(frozen=True)
class TrainSplit(PreparedCorpus):
    held_out_rows: dict[str, Columns]
    """The rows of each shard, by its name. There is one for each held-out token."""

    @classmethod
    def of(cls, prepared: PreparedCorpus) -> "TrainSplit":
        by_shard = prepared.routing().partition(prepared.read("held_out"))
        held_out_rows = {shard_name(number): rows for number, rows in enumerate(by_shard)}
        return cls(**vars(prepared), held_out_rows=held_out_rows)

    def read(self, name: str) -> Columns:
        table = super().read(name)
        if name in self.held_out_rows:
            return _subtract_rows(table, self.held_out_rows[name])
        held_out = concatenate(list(self.held_out_rows.values()))
        if name == "vocabulary":
            table["count"] -= np.bincount(held_out["word"], minlength=len(table["count"]))
        if name == "split_ngrams":
            split = SplitContexts.from_table(super().read("split_contexts"))
            return subtract_counts(table, "count", count_split_ngrams(split, held_out), min_count=1)
        for template in self.config.templates:
            if isinstance(template, WordTemplate):
                table = template.without_rows(name, table, held_out)
        return table


def _subtract_rows(rows: Columns, held_out: Columns) -> Columns:
    """The rows must be distinct, and each held-out row must be among them."""
    names = list(held_out)
    # Few rows are held out, so a filter of hashes leaves few to sort.
    may_be_held_out = np.zeros(1 << _HASH_BITS, np.bool_)
    may_be_held_out[_row_hashes(held_out, names)] = True
    places = np.flatnonzero(may_be_held_out.take(_row_hashes(rows, names)))
    both = concatenate([{name: rows[name][places] for name in names}, held_out])
    order = sort_order(list(both.values()), len(both["word"]))
    # In this order, each of the corpus's rows is followed by the held-out rows that equal it.
    corpus_rows = np.flatnonzero(order < len(places))
    rows["count"][places[order[corpus_rows]]] -= np.diff(corpus_rows, append=len(order)) - 1
    kept = np.flatnonzero(rows["count"] > 0)
    return {name: rows.pop(name).take(kept) for name in list(rows)}


def _row_hashes(rows: Columns, names: list[str]) -> Longs:
    mixed = np.zeros(len(rows["word"]), np.uint64)
    for name in names:
        mixed = mix(mixed, rows[name].view(np.uint32))
    return (mixed >> np.uint64(64 - _HASH_BITS)).view(np.int64)
