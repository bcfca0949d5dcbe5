"""A solver at work on a plan. Adaptation and pruning change both between fits."""

import time
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from daskmaxent.objective.partial_sums import PartialSums
from daskmaxent.optim import initial_weights
from daskmaxent.optim.iterative_scaling import GISSolver, IISSolver
from daskmaxent.optim.penalties import Penalties
from daskmaxent.optim.solver import NgramSolver, Solver
from daskmaxent.optim.tree_solver import TreeSolver
from daskmaxent.options import FitOptions
from daskmaxent.storage.folder import Json
from daskmaxent.training import checkpoint
from daskmaxent.training.checkpoint import Checkpointer
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.ngram.shard_tree import CountMix
from daskmaxent.training.stopping import Convergence
from daskmaxent.training.sweeps import Sweeps
from daskmaxent.util.array_types import FloatRows, Floats
from daskmaxent.util.progress import Progress

S = TypeVar("S", bound=Solver)
SOLVERS: dict[str, Any] = {"tree": TreeSolver, "iis": IISSolver, "gis": GISSolver}


def new_solver(plan: TrainingPlan, name: str, survey: PartialSums, sweeps: Sweeps) -> NgramSolver:
    """At the prior's weights, or else at a guess for the shared n-grams."""
    counts, backed_off = survey.dense(plan.feature_set.shared.size).T.copy()
    solver = SOLVERS[name](plan.feature_set.shared, plan.shared_layout(counts), sweeps)
    trunk = solver.shared_ngrams
    if not plan.is_adapted and name == "tree":
        solver.weights[: trunk.size] = initial_weights.kneser_ney_weights(
            trunk, backed_off[: trunk.size]
        )
    elif not plan.is_adapted:
        solver.weights[: trunk.outcomes] = initial_weights.unigram_weights(counts[: trunk.outcomes])
    return solver


class Iterations(Generic[S]):
    def __init__(self, solver: S, sweeps: Sweeps, options: FitOptions, progress: Progress) -> None:
        self.solver, self.sweeps, self.progress = solver, sweeps, progress
        self._options, self.convergence = options, Convergence()
        self.guard = Checkpointer(options.checkpoint_seconds, progress)
        self.identity: Json | None = None
        """What a checkpoint must share with this run. None while none could be resumed."""
        self._tolerance = options.stopping[1]

    def fit(self, penalties: Penalties) -> None:
        solver, convergence = self.solver, self.convergence
        stopping = self._options.stopping[0], self._tolerance
        while convergence.stop_reason(*stopping) is None:
            self.sweeps.left = convergence.left(*stopping)
            started = time.perf_counter()
            before, after = solver.iterate(penalties)
            convergence.record(before, after, solver.predicted_gain, time.perf_counter() - started)
            text = f"Iteration {convergence.iterations}: objective {after:.2f}"
            self.progress.advance(text, logged=True)
            if self.identity is not None:
                self.guard.between_iterations(self.checkpoint)

    def checkpoint(self) -> None:
        sweeps = self.sweeps
        assert sweeps.states is not None and self.identity is not None
        state = self.identity, self.solver, self.convergence
        checkpoint.save(sweeps.states, *state, sweeps.remove_later)


class Fitting(Iterations[NgramSolver]):
    """Of one factor over words."""

    def __init__(
        self,
        plan: TrainingPlan,
        solver: NgramSolver,
        sweeps: Sweeps,
        options: FitOptions,
        progress: Progress,
    ) -> None:
        super().__init__(solver, sweeps, options, progress)
        self.plan = plan

    def blend(self, blend: CountMix, parts: FloatRows) -> None:
        """Fit these counts from now on. `parts` are the shared features'."""
        self.plan, counts = replace(self.plan, blend=blend), blend.of(parts)
        self.sweeps.follow(self.plan.shards)
        self.solver.layout = self.solver.layout._replace(counts=counts)
        # Imagined tokens swell the objective, of which the tolerance is a share.
        text, blended = (
            each[: self.solver.shared_ngrams.outcomes].sum() for each in (parts[0], counts)
        )
        self._tolerance = self._options.stopping[1] * min(float(text / blended), 1)

    def go_to_centre(self) -> None:
        self.sweeps.keep_states(None)
        self.solver.tables = {"shared": {"weight": np.zeros_like(self.solver.weights)}}

    def restart(self, plan: TrainingPlan, counts: Floats, weights: Floats) -> None:
        """With other features or another centre, which no checkpoint describes."""
        self.plan, self.identity, self._tolerance = plan, None, self._options.stopping[1]
        self.sweeps.follow(plan.shards)
        layout = plan.shared_layout(counts)
        self.solver = SOLVERS[self._options.solver](plan.feature_set.shared, layout, self.sweeps)
        self.solver.weights[:] = weights
