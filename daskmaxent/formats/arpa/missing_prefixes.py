"""Histories that are no n-grams of the model, as n-grams of weight 0: an ARPA file keeps a
history's back-off on its line as an n-gram. --drop-unknown makes none that ends in `<unk>`, and
count files and other tools' models may lack any."""

from typing import NamedTuple

import numpy as np

from daskmaxent.formats.folder.partitions import in_levels
from daskmaxent.formats.folder.parts import ModelPart, ModelParts
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.columns import Columns, concatenate, take_rows
from daskmaxent.storage.scratch import Spool
from daskmaxent.text.vocabulary import ABSENT, UNKNOWN
from daskmaxent.util.array_types import IntRows, Longs
from daskmaxent.util.sorting import sort_order


def _unrepeated(ngrams: IntRows) -> IntRows:
    """Of [n-gram, words back], those that differ from the one before."""
    return ngrams[np.diff(ngrams, axis=0, prepend=ABSENT - 1).any(axis=1)]


def _send(
    part: ModelPart, division: ModelParts, names: list[str], of_any_word: bool, spool: Spool
) -> tuple[Longs, IntRows]:
    """Write the prefixes, last word first, as a piece for each part; return the shared ones."""
    found = [np.empty((0, len(names)), np.int32)]
    for batch in part.batches(division.split):
        ngrams = np.stack([batch[name] for name in names], axis=1)
        while len(ngrams):
            is_wanted = (ngrams[:, 1] != ABSENT) & (of_any_word | (ngrams[:, 0] == UNKNOWN))
            found.append(ngrams := _unrepeated(ngrams[is_wanted]))
            ngrams = np.pad(ngrams[:, 1:], [(0, 0), (0, 1)], constant_values=ABSENT)
    ngrams = np.concatenate(found)
    del found
    ngrams = _unrepeated(ngrams[sort_order(list(ngrams.T.copy()), len(ngrams))])
    keys = _rows(ngrams, names)
    is_shared = (keys["before_1"] < division.split) & (keys["before_2"] == ABSENT)
    owners, own = division.owners(keys)[~is_shared], ngrams[~is_shared]
    ends = np.cumsum(np.bincount(owners, minlength=len(division.parts)))
    own = own[sort_order([owners], len(owners))]
    return spool.append(np.split(own, ends[:-1])), ngrams[is_shared]


def _rows(ngrams: IntRows, names: list[str]) -> Columns:
    histories = *ngrams.T[1:], np.full(len(ngrams), ABSENT, np.int32)
    return dict(zip(names, histories, strict=True), word=ngrams[:, 0], weight=np.zeros(len(ngrams)))


def _with(batches: list[Columns], ngrams: IntRows, names: list[str]) -> Columns:
    """It empties `batches`."""
    batches.append(_rows(ngrams, names))
    rows = concatenate(batches)
    batches.clear()
    rows = in_levels(rows, names, compared=len(names), then=["word"])
    is_first = np.zeros(len(rows["word"]), np.bool_)
    for name in (*names, "word"):
        is_first |= np.diff(rows[name], prepend=ABSENT - 1) != 0
    return take_rows(rows, is_first)


class Prefixes(NamedTuple):
    names: list[str]
    spool: Spool
    offsets: list[Longs]
    shared: Columns
    """The shared n-grams, with those that are prefixes."""

    @classmethod
    def sent(
        cls,
        division: ModelParts,
        names: list[str],
        of_any_word: bool,
        spool: Spool,
        runtime: ThreadRuntime,
    ) -> "Prefixes":
        having = (part for part in division.parts if of_any_word or UNKNOWN in part.keys >> 32)
        arguments = ((part, division, names, of_any_word, spool) for part in having)
        sent = list(runtime.map(_send, arguments))
        ngrams = np.concatenate([np.empty((0, len(names)), np.int32), *(s for _, s in sent)])
        shared = _with([division.shared], ngrams, names)
        return cls(names, spool, [offsets for offsets, _ in sent], shared)

    def added(self, part: int, batches: list[Columns]) -> Columns:
        data = self.spool.read(each[part : part + 2] for each in self.offsets)
        return _with(batches, data.view(np.int32).reshape(-1, len(self.names)), self.names)
