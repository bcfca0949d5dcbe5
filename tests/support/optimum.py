"""The whole objective from the direct sums, and SciPy's minimum of it."""

import numpy as np
from inside import shards_of
from scipy import optimize, sparse, special

from daskmaxent.optim import penalties


class Objective:
    """It sums over a [history, word, feature] array. The shared weights precede the shards'."""

    def __init__(self, plan, l1=None, sigma2=None):
        size, layout = plan.feature_set.shared.size, plan.shared_layout(None)
        groups, centres = [*layout.groups.items()], [layout.centre]
        observed, counts, rows = np.zeros(size), [], []
        for shard, direct in shards_of(plan):
            numbers = np.arange(len(direct.counts))
            numbers[size:] += len(observed) - size
            observed[:size] += direct.counts[:size]
            observed = np.append(observed, direct.counts[size:])
            groups += shard.groups.items()
            centres.append(shard.centre)
            for count, candidates in direct.histories:
                counts.append(count)
                rows += [numbers[features] for features in candidates]
        starts = np.cumsum([0, *map(len, rows)])
        entries = np.ones(starts[-1]), np.concatenate(rows), starts
        self._fires = sparse.csr_array(entries, (len(rows), len(observed)))
        self._counts, self._observed = np.array(counts), observed
        self._centre = np.concatenate(centres) if plan.is_adapted else 0
        shared = layout.spread(np.arange(sum(layout.groups.values())))
        self._tie = np.append(shared, shared.max() + 1 + np.arange(len(observed) - size))
        chosen = penalties.override_penalties(plan.default_penalties, l1, sigma2)
        by_group = [chosen[name] for name, _ in groups]
        self.l1, self._sigma2 = np.repeat(by_group, [size for _, size in groups], axis=0).T

    def smooth(self, weights):
        """The objective without its l1 term, and the gradient of that."""
        by_feature = weights[self._tie] + self._centre
        scores = (self._fires @ by_feature).reshape(len(self._counts), -1)
        log_z = special.logsumexp(scores, axis=1, keepdims=True)
        value = self._counts @ log_z[:, 0] - self._observed @ by_feature
        expected = (self._counts[:, None] * np.exp(scores - log_z)).ravel() @ self._fires
        gradient = np.bincount(self._tie, expected - self._observed) + weights / self._sigma2
        return value + weights @ (weights / self._sigma2) / 2, gradient

    def at(self, weights):
        return self.smooth(weights)[0] + self.l1 @ np.abs(weights)

    def minimum(self):
        """l1 is smooth once each weight is the difference of two that are not negative."""
        l1 = np.tile(self.l1, 2)

        def of_halves(halves):
            value, gradient = self.smooth(np.subtract(*halves.reshape(2, -1)))
            return value + l1 @ halves, np.append(gradient, -gradient) + l1

        options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000}
        bounds = optimize.Bounds(0, np.inf)
        return optimize.minimize(of_halves, 0 * l1, jac=True, bounds=bounds, options=options).fun
