"""A training run taken apart, for tests of the expansion and the solvers."""

import numpy as np
from splitting import splitting

from daskmaxent.corpus.source import Corpus
from daskmaxent.expansion.direct import DirectSum
from daskmaxent.expansion.trunk import Trunk
from daskmaxent.model.stored import StoredModel
from daskmaxent.progress import Progress
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.training.plan import Plan
from daskmaxent.training.prior import adapt
from daskmaxent.training.run import prepare_corpus
from daskmaxent.training.settings import Settings


def plan_for(table, folder, split=0, prior=None, **options):
    """The corpus is prepared in `folder / "prepared"`, with `split` words split."""
    settings = Settings.among(options)
    corpus = Corpus(table, settings.reading)
    with splitting(split):
        prepared = prepare_corpus(corpus, folder / "prepared", settings, Progress(shown=False))
    plan = Plan.of(prepared, settings.recipe({})[0])
    return adapt(plan, StoredModel.open(prior), str(folder), ThreadRuntime(1)) if prior else plan


def shards_of(plan):
    """Each shard, and its direct sum."""
    shards, definitions = plan.shards, [part.kind.causes for part in plan.factor.parts]
    for number in range(plan.prepared.shards):
        shard, (rows, _) = shards.load(number), shards.rows(number)
        yield shard, DirectSum(shards.shared, definitions, shard.expansion.tree_in_alphabet(), rows)


def expansions(plan):
    """For each shard, the cluster expansion and the direct sum."""
    return ((shard.expansion, direct) for shard, direct in shards_of(plan))


def assert_close(actual, expected):
    """To 1e-9 relative. What is exactly 0 may carry the rounding of the sums that cancel in it."""
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)


def random_weights(seed, *sizes):
    random = np.random.default_rng(seed)
    return [random.normal(0, 0.8, size) for size in sizes]


def partial_sums(fast, sums):
    """Of expectations or polynomials, as a shard sends them."""
    columns = sums.shared.reshape(len(sums.shared), -1)
    return fast.sparse([sums.log_partition], [sums.trunk_reach], columns)


def assert_same_sums(fast, direct, seed):
    shared, trunk = direct.shared, Trunk(direct.shared)
    counts = np.bincount(fast.shared_features, fast.shared_counts, shared.size)
    assert_close(np.append(counts, fast.own_counts), direct.counts)
    weights, own = random_weights(seed, shared.size, len(fast.own_counts))
    reference = direct.sums(weights, own)

    sums = fast.expectations(trunk.at(weights), own)
    assert_close(sums.log_partition, reference.log_partition)
    whole = trunk.complete(weights, partial_sums(fast, sums))
    assert_close(np.append(whole, sums.own), reference.expected)
    mass = trunk.backed_off(weights, sums.trunk_reach)
    mass[fast.shared_features[: fast.trunk]] += sums.trunk_mass
    assert_close(mass, reference.mass[: trunk.size])

    sums = fast.polynomials(trunk.at(weights), own)
    assert_close(sums.log_partition, reference.log_partition)
    whole = trunk.complete(weights, partial_sums(fast, sums))
    assert_close(np.concatenate([whole, sums.own]), reference.coefficients)
