"""Choosing the class that scores a stored model. Nothing else needs to know which it is."""

from daskmaxent.lm.backoff import BackoffModel
from daskmaxent.lm.base_model import BaseModel
from daskmaxent.lm.cache import CacheModel
from daskmaxent.lm.classes import ClassModel
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.conditioned import ConditionedModel
from daskmaxent.lm.source import ModelSource


def language_model(source: ModelSource) -> CompiledModel:
    if source.stored.cache:
        return CacheModel(base_model(source), source.stored.cache)
    if source.stored.has_only_ngrams:
        return BackoffModel(source)
    return base_model(source)


def base_model(source: ModelSource) -> BaseModel:
    """Return the model without its cache, in the form that a cache can wrap."""
    return ClassModel(source) if source.stored.has_classes else ConditionedModel(source)
