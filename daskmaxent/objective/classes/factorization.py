"""What the crossed engine sums: p(class | history) * p(word | class, history).

A *column* is something that a history has: `w2` is the word before the last, `c2` is its class,
and any other name is a conditioned kind's. A *chain* is a list of columns, and its contexts are the
beginnings of that list. Each chain's features form a tree, as n-grams do, but a history has a
context in every chain at once.

Apart from a few shared weights, the model falls into *problems* that have no term in common.
Problem k predicts the class after a word of class k, and problem `classes + k` a word of class k.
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
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs
from daskmaxent.util.sorting import starts_of

CLASS, WORD = "class", "word"


def words_back(column: str) -> int:
    """0 for a conditioned kind's."""
    return int(column[1:]) if re.fullmatch(r"[wc]\d+", column) else 0


class Chain(NamedTuple):
    """One without columns holds the *roots* of a problem: a feature for each of its outcomes."""

    predicts: str
    columns: tuple[str, ...]
    shared: int = 0
    """If all problems share it: how many of its one column's values have features, for every
    class. The class's other chains are a problem's own, so their contexts include `c1`."""

    @property
    def is_after_class(self) -> bool:
        return self.predicts == CLASS and not self.shared

    @property
    def is_conditioned(self) -> bool:
        return not all(map(words_back, self.columns))

    @property
    def every_column(self) -> tuple[str, ...]:
        return ("c1",) * self.is_after_class + self.columns

    def context(self, length: int) -> list[str]:
        """Its columns, oldest first, without the classes of words that it has."""
        columns = self.every_column[: self.is_after_class + length]
        told = {f"c{column[1:]}" for column in columns if column.startswith("w")}
        return [column for column in reversed(columns) if column not in told]

    @property
    def groups(self) -> list[str]:
        """One for each length of context."""
        contexts = map(self.context, range(bool(self.columns), len(self.columns) + 1))
        if self.predicts == WORD and not any(map(words_back, self.columns)):
            return list(self.columns or ["1-gram"])  # As they are called without classes.
        return [f"{self.predicts}|{' '.join(each)}" for each in contexts]

    def ngram_order(self, length: int) -> int:
        """That of the features with such a context, or 0 if it is not the last few words."""
        words = len(context := self.context(length))
        return (1 + words) * (context == [f"w{back}" for back in range(words, 0, -1)])


@dataclass(frozen=True)
class ClassFactorization:
    class_of: Ints
    """By word."""
    class_weights: Floats
    """They always fire, and are not fitted."""
    chains: Sequence[Chain]

    @property
    def classes(self) -> int:
        return len(self.class_weights)

    @property
    def tree_count(self) -> int:
        """The pairs of a problem and a chain, which are numbered in that order."""
        return 2 * self.classes * len(self.chains)

    @cached_property
    def members(self) -> Ints:
        """The words, class by class."""
        return np.argsort(self.class_of, kind="stable").astype(np.int32)

    @cached_property
    def member_starts(self) -> Longs:
        """They leave out `<s>`, which is first and is never predicted."""
        return np.maximum(starts_of(self.class_of, self.classes), START + 1)

    @cached_property
    def member_index(self) -> Ints:
        """Each word's place among `members`. At index `ABSENT` is `ABSENT`."""
        return np.append(np.argsort(self.members), ABSENT).astype(np.int32)

    @cached_property
    def _history_classes(self) -> Ints:
        return np.append(self.class_of, np.int32(ABSENT))

    def predicted_by(self, problem: int) -> str:
        return CLASS if problem < self.classes else WORD

    def outcomes(self, problem: int) -> Ints:
        """Its classes or its words."""
        if problem < self.classes:
            return np.arange(self.classes, dtype=np.int32)
        return self.members[slice(*self.member_starts[problem - self.classes :][:2])]

    def local_chains(self, predicts: str) -> list[Chain]:
        """The roots come first."""
        return [each for each in self.chains if each.predicts == predicts and not each.shared]

    @cached_property
    def shared_chains(self) -> dict[Chain, int]:
        """Each one's first row in the table of shared weights, which has a column for a class."""
        chains = [each for each in self.chains if each.shared]
        return dict(zip(chains, accumulate((c.shared for c in chains), initial=0), strict=False))

    @property
    def shared_size(self) -> int:
        return self.classes * sum(each.shared for each in self.shared_chains)

    @property
    def is_conditioned(self) -> Bools:
        """By shared weight."""
        flags = np.array([each.is_conditioned for each in self.shared_chains], np.bool_)
        return flags.repeat([self.classes * each.shared for each in self.shared_chains])

    def column_values(self, column: str, rows: Columns) -> Ints:
        """`ABSENT` before the start of the sentence."""
        if not (back := words_back(column)):
            return rows[column]  # type: ignore[no-any-return]
        words: Ints = rows[f"before_{back}"]
        return words if column.startswith("w") else self._history_classes.take(words)
