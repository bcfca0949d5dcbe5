"""A factor is one normalised distribution: its alphabets, some kinds, and their features."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.features.template import FeatureTemplate, PenaltyGroup, PriorMapping, WordTemplate
from daskmaxent.objective.terms import ConditionTerms, SharedTerms
from daskmaxent.storage.folder import Folder
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util.array_types import Floats


class TemplateFeatures(NamedTuple):
    """One kind's part of a factor."""

    template: WordTemplate
    terms: Any
    weights: Floats
    """Of the shared features. Before training, they are the centre of the penalty."""


def _among(kinds: Sequence[FeatureTemplate]) -> list[WordTemplate]:
    return [kind for kind in kinds if isinstance(kind, WordTemplate)]


@dataclass(frozen=True)
class FeatureSet:
    vocabulary: Vocabulary
    parts: Sequence[TemplateFeatures]
    """One for each kind that it can hold, with or without features."""

    @classmethod
    def choose(
        cls, kinds: Sequence[FeatureTemplate], prepared: Folder, vocabulary: Vocabulary
    ) -> "FeatureSet":
        chosen = ((kind, kind.choose(prepared, vocabulary)) for kind in _among(kinds))
        return cls(
            vocabulary, [TemplateFeatures(k, terms, np.zeros(terms.size)) for k, terms in chosen]
        )

    @classmethod
    def load(
        cls, kinds: Sequence[FeatureTemplate], model: Folder, vocabulary: Vocabulary
    ) -> "FeatureSet":
        return cls(
            vocabulary, [TemplateFeatures(k, *k.load(model, vocabulary)) for k in _among(kinds)]
        )

    @cached_property
    def shared(self) -> SharedTerms:
        return SharedTerms(*(part.terms for part in self.parts))

    @cached_property
    def used(self) -> list[TemplateFeatures]:
        return [part for part in self.parts if part.terms.size]

    @cached_property
    def groups(self) -> dict[str, PenaltyGroup]:
        each = (kind.groups(terms, self.vocabulary) for kind, terms, _ in self.used)
        return {group.name: group for groups in each for group in groups}

    @cached_property
    def latent(self) -> TemplateFeatures | None:
        """The conditioned kind whose value is not read but inferred from the document so far."""
        conditioned = (part for part in self.parts if isinstance(part.terms, ConditionTerms))
        return next((part for part in conditioned if part.terms.initial_probs is not None), None)

    @property
    def initial_posterior(self) -> Floats:
        """In the hidden kind's values; without one, in a single value."""
        return self.latent.terms.initial_probs if self.latent else np.ones(1)

    def with_prior(self, prior: "FeatureSet", into: PriorMapping) -> "FeatureSet":
        """A prior that comes from ARPA has its n-grams alone."""
        parts = list(self.parts)
        for place, (_, theirs, weights) in enumerate(prior.parts):
            kind, ours, _ = parts[place]
            parts[place] = TemplateFeatures(kind, *kind.unite(ours, theirs, weights, into))
        return FeatureSet(into.vocabulary, parts)
