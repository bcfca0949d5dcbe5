"""The n-grams of count files, as rows. Equal rows meet in one shard, which adds them up.

A count, less those of the n-grams that have one older word, is that of an event whose history is
known no further back. So a line gives a row with its count, and a row for its suffix with the
opposite.

A count, less those of the n-grams that have one newer word, is how often that history came before
a word that a cutoff has hidden: its *leftover*. It is added up in the same way, in rows whose word
is `<s>`, which is never predicted.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import numpy as np

from daskmaxent.errors import InputError, warn
from daskmaxent.objective.terms import history_columns
from daskmaxent.storage.columns import Columns
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.text.vocabulary import ABSENT, END, MARKERS, START, UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Floats, Ints, Longs

_ROUNDING = 2e-5
"""Fractions may be written to six digits, so counts that differ by this share are equal."""
_MANY_LINES = 500
"""Among this many n-grams of one length, any text has one that occurs once."""


def _marker_ids(block: TokenBlock) -> Ints:
    """By token: the id of a marker, and `ABSENT` for a word."""
    return Vocabulary.of(MARKERS).ids(block.words, ABSENT).take(block.tokens)


def predicting(block: TokenBlock) -> Floats:
    """The lines' counts, with 0 for those that predict `<s>` or cross the end of a sentence."""
    assert block.weights is not None
    ids = _marker_ids(block)
    ends = np.cumsum(block.lengths)
    firsts, is_odd = ends - block.lengths, (ids == START) | (ids == END)
    is_odd[firsts[ids[firsts] == START]] = False
    is_odd[ends - 1] = ids[ends - 1] == START
    return block.weights * ~np.logical_or.reduceat(is_odd, firsts)


def count_of_start(block: TokenBlock) -> float:
    """The count of the unigram `<s>`."""
    last_ids = _marker_ids(block)[np.cumsum(block.lengths) - 1]
    is_start = (block.lengths == 1) & (last_ids == START)
    return float(cast(Floats, block.weights)[is_start].sum())


@dataclass
class Orders:
    """By length of n-gram: how many lines predict a word, how many of those count 1 or less, and
    the sum of their counts."""

    lines: Counter[int] = field(default_factory=Counter)
    rare_lines: Counter[int] = field(default_factory=Counter)
    totals: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))

    def add(self, block: TokenBlock) -> None:
        weights = cast(Floats, block.weights)
        for length in np.unique(block.lengths[weights > 0]).tolist():
            counts = weights[(block.lengths == length) & (weights > 0)]
            self.lines[length] += len(counts)
            self.rare_lines[length] += int(np.count_nonzero(counts <= 1))
            self.totals[length] += float(counts.sum())

    def update(self, other: "Orders") -> None:
        self.lines += other.lines
        self.rare_lines += other.rare_lines
        for length, total in other.totals.items():
            self.totals[length] += total

    def shows_cutoff(self, longest: int, sentences: float) -> bool:
        """Whether the files have every length up to that, and one has lost tokens."""
        if not all(self.lines[length] for length in range(1, longest + 1)):
            return False
        for length in range(2, longest + 1):
            # From trigrams on, each sentence has one n-gram fewer than of the length before.
            whole = self.totals[length - 1] - sentences * (length > 2)
            if not self.rare_lines[length] and self.totals[length] < whole * (1 - _ROUNDING):
                return True
        return False

    def seems_cut(self, length: int) -> bool:
        return self.lines[length] >= _MANY_LINES and not self.rare_lines[length]


class _Lines(NamedTuple):
    """N-grams of one length, in a block."""

    length: int
    numbers: Longs
    """Of the lines that they begin."""


