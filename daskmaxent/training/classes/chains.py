"""The chains of a model with classes, which its templates name, and their default penalties."""

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.features.template import ChainPenalties
from daskmaxent.objective.classes.factorization import CLASS, WORD, Chain, ClassFactorization
from daskmaxent.optim.penalties import Penalties, Penalty
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.util.array_types import Ints

_LATENT_CLASS_PENALTY = (0.0, 0.04)
"""The l1 and sigma2 of a class in a topic."""


def factorize(plan: TrainingPlan, class_of: Ints) -> tuple[ClassFactorization, Penalties]:
    """Return the factorization and its default penalties. A latent template's chains come last."""
    class_counts = np.bincount(class_of, plan.feature_set.vocabulary.counts) + 0.5
    chains = chains_of_config(plan.config, len(class_counts), len(class_of))
    latent = plan.feature_set.latent
    if latent and latent.terms.size:
        columns = (latent.terms.column,)
        chains[Chain(CLASS, columns, len(latent.terms.values))] = [_LATENT_CLASS_PENALTY]
        chains[Chain(WORD, columns)] = [plan.feature_set.groups[latent.template.name].penalty]
    penalties = {}
    for chain, by_level in chains.items():
        for level, group in enumerate(chain.group_names):
            penalties[group] = Penalty._make(by_level[min(level, len(by_level) - 1)])
    class_weights = np.log(class_counts / class_counts.mean())
    return ClassFactorization(class_of, class_weights, list(chains)), penalties


def chains_of_config(config: CorpusConfig, classes: int, words: int) -> ChainPenalties:
    chains: ChainPenalties = {}
    for template in config.class_templates:
        chains = template.chains(config.order, classes, words, chains)
    return chains
