"""Adding the histories that are no n-grams of the model, as n-grams of weight 0.

An ARPA file keeps a history's back-off on that history's line as an n-gram, so it needs them all.
--drop-unknown makes no n-gram that ends in `<unk>`, and count files and other tools' models may
lack any. In this module an array of n-grams is [n-gram, words back], so the last word is first.
"""

from collections.abc import Iterable

import numpy as np

from daskmaxent.formats.folder.partitions import sort_into_levels
from daskmaxent.formats.folder.parts import ModelParts
from daskmaxent.objective.terms import history_columns
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.columns import Columns, concatenate, take_rows
from daskmaxent.storage.scratch import Spool
from daskmaxent.text.vocabulary import ABSENT, UNKNOWN
from daskmaxent.util.array_types import IntRows, Longs
from daskmaxent.util.sorting import sort_order


class MissingPrefixes:
    """Every prefix that may be missing, in a scratch file with a piece from each part to each."""

    def __init__(
        self, model: ModelParts, order: int, lacks_any: bool, spool: Spool, runtime: ThreadRuntime
    ) -> None:
        """Unless the model `lacks_any`, only the prefixes that end in `<unk>` are collected."""
        self._model = model
        self._history_names = history_columns(order)
        self._lacks_any = lacks_any
        self._spool = spool
        self._no_ngrams = np.empty((0, order - 1), np.int32)
        bounds = {"before_1": np.array([UNKNOWN, UNKNOWN + 1], np.int32)}
        first_key, end_key = model.branch_keys.of_rows(bounds)
        senders = [
            (part.batches(model.branch_keys),)
            for part in model.parts
            if lacks_any or ((first_key <= part.keys) & (part.keys < end_key)).any()
        ]
        senders.append((iter([model.shared]),))
        results = list(runtime.map(self._shuffle_prefixes, senders))
        self._offsets = [offsets for offsets, _ in results]
        shared_prefixes = np.concatenate([self._no_ngrams, *(ngrams for _, ngrams in results)])
        self.shared = self._merge([model.shared], shared_prefixes)

    def add_to_part(self, part: int, batches: list[Columns]) -> Columns:
        """Return the part's rows with its prefixes among them. It empties `batches`."""
        data = self._spool.read(offsets[part : part + 2] for offsets in self._offsets)
        return self._merge(batches, data.view(np.int32).reshape(-1, len(self._history_names)))

    def _shuffle_prefixes(self, batches: Iterable[Columns]) -> tuple[Longs, IntRows]:
        """Write a piece for each part. Return the pieces' offsets, and the shared prefixes."""
        model = self._model
        prefixes = [self._no_ngrams]
        for batch in batches:
            ngrams = np.stack([batch[name] for name in self._history_names], axis=1)
            while len(ngrams):
                may_be_missing = self._lacks_any | (ngrams[:, 0] == UNKNOWN)
                ngrams = _drop_repeats(ngrams[may_be_missing & (ngrams[:, 1] != ABSENT)])
                prefixes.append(ngrams)
                ngrams = np.pad(ngrams[:, 1:], [(0, 0), (0, 1)], constant_values=ABSENT)
        ngrams = np.concatenate(prefixes)
        del prefixes
        ngrams = _drop_repeats(ngrams[sort_order(list(ngrams.T.copy()), len(ngrams))])
        contexts, older = model.branch_keys.split.longest(list(ngrams.T[1:]), len(ngrams))
        is_shared = older == ABSENT
        owners = model.owners(model.branch_keys.of(contexts, older))[~is_shared]
        local = ngrams[~is_shared]
        local = local[sort_order([owners], len(owners))]
        ends = np.cumsum(np.bincount(owners, minlength=len(model.parts)))
        return self._spool.append(np.split(local, ends[:-1])), ngrams[is_shared]

    def _as_rows(self, ngrams: IntRows) -> Columns:
        histories = [*ngrams.T[1:], np.full(len(ngrams), ABSENT, np.int32)]
        rows = dict(zip(self._history_names, histories, strict=True))
        return rows | {"word": ngrams[:, 0], "weight": np.zeros(len(ngrams))}

    def _merge(self, batches: list[Columns], prefixes: IntRows) -> Columns:
        """The sort is stable, so a prefix that the model has keeps its weight."""
        names = self._history_names
        batches.append(self._as_rows(prefixes))
        rows = concatenate(batches)
        batches.clear()
        rows = sort_into_levels(rows, names, len(names), then=["word"])
        is_first = np.zeros(len(rows["word"]), np.bool_)
        for name in (*names, "word"):
            is_first |= np.diff(rows[name], prepend=ABSENT - 1) != 0
        return take_rows(rows, is_first)


def _drop_repeats(ngrams: IntRows) -> IntRows:
    """Keep the n-grams that differ from the one before."""
    return ngrams[np.diff(ngrams, axis=0, prepend=ABSENT - 1).any(axis=1)]
