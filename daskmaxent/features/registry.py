"""All feature templates, in the order of their weights: n-grams, conditions, windows, the rest."""

from daskmaxent.features.automaton import AutomatonTemplate
from daskmaxent.features.cache import CacheTemplate
from daskmaxent.features.classes import ClassTemplate, SkipTemplate
from daskmaxent.features.ngrams import NgramTemplate
from daskmaxent.features.template import FeatureTemplate
from daskmaxent.features.topics import TopicTemplate
from daskmaxent.features.triggers import TriggerTemplate

TEMPLATES: list[type[FeatureTemplate]] = [
    NgramTemplate,
    TopicTemplate,
    AutomatonTemplate,
    TriggerTemplate,
    ClassTemplate,
    SkipTemplate,
    CacheTemplate,
]
