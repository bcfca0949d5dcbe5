"""What pruning a feature costs.

Take a feature f of a fitted model, with weight λ and expected count E(f). If that weight alone
became 0, the log likelihood of the training text would fall by about

    cost(f) = E(f) · (exp(-λ) - 1 + λ)

The tokens at which f fires would each lose λ, and at the optimum there are about E(f) of them. The
sum of ln Z over all histories would change by about E(f) · (exp(-λ) - 1). For a small weight the
cost is E(f) · λ² / 2, so a feature is cheap to cut if it is rare, or if its suffix alone predicts
nearly as well.

A feature's *pruning score* is the logarithm of its cost, as a small whole number. So each shard can
send a histogram of its scores, from which the coordinator chooses one threshold for the model.
"""

import numpy as np

from daskmaxent.util.array_types import Floats, Ints

SCORE_LEVELS = 1 << 15
_MIN_LOG_COST = -18.0
_LEVELS_PER_LOG_COST = 800.0
"""Costs from 1e-8 to 1e10 nats get different scores if they differ by about a thousandth."""


def pruning_scores(weights: Floats, expected: Floats) -> Ints:
    """Return scores from 0, for a feature that costs nothing, to `SCORE_LEVELS - 1`."""
    # The arithmetic is in place, since a shard's arrays are large.
    with np.errstate(all="ignore"):
        costs = np.expm1(-weights)
        costs += weights
        costs *= expected
        scores = np.log(costs, out=costs)
    scores -= _MIN_LOG_COST
    scores *= _LEVELS_PER_LOG_COST
    np.fmax(scores, 0, out=scores)  # Rounding can make a cost negative, and `fmax` turns NaN to 0.
    np.fmin(scores, SCORE_LEVELS - 1, out=scores)
    return scores.astype(np.int32)
