"""When training stops.

An iteration's *decrease* is (objective before - objective after) / objective after. A fit has
converged when either of these is below `--tolerance`:

- each of the last two decreases, unless the solver expects far more;
- the solver's forecast of the next decrease. Only `--solver tree` makes one: half the slope along
  its next shared step, plus what the next steps of the local problems would gain.

Otherwise it stops at `--max-iterations`, with a warning. A tolerance of 0 always runs that far.

The tolerance limits the next gain. All the later ones together come to a few times as much.
"""

import math
from dataclasses import dataclass, field

_SMALL_DECREASES_TO_STOP = 2
"""One small decrease can be an accident of the line search."""
_MAX_FORECAST_TO_STOP = 1000
"""Small decreases under a forecast of more tolerances than this mean only that the local problems
are still solved too loosely. That mends itself in the next sweeps."""
_MAX_STEADY_RATIO = 0.5
"""If a decrease is a larger share of the one before, the iterations left cannot be guessed: a small
change in that ratio would multiply them."""


@dataclass
class Convergence:
    """How far a run has come. The fields' names are keys of a checkpoint's manifest."""

    history: list[dict[str, float]] = field(default_factory=list)
    """The `iteration`, `objective` and `seconds` after each iteration of every fit."""
    decreases: list[float] = field(default_factory=list)
    """The decrease at each iteration of the present fit."""
    losses: list[float] = field(default_factory=list)
    """The held-out log perplexity of each finished trial of penalties."""
    forecast: float | None = None
    """The solver's estimate of the next decrease."""
    holds: list[float] | None = None
    """The loss of each finished trial of a prior strength, if the run searches for one."""
    least_gain: float = 0.0
    """What a trial must gain to be believed, in nats a token."""

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def objective(self) -> float:
        return self.history[-1]["objective"]

    def begin_fit(self) -> None:
        self.decreases = []
        self.forecast = None

    def go_on_with_more_text(self, max_iterations: int) -> None:
        """The fit's iterations still count towards its limit, but it gets at least one more. Their
        decreases no longer say that it has converged."""
        self.decreases = [1.0] * min(len(self.decreases), max_iterations - 1)
        self.forecast = None

    def record(self, before: float, after: float, next_gain: float | None, seconds: float) -> None:
        """Add an iteration that took the objective from `before` to `after`."""
        if not self.history:
            self.history.append({"iteration": 0, "objective": before, "seconds": 0.0})
        elapsed = self.history[-1]["seconds"] + seconds
        step = {"iteration": len(self.history), "objective": after, "seconds": elapsed}
        self.history.append(step)
        scale = max(after, 1.0)
        self.decreases.append((before - after) / scale)
        self.forecast = None if next_gain is None else next_gain / scale

    def converged(self, tolerance: float) -> bool:
        if self.forecast is not None and 0 <= self.forecast < tolerance:
            return True
        recent = self.decreases[-_SMALL_DECREASES_TO_STOP:]
        if len(recent) < _SMALL_DECREASES_TO_STOP or max(recent) >= tolerance:
            return False
        is_stuck = recent[-1] <= 0
        return is_stuck or (self.forecast or 0) <= _MAX_FORECAST_TO_STOP * tolerance

    def stop_reason(self, max_iterations: int, tolerance: float) -> str | None:
        """Return why the present fit should stop, or None if it should go on."""
        if self.converged(tolerance):
            return f"converged: another would lower the objective by less than {tolerance:g} of it"
        if len(self.decreases) >= max_iterations:
            return f"reached the limit of {max_iterations} iterations"
        return None

    def iterations_left(self, max_iterations: int, tolerance: float) -> int | None:
        """Guess them for the progress bar, if the decreases are shrinking fast enough to tell."""
        allowed = max_iterations - len(self.decreases)
        if not tolerance:
            return allowed
        recent = [*self.decreases, self.forecast][-3:]
        positive = [decrease for decrease in recent if decrease and decrease > 0]
        if len(positive) < 2:
            return None
        previous, last = positive[-2:]
        if last > _MAX_STEADY_RATIO * previous:
            return None
        # Solve last · (last / previous)^n = tolerance for n.
        needed = math.ceil(math.log(tolerance / last, last / previous))
        return min(allowed, max(needed, 1))
