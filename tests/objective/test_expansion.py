import itertools

import numpy as np
import pytest
from corpora import AUTOMATON, random_table
from direct_sum import DirectSum
from inside import assert_same_sums, expansions, partial_sums, plan_for, random_weights
from outside_tools import trained

from daskmaxent.features.ngrams import NgramTemplate
from daskmaxent.objective.ngram import condition_sums, ngram_sums
from daskmaxent.objective.ngram.expansion import ClusterExpansion
from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams
from daskmaxent.objective.ngram.suffix_tree import build_tree
from daskmaxent.objective.terms import (
    ConditionTerms,
    NgramTerms,
    Pairs,
    SharedTerms,
    history_columns,
)
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, Vocabulary
from daskmaxent.util.sorting import sort_rows

pytestmark = pytest.mark.usefixtures("pairs_in_tiny_corpora")

TEMPLATES = {
    "topics": ({"topic_words": 0}, {"topic_words": 3}),
    "states": ({}, {"automaton": AUTOMATON}),
    "triggers": ({}, {"trigger_window": (2, 7), "trigger_pairs": 12}),
}
COMBINATIONS = [
    pytest.param(
        {
            k: v
            for template, used in zip(TEMPLATES.values(), uses, strict=True)
            for k, v in template[used].items()
        },
        id="+".join(["ngrams", *itertools.compress(TEMPLATES, uses)]),
    )
    for uses in itertools.product((False, True), repeat=3)
]


@pytest.mark.parametrize("features", COMBINATIONS)
@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("min_count", "shards", "split"), [(1, 1, 0), (2, 2, 0), (1, 9, 5), (2, 4, 7)]
)
def test_expansion_equals_the_direct_sum(tmp_path, features, order, min_count, shards, split):
    seed = order * 100 + min_count * 10 + shards
    table = random_table(seed, documents=9, sentences=8, words=11)
    options = {"order": order, "min_count": min_count, "shards": shards, **features}
    plan = plan_for(table, tmp_path, split, **options)
    groups = plan.feature_set.groups
    assert ("topic" in groups) == bool(features["topic_words"])
    assert ("state" in groups) == ("automaton" in features)
    assert ("trigger-pair" in groups) == ("trigger_pairs" in features)
    assert order == 1 or bool(groups["2-gram"].size) == bool(split)
    for fast, direct in expansions(plan):
        assert_same_sums(fast, direct, seed)


@pytest.mark.parametrize("features", [COMBINATIONS[0], COMBINATIONS[-1]])
@pytest.mark.parametrize(("min_count", "split"), [(1, 0), (2, 6)])
def test_so_it_does_with_the_features_of_a_prior(tmp_path, features, min_count, split):
    trained(random_table(1, words=14), tmp_path / "prior", max_iterations=1, **features)
    options = {"min_count": min_count, "shards": 3, **features}
    plan = plan_for(random_table(2), tmp_path, split, tmp_path / "prior", **options)
    for fast, direct in expansions(plan):
        assert (fast.local_counts == 0).any()
        assert_same_sums(fast, direct, 0)


@pytest.mark.parametrize(("in_history", "predicted"), [(14, 5), (5, 14)])
def test_histories_and_outcomes_may_have_different_ranges(in_history, predicted):
    """As when words predict classes, or classes predict words."""
    random, size, ngrams = np.random.default_rng(0), 150, NgramTemplate(order=3)
    words, outcomes = (random.integers(2, n, size, np.int32) for n in (in_history, predicted))
    words[6::7] = outcomes[6::7] = END
    tokens = Tokens.of_words([], words)
    rows, _ = ngrams.read(tokens, ngrams.initial_state(bos=True))
    rows |= {"word": outcomes, "count": np.ones_like(words), "state": words % 2}
    rows = sort_rows(rows, names := history_columns(3))
    pairs = Pairs(*np.array([[0, 0, 1], [1, 4, 4]], np.int32))
    conditioned = ConditionTerms("state", Vocabulary.of(["even", "odd"]), pairs)
    shared = SharedTerms(NgramTerms(3, predicted, Pairs.none()), conditioned)
    tree, matches = build_tree([rows[n] for n in names], rows["word"], rows["count"], predicted)
    assert (tree.context_word.max(), tree.feature_word.max()) == (in_history - 1, predicted - 1)
    direct = DirectSum(shared, tree, rows)
    fast = ClusterExpansion(shared, np.arange(predicted), tree, rows | matches._asdict())
    assert_same_sums(fast, direct, 0)


