"""Turning the lines of count files into rows. Equal rows meet in a shard, which adds them up.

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
    """Return each token's id if it is a marker, and `ABSENT` if it is a word."""
    return Vocabulary.of(MARKERS).ids(block.words, ABSENT).take(block.tokens)


def _line_starts(block: TokenBlock) -> Longs:
    return np.cumsum(block.lengths) - block.lengths


def usable_counts(block: TokenBlock) -> Floats:
    """Return the lines' counts, with 0 for those that predict `<s>` or cross a sentence's end."""
    assert block.weights is not None
    ids = _marker_ids(block)
    firsts = _line_starts(block)
    lasts = firsts + block.lengths - 1
    is_misplaced = (ids == START) | (ids == END)
    is_misplaced[firsts[ids[firsts] == START]] = False
    is_misplaced[lasts] = ids[lasts] == START
    return block.weights * ~np.logical_or.reduceat(is_misplaced, firsts)


def count_of_start(block: TokenBlock) -> float:
    """Return the count of the unigram `<s>`."""
    last_ids = _marker_ids(block)[np.cumsum(block.lengths) - 1]
    is_start = (block.lengths == 1) & (last_ids == START)
    return float(cast(Floats, block.weights)[is_start].sum())


@dataclass
class LengthStats:
    """For each length of n-gram: how many lines predict a word, how many of those count 1 or less,
    and the sum of the lines' counts."""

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

    def update(self, other: "LengthStats") -> None:
        self.lines += other.lines
        self.rare_lines += other.rare_lines
        for length, total in other.totals.items():
            self.totals[length] += total

    def shows_cutoff(self, longest: int, sentences: float) -> bool:
        """Return whether the files have every length up to `longest`, and one has lost tokens."""
        if not all(self.lines[length] for length in range(1, longest + 1)):
            return False
        for length in range(2, longest + 1):
            # From trigrams on, each sentence has one n-gram fewer than of the length before.
            uncut_total = self.totals[length - 1] - (sentences if length > 2 else 0)
            if not self.rare_lines[length] and self.totals[length] < uncut_total * (1 - _ROUNDING):
                return True
        return False

    def seems_cut(self, length: int) -> bool:
        return self.lines[length] >= _MANY_LINES and not self.rare_lines[length]


