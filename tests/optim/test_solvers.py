import math

import numpy as np
import pytest
from corpora import AUTOMATON, exported_weights, random_table
from inside import InMemory, plan_for
from optimum import Objective
from splitting import splitting

import daskmaxent
from daskmaxent.optim import penalties
from daskmaxent.optim.iterative_scaling import solve_equations
from daskmaxent.training.ngram.plan import ShardPlan

pytestmark = pytest.mark.usefixtures("pairs_in_tiny_corpora")

NGRAMS = {"topic_words": 0}
EVERYTHING = {"topic_words": 3, "automaton": AUTOMATON, "trigger_window": 6, "trigger_pairs": 4}
BANDS = {"topic_words": 0, "trigger_window": (2, 7), "trigger_pairs": 6}
SOLVERS = ["tree", "iis", "gis"]


def objectives(table, folder, iterations, **options):
    model = daskmaxent.train(table, folder / "m", max_iterations=iterations, tolerance=0, **options)
    history = np.array([step["objective"] for step in model.info()["training"]["history"]])
    assert (np.diff(history) <= 0).all()
    return history


def assert_reaches_optimum(plan, solver, iterations, l1=None, sigma2=None):
    fit, objective = InMemory(plan, solver, l1, sigma2), Objective(plan, l1, sigma2)
    optimum, history = objective.minimum(), [*fit.iterate()]
    while len(history) <= iterations and history[-1] > optimum * (1 + 2e-8):
        history.append(fit.iterate()[1])
    assert (np.diff(history) <= 0).all()
    assert history[-1] == pytest.approx(optimum, rel=1e-7)
    assert history[-1] == pytest.approx(objective.at(fit.weights), rel=1e-10)


@pytest.mark.parametrize(("solver", "iterations"), [("tree", 150), ("iis", 900), ("gis", 1200)])
@pytest.mark.parametrize("features", [NGRAMS, EVERYTHING], ids=["ngrams", "all"])
@pytest.mark.parametrize(("l1", "shards", "split"), [(0, 1, 0), (0.3, 1, 0), (0.3, 2, 5)])
def test_solvers_reach_scipys_optimum(tmp_path, solver, iterations, features, l1, shards, split):
    table = random_table(5, documents=6, sentences=7)
    plan = plan_for(table, tmp_path, split, shards=shards, **features)
    assert_reaches_optimum(plan, solver, iterations, l1, 1.0)


@pytest.mark.parametrize(("solver", "iterations"), [("tree", 150), ("iis", 900), ("gis", 1200)])
@pytest.mark.parametrize("features", [NGRAMS, BANDS], ids=["ngrams", "tied triggers"])
def test_so_they_do_from_a_prior_and_with_a_cutoff(tmp_path, solver, iterations, features):
    daskmaxent.train(random_table(1, words=11), prior := tmp_path / "prior", **features)
    plan = plan_for(random_table(2), tmp_path, 4, prior, shards=2, min_count=2, **features)
    assert_reaches_optimum(plan, solver, iterations, 0.3, 1.0)


@pytest.mark.parametrize("features", [NGRAMS, {"topic_words": 3}], ids=["ngrams", "topics"])
@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize(
    ("l1", "sigma2"), [(None, None), (0, 100), (0, 1e-6), (0.3, math.inf), (1e6, 1)]
)
def test_tree_does_not_stall_under_any_penalty(tmp_path, features, order, l1, sigma2):
    plan = plan_for(random_table(order), tmp_path, shards=2, order=order, **features)
    assert_reaches_optimum(plan, "tree", 300, l1, sigma2)


@pytest.mark.parametrize("seed", range(4))
def test_tree_does_not_stall_where_shared_bigrams_and_topics_explain_the_same(tmp_path, seed):
    table = random_table(seed, documents=9, sentences=7)
    plan = plan_for(table, tmp_path, split=4, shards=2, order=2, min_count=2, topic_words=3)
    assert_reaches_optimum(plan, "tree", 300)


@pytest.mark.parametrize("order", [1, 3])
def test_a_prior_may_leave_a_shard_empty(tmp_path, order):
    daskmaxent.train(["a b"], prior := tmp_path / "prior", order=order)
    assert_reaches_optimum(plan_for(["b a"], tmp_path, 0, prior, order=order, shards=9), "tree", 99)


ODD_TEXTS = {
    "one word": (["a"], {"order": 3}),
    "one sentence, in mostly empty shards": (["a b a c"], {"order": 3, "shards": 12}),
    "one sentence over and over": (["a b c d e"] * 5000, {"order": 3}),
    "one word over and over": (["a " * 30] * 50, {"order": 4}),
    "characters": ([" ".join("abracadabra"), " ".join("cadabradab")] * 20, {"order": 8}),
}


