"""A training run taken apart, for tests of the expansion and the solvers."""

from copy import deepcopy
from functools import partial, reduce

import numpy as np
from direct_sum import DirectSum
from splitting import splitting

from daskmaxent.corpus.source import Corpus
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams
from daskmaxent.objective.partial_sums import add_sums
from daskmaxent.optim import penalties
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.training.adapt.prior import adapt
from daskmaxent.training.ngram.fitter import new_solver
from daskmaxent.training.ngram.memory import survey_shard
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.run import prepare_corpus
from daskmaxent.training.settings import Settings
from daskmaxent.util.progress import Progress


def plan_for(table, folder, split=0, prior=None, **options):
    """The corpus is prepared in `folder / "prepared"`, and split as `splitting` says."""
    settings = Settings.from_keywords(options)
    corpus = Corpus(table, settings.reading)
    with splitting(split):
        prepared = prepare_corpus(corpus, folder / "prepared", settings, Progress(shown=False))
    plan = TrainingPlan.of(prepared, settings.corpus_config({})[0])
    return adapt(plan, StoredModel.open(prior), str(folder), ThreadRuntime(1)) if prior else plan


def shards_of(plan):
    """Each shard, and its direct sum."""
    shards = plan.shards
    for number in range(plan.prepared.shards):
        shard, rows = shards.load(number), shards.rows(number)
        rows |= shards.extra_columns()
        yield shard, DirectSum(shards.shared, shard.expansion.tree_in_vocabulary(), rows)


def expansions(plan):
    """For each shard, the cluster expansion and the direct sum."""
    return ((shard.expansion, direct) for shard, direct in shards_of(plan))


class InMemory:
    """A solver whose sweeps stay in memory, for tests that take hundreds of them."""

    def __init__(self, plan, solver, l1=None, sigma2=None):
        self._shards = [plan.shards.load(number) for number in range(plan.prepared.shards)]
        self._states = [{"weight": 0 * shard.expansion.local_counts} for shard in self._shards]
        surveys = (survey_shard(shard, shard.number).sums for shard in self._shards)
        self._solver = new_solver(plan, solver, reduce(add_sums, surveys), self)
        self._penalties = penalties.override_penalties(plan.default_penalties, l1, sigma2)

    @property
    def weights(self):
        """The shared weights, then each shard's."""
        return np.concatenate([self._solver.weights, *(state["weight"] for state in self._states)])

    def iterate(self):
        return self._solver.iterate(self._penalties)

    def sweep(self, visit, request):
        visited = zip(self._shards, deepcopy(self._states), strict=True)
        self._tried, sums = zip(*(visit(*pair, request) for pair in visited), strict=True)
        return reduce(add_sums, sums)

    def keep(self):
        self._states = self._tried


def assert_close(actual, expected, scale=1):
    """To 1e-9 relative. What is exactly 0 may carry the rounding of the sums that cancel in it."""
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11 * scale)


def random_weights(seed, *sizes):
    random = np.random.default_rng(seed)
    return [random.normal(0, 0.8, size) for size in sizes]


def partial_sums(fast, sums):
    """Pack expectations or polynomials as a shard sends them."""
    log_z, reach, shared, *_ = sums
    return fast.partial_sums([log_z], [reach], shared.reshape(len(shared), -1))


def assert_same_sums(fast, direct, seed, scale=1):
    """`scale` is the size of a row's count."""
    close = partial(assert_close, scale=scale)
    shared, ngrams = direct.shared, SharedNgrams(direct.shared)
    counts = np.bincount(fast.shared_features, fast.shared_counts, shared.size)
    close(np.append(counts, fast.local_counts), direct.counts)
    weights, local = random_weights(seed, shared.size, len(fast.local_counts))
    reference = direct.sums(weights, local)

    sums = fast.expectations(ngrams.shared_weights(weights), local)
    close(sums.log_z, reference.log_z)
    whole = ngrams.expectations(weights, partial_sums(fast, sums))
    close(np.append(whole, sums.local), reference.expected)
    mass = ngrams.backoff_mass(weights, sums.shared_reach)
    mass[fast.shared_features[: fast.shared_ngram_count]] += sums.shared_mass
    close(mass, reference.mass[: ngrams.size])

    sums = fast.polynomials(ngrams.shared_weights(weights), local)
    close(sums.log_z, reference.log_z)
    whole = ngrams.expectations(weights, partial_sums(fast, sums))
    close(np.concatenate([whole, sums.local]), reference.coefficients)
