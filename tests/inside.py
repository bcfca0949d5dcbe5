"""A training run taken apart, for tests of the expansion and the solvers."""

import numpy as np

from daskmaxent.expansion.direct import DirectSum
from daskmaxent.progress import Progress
from daskmaxent.scaling.block import Block
from daskmaxent.settings import Settings
from daskmaxent.training.job import prepare_corpus
from daskmaxent.training.plan import make_plan


def plan_for(table, folder, **options):
    settings = Settings(**options)
    prepared = prepare_corpus(table, folder / "prepared", settings, {}, Progress(shown=False))
    return make_plan(prepared, prepared.recipe.order, settings)


def expansions(plan):
    """For each shard, the cluster expansion and the direct sum."""
    shards = plan.shards
    for number in range(shards.prepared.shards):
        fast = shards.load(number, Block).expansion
        yield fast, DirectSum(shards.shared, fast.tree, shards.rows(number)[0])


def assert_close(actual, expected):
    """To 1e-9 relative. What is exactly 0 may carry the rounding of the sums that cancel in it."""
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)