class CountFiles(NamedTuple):
    """What the count files have between them, which decides the rows that a line gives.

    In a block each line is a sentence, and its weight is from `usable_counts`.
    """

    lengths: tuple[int, ...]
    """The lengths of the lines that are used, ascending. Only the last may be above the order."""
    order: int
    has_fractions: bool
    sentence_starts: float = 0.0
    omits_unknown: bool = False
    """Whether lines of several words are taken as cut if one is unknown. Once words are merged
    into `<unk>`, the lines that survived a cutoff are only a part of such an n-gram's count."""

    @classmethod
    def of(cls, stats: LengthStats, order: int, has_fractions: bool) -> "CountFiles":
        """Warn of a cutoff that training cannot allow for."""
        if not stats.lines:
            raise InputError("The count files have no n-gram that predicts a word. Check them.")
        longest = min((length for length in stats.lines if length >= order), default=order)
        lengths = sorted(length for length in stats.lines if length <= longest)
        lacking = set(range(1, min(lengths[-1], order))) - set(lengths)
        if lacking and stats.seems_cut(lengths[-1]):
            warn(
                f"The {lengths[-1]}-grams seem to have a cutoff, and the files have no "
                f"{min(lacking)}-grams to show what it removed. The model will be too sure of the "
                "n-grams that are left. Add the counts of every lower order."
            )
        return cls(tuple(lengths), order, has_fractions)

    @property
    def longest_history(self) -> int:
        """The longest that can have a leftover, for which the files need every shorter length."""
        return sum(length == index for index, length in enumerate(self.lengths[:-1], 1))

    @property
    def rounding(self) -> float:
        return _ROUNDING if self.has_fractions else 0.0

    def tokens_by_word(self, block: TokenBlock) -> Floats:
        """Sum the counts of the n-grams that end in each word, with a column for each length."""
        counts = cast(Floats, block.weights)
        firsts = _line_starts(block)
        totals = np.zeros((len(block.words), len(self.lengths)))
        for length, lines in self._lines_by_length(block):
            last_words = block.tokens[firsts[lines] + length - 1]
            index = np.searchsorted(self.lengths, length)
            totals[:, index] += np.bincount(last_words, counts[lines], len(block.words))
        return totals

    def rows_by_word(self, block: TokenBlock) -> Floats:
        """Estimate how often a text would need each word in order to have as many rows after it."""
        ends = np.cumsum(block.lengths)
        is_ngram = (block.lengths > 1) & (block.lengths <= self.lengths[-1])
        is_history = block.lengths <= self.longest_history
        before = block.tokens[np.append(ends[is_ngram] - 2, ends[is_history] - 1)]
        return np.bincount(before, minlength=len(block.words)) / max(len(self.lengths) - 2, 1)

    def block_rows(self, block: TokenBlock, ids: Ints, size: int) -> Iterator[Columns]:
        """Yield at most `size` rows at a time. `ids` has a `</s>` after each line."""
        counts = cast(Floats, block.weights)
        firsts = np.cumsum(block.lengths + 1) - block.lengths - 1
        for length, lines in self._lines_by_length(block):
            for batch in np.split(lines, range(size, len(lines), size)):
                newest_first = [ids[firsts[batch] + index] for index in reversed(range(length))]
                if self.omits_unknown and length > 1:
                    is_known = np.all([words != UNKNOWN for words in newest_first], axis=0)
                    newest_first = [words[is_known] for words in newest_first]
                    batch = batch[is_known]
                yield from self.ngram_rows(newest_first, counts[batch])

    def ngram_rows(self, ngrams: list[Ints], counts: Floats) -> Iterator[Columns]:
        """Yield the rows of n-grams of one length, whose columns run from the last word back."""
        shorter = max((length for length in self.lengths if length < len(ngrams)), default=0)
        yield self._table(ngrams, counts)
        if shorter:
            yield self._table(ngrams[:shorter], -counts * (1 - self.rounding))
        if 0 < shorter <= self.longest_history:
            yield self._leftover_rows(ngrams[1 : 1 + shorter], -counts)
        if len(ngrams) <= self.longest_history:
            continues = ngrams[0] != END
            yield self._leftover_rows([words[continues] for words in ngrams], counts[continues])

    def start_rows(self) -> Columns:
        """`<s>` is a history, though it is no line that predicts a word."""
        counts = np.array([self.sentence_starts], float)
        return self._leftover_rows([np.array([START], np.int32)], counts)

    def _leftover_rows(self, histories: list[Ints], counts: Floats) -> Columns:
        return self._table([np.full(len(counts), START, np.int32), *histories], counts)

    def _table(self, ngrams: list[Ints], counts: Floats) -> Columns:
        names = ["word", *history_columns(self.order)]
        padding = [np.full(len(counts), ABSENT, np.int32)] * self.order
        return dict(zip(names, ngrams + padding, strict=False)) | {"count": counts}

    def _lines_by_length(self, block: TokenBlock) -> Iterator[tuple[int, Longs]]:
        """Yield each length, with the numbers of the lines that begin with an n-gram of it.

        Where the files lack a length, no line ends in a sentence's first words. The longer lines
        that start a sentence then stand in: `<s> a b` implies `<s> a`.
        """
        starts_sentence = _marker_ids(block)[_line_starts(block)] == START
        is_counted = cast(Floats, block.weights) > 0
        for shorter, length in zip((1, *self.lengths), self.lengths, strict=False):
            lines = np.flatnonzero(is_counted & (block.lengths == length))
            yield length, lines
            for lacking in range(shorter + 1, length):
                yield lacking, lines[starts_sentence[lines]]
