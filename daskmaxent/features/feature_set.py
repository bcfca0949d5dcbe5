"""The features of one distribution over words, from all the templates that predict words."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from daskmaxent.features.template import FeatureTemplate, PenaltyGroup, PriorMapping, WordTemplate
from daskmaxent.objective.terms import ConditionTerms, SharedTerms
from daskmaxent.storage.folder import Folder
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util.array_types import Floats


class TemplateFeatures(NamedTuple):
    template: WordTemplate
    terms: Any
    weights: Floats
    """These are the shared features' weights. Before training, the penalty is centred on them."""


@dataclass(frozen=True)
class FeatureSet:
    vocabulary: Vocabulary
    parts: Sequence[TemplateFeatures]
    """Every `WordTemplate` has a part, even if it has no features. The n-grams come first."""

    @classmethod
    def choose(
        cls, templates: Sequence[FeatureTemplate], prepared: Folder, vocabulary: Vocabulary
    ) -> Self:
        parts = []
        for template in templates:
            if isinstance(template, WordTemplate):
                terms = template.choose(prepared, vocabulary)
                parts.append(TemplateFeatures(template, terms, np.zeros(terms.size)))
        return cls(vocabulary, parts)

    @classmethod
    def load(
        cls, templates: Sequence[FeatureTemplate], model: Folder, vocabulary: Vocabulary
    ) -> Self:
        parts = []
        for template in templates:
            if isinstance(template, WordTemplate):
                terms, weights = template.load(model, vocabulary)
                parts.append(TemplateFeatures(template, terms, weights))
        return cls(vocabulary, parts)

    @cached_property
    def shared(self) -> SharedTerms:
        return SharedTerms(*(part.terms for part in self.parts))

    @cached_property
    def used(self) -> list[TemplateFeatures]:
        return [part for part in self.parts if part.terms.size]

    @cached_property
    def groups(self) -> dict[str, PenaltyGroup]:
        return {
            group.name: group
            for part in self.used
            for group in part.template.groups(part.terms, self.vocabulary)
        }

    @cached_property
    def latent(self) -> TemplateFeatures | None:
        """The part whose condition, the topic, is inferred in scoring rather than read."""
        conditioned = (part for part in self.parts if isinstance(part.terms, ConditionTerms))
        return next((part for part in conditioned if part.terms.initial_probs is not None), None)

    @property
    def initial_posterior(self) -> Floats:
        """p(topic) at the start of a document. A model without topics is taken to have one."""
        return self.latent.terms.initial_probs if self.latent else np.ones(1)

    def with_prior(self, prior: "FeatureSet", mapping: PriorMapping) -> "FeatureSet":
        """Add a prior's features. A prior from an ARPA file has only the first part."""
        parts = list(self.parts)
        for index, (_, prior_terms, prior_weights) in enumerate(prior.parts):
            template, terms, _ = parts[index]
            terms, centre = template.merge_prior(terms, prior_terms, prior_weights, mapping)
            parts[index] = TemplateFeatures(template, terms, centre)
        return FeatureSet(mapping.vocabulary, parts)
