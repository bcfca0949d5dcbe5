"""The list of all feature templates, in the order in which their weights are laid out."""

from daskmaxent.features.automaton import AutomatonTemplate
from daskmaxent.features.cache import CacheTemplate
from daskmaxent.features.classes import ClassTemplate, SkipTemplate
from daskmaxent.features.ngrams import NgramTemplate
from daskmaxent.features.template import FeatureTemplate
from daskmaxent.features.topics import TopicTemplate
from daskmaxent.features.triggers import TriggerTemplate
from daskmaxent.objective.terms import TERMS_TYPES

TEMPLATES: list[type[FeatureTemplate]] = [
    NgramTemplate,
    TopicTemplate,
    AutomatonTemplate,
    TriggerTemplate,
    ClassTemplate,
    SkipTemplate,
    CacheTemplate,
]


def register(template: type[FeatureTemplate]) -> None:
    """Add a template after the others that have its type of terms."""
    TEMPLATES.append(template)
    TEMPLATES.sort(key=lambda registered: TERMS_TYPES.index(registered.terms_type))
