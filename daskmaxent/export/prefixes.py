"""Histories that end in `<unk>`, as n-grams of weight 0. An ARPA file keeps a history's back-off
on its line as an n-gram, which --drop-unknown does not make."""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import IntRows, Longs
from daskmaxent.model.division import Division, Part
from daskmaxent.model.partitions import in_levels, taken
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.spool import Spool
from daskmaxent.symbols.alphabet import ABSENT, UNKNOWN


def _differs_from_last(histories: IntRows) -> Longs:
    """Of [n-gram, words back]."""
    return np.flatnonzero(np.diff(histories, axis=0, prepend=ABSENT - 1).any(axis=1))


def _send(part: Part, division: Division, names: list[str], spool: Spool) -> tuple[Longs, IntRows]:
    """Write the prefixes' histories as a piece for each part; return those that are shared."""
    found = [np.empty((0, len(names)), np.int32)]
    for batch in part.batches(division.split):
        histories = np.stack([batch[name] for name in names], axis=1)
        while len(histories := histories[histories[:, 0] == UNKNOWN]):
            histories = histories[_differs_from_last(histories)]
            histories = np.pad(histories[:, 1:], [(0, 0), (0, 1)], constant_values=ABSENT)
            found.append(histories[histories[:, 0] != ABSENT])
    histories = np.concatenate(found)
    is_shared = (histories[:, 0] < division.split) & (histories[:, 1] == ABSENT)
    shared, own = histories[is_shared], histories[~is_shared]
    owners = division.owners(dict(zip(names, own.T, strict=True)))
    ends = np.cumsum(np.bincount(owners, minlength=len(division.parts)))
    return spool.append(np.split(own[np.argsort(owners)], ends[:-1])), shared


def _with(batches: list[Columns], histories: IntRows, names: list[str]) -> Columns:
    """It empties `batches`."""
    words, weights = np.full(len(histories), UNKNOWN, np.int32), np.zeros(len(histories))
    batches.append(dict(zip(names, histories.T, strict=True), word=words, weight=weights))
    rows = concatenate(batches)
    batches.clear()
    rows = in_levels(rows, names, compared=len(names))
    kept, unknown = rows["word"] != UNKNOWN, np.flatnonzero(rows["word"] == UNKNOWN)
    kept[unknown[_differs_from_last(np.stack([rows[n][unknown] for n in names], axis=1))]] = True
    return taken(rows, kept)


class Prefixes(NamedTuple):
    names: list[str]
    spool: Spool
    offsets: list[Longs]
    shared: Columns
    """The shared n-grams, with those that are prefixes."""

    @classmethod
    def sent(
        cls, division: Division, names: list[str], spool: Spool, runtime: ThreadRuntime
    ) -> "Prefixes":
        having = (part for part in division.parts if UNKNOWN in part.keys >> 32)
        sent = list(runtime.map(_send, ((part, division, names, spool) for part in having)))
        histories = np.concatenate([np.empty((0, len(names)), np.int32), *(s for _, s in sent)])
        shared = _with([division.shared], histories, names)
        return cls(names, spool, [offsets for offsets, _ in sent], shared)

    def added(self, part: int, batches: list[Columns]) -> Columns:
        data = self.spool.read(each[part : part + 2] for each in self.offsets)
        return _with(batches, data.view(np.int32).reshape(-1, len(self.names)), self.names)
