"""The task that makes one shard: gather its pieces, sort by history and count equal rows."""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, Ints
from daskmaxent.compiled import kernel
from daskmaxent.features.ngrams import sort_order
from daskmaxent.shards.counts import PairCounts
from daskmaxent.shards.pieces import Piece
from daskmaxent.shards.routing import history_names
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.folder import Draft, Receipt


class Merged(NamedTuple):
    receipt: Receipt
    tokens: int
    split_bigrams: PairCounts | None


@kernel
def _count_words_in_runs(starts_run: Flags, words: Ints, newest: Ints, counts: Ints) -> None:
    """Put each word's count within a run on its first row there, and leave 0 on the others."""
    run = 0
    for row in range(len(words)):
        run = row if starts_run[row] else run
        word = np.uint32(words[row])
        first = newest[word] if newest[word] >= run else row
        newest[word] = first
        counts[np.uint32(first)] += 1


def sort_rows(rows: Columns, keys: list[str]) -> Columns:
    """Sort stably by the named columns. `rows` is emptied as it goes, to save memory."""
    order = sort_order([rows[name] for name in keys], len(rows["word"])).astype(np.intp)
    return {name: rows.pop(name).take(order) for name in list(rows)}


def _counted(rows: Columns, keys: list[str]) -> Columns:
    words = rows["word"]
    starts_run = np.zeros(len(words), np.bool_)
    for name in keys:
        starts_run[1:] |= rows[name][1:] != rows[name][:-1]
    counts = np.zeros(len(words), np.int32)
    _count_words_in_runs(starts_run, words, np.full(words.max(initial=0) + 1, -1, np.int32), counts)
    kept = np.flatnonzero(counts > 0)
    return {name: column.take(kept) for name, column in (rows | {"count": counts}).items()}


def merge_shard(
    pieces: list[Piece], order: int, split_words: int, draft: Draft, name: str
) -> Merged:
    rows = concatenate([piece.read() for piece in pieces])
    tokens = len(rows["word"])
    keys = history_names(order) + [key for key in ("topic", "state") if key in rows]
    rows = sort_rows(rows, keys)
    if "position" in rows:
        rows["count"] = np.ones(tokens, np.int32)
    else:
        rows = _counted(rows, keys)
    bigrams = None
    if order > 1 and split_words:
        split = slice(np.searchsorted(rows["before_1"], split_words))
        bigrams = PairCounts.of(rows["before_1"][split], rows["word"][split], rows["count"][split])
    return Merged(draft.write(name, rows), tokens, bigrams)
