"""The paper's experiment on a topic-labelled corpus, and the three solvers' convergence."""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import direct_iis
import numpy as np
from measuring import print_table

import daskmaxent
from daskmaxent.corpus.source import Corpus
from daskmaxent.progress import Progress
from daskmaxent.runtime.threads import ThreadRuntime, available_cores
from daskmaxent.solvers import penalties
from daskmaxent.solvers.solver import Block
from daskmaxent.training.loop import host_shards, new_solver
from daskmaxent.training.plan import Plan
from daskmaxent.training.run import prepare_corpus
from daskmaxent.training.settings import Settings


def _seconds(work: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def _plan(corpus: Path, folder: Path, shards: int) -> Plan:
    settings = Settings.among({"order": 2, "shards": shards})
    prepared = prepare_corpus(Corpus(corpus, settings.reading), folder, settings, Progress(False))
    return Plan.of(prepared, prepared.recipe)


def _direct_problem(plan: Plan) -> tuple[np.ndarray, tuple[Any, ...], np.ndarray]:
    """The histories, the direct sum's other arguments, and the expansion's answer to the same."""
    shared, rows = plan.shards.shared, plan.shards.rows(0)
    expansion = plan.shards.load(0, Block).expansion
    tree, size, [topic] = expansion.tree, shared.nested.outcomes, shared.conditioned
    keys, places = np.unique(rows["before_1"].astype(np.int64) << 32 | rows["topic"], False, True)
    histories = np.stack(
        [keys >> 32, keys & 0xFFFFFFFF, np.bincount(places, rows["count"])], axis=1
    )
    lasts = tree.context_word[tree.feature_context[size:]]
    bigrams = direct_iis.features(lasts, tree.feature_word[size:], shared.size, size)
    topics = direct_iis.features(*topic.pairs, size, len(topic.values))
    weights = np.random.default_rng(0).normal(0, 0.5, shared.size + len(lasts))
    sums = expansion.polynomials(weights[: shared.size], weights[shared.size :])
    arguments = (bigrams, topics, np.exp(weights), size)
    return histories.astype(np.int64), arguments, np.concatenate([sums.shared, sums.own])


def compare_with_direct(corpus: Path, folder: Path, threads: int) -> None:
    histories, arguments, answer = _direct_problem(_plan(corpus, folder, 1))
    direct = {}
    with ThreadPoolExecutor(threads) as executor:
        for name, hashing in (("direct, hashing", True), ("direct, dense arrays", False)):
            direct_iis.coefficients(histories[:1].copy(), *arguments, hashing)
            parts = [(histories[n::threads].copy(), *arguments, hashing) for n in range(threads)]
            started = time.perf_counter()
            result = sum(executor.map(lambda part: direct_iis.coefficients(*part), parts))
            direct[name] = time.perf_counter() - started
            np.testing.assert_allclose(answer, result, rtol=1e-8, atol=1e-9)

    plan = _plan(corpus, folder, threads)
    with closing(host_shards(plan, "iis", ThreadRuntime(threads))) as pool:
        solver = new_solver(plan, "iis", pool)
        solver.start(penalties.choose(plan.default_penalties, 0, np.inf))
        ours = _seconds(solver.iterate, 31)
    print(f"All {len(histories):,} histories, {len(answer):,} features, {threads} threads")
    rows = [[name, f"{seconds:.2f}", f"{seconds / ours:,.0f}"] for name, seconds in direct.items()]
    header = ["one IIS iteration", "seconds", "times the expansion's time"]
    print_table(header, [["cluster expansion", f"{ours:.4f}", 1], *rows])


def plot_convergence(corpus: Path, folder: Path, path: Path) -> None:
    from matplotlib.figure import Figure

    def history(solver: str, iterations: int) -> np.ndarray:
        options = {"solver": solver, "max_iterations": iterations, "tolerance": 0}
        info = daskmaxent.train(corpus, folder, order=2, **options).info()
        return np.array([list(each.values()) for each in info["training"]["history"]]).T

    runs = {solver: history(solver, 300) for solver in ("gis", "iis", "tree")}
    least = min(objective.min() for _, objective, _ in runs.values())
    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for solver, (iteration, objective, seconds) in runs.items():
        left.loglog(iteration[1:], objective[1:] / least - 1, label=solver)
        right.loglog(seconds[1:], objective[1:] / least - 1)
    left.set(xlabel="iterations", ylabel="objective above the least found (share)", ylim=(1e-5, 1))
    right.set(xlabel="seconds")
    left.legend()
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--plot", type=Path, help="write the convergence plot here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        compare_with_direct(options.corpus, Path(name, "prepared"), available_cores())
        if options.plot:
            plot_convergence(options.corpus, Path(name, "model"), options.plot)
