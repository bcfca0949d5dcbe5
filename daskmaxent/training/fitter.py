"""Iterating a solver until it stops, with checkpoints on the way.

A *fit* is the iterations under one set of penalties. Tuning and pruning make several in a run.
"""

import math
import time
from dataclasses import asdict
from typing import Generic, TypeVar

from daskmaxent.optim.penalties import Penalties
from daskmaxent.optim.solver import Solver
from daskmaxent.options import FitOptions
from daskmaxent.storage.folder import Folder, Json
from daskmaxent.training.checkpoint import Checkpointer
from daskmaxent.training.stopping import Convergence
from daskmaxent.training.sweeps import Sweeps

S = TypeVar("S", bound=Solver)
STAND_IN_TOLERANCE_FACTOR = 5
"""A model that serves only to fit the cache may stop so much sooner."""


class Fitter(Generic[S]):
    def __init__(self, solver: S, sweeps: Sweeps, options: FitOptions) -> None:
        self.solver = solver
        self.sweeps = sweeps
        self.options = options
        self.progress = sweeps.progress
        self.convergence = Convergence()
        self.checkpointer = Checkpointer(options.checkpoint_seconds, sweeps.progress)
        self.identity: Json | None = None
        """What a checkpoint must share with this run. While it is None, none is saved."""
        self._max_iterations, self._tolerance = options.stopping

    def fit(self, penalties: Penalties) -> None:
        self._iterate(penalties, self._max_iterations, self._tolerance)

    def fit_stand_in(self, penalties: Penalties) -> None:
        """Fit loosely, and leave half of the iterations for when more of the text has come."""
        half = max(self._max_iterations // 2, 1)
        self._iterate(penalties, half, STAND_IN_TOLERANCE_FACTOR * self._tolerance)

    def fit_more_text(self, penalties: Penalties) -> None:
        """The objective is a sum over the tokens, so it rises once here."""
        self.identity = None  # A resumed run must come by the stand-in again.
        self.convergence.go_on_with_more_text(self._max_iterations)
        self.fit(penalties)

    def _iterate(self, penalties: Penalties, max_iterations: int, tolerance: float) -> None:
        solver = self.solver
        convergence = self.convergence
        while convergence.stop_reason(max_iterations, tolerance) is None:
            self.sweeps.left = convergence.iterations_left(max_iterations, tolerance)
            started = time.perf_counter()
            before, after = solver.iterate(penalties)
            convergence.record(before, after, solver.predicted_gain, time.perf_counter() - started)
            message = f"Iteration {convergence.iterations}: objective {after:.2f}"
            self.progress.advance(message, logged=True)
            if self.identity is not None:
                self.checkpointer.between_iterations(self.checkpoint)

    def end_trial(self, losses: list[float], loss: float, label: str = "") -> None:
        """Add a fit's held-out loss to those of its search, and get ready for another fit."""
        losses.append(loss)
        self.convergence.begin_fit()
        self.solver.json_state = {}
        self.progress.note(f"Trial {len(losses)}{label}: held-out perplexity {math.exp(loss):.3f}")

    def checkpoint(self) -> None:
        """Publish the shards' states with the coordinator's, in place of the last checkpoint."""
        states = self.sweeps.states
        assert states is not None and self.identity is not None
        draft = states.draft()
        tables = self.solver.tables
        file_infos = [info for name, info in states.file_infos.items() if name.startswith("shard-")]
        # The tables get new names, since the states may be those of the last checkpoint.
        file_names = {name: f"{name}-{len(self.convergence.history)}" for name in tables}
        file_infos += [draft.write(file_names[name], table) for name, table in tables.items()]
        description = {
            "identity": self.identity,
            "solver": self.solver.json_state,
            "course": asdict(self.convergence),
            "tables": file_names,
        }
        draft.publish(file_infos, description, self.sweeps.remove_later)

    def resume(self, saved: Folder) -> None:
        if saved.version == 1:  # Only its weights are of use to a sweep.
            self.solver.tables = {"shared": {"weight": saved.read("shared")["weight"]}}
        else:
            file_names = saved.description["tables"]
            self.solver.tables = {name: saved.read(file) for name, file in file_names.items()}
            self.solver.json_state = saved.description["solver"]
        self.convergence = Convergence(**saved.description["course"])
        self.sweeps.states = saved
        self.sweeps.count = self.convergence.iterations
        self.progress.note(f"Resuming after iteration {self.convergence.iterations}")