@pytest.mark.parametrize(("text", "options"), ODD_TEXTS.values(), ids=ODD_TEXTS)
def test_odd_texts_end_near_the_optimum_and_without_a_tolerance_at_it(tmp_path, text, options):
    plan = plan_for(text, tmp_path, **{"shards": 1} | options)
    assert_reaches_optimum(plan, "tree", 400)
    training = daskmaxent.train(text, tmp_path / "m", **options).info()["training"]
    tokens = sum(len(line.split()) + 1 for line in text)
    assert training["converged"]
    assert (training["objective"] - Objective(plan).minimum()) / tokens < 0.01


@pytest.mark.parametrize("features", [NGRAMS, EVERYTHING], ids=["ngrams", "all"])
def test_a_whole_run_reaches_the_optimum(tmp_path, features):
    table = random_table(5, documents=6, sentences=7)
    optimum = Objective(plan_for(table, tmp_path, shards=1, **features), 0.3, 1).minimum()
    reached = objectives(table, tmp_path, 60, l1=0.3, sigma2=1, shards=2, **features)[-1]
    assert reached == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("features", [NGRAMS, EVERYTHING], ids=["ngrams", "all"])
@pytest.mark.parametrize("split", [0, 5])
def test_the_grouping_into_shards_changes_only_the_rounding(tmp_path, solver, features, split):
    table, weights = random_table(10, documents=12, words=14), []
    for shards in (1, 7):
        with splitting(split):
            objectives(table, tmp_path, 3, solver=solver, shards=shards, order=4, **features)
        weights.append(exported_weights(daskmaxent.load(tmp_path / "m"), tmp_path))
    assert weights[1] == pytest.approx(weights[0], abs=1e-4)


@pytest.mark.parametrize("name", ["iis", "gis"])
@pytest.mark.parametrize("penalty", [(0, math.inf), (0.4, math.inf), (0, 2), (0.4, 2)])
@pytest.mark.parametrize("features", [{"topic_words": 3}, EVERYTHING], ids=["topics", "all"])
def test_every_scaling_step_lowers_the_objective(tmp_path, name, penalty, features):
    """Strictly, so that a bad step which the solver took back would show as well."""
    options = {"solver": name, "l1": penalty[0], "sigma2": penalty[1], "shards": 3}
    with splitting(4):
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
    fit, objective, gaps = InMemory(plan, name, 0, math.inf), Objective(plan, 0, math.inf), []
    for iterations in (0, 60, 540):
        for _ in range(iterations):
            fit.iterate()
        gaps.append(np.abs(objective.smooth(fit.weights)[1]).max())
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
    table = penalties.PenaltyTable(
        np.array([0, size]), np.array([l1], float), np.array([precision], float)
    )
    solved = np.empty(size)
    solve_equations(table, coefficients, unit, observed, weights, solved)

    powers = np.exp(np.outer(solved - weights, unit * np.arange(1, 5)))
    slope = (coefficients * powers).sum(axis=1) - observed + precision * solved
    residual = np.where(solved == 0, slope - np.clip(slope, -l1, l1), slope + l1 * np.sign(solved))
    at_bound = np.isclose(abs(solved - weights), 8)
    np.testing.assert_allclose(residual[~at_bound], 0, atol=1e-8)
    assert (residual * (solved - weights))[at_bound].max(initial=-1) <= 0


def test_training_says_why_it_stopped(tmp_path):
    table = random_table(9)
    with pytest.warns(daskmaxent.ConvergenceWarning, match="--max-iterations"):
        model = daskmaxent.train(table, tmp_path / "m", max_iterations=2, tolerance=1e-9)
    cut_short = model.info()["training"]
    assert (cut_short["converged"], cut_short["iterations"]) == (False, 2)
    assert "limit of 2 iterations" in cut_short["stop_reason"]
    finished = daskmaxent.train(table, tmp_path / "m").info()["training"]
    assert finished["converged"]
    assert finished["stop_reason"].startswith("converged")


@pytest.mark.parametrize("features", [NGRAMS, {"topic_words": 3}], ids=["ngrams", "topics"])
@pytest.mark.parametrize("split", [0, 1])
def test_counts_beyond_32_bits_are_fitted(tmp_path, monkeypatch, features, split):
    plan, read = plan_for(random_table(5), tmp_path, split, shards=2, **features), ShardPlan.rows

    def with_huge_counts(*arguments):
        rows = read(*arguments)
        max_count = np.iinfo(np.int32).max
        return rows | {"count": np.minimum(rows["count"], 1) * max_count}

    monkeypatch.setattr(ShardPlan, "rows", with_huge_counts)
    assert plan.shards.load(0).expansion.local_counts.max() > 2**32
    # Penalties grow with the counts, so that the optimum stays where SciPy can find it.
    assert_reaches_optimum(plan, "tree", 150, 0.3 * 2**31, 2**-31)
