"""The third stage. In: a shard's pieces. Out: its distinct rows and their counts, sorted by
history."""

from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, Ints
from daskmaxent.compiled import Use, kernel
from daskmaxent.expansion.suffix_tree import sort_rows
from daskmaxent.kinds.pairs import PairCounts
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.folder import Draft, Receipt
from daskmaxent.storage.pieces import Piece


class Merged(NamedTuple):
    receipt: Receipt
    tokens: int
    split_bigrams: PairCounts | None


@kernel(Use.TRAINING)
def _count_words_in_runs(starts_run: Flags, words: Ints, newest: Ints, counts: Ints) -> None:
    """Put each word's count within a run on its first row there, and leave 0 on the others."""
    run = 0
    for row in range(len(words)):
        run = row if starts_run[row] else run
        word = np.uint32(words[row])
        first = newest[word] if newest[word] >= run else row
        newest[word] = first
        counts[np.uint32(first)] += 1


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
    pieces: list[Piece], by_token: bool, split_words: int, draft: Draft, name: str
) -> Merged:
    rows = concatenate([piece.read() for piece in pieces])
    tokens = len(rows["word"])
    keys = [key for key in rows if key not in ("word", "position", "earlier")]
    rows = sort_rows(rows, keys)
    rows = rows | {"count": np.ones(tokens, np.int32)} if by_token else _counted(rows, keys)
    bigrams = None
    if "before_1" in rows and split_words:
        split = slice(np.searchsorted(rows["before_1"], split_words))
        bigrams = PairCounts.of(rows["before_1"][split], rows["word"][split], rows["count"][split])
    return Merged(draft.write(name, rows), tokens, bigrams)
