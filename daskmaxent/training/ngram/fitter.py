"""The solver of a model without classes, and the plan of the features that it fits.

Adaptation and pruning change both between fits.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim.initial_weights import kneser_ney_weights, unigram_weights
from daskmaxent.optim.iterative_scaling import GISSolver, IISSolver
from daskmaxent.optim.solver import NgramSolver
from daskmaxent.optim.tree_solver import TreeSolver
from daskmaxent.options import FitOptions
from daskmaxent.training.fitter import Fitter
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.ngram.shard_tree import CountMix
from daskmaxent.training.sweeps import Sweeps
from daskmaxent.util.array_types import FloatRows, Floats

_SOLVERS: dict[str, Any] = {"tree": TreeSolver, "iis": IISSolver, "gis": GISSolver}


def new_solver(plan: TrainingPlan, name: str, survey: PartialSums, sweeps: Sweeps) -> NgramSolver:
    """Return a solver at the prior's weights, or else at a guess for the shared n-grams."""
    shared = plan.feature_set.shared
    counts, backed_off = survey.dense(shared.size).T.copy()
    solver: NgramSolver = _SOLVERS[name](shared, plan.shared_layout(counts), sweeps)
    if plan.is_adapted:
        return solver
    ngrams = solver.shared_ngrams
    if name == "tree":
        solver.weights[: ngrams.size] = kneser_ney_weights(ngrams, backed_off[: ngrams.size])
    else:
        solver.weights[: ngrams.outcomes] = unigram_weights(counts[: ngrams.outcomes])
    return solver


class NgramFitter(Fitter[NgramSolver]):
    def __init__(
        self, plan: TrainingPlan, solver: NgramSolver, sweeps: Sweeps, options: FitOptions
    ) -> None:
        super().__init__(solver, sweeps, options)
        self.plan = plan

    def shared_feature_weights(self) -> Floats:
        return self.solver.layout.feature_weights(self.solver.weights)

    def count_tokens(self, shared_counts: Floats) -> float:
        """Return the tokens behind the shared features' counts. Each fires one unigram."""
        return float(shared_counts[: self.solver.shared_ngrams.outcomes].sum())

    def mix_counts(self, count_mix: CountMix, shared_parts: FloatRows) -> None:
        """Fit this mix of the parts of the counts from now on."""
        self.plan = replace(self.plan, count_mix=count_mix)
        counts = count_mix.apply(shared_parts)
        self.sweeps.use_plan(self.plan.shards)
        self.solver.layout = self.solver.layout._replace(counts=counts)
        # Pseudo-counts swell the objective. The tolerance is to be a share of the text's part.
        words = self.solver.shared_ngrams.outcomes
        text_share = float(shared_parts[0, :words].sum() / counts[:words].sum())
        _, tolerance = self.options.stopping
        self._tolerance = tolerance * min(text_share, 1)

    def reset_to_centre(self) -> None:
        self.sweeps.keep_states(None)
        self.solver.tables = {"shared": {"weight": np.zeros_like(self.solver.weights)}}

    def restart(self, plan: TrainingPlan, shared_counts: Floats, shared_weights: Floats) -> None:
        """Go on with other features or another centre, which no checkpoint can describe."""
        self.plan = plan
        self.identity = None
        _, self._tolerance = self.options.stopping
        self.sweeps.use_plan(plan.shards)
        layout = plan.shared_layout(shared_counts)
        self.solver = _SOLVERS[self.options.solver](plan.feature_set.shared, layout, self.sweeps)
        self.solver.weights[:] = shared_weights
