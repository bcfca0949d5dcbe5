"""Sparse partial sums, and the part of them that the coordinator adds."""

from functools import reduce

import numpy as np
import pytest
from corpora import random_table
from inside import assert_close, expansions, partial_sums, plan_for, random_weights

from daskmaxent.objective.ngram.shared_ngrams import SharedNgrams
from daskmaxent.objective.partial_sums import PartialSums, add_sums

LAST = 2**31 - 1


@pytest.mark.parametrize(
    ("left", "right"),
    [([], []), ([], [0, 3]), ([1, 4], [1, 4]), ([0, 1], [5, 6]), ([0, 2, 3, LAST], [1, 2, 7])],
)
def test_sparse_sums_add_by_feature(left, right):
    random, expected, parts = np.random.default_rng(0), {}, []
    for features in (left, right):
        totals, reach, values = (random.random(size) for size in (2, (1, 3), (len(features), 2)))
        parts.append(PartialSums(totals, reach, np.array(features, np.int32), values))
        for feature, row in zip(features, values, strict=True):
            expected[feature] = expected.get(feature, 0) + row
    for total in (add_sums(*parts), add_sums(*reversed(parts))):
        assert total.features.tolist() == sorted(expected)
        assert total.values.tolist() == [expected[key].tolist() for key in sorted(expected)]
        assert_close(total.totals, parts[0].totals + parts[1].totals)
        assert_close(total.reach, parts[0].reach + parts[1].reach)


@pytest.mark.parametrize("method", ["expectations", "polynomials"])
@pytest.mark.parametrize(("split", "topic_words"), [(0, 0), (6, 0), (6, 3)])
def test_the_shards_sums_and_the_backed_off_part_make_the_whole(
    tmp_path, method, split, topic_words
):
    plan = plan_for(random_table(4, words=14), tmp_path, split, shards=6, topic_words=topic_words)
    shared, parts, expected = plan.feature_set.shared, [], 0
    ngrams, [weights] = SharedNgrams(shared), random_weights(0, shared.size)
    for fast, direct in expansions(plan):
        [local] = random_weights(len(parts), len(fast.local_counts))
        sums = getattr(fast, method)(ngrams.shared_weights(weights), local)
        parts.append(partial_sums(fast, sums))
        expected += direct.sums(weights, local).coefficients[: shared.size]
    assert min(len(part.features) for part in parts) < shared.size - 1
    if method == "expectations":
        expected = expected.sum(axis=1, keepdims=True)
    assert_close(ngrams.expectations(weights, reduce(add_sums, parts)), expected)


def test_a_shard_holds_only_the_unigrams_of_its_own_outcomes(tmp_path):
    plan = plan_for([f"a{n} b{n}" for n in range(40)], tmp_path, shards=8)
    for number, (fast, _) in enumerate(expansions(plan)):
        words = {0, *plan.shards.rows(number)["word"].tolist()}
        assert fast.shared_features.tolist() == sorted(words)
        assert fast.shared_ngram_count == len(words) < plan.feature_set.shared.size
