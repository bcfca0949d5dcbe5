"""The kinds that there are, in the order of their weights."""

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


def register(kind: type[FeatureTemplate]) -> None:
    TEMPLATES.append(kind)
    TEMPLATES.sort(key=lambda each: TERMS_TYPES.index(each.terms_type))
