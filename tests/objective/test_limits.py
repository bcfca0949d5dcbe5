"""The edges of 32 bits, with made-up sizes and counts."""

import numpy as np
import pytest
from direct_sum import DirectSum
from inside import assert_same_sums

from daskmaxent import InputError
from daskmaxent.objective.ngram.expansion import ClusterExpansion
from daskmaxent.objective.ngram.suffix_tree import build_tree
from daskmaxent.objective.terms import ConditionTerms, NgramTerms, Pairs, SharedTerms
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util import sorting
from daskmaxent.util.sorting import check_fits_int32, sort_order, sort_rows

MAX_INT32 = np.iinfo(np.int32).max


def test_the_last_number_is_allowed_and_the_next_refused():
    check_fits_int32(MAX_INT32, "Rows", "Use fewer.")
    with pytest.raises(InputError, match=r"Rows would be 2,147,483,648, .* Use fewer\."):
        check_fits_int32(MAX_INT32 + 1, "Rows", "Use fewer.")


def test_too_many_rows_are_refused_before_any_is_touched():
    with pytest.raises(InputError, match="--shards"):
        sort_order([], MAX_INT32 + 1)
    column = np.broadcast_to(np.int32(3), 2**29)
    with pytest.raises(InputError, match="--shards"):
        build_tree([column] * 4, column, column, 4)


def test_the_limit_on_a_tree_covers_every_number_in_it(monkeypatch):
    words = np.arange(1, 6, dtype=np.int32)
    arguments = [words, words], words, np.ones_like(words), 6
    assert len(build_tree(*arguments)[0].feature_word) == 16
    monkeypatch.setattr(sorting, "MAX_INT32", 15)
    with pytest.raises(InputError, match="--shards"):
        build_tree(*arguments)


def test_shared_features_are_limited_together():
    bigram = Pairs(*np.zeros((2, 1), np.int32))
    assert SharedTerms(NgramTerms(2, MAX_INT32 - 1, bigram)).size == MAX_INT32
    state = ConditionTerms("state", Vocabulary.of(["a"]), bigram)
    with pytest.raises(InputError, match="--max-vocab"):
        SharedTerms(NgramTerms(2, MAX_INT32 - 1, bigram), state)


@pytest.mark.parametrize("cutoffs", [(), (MAX_INT32, MAX_INT32)])
def test_counts_add_up_beyond_32_bits(cutoffs):
    random, names = np.random.default_rng(0), ["before_1", "before_2"]
    rows = {name: random.integers(1, 4, 60, np.int32) for name in [*names, "word"]}
    rows["count"] = MAX_INT32 - random.integers(0, 2, 60, np.int32)
    rows["state"] = rows["before_2"] % 2
    rows = sort_rows(rows, names)
    pairs = Pairs(*np.array([[0, 1], [1, 3]], np.int32))
    states = ConditionTerms("state", Vocabulary.of(["even", "odd"]), pairs)
    shared = SharedTerms(NgramTerms(3, 4, Pairs.none()), states)
    tree, matches = build_tree([rows[n] for n in names], rows["word"], rows["count"], 4, cutoffs)
    fast = ClusterExpansion(shared, np.arange(4), tree, rows | matches._asdict())
    assert tree.feature_count[:4].sum() == fast.context_counts.sum() == sum(rows["count"].tolist())
    assert (fast.local_counts > 2**32).sum() > 9
    direct = DirectSum(shared, tree, rows)
    assert_same_sums(fast, direct, 0, scale=MAX_INT32)