class Listed(NamedTuple):
    """What all the files have between them. A block's weights are those from `predicting`."""

    lengths: tuple[int, ...]
    """Of the lines that are used, ascending. Only the last may be above the order."""
    order: int
    has_fractions: bool
    omits_unknown: bool = False
    """Whether lines of several words are taken as cut if one is unknown. Once words are merged
    into `<unk>`, the lines that survived a cutoff are only a part of such an n-gram's count."""

    @classmethod
    def of(cls, orders: Orders, order: int, has_fractions: bool) -> "Listed":
        """Warns of a cutoff that training cannot allow for."""
        if not orders.lines:
            raise InputError("The count files have no n-gram that predicts a word. Check them.")
        longest = min((length for length in orders.lines if length >= order), default=order)
        lengths = sorted(length for length in orders.lines if length <= longest)
        lacking = set(range(1, min(lengths[-1], order))) - set(lengths)
        if lacking and orders.seems_cut(lengths[-1]):
            warn(
                f"The {lengths[-1]}-grams seem to have a cutoff, and the files have no "
                f"{min(lacking)}-grams to show what it removed. The model will be too sure of the "
                "n-grams that are left. Add the counts of every lower order."
            )
        return cls(tuple(lengths), order, has_fractions)

    @property
    def longest_history(self) -> int:
        """That has a leftover. Its events are found among those of every shorter length."""
        return sum(length == place for place, length in enumerate(self.lengths[:-1], 1))

    @property
    def rounding(self) -> float:
        return _ROUNDING * self.has_fractions

    def tokens_by_word(self, block: TokenBlock) -> Floats:
        """[word, place in `lengths`]: the counts of the n-grams that end in it."""
        counts = cast(Floats, block.weights)
        firsts = np.cumsum(block.lengths) - block.lengths
        totals = np.zeros((len(block.words), len(self.lengths)))
        for length, lines in self._lines(block):
            last_words = block.tokens[firsts[lines] + length - 1]
            place = np.searchsorted(self.lengths, length)
            totals[:, place] += np.bincount(last_words, counts[lines], len(block.words))
        return totals

    def rows_by_word(self, block: TokenBlock) -> Floats:
        """About the tokens that a text would need in order to have as many rows after it."""
        ends = np.cumsum(block.lengths)
        is_ngram = (block.lengths > 1) & (block.lengths <= self.lengths[-1])
        is_history = block.lengths <= self.longest_history
        before = block.tokens[np.append(ends[is_ngram] - 2, ends[is_history] - 1)]
        return np.bincount(before, minlength=len(block.words)) / max(len(self.lengths) - 2, 1)

    def rows(self, block: TokenBlock, ids: Ints, size: int) -> Iterator[Columns]:
        """`ids` has an end after each line. The rows come at most `size` at a time."""
        counts = cast(Floats, block.weights)
        firsts = np.cumsum(block.lengths + 1) - block.lengths - 1
        for length, lines in self._lines(block):
            for some in np.split(lines, range(size, len(lines), size)):
                newest_first = [ids[firsts[some] + place] for place in reversed(range(length))]
                if self.omits_unknown and length > 1:
                    is_known = np.all([words != UNKNOWN for words in newest_first], axis=0)
                    newest_first = [words[is_known] for words in newest_first]
                    some = some[is_known]
                yield from self.rows_of(newest_first, counts[some])

    def rows_of(self, ngrams: list[Ints], counts: Floats) -> Iterator[Columns]:
        """`ngrams` has a column for each place, from the predicted word back."""
        shorter = max((length for length in self.lengths if length < len(ngrams)), default=0)
        yield self._table(ngrams, counts)
        if shorter:
            yield self._table(ngrams[:shorter], -counts * (1 - self.rounding))
        if 0 < shorter <= self.longest_history:
            yield self._leftover_rows(ngrams[1 : 1 + shorter], -counts)
        if len(ngrams) <= self.longest_history:
            goes_on = ngrams[0] != END
            yield self._leftover_rows([words[goes_on] for words in ngrams], counts[goes_on])

    def rows_of_start(self, sentences: float) -> Columns:
        """`<s>` is a history, though it is no line that predicts a word."""
        return self._leftover_rows([np.array([START], np.int32)], np.array([sentences], float))

    def _leftover_rows(self, histories: list[Ints], counts: Floats) -> Columns:
        return self._table([np.full(len(counts), START, np.int32), *histories], counts)

    def _table(self, ngrams: list[Ints], counts: Floats) -> Columns:
        names = ["word", *history_columns(self.order)]
        padding = [np.full(len(counts), ABSENT, np.int32)] * self.order
        return dict(zip(names, ngrams + padding, strict=False)) | {"count": counts}

    def _lines(self, block: TokenBlock) -> Iterator[_Lines]:
        """The lines as they are; and the starts of sentences, in the lengths that the files lack.
        No line ends in a sentence's first words then, but `<s> a b` implies `<s> a`."""
        firsts = np.cumsum(block.lengths) - block.lengths
        starts_sentence = _marker_ids(block)[firsts] == START
        is_counted = cast(Floats, block.weights) > 0
        for shorter, length in zip((1, *self.lengths), self.lengths, strict=False):
            lines = np.flatnonzero(is_counted & (block.lengths == length))
            yield _Lines(length, lines)
            for lacking in range(shorter + 1, length):
                yield _Lines(lacking, lines[starts_sentence[lines]])
