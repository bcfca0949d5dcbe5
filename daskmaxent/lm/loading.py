"""Choosing the class that scores a stored model. Nothing else needs to know which it is."""

from daskmaxent.lm.backoff import BackoffModel
from daskmaxent.lm.classes import ClassModel
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.conditioned import ConditionedModel
from daskmaxent.lm.feature_model import FeatureModel
from daskmaxent.lm.source import ModelSource
from daskmaxent.objective.terms import CacheTerms


def language_model(source: ModelSource) -> CompiledModel:
    return BackoffModel(source) if source.stored.has_only_ngrams else feature_model(source)


def feature_model(source: ModelSource, new_cache: CacheTerms | None = None) -> FeatureModel:
    """Return a model that works out its own Z, and so can have a cache."""
    model_type = ClassModel if source.stored.has_classes else ConditionedModel
    return model_type(source, new_cache)
