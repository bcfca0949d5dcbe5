"""How far a run has come, and when it stops. All of it goes into a checkpoint."""

import math
from dataclasses import dataclass, field

_CALM_ITERATIONS = 2
"""One short step can be an accident of the line search."""


@dataclass
class Convergence:
    history: list[dict[str, float]] = field(default_factory=list)
    """Iteration, objective and seconds, over every fit."""
    decreases: list[float] = field(default_factory=list)
    """Of the objective, relative, at each iteration with the present penalties."""
    losses: list[float] = field(default_factory=list)
    """When tuning: the log perplexity of each finished trial."""

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    def record(self, before: float, after: float, seconds: float) -> None:
        if not self.history:
            self.history.append({"iteration": 0, "objective": before, "seconds": 0.0})
        elapsed = self.history[-1]["seconds"] + seconds
        step = {"iteration": len(self.history), "objective": after, "seconds": elapsed}
        self.history.append(step)
        self.decreases.append((before - after) / max(after, 1.0))

    def converged(self, tolerance: float) -> bool:
        last = self.decreases[-_CALM_ITERATIONS:]
        return len(last) == _CALM_ITERATIONS and max(last) < tolerance

    def stop_reason(self, max_iterations: int, tolerance: float) -> str | None:
        if self.converged(tolerance):
            return f"converged: the objective falls by less than {tolerance:g} of itself a step"
        if len(self.decreases) >= max_iterations:
            return f"reached the limit of {max_iterations} iterations"
        return None

    def fraction_done(self, max_iterations: int, tolerance: float) -> float:
        """A guess for the progress bar: decreases shrink about geometrically."""
        by_count = len(self.decreases) / max_iterations
        if not 0 < tolerance < 1:
            return by_count
        least = min(max(min(self.decreases), tolerance), 1.0)
        return max(by_count, math.log(least) / math.log(tolerance))
