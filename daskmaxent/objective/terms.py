"""The terms that a feature template can add to log p(w | h), as the kernels understand them.

The kernels read a table of *rows*. A row has a history, in the columns that these records name, the
outcome in `word`, and a `count`. The shared weights lie in one vector:

    unigrams | n-grams of split contexts | each template's condition features | window features
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.objective.ngram.word_window import WindowTable
from daskmaxent.objective.split_contexts import NO_SPLIT, SplitContexts
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.sorting import check_fits_int32, starts_of


def history_columns(order: int) -> list[str]:
    """Return the names of a history's columns, the last word first."""
    return [f"before_{back}" for back in range(1, order)]


def histories_of(rows: Columns) -> list[Ints]:
    """Return the columns of the rows' histories, the last word first."""
    return [rows[name] for name in history_columns(len(rows) + 1) if name in rows]


class Pairs(NamedTuple):
    """Features as sorted pairs: a condition, a word or a split context, and an outcome."""

    context: Ints
    word: Ints

    @classmethod
    def none(cls) -> "Pairs":
        return cls(np.empty(0, np.int32), np.empty(0, np.int32))

    @classmethod
    def from_keys(cls, keys: Longs) -> "Pairs":
        return cls((keys >> 32).astype(np.int32), keys.astype(np.int32))

    def keys(self) -> Longs:
        """Return an integer for each pair, which sorts as the pairs do."""
        return self.context.astype(np.int64) << 32 | self.word


@dataclass(frozen=True)
class NgramTerms:
    """Features whose contexts are suffixes of one another, in `history_columns(order)`.

    A feature set has one template of this type. Its state is the bytes of those columns, for the
    next token. The features here are the shared ones, with which every shard's tree begins.
    """

    order: int
    outcomes: int
    pairs: Pairs
    """The n-grams of the split contexts."""
    cutoffs: tuple[int, ...] = ()
    """The minimum count of a feature, from order 2 up."""
    prior_pieces: tuple[ShuffleFile, ...] = ()
    """A prior's features and their weights, as a piece for each shard."""
    partition_readers: tuple[Callable[[], Columns], ...] = ()
    """In a trained model, each of these reads a partition of its features and their weights."""
    split: SplitContexts = NO_SPLIT

    @property
    def size(self) -> int:
        return self.outcomes + len(self.pairs.word)

    @property
    def max_firing(self) -> int:
        return self.order


@dataclass(frozen=True)
class ConditionTerms:
    """Features of one value of the history, such as its topic, and a few outcomes for each."""

    column: str
    values: Vocabulary
    pairs: Pairs
    initial_probs: Floats | None = None
    """Each value's probability at the start of a document, if scoring has to infer the value."""
    switch_prob: float = 0.0
    """The probability, at each token, that an inferred value is drawn anew."""

    @property
    def size(self) -> int:
        return len(self.pairs.word)

    @property
    def max_firing(self) -> int:
        return min(self.size, 1)


@dataclass(frozen=True)
class WindowTerms:
    """Features of a window on the `stream` of words, which ends at a row's `position` and reaches
    back over `earlier` words at most. Every token is then a row of its own.

    A word in the window boosts itself, with a weight for each band of distances in which it may
    last have occurred, and boosts the words that it is paired with. The weights are laid out as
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
        windows = np.array(self.windows, np.int64)
        pair_starts = starts_of(self.pairs.context, self.words)
        return WindowTable(windows, self.pair_bands, pair_starts, self.pairs.word)

    @property
    def size(self) -> int:
        return len(self.windows) * self.words + len(self.pairs.word)

    @property
    def max_firing(self) -> int:
        incoming = int(np.bincount(self.pairs.word).max(initial=0))
        return min(1 + incoming, max(self.windows, default=0))


class CacheTerms(NamedTuple):
    """Factors on the words among the document's last tokens, which rescale a finished model."""

    window: int
    span_factors: Floats
    """[span, its bits of a pattern], which `features/cache_patterns.py` defines."""
    is_factored: bool
    """Whether, over a model with classes, they rescale the classes and then one class's words."""


Terms = NgramTerms | ConditionTerms | WindowTerms
"""The types that one feature set over words can combine."""


class SharedTerms:
    """The features whose weights all shards share. Give the conditions before the window."""

    def __init__(self, ngrams: NgramTerms, *others: Terms) -> None:
        self.ngrams = ngrams
        self.parts = (ngrams, *others)
        used = [terms for terms in others if terms.size]
        self.conditions = [terms for terms in used if isinstance(terms, ConditionTerms)]
        windows = [terms for terms in used if isinstance(terms, WindowTerms)]
        if len(windows) > 1:
            raise InputError("A model can have only one kind of per-token feature.")
        self.window = windows[0] if windows else WindowTerms((), 0, Pairs.none(), 0)

        bounds = list(accumulate((terms.size for terms in self.parts), initial=0))
        self.spans = [slice(first, end) for first, end in pairwise(bounds)]
        self.shared_ngram_count = ngrams.size
        self.size = bounds[-1]
        check_fits_int32(self.size, "The shared features", "Use --max-vocab, or fewer of them.")
        self.window_span = slice(self.size - self.window.size, self.size)
        self.condition_span = slice(self.shared_ngram_count, self.window_span.start)
        self.max_firing = sum(terms.max_firing for terms in self.parts)
        """A bound on M(h, w), the number of features that fire together."""

    def other_outcomes(self) -> Ints:
        """Return the word that each condition feature and window feature predicts."""
        window = self.window
        condition_words = [terms.pairs.word for terms in self.conditions]
        band_words = np.tile(np.arange(window.words, dtype=np.int32), len(window.windows))
        return np.concatenate([*condition_words, band_words, window.pairs.word])
