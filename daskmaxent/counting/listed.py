"""The n-grams of count files, as rows.

A count, less those of the n-grams that have one older word, is that of an event whose history is
known no further back. So a line gives a row with its count and a row for its suffix with the
opposite. Equal rows meet in one shard, which adds them up.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Floats, Ints, Longs
from daskmaxent.errors import InputError
from daskmaxent.expansion.terms import history_names
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.lines import spelled
from daskmaxent.symbols.alphabet import ABSENT, END, MARKERS, START, Alphabet
from daskmaxent.symbols.tokenizer import TokenBlock

_ROUNDING = 2e-5
"""Fractions may be written to six digits, so this share of a count is left to its suffix."""


def predicting(block: TokenBlock) -> Floats:
    """The lines' counts, with 0 for those that predict `<s>` or cross the end of a sentence."""
    assert block.weights is not None
    ids = Alphabet.of(MARKERS).ids(block.words, ABSENT).take(block.tokens)
    ends = np.cumsum(block.lengths)
    firsts, is_odd = ends - block.lengths, (ids == START) | (ids == END)
    is_odd[firsts[ids[firsts] == START]] = False
    is_odd[ends - 1] = ids[ends - 1] == START
    return block.weights * ~np.logical_or.reduceat(is_odd, firsts)


class Listed(NamedTuple):
    """What all the files have between them. A block's weights are those from `predicting`."""

    lengths: tuple[int, ...]
    """Of the lines that are used, ascending. Only the last may be above the order."""
    order: int
    has_fractions: bool

    @classmethod
    def of(cls, found: set[int], order: int, has_fractions: bool) -> "Listed":
        longest = min((each for each in found if each >= order), default=order)
        return cls(tuple(sorted(each for each in found if each <= longest)), order, has_fractions)

    def tokens_by_word(self, block: TokenBlock) -> Floats:
        """The shortest n-grams count every event."""
        last = block.tokens[np.cumsum(block.lengths) - 1]
        counts = cast(Floats, block.weights) * (block.lengths == self.lengths[0])
        return np.bincount(last, counts, len(block.words))

    def rows_by_word(self, block: TokenBlock) -> Floats:
        """About the tokens that a text would need in order to have as many n-grams after it."""
        is_used = (block.lengths > 1) & (block.lengths <= self.lengths[-1])
        before = block.tokens[(np.cumsum(block.lengths) - 2)[is_used]]
        return np.bincount(before, minlength=len(block.words)) / max(len(self.lengths) - 2, 1)

    def rows(self, block: TokenBlock, ids: Ints, size: int) -> Iterator[Columns]:
        """`ids` has an end after each line. The rows come `size` at a time."""
        counts, ends = cast(Floats, block.weights), np.cumsum(block.lengths + 1) - 2
        for shorter, length in zip((0, *self.lengths), self.lengths, strict=False):
            lines = np.flatnonzero((block.lengths == length) & (counts > 0))
            for some in np.split(lines, range(size, len(lines), size)):
                yield self._rows(ids, ends[some], length, counts[some])
                if shorter:
                    taken = counts[some] * (1 - _ROUNDING * self.has_fractions)
                    yield self._rows(ids, ends[some], shorter, -taken)

    def _rows(self, ids: Ints, ends: Longs, length: int, counts: Floats) -> Columns:
        absent, names = np.full(len(ends), ABSENT, np.int32), history_names(self.order)
        histories = (ids[ends - back] if back < length else absent for back in range(1, self.order))
        return {"word": ids[ends], **dict(zip(names, histories, strict=True)), "count": counts}


class Shortfall(NamedTuple):
    """An n-gram that occurs less often than its longer forms do."""

    words: list[int]
    """Oldest first."""
    amount: float

    @classmethod
    def first_in(cls, rows: Columns) -> "Shortfall | None":
        for row in np.flatnonzero(rows["count"] < 0)[:1]:
            back = [int(rows[name][row]) for name in rows if name != "count"]
            return cls([word for word in back[::-1] if word != ABSENT], -float(rows["count"][row]))
        return None

    def error(self, words: pa.Array) -> InputError:
        ngram = " ".join(spelled(words, np.array(self.words)).to_pylist())
        amount = f"{self.amount:.4g}" if self.amount % 1 else f"{self.amount:,.0f}"
        return InputError(
            f"The counts are inconsistent: the longer n-grams that end in {ngram!r} occur "
            f"{amount} times more than it does. Check that the files are all there, each "
            "once and from one text, and that no order has a higher cutoff than the next."
        )
