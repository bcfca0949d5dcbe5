"""The paper's experiment on a corpus with topics, and the three solvers' convergence.

    python benchmarks/paper.py train.tsv.gz --plot docs/convergence.png

It times one IIS iteration of the bigram with topics, by the cluster expansion and by the two direct
sums of `direct_iis.py`. All are compiled, use every core, and must give the same coefficients. The
expansion's time is a median of 31 iterations, and it alone includes solving the equations. The plot
is of the same model with the default penalties.
"""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import direct_iis
import numpy as np
from measuring import argument_parser, print_table

import daskmaxent
from daskmaxent.corpus.source import Corpus
from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams
from daskmaxent.runtime.threads import available_cores
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.run import prepare_corpus
from daskmaxent.training.settings import Settings
from daskmaxent.util.progress import Progress


def _history(corpus: Path, folder: Path, solver: str, iterations: int, **flags: Any) -> np.ndarray:
    """Return rows of the iteration, the objective and the seconds so far."""
    options = {"solver": solver, "max_iterations": iterations, "tolerance": 0}
    info = daskmaxent.train(corpus, folder / "model", order=2, **options, **flags).info()
    return np.array([list(step.values()) for step in info["training"]["history"]]).T


def _direct_inputs(corpus: Path, folder: Path) -> tuple[np.ndarray, tuple[Any, ...], np.ndarray]:
    """Return the histories, the direct sum's other arguments, and the expansion's answer."""
    settings = Settings.from_keywords({"order": 2, "shards": 1})
    prepared = prepare_corpus(Corpus(corpus, settings.reading), folder, settings, Progress(False))
    shards = TrainingPlan.of(prepared, prepared.config).shards
    shared = shards.shared
    rows = shards.rows(0)
    expansion = shards.load(0).expansion
    tree = expansion.tree
    size = shared.ngrams.outcomes
    [topic] = shared.conditions
    keys, places = np.unique(rows["before_1"].astype(np.int64) << 32 | rows["topic"], False, True)
    histories = np.column_stack([keys >> 32, keys & 0xFFFFFFFF, np.bincount(places, rows["count"])])
    lasts = tree.context_word[tree.feature_context[size:]]
    bigrams = direct_iis.features(lasts, tree.feature_word[size:], size, size)
    topics = direct_iis.features(*topic.pairs, len(tree.feature_word), len(topic.values))

    random = np.random.default_rng(0)
    shared_ngrams = SharedNgrams(shared)
    weights, local = (random.normal(0, 0.5, n) for n in (shared.size, len(expansion.local_counts)))
    sums = expansion.polynomials(shared_ngrams.shared_weights(weights), local)
    partial_sums = expansion.partial_sums([], [sums.shared_reach], sums.shared)
    whole = shared_ngrams.expectations(weights, partial_sums)
    # The direct sum numbers all the n-grams first.
    answer = np.insert(whole, shared_ngrams.size, sums.local, axis=0)
    arguments = (bigrams, topics, np.exp(np.insert(weights, shared_ngrams.size, local)), size)
    return histories.astype(np.int64), arguments, answer


def compare_with_direct(corpus: Path, folder: Path, threads: int) -> None:
    histories, arguments, answer = _direct_inputs(corpus, folder / "prepared")
    direct = {}
    with ThreadPoolExecutor(threads) as executor:
        for name, hashing in (("direct, hashing", True), ("direct, dense arrays", False)):
            direct_iis.coefficients(histories[:1].copy(), *arguments, hashing)
            parts = [(histories[n::threads].copy(), *arguments, hashing) for n in range(threads)]
            started = time.perf_counter()
            result = sum(executor.map(lambda part: direct_iis.coefficients(*part), parts))
            direct[name] = time.perf_counter() - started
            np.testing.assert_allclose(answer, result, rtol=1e-8, atol=1e-9)

    *_, elapsed = _history(corpus, folder, "iis", 32, l1=0, sigma2=np.inf, shards=threads)
    fast = np.median(np.diff(elapsed[1:]))  # The first has one more sweep.
    print(f"All {len(histories):,} histories, {len(answer):,} features, {threads} threads")
    rows = [[name, f"{seconds:.2f}", f"{seconds / fast:,.0f}"] for name, seconds in direct.items()]
    header = ["one IIS iteration", "seconds", "times the expansion's time"]
    print_table(header, [["cluster expansion", f"{fast:.4f}", 1], *rows])


def plot_convergence(corpus: Path, folder: Path, path: Path) -> None:
    from matplotlib.figure import Figure

    runs = {solver: _history(corpus, folder, solver, 300) for solver in ("gis", "iis", "tree")}
    lowest = min(objective.min() for _, objective, _ in runs.values())
    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for solver, (iteration, objective, seconds) in runs.items():
        left.loglog(iteration[1:], objective[1:] / lowest - 1, label=solver)
        right.loglog(seconds[1:], objective[1:] / lowest - 1)
    left.set(xlabel="iterations", ylabel="objective above the least found (share)", ylim=(1e-5, 1))
    right.set(xlabel="seconds")
    left.legend()
    for axes in (left, right):
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--plot", type=Path, help="write the convergence plot here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        compare_with_direct(options.corpus, Path(name), available_cores())
        if options.plot:
            plot_convergence(options.corpus, Path(name), options.plot)
