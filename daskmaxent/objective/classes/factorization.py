"""The shape of a model with classes: p(w | h) = p(class of w | h) · p(w | its class, h).

A *column* is something that a history has: `w2` is the word before the last, `c2` is its class,
and any other name is a condition, such as the topic. Contexts made of columns do not nest, but they
fall into chains that do. A *chain* is a list of columns, and its contexts are the beginnings of
that list. Each chain's features form a tree, as n-grams do, and a history has a context in every
chain at once.

Apart from the shared weights, the model falls into *subproblems* that have no term in common.
Subproblem k predicts the class after a word of class k, and `classes + k` a word of class k.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from daskmaxent.storage.columns import Columns
from daskmaxent.text.vocabulary import ABSENT, START
from daskmaxent.util.array_types import Bools, Floats, IntRows, Ints, Longs
from daskmaxent.util.sorting import starts_of

CLASS = "class"
WORD = "word"


def words_back(column: str) -> int:
    """Return how far back the column looks, or 0 if it is a condition."""
    return int(column[1:]) if re.fullmatch(r"[wc]\d+", column) else 0


class Chain(NamedTuple):
    """A chain without columns holds a subproblem's *roots*: a feature for each outcome."""

    predicts: str
    """`CLASS` or `WORD`."""
    columns: tuple[str, ...]
    shared: int = 0
    """0 for a local chain. A shared chain has one column, and this many of its values have a
    feature for every class."""

    @property
    def is_after_class(self) -> bool:
        """Whether its contexts include `c1`, which is implied by the subproblem."""
        return self.predicts == CLASS and not self.shared

    @property
    def is_conditioned(self) -> bool:
        return not all(map(words_back, self.columns))

    @property
    def all_columns(self) -> tuple[str, ...]:
        return ("c1", *self.columns) if self.is_after_class else self.columns

    def context(self, length: int) -> list[str]:
        """Return a context's columns, oldest first, without the classes that its words imply."""
        columns = self.all_columns[: self.is_after_class + length]
        implied = {f"c{column[1:]}" for column in columns if column.startswith("w")}
        return [column for column in reversed(columns) if column not in implied]

    @property
    def group_names(self) -> list[str]:
        """The name of the penalty group for each length of context."""
        if self.predicts == WORD and not any(map(words_back, self.columns)):
            return list(self.columns or ["1-gram"])  # These have the same names without classes.
        lengths = range(1, len(self.columns) + 1) if self.columns else [0]
        return [f"{self.predicts}|{' '.join(self.context(length))}" for length in lengths]

    def ngram_order(self, length: int) -> int:
        """Return the order of a context's features, or 0 if it is not the last few words."""
        context = self.context(length)
        last_words = [f"w{back}" for back in range(len(context), 0, -1)]
        return len(context) + 1 if context == last_words else 0


@dataclass(frozen=True)
class ClassFactorization:
    class_of: Ints
    """Each word's class."""
    class_weights: Floats
    """log(each class's count / their mean). These weights always fire, and are not fitted."""
    chains: Sequence[Chain]

    @property
    def classes(self) -> int:
        return len(self.class_weights)

    @property
    def tree_count(self) -> int:
        """There is a tree for each subproblem and chain, numbered in that order."""
        return 2 * self.classes * len(self.chains)

    @cached_property
    def members(self) -> Ints:
        """The words, class by class."""
        return np.argsort(self.class_of, kind="stable").astype(np.int32)

    @cached_property
    def member_starts(self) -> Longs:
        """Where each class begins in `members`. `<s>` is never predicted, so it is left out."""
        return np.maximum(starts_of(self.class_of, self.classes), START + 1)

    @cached_property
    def member_index(self) -> Ints:
        """Each word's place among `members`. Indexing by `ABSENT` gives `ABSENT`."""
        return np.append(np.argsort(self.members), ABSENT).astype(np.int32)

    @cached_property
    def _history_classes(self) -> Ints:
        return np.append(self.class_of, np.int32(ABSENT))

    def predicted_by(self, subproblem: int) -> str:
        return CLASS if subproblem < self.classes else WORD

    def outcomes(self, subproblem: int) -> Ints:
        """Return the classes or the words among which a subproblem chooses."""
        if subproblem < self.classes:
            return np.arange(self.classes, dtype=np.int32)
        word_class = subproblem - self.classes
        return self.members[self.member_starts[word_class] : self.member_starts[word_class + 1]]

    def local_chains(self, predicts: str) -> list[Chain]:
        """Return the chains of one subproblem's local features, with the roots first."""
        return [chain for chain in self.chains if chain.predicts == predicts and not chain.shared]

    def chains_of(self, subproblem: int) -> list[Chain]:
        return self.local_chains(self.predicted_by(subproblem))

    def level_columns(self, subproblem: int) -> list[str]:
        """Return the column that each length of each chain adds. The roots' is the empty name."""
        return ["", *(column for chain in self.chains_of(subproblem) for column in chain.columns)]

    def base_strength(self, subproblem: int) -> Floats:
        """Return each outcome's strength before any feature."""
        if subproblem < self.classes:
            return np.exp(self.class_weights)
        return np.ones(len(self.outcomes(subproblem)))

    @cached_property
    def shared_chains(self) -> dict[Chain, int]:
        """Each shared chain's first row in the table of shared weights, [row, class]."""
        chains = [chain for chain in self.chains if chain.shared]
        first_rows = accumulate((chain.shared for chain in chains), initial=0)
        return dict(zip(chains, first_rows, strict=False))

    @property
    def shared_size(self) -> int:
        return self.classes * sum(chain.shared for chain in self.shared_chains)

    @property
    def is_conditioned(self) -> Bools:
        """For each shared weight, whether its context is a condition."""
        flags = np.array([chain.is_conditioned for chain in self.shared_chains], np.bool_)
        return flags.repeat([self.classes * chain.shared for chain in self.shared_chains])

    def column_values(self, column: str, rows: Columns) -> Ints:
        """Return the column's value in each row: `ABSENT` before the start of the sentence."""
        back = words_back(column)
        if not back:
            return rows[column]  # type: ignore[no-any-return]
        words: Ints = rows[f"before_{back}"]
        return words if column.startswith("w") else self._history_classes.take(words)

    def chain_rows(self, chain: Chain, rows: Columns) -> Columns:
        """Return the rows with the chain's columns in place of their histories."""
        columns = {column: self.column_values(column, rows) for column in chain.columns}
        return columns | {"word": rows["word"], "count": rows["count"]}

    def shared_rows_of(self, subproblem: int, rows: Columns) -> IntRows:
        """Return, as [shared chain, row], the row of the shared table that fires, or `ABSENT`."""
        chains = self.shared_chains if subproblem < self.classes else {}
        table_rows = np.empty((len(chains), len(rows["word"])), np.int32)
        for index, (chain, first_row) in enumerate(chains.items()):
            values = self.column_values(chain.columns[0], rows)
            fires = (values != ABSENT) & (values < chain.shared)
            table_rows[index] = np.where(fires, first_row + values, ABSENT)
        return table_rows
