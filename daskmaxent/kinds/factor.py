"""A factor is one normalised distribution: its alphabets, some kinds, and their features."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.arrays import Floats
from daskmaxent.expansion.terms import Conditioned, SharedTerms
from daskmaxent.kinds.kind import Adaptation, FactorKind, Group, Kind
from daskmaxent.storage.folder import Folder
from daskmaxent.symbols.alphabet import Alphabets


class Features(NamedTuple):
    """One kind's part of a factor."""

    kind: FactorKind
    terms: Any
    weights: Floats
    """Of the shared features. Before training, they are the centre of the penalty."""


def _among(kinds: Sequence[Kind]) -> list[FactorKind]:
    return [kind for kind in kinds if isinstance(kind, FactorKind)]


@dataclass(frozen=True)
class Factor:
    alphabets: Alphabets
    parts: Sequence[Features]
    """One for each kind that it can hold, with or without features."""

    @classmethod
    def choose(cls, kinds: Sequence[Kind], prepared: Folder, alphabets: Alphabets) -> "Factor":
        chosen = ((kind, kind.choose(prepared, alphabets)) for kind in _among(kinds))
        return cls(alphabets, [Features(k, terms, np.zeros(terms.size)) for k, terms in chosen])

    @classmethod
    def load(cls, kinds: Sequence[Kind], model: Folder, alphabets: Alphabets) -> "Factor":
        return cls(alphabets, [Features(k, *k.load(model, alphabets)) for k in _among(kinds)])

    @cached_property
    def shared(self) -> SharedTerms:
        return SharedTerms(*(part.terms for part in self.parts))

    @cached_property
    def used(self) -> list[Features]:
        return [part for part in self.parts if part.terms.size]

    @cached_property
    def groups(self) -> dict[str, Group]:
        each = (kind.groups(terms, self.alphabets) for kind, terms, _ in self.used)
        return {group.name: group for groups in each for group in groups}

    @cached_property
    def hidden(self) -> Features | None:
        """The conditioned kind whose value is not read but inferred from the document so far."""
        conditioned = (part for part in self.parts if isinstance(part.terms, Conditioned))
        return next((part for part in conditioned if part.terms.prior is not None), None)

    @property
    def first_belief(self) -> Floats:
        """In the hidden kind's values; without one, in a single value."""
        return self.hidden.terms.prior if self.hidden else np.ones(1)

    def united(self, prior: "Factor", into: Adaptation) -> "Factor":
        """A prior that comes from ARPA has its n-grams alone."""
        parts = list(self.parts)
        for place, (_, theirs, weights) in enumerate(prior.parts):
            kind, ours, _ = parts[place]
            parts[place] = Features(kind, *kind.unite(ours, theirs, weights, into))
        return Factor(into.alphabets, parts)
