import math

import numpy as np
import pytest
from corpora import AUTOMATON, random_table
from inside import expansions, plan_for
from scipy import optimize, sparse, special

import daskmaxent
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.solvers import penalties
from daskmaxent.solvers.iterative import solve_equations
from daskmaxent.training.loop import host_shards, new_solver

pytestmark = pytest.mark.usefixtures("pairs_in_tiny_corpora")

EVERYTHING = {"topic_words": 3, "automaton": AUTOMATON, "trigger_window": 6, "trigger_pairs": 4}
SOLVERS = ["tree", "iis", "gis"]


def objectives(table, folder, iterations, **options):
    model = daskmaxent.train(table, folder / "m", max_iterations=iterations, tolerance=0, **options)
    return np.array([each["objective"] for each in model.info()["training"]["history"]])


def dense_optimum(plan, l1, sigma2):
    """SciPy's minimum over a [history, word, feature] array; l1 by splitting weights in two."""
    [(_, direct)] = expansions(plan)
    observed = np.concatenate([direct.shared_counts, direct.own_counts])
    counts, candidates = zip(*direct.histories, strict=True)
    counts, rows = np.array(counts), [features for history in candidates for features in history]
    starts = np.cumsum([0, *map(len, rows)])
    fires = sparse.csr_array(
        (np.ones(starts[-1]), np.concatenate(rows), starts), (len(rows), len(observed))
    )

    def objective(halves):
        weights = halves[: len(observed)] - halves[len(observed) :]
        scores = (fires @ weights).reshape(len(counts), -1)
        value = counts @ special.logsumexp(scores, axis=1) - observed @ weights
        expected = (counts[:, None] * special.softmax(scores, axis=1)).ravel() @ fires
        gradient = expected - observed + weights / sigma2
        value += l1 * halves.sum() + weights @ weights / (2 * sigma2)
        return value, np.concatenate([gradient + l1, l1 - gradient])

    start, options = np.zeros(2 * len(observed)), {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000}
    bounds = optimize.Bounds(0, np.inf)
    return optimize.minimize(objective, start, jac=True, bounds=bounds, options=options).fun


@pytest.mark.parametrize(("solver", "iterations"), [("tree", 150), ("iis", 900), ("gis", 1200)])
@pytest.mark.parametrize("features", [{"topic_words": 0}, EVERYTHING], ids=["ngrams", "all"])
@pytest.mark.parametrize("l1", [0, 0.3])
def test_solvers_reach_scipys_optimum(tmp_path, solver, iterations, features, l1):
    table = random_table(5, documents=6, sentences=7)
    optimum = dense_optimum(plan_for(table, tmp_path, shards=1, **features), l1, 1.0)
    options = {"solver": solver, "l1": l1, "sigma2": 1.0, "shards": 1}
    reached = objectives(table, tmp_path, iterations, **options, **features)[-1]
    assert reached == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("name", ["iis", "gis"])
@pytest.mark.parametrize("penalty", [(0, math.inf), (0.4, math.inf), (0, 2), (0.4, 2)])
@pytest.mark.parametrize("features", [{"topic_words": 3}, EVERYTHING], ids=["topics", "all"])
def test_every_scaling_step_lowers_the_objective(tmp_path, name, penalty, features):
    """Strictly, so that a bad step which the solver took back would show as well."""
    options = {"solver": name, "l1": penalty[0], "sigma2": penalty[1], "shards": 7}
    history = objectives(random_table(6), tmp_path, 25, **options, **features)
    assert len(history) == 26
    assert (np.diff(history) < 0).all()


def test_iis_needs_fewer_iterations_than_gis_where_m_varies(tmp_path):
    table, options = random_table(7, documents=12), {"min_count": 2, "topic_words": 2}
    gis = objectives(table, tmp_path, 40, solver="gis", **options)
    iis = objectives(table, tmp_path, 40, solver="iis", **options)
    assert iis[32] < gis[40]


def test_iis_is_gis_where_m_is_constant(tmp_path):
    table, options = random_table(7), {"order": 1, "topic_words": 0}
    gis = objectives(table, tmp_path, 5, solver="gis", **options)
    np.testing.assert_allclose(objectives(table, tmp_path, 5, solver="iis", **options), gis)


@pytest.mark.parametrize("name", SOLVERS)
def test_without_penalties_expectations_approach_the_counts(tmp_path, name):
    plan = plan_for(random_table(8, documents=30), tmp_path, order=2, topic_words=2, shards=1)
    pool = host_shards(plan, name, ThreadRuntime(1))
    solver = new_solver(plan, name, pool)
    solver.start(penalties.choose(plan.default_penalties, 0, math.inf))

    def largest_gap(shard):
        expansion = shard.expansion
        sums = expansion.expectations(solver.shared.weights, shard.block.weights)
        gaps = [sums.shared - expansion.shared_counts, sums.own - expansion.own_counts]
        return np.abs(np.concatenate(gaps)).max()

    gaps = pool.each(largest_gap)
    for iterations in (60, 540):
        for _ in range(iterations):
            solver.iterate()
        gaps += pool.each(largest_gap)
    pool.close()
    # Some optimal weights are infinite, so scaling closes the gap only as 1 / iterations.
    assert gaps[1] < gaps[0] / 5
    assert gaps[2] < max(gaps[1] / 5, 1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_each_scaling_equation_is_solved(seed):
    random = np.random.default_rng(seed)
    size, l1, precision, unit = 300, [0, 0.5][seed % 2], [0, 0.2, 3][seed % 3], 1 + seed // 3
    coefficients = np.exp(random.normal(0, 3, (size, 4))) * (random.random((size, 4)) < 0.7)
    coefficients[:, 0] += 1e-3
    observed = random.integers(0, 30, size).astype(float)
    weights = random.normal(0, 2, size) * (random.random(size) < 0.7)
    segments = penalties.Segments(
        np.array([0, size]), np.array([l1], float), np.array([precision], float)
    )
    solved = np.empty(size)
    solve_equations(segments, coefficients, unit, observed, weights, solved)

    powers = np.exp(np.outer(solved - weights, unit * np.arange(1, 5)))
    slope = (coefficients * powers).sum(axis=1) - observed + precision * solved
    residual = np.where(solved == 0, slope - np.clip(slope, -l1, l1), slope + l1 * np.sign(solved))
    at_bound = np.isclose(abs(solved - weights), 8)
    np.testing.assert_allclose(residual[~at_bound], 0, atol=1e-8)
    assert (residual * (solved - weights))[at_bound].max(initial=-1) <= 0


def test_training_says_why_it_stopped(tmp_path):
    table = random_table(9)
    with pytest.warns(daskmaxent.ConvergenceWarning, match="--max-iterations"):
        cut_short = daskmaxent.train(table, tmp_path / "m", max_iterations=2).info()["training"]
    assert (cut_short["converged"], cut_short["iterations"]) == (False, 2)
    assert "limit of 2 iterations" in cut_short["stop_reason"]
    finished = daskmaxent.train(table, tmp_path / "m").info()["training"]
    assert finished["converged"]
    assert finished["stop_reason"].startswith("converged")
