"""The kinds that there are, in the order of their weights."""

from daskmaxent.expansion.terms import TERMS_TYPES
from daskmaxent.kinds.automaton import AutomatonTemplate
from daskmaxent.kinds.cache import CacheTemplate
from daskmaxent.kinds.classes import ClassTemplate
from daskmaxent.kinds.kind import FeatureTemplate
from daskmaxent.kinds.ngrams import NgramTemplate
from daskmaxent.kinds.skips import SkipTemplate
from daskmaxent.kinds.topics import TopicTemplate
from daskmaxent.kinds.triggers import TriggerTemplate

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