@pytest.mark.parametrize("features", COMBINATIONS)
def test_gradient_matches_finite_differences(tmp_path, features):
    plan = plan_for(random_table(1), tmp_path, split=4, order=3, shards=1, **features)
    [(fast, _)] = expansions(plan)
    size, ngrams = plan.shards.shared.size, SharedNgrams(plan.shards.shared)
    [weights] = random_weights(2, size + len(fast.local_counts))
    sums = fast.expectations(ngrams.shared_weights(weights[:size]), weights[size:])
    gradient = np.append(ngrams.expectations(weights[:size], partial_sums(fast, sums)), sums.local)

    def log_z(at):
        return fast.expectations(ngrams.shared_weights(at[:size]), at[size:]).log_z

    steps = 1e-5 * np.eye(len(weights))
    slopes = [(log_z(weights + s) - log_z(weights - s)) / 2e-5 for s in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-7)


def test_the_papers_bigram_model_term_by_term(tmp_path):
    """Z(i, t) = b0 + b1 + b2 + b3, where bk sums the products of k phis.

    Z is a polynomial in a factor x on every phi, with the b's as its coefficients, so four runs of
    the kernels give each term on its own.
    """
    table = random_table(3, documents=9)
    plan = plan_for(table, tmp_path, order=2, topic_words=3, shards=1)
    [(fast, _)] = expansions(plan)
    tree, groups, entries = fast.tree, fast.groups, fast.entries
    weights = random_weights(4, len(tree.feature_word), len(entries.word))
    ngram_phi, topic_phi = map(np.expm1, weights)

    def partition_functions(x):
        strength, gain = 1 + x * ngram_phi, np.empty(len(ngram_phi))
        plain, conditioned = np.empty(len(tree.context_parent)), np.empty(len(groups.context))
        ngram_sums.fill_context_z(tree, strength, plain)
        ngram_sums.fill_gains(tree.feature_parent, strength, gain)
        condition_sums.fill_group_z(groups, gain, x * topic_phi, plain, conditioned)
        return conditioned

    factors = np.array([0, 1 / 3, 2 / 3, 1])
    powers = np.vander(factors, increasing=True)
    terms = np.linalg.solve(powers, [*map(partition_functions, factors)])
    words, largest_clusters = plan.shards.shared.ngrams.outcomes, []
    for group in range(groups.levels[1], groups.levels[2]):
        j, ij, tj = np.zeros((3, words))
        j[1:] = ngram_phi[1:words]
        bigrams = tree.feature_context == groups.context[group]
        ij[tree.feature_word[bigrams]] = ngram_phi[bigrams]
        topic = slice(*entries.starts[groups.condition[group] :][:2])
        tj[entries.word[topic]] = topic_phi[topic]
        b = [words - 1, sum(j + ij + tj), sum(j * ij + j * tj + ij * tj), sum(j * ij * tj)]
        np.testing.assert_allclose(terms[:, group], b, rtol=1e-9, atol=1e-9)
        largest_clusters.append(b[3])
    assert np.count_nonzero(largest_clusters) > 5


def test_cancelled_sums_are_refused(tmp_path):
    plan = plan_for(["a a a"], tmp_path, order=2, shards=1)
    [(fast, _)] = expansions(plan)
    shared = SharedNgrams(plan.shards.shared).shared_weights(np.array([0, 0, 0, 35.0]))
    assert np.isnan(fast.expectations(shared, np.full(len(fast.local_counts), -35.0)).log_z)
