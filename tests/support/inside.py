"""A training run taken apart, for tests of the expansion and the solvers."""

import numpy as np

from daskmaxent.corpus.source import Corpus
from daskmaxent.expansion.direct import DirectSum
from daskmaxent.progress import Progress
from daskmaxent.solvers.solver import Block
from daskmaxent.training.plan import Plan
from daskmaxent.training.run import prepare_corpus
from daskmaxent.training.settings import Settings


def plan_for(table, folder, **options):
    settings = Settings.among(options)
    corpus = Corpus(table, settings.reading)
    prepared = prepare_corpus(corpus, folder / "prepared", settings, Progress(shown=False))
    return Plan.of(prepared, settings.recipe({})[0])


def expansions(plan):
    """For each shard, the cluster expansion and the direct sum."""
    shards, definitions = plan.shards, [part.kind.causes for part in plan.factor.parts]
    for number in range(plan.prepared.shards):
        fast = shards.load(number, Block).expansion
        yield fast, DirectSum(shards.shared, definitions, fast.tree, shards.rows(number))


def assert_close(actual, expected):
    """To 1e-9 relative. What is exactly 0 may carry the rounding of the sums that cancel in it."""
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)


def random_weights(seed, *sizes):
    random = np.random.default_rng(seed)
    return [random.normal(0, 0.8, size) for size in sizes]


def assert_same_sums(fast, direct, seed):
    assert_close(fast.shared_counts, direct.shared_counts)
    assert_close(fast.own_counts, direct.own_counts)
    weights = random_weights(seed, fast.shared.size, len(fast.own_counts))
    for method in ("expectations", "polynomials"):
        results = getattr(fast, method)(*weights), getattr(direct, method)(*weights)
        for ours, reference in zip(*results, strict=True):
            assert_close(ours, reference)
