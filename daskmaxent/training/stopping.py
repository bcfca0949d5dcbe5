"""How far a run has come, and when it stops. All of it goes into a checkpoint."""

import math
from dataclasses import dataclass, field

_CALM_ITERATIONS = 2
"""One short step can be an accident of the line search."""
_STEADY_RATIO = 0.5
"""Of one decrease to the last. Nearer to 1, a small change in it multiplies the iterations left."""


@dataclass
class Convergence:
    history: list[dict[str, float]] = field(default_factory=list)
    """Iteration, objective and seconds, over every fit."""
    decreases: list[float] = field(default_factory=list)
    """Of the objective, relative, at each iteration with the present penalties."""
    losses: list[float] = field(default_factory=list)
    """When tuning: the log perplexity of each finished trial."""
    forecast: float | None = None
    """The solver's own estimate of the next relative decrease."""
    holds: list[float] | None = None
    """As `losses`, if the run chooses how firmly to hold a prior."""
    least_gain: float = 0.0
    """In nats a token: what a trial must gain, for the length of the text that judges it."""

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def objective(self) -> float:
        return self.history[-1]["objective"]

    def record(self, before: float, after: float, forecast: float | None, seconds: float) -> None:
        if not self.history:
            self.history.append({"iteration": 0, "objective": before, "seconds": 0.0})
        elapsed = self.history[-1]["seconds"] + seconds
        step = {"iteration": len(self.history), "objective": after, "seconds": elapsed}
        self.history.append(step)
        self.decreases.append((before - after) / max(after, 1.0))
        self.forecast = forecast and forecast / max(after, 1.0)

    def begin_fit(self) -> None:
        self.decreases, self.forecast = [], None

    def converged(self, tolerance: float) -> bool:
        if self.forecast is not None and 0 <= self.forecast < tolerance:
            return True
        last = self.decreases[-_CALM_ITERATIONS:]
        return len(last) == _CALM_ITERATIONS and max(last) < tolerance

    def stop_reason(self, max_iterations: int, tolerance: float) -> str | None:
        if self.converged(tolerance):
            return f"converged: another would lower the objective by less than {tolerance:g} of it"
        if len(self.decreases) >= max_iterations:
            return f"reached the limit of {max_iterations} iterations"
        return None

    def left(self, max_iterations: int, tolerance: float) -> int | None:
        """A guess at the iterations, if the decreases are shrinking fast enough to tell."""
        most = max_iterations - len(self.decreases)
        if not tolerance:
            return most
        known = [*self.decreases, self.forecast][-3:]
        last = [decrease for decrease in known if decrease and decrease > 0][-2:]
        if len(last) < 2 or last[1] > _STEADY_RATIO * last[0]:
            return None
        return min(most, max(math.ceil(math.log(tolerance / last[1], last[1] / last[0])), 1))
