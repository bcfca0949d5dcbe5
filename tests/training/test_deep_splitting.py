"""Contexts that are split to any depth change neither the model nor what is made of it."""

import random

import numpy as np
import pytest
from corpora import exported_weights
from inside import assert_same_sums, expansions, plan_for
from outside_tools import arpa_entries
from splitting import split_of, splitting

import daskmaxent
from daskmaxent.counting import context_sample
from daskmaxent.formats.folder.branch_keys import BranchKeys
from daskmaxent.objective.terms import history_columns
from daskmaxent.text.vocabulary import ABSENT, END, START

ORDER = 7
CONVERGED = {"order": ORDER, "tolerance": 1e-12, "max_iterations": 400, "shards": 3}


def lines(seed, count=60):
    """One letter is so common that long runs of it are the largest contexts."""
    generator = random.Random(seed)
    lengths = (generator.randint(1, 14) for _ in range(count))
    return [" ".join(generator.choices("abcd", [12, 3, 2, 1], k=length)) for length in lengths]


@pytest.mark.parametrize(
    "options", [{}, {"min_count": 3}, {"topics": 2}, {"trigger_window": 4}], ids=str
)
def test_the_sums_are_the_direct_sums(tmp_path, options):
    documents = [line + "\n" * (number % 5 == 4) for number, line in enumerate(lines(0, 25))]
    plan = plan_for(documents, tmp_path, split=6, order=ORDER, shards=3, **options)
    assert plan.routing.split.depth > 3
    for seed, (fast, direct) in enumerate(expansions(plan)):
        assert_same_sums(fast, direct, seed)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"min_count": 2},
        {"max_vocab": 3, "drop_unknown": True},
        {"max_ngrams": 250},
        {"prior": "prior"},
    ],
    ids=str,
)
@pytest.mark.usefixtures("in_a_folder")
def test_the_model_and_its_files_are_the_same(tmp_path, options):
    def train(name):
        penalties = {"l1": 0.1, "sigma2": 2}
        daskmaxent.train(lines(1), "prior", **CONVERGED, **penalties)
        model = daskmaxent.train(lines(0), name, **CONVERGED, **penalties, **options)
        model.export(f"{name}.arpa")
        model.compile(f"{name}.bin")
        model.compile(f"{name}.small", quantize=12)
        return model

    whole = train("whole")
    with splitting(8):
        split = train("split")
    assert split_of(split).depth > 3 and not split_of(whole).depth
    expected = pytest.approx(exported_weights(whole, tmp_path), abs=2e-3)
    assert exported_weights(split, tmp_path) == expected
    assert arpa_entries("split.arpa").keys() == arpa_entries("whole.arpa").keys()
    expected = list(map(split.score, lines(2)))
    for suffix, within in {"arpa": 1e-4, "bin": 1e-5, "small": 2e-2}.items():
        scores = list(map(daskmaxent.load(f"split.{suffix}").score, lines(2)))
        assert scores == pytest.approx(expected, abs=within)


def test_keys_sort_as_histories_do(tmp_path):
    split = plan_for(lines(0), tmp_path, split=8, order=ORDER, shards=2).routing.split
    chances = [0.05, 0.05, 0.05, 0.7, 0.1, 0.05]
    histories = np.random.default_rng(0).choice(6, (ORDER, 3000), p=chances).astype(np.int32)
    histories = histories[:, np.lexsort(histories[::-1])]
    keys = BranchKeys(split).of_rows(dict(zip(history_columns(ORDER + 1), histories, strict=True)))
    branches = np.array(split.longest(list(histories), len(keys)))
    assert np.array_equal(np.sign(np.diff(keys)), np.diff(branches).any(axis=0))


def test_a_repeated_line_is_split_until_it_fits(tmp_path):
    """Every context in it is as common as every other, so only the longest are small."""
    generator = random.Random(0)
    text = [f"{generator.randrange(10**9)} aaaaaaaaaaaaaaaaaaaaaaaa" for _ in range(30_000)]
    options = {
        "characters": True,
        "order": 14,
        "memory": "300M",
        "max_iterations": 2,
        "tolerance": 0,
    }
    assert split_of(daskmaxent.train(text, tmp_path / "m", **options)).depth > 8


def test_the_sample_has_one_row_of_each_stride_wherever_the_blocks_end():
    whole = context_sample.sampled_places(0, 700, stride=7)
    parts = [first + context_sample.sampled_places(first, 100, 7) for first in range(0, 700, 100)]
    assert np.concatenate(parts).tolist() == whole.tolist()
    assert (whole // 7).tolist() == list(range(100))
    assert len(set(whole % 7)) == 7


def test_sampled_histories_end_at_the_start_of_their_sentence():
    words = np.array([3, 4, END, 5, END], np.int32)
    histories = context_sample.TextSampler(None, 4, None, 1)._histories_at(words, np.arange(5))
    assert histories.T.tolist() == [
        [START, ABSENT, ABSENT],
        [3, START, ABSENT],
        [4, 3, START],
        [START, ABSENT, ABSENT],
        [5, START, ABSENT],
    ]
