"""What each engine sums, and the layout of a factor's vector of shared weights:

    unigrams | bigrams of split words | each conditioned kind's | the per-token kind's

The engines read a table of *rows*: a history in the columns that these records name, the outcome
in `word`, and a `count`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.ngram.word_window import WindowTable
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.sorting import check_numbered, starts_of


def history_columns(order: int) -> list[str]:
    """The columns of a history, the last word first."""
    return [f"before_{back}" for back in range(1, order)]


class Pairs(NamedTuple):
    """Features as (cause, outcome), sorted. The cause is a value or a word of the history."""

    cause: Ints
    word: Ints

    @classmethod
    def none(cls) -> "Pairs":
        return cls(np.empty(0, np.int32), np.empty(0, np.int32))

    @classmethod
    def from_keys(cls, keys: Longs) -> "Pairs":
        return cls((keys >> 32).astype(np.int32), keys.astype(np.int32))

    def keys(self) -> Longs:
        """One integer a pair, in the pairs' own order."""
        return self.cause.astype(np.int64) << 32 | self.word


@dataclass(frozen=True)
class NgramTerms:
    """Contexts that are suffixes of one another, in the columns `history_columns(order)`.

    A factor has one such kind. Its features are the first of every shard's tree, and then those of
    the shard's own rows. What it remembers is the bytes of those columns, for the next token.
    """

    order: int
    outcomes: int
    bigrams: Pairs
    cutoffs: tuple[int, ...] = ()
    """The least count of a feature, from order 2 up."""
    prior_pieces: tuple[ShuffleFile, ...] = ()
    """A prior's features and their weights, as a piece for each shard."""
    partition_readers: tuple[Callable[[], Columns], ...] = ()
    """Of a trained model: each reads a partition of its features and their weights."""

    @property
    def size(self) -> int:
        return self.outcomes + len(self.bigrams.word)

    @property
    def most_firing(self) -> int:
        return self.order


@dataclass(frozen=True)
class ConditionTerms:
    """One value of the history, in a column, with a sparse list of outcomes for each value."""

    column: str
    values: Vocabulary
    pairs: Pairs
    initial_probs: Floats | None = None
    """If scoring is not told the value: the probability of each at the start of a document."""
    switch_prob: float = 0.0
    """And the probability, at each token, that it is drawn anew."""

    @property
    def size(self) -> int:
        return len(self.pairs.word)

    @property
    def most_firing(self) -> int:
        return min(self.size, 1)


@dataclass(frozen=True)
class WindowTerms:
    """Features of a window on the `stream` of words, which ends at a row's `position` and reaches
    back over `earlier` words at most. Every token is then a row of its own.

    A word in the window raises itself, with a weight for each band of distances in which it may
    last have occurred, and raises the words that it is paired with. The weights are laid out as
    [band, word], then the pairs.
    """

    windows: tuple[int, ...]
    """Where each band ends, ascending."""
    pair_bands: int
    """Pairs fire in this many of the nearest bands."""
    pairs: Pairs
    words: int

    @cached_property
    def table(self) -> WindowTable:
        windows, starts = np.array(self.windows, np.int64), starts_of(self.pairs.cause, self.words)
        return WindowTable(windows, self.pair_bands, starts, self.pairs.word)

    @property
    def size(self) -> int:
        return len(self.windows) * self.words + len(self.pairs.word)

    @property
    def most_firing(self) -> int:
        incoming = int(np.bincount(self.pairs.word).max(initial=0))
        return min(1 + incoming, max(self.windows, default=0))


class Candidates(NamedTuple):
    """For each of some tokens, the few words whose probabilities a second stage changes."""

    starts: Longs
    word: Ints
    probability: Floats
    """The first stage's, which it fills in."""
    pattern: Longs
    """What the second stage has read of the word."""
    factor: Floats
    """And what it makes of that."""

    @classmethod
    def allocate(cls, words: int = 0) -> "Candidates":
        """For no tokens."""
        return cls._make(
            [np.empty(0, np.int64), *(np.empty(words, t) for t in ("i4", "f8", "i8", "f8"))]
        )


Terms = NgramTerms | ConditionTerms | WindowTerms
"""Those that one factor over words can have together."""
TERMS_TYPES = (NgramTerms, ConditionTerms, WindowTerms, ClassFactorization, Candidates)


class SharedTerms:
    """The features that every shard needs, given in the order of `TERMS_TYPES`."""

    def __init__(self, nested: NgramTerms, *others: Terms) -> None:
        self.ngrams, self.parts = nested, (nested, *others)
        self.conditions = [
            each for each in others if isinstance(each, ConditionTerms) and each.size
        ]
        per_token = [each for each in others if isinstance(each, WindowTerms) and each.size]
        if len(per_token) > 1:
            raise InputError("A model can have only one kind of per-token feature.")
        self.window = per_token[0] if per_token else WindowTerms((), 0, Pairs.none(), 0)
        ends = list(accumulate((each.size for each in self.parts), initial=0))
        self.spans = [slice(*pair) for pair in pairwise(ends)]
        self.shared_ngram_count, self.size = nested.size, ends[-1]
        check_numbered(self.size, "The shared features", "Use --max-vocab, or fewer of them.")
        self.per_token_span = slice(self.size - self.window.size, self.size)
        self.condition_span = slice(self.shared_ngram_count, self.per_token_span.start)
        self.most_firing = sum(each.most_firing for each in self.parts)
        """A bound on M(h, w), the number of features that fire together."""

    def other_outcomes(self) -> Ints:
        """What each feature beyond the trunk predicts."""
        window = self.window
        of_self = np.tile(np.arange(window.words, dtype=np.int32), len(window.windows))
        return np.concatenate(
            [*(c.pairs.word for c in self.conditions), of_self, window.pairs.word]
        )
