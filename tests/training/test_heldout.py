"""The loss that tuning minimises is the logarithm of the perplexity."""

import math

import numpy as np
import pytest
from outside_tools import QUOTES, topical_table, trained
from splitting import trained_with_split_words

import daskmaxent
from daskmaxent.corpus.source import Corpus
from daskmaxent.formats.folder.partitions import (
    link_tree,
    read_shared_rows,
    sort_into_levels,
    stored_partitions,
)
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.objective.ngram.suffix_tree import build_tree
from daskmaxent.objective.terms import history_columns
from daskmaxent.options import ReadOptions
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.columns import concatenate, take_rows
from daskmaxent.text.tokenizer import tokenize
from daskmaxent.training import heldout
from daskmaxent.util.sorting import sort_rows

TABLE = topical_table(0)
DEV = topical_table(1, 6)
DEV = DEV.set_column(2, "text", [[t.replace("and", "unseen") for t in DEV["text"].to_pylist()]])
ALL = {"order": 4, "triggers": True, "trigger_window": [3, 20], "automaton": QUOTES}
CASES = {
    "unigram topics": {"order": 1},
    "bigrams": {"order": 2, "topic_words": 0},
    "cutoffs": {"order": 5, "topic_words": 0, "min_count": 2},
    "no split word": {"split": 0},
    "every template": ALL,
    "dropped": ALL | {"max_vocab": 6, "drop_unknown": True},
}


def assert_same_loss(model, scratch, monkeypatch):
    stored, runtime = StoredModel.open(scratch / "m"), ThreadRuntime()
    expected = pytest.approx(math.log(model.evaluate(DEV).perplexity), rel=1e-11)
    halves = (Corpus(half, ReadOptions()) for half in (DEV[:24], DEV[24:]))
    blocks = [tokenize(text, stored.normalizer) for half in halves for text in half.blocks()]
    assert heldout.loss(stored, blocks, runtime, str(scratch)) == expected
    monkeypatch.setattr(heldout, "_TOKENS_PER_CHUNK", 17)  # Documents are then cut.
    assert heldout.loss(stored, blocks, runtime, str(scratch)) == expected


@pytest.mark.usefixtures("pairs_in_tiny_corpora")
@pytest.mark.parametrize("case", CASES)
def test_the_loss_is_the_log_of_the_perplexity(tmp_path, monkeypatch, case):
    model = trained_with_split_words(TABLE, tmp_path / "m", **CASES[case])
    assert_same_loss(model, tmp_path, monkeypatch)


@pytest.mark.usefixtures("pairs_in_tiny_corpora")
def test_so_it_is_for_a_model_with_classes(tmp_path, monkeypatch):
    model = trained(TABLE, tmp_path / "m", classes=3, shards=3, max_iterations=3)
    assert_same_loss(model, tmp_path, monkeypatch)


def test_so_it_is_for_an_adapted_model(tmp_path, monkeypatch):
    trained_with_split_words(TABLE, tmp_path / "prior")
    model = trained_with_split_words(topical_table(2, 4), tmp_path / "m", prior=tmp_path / "prior")
    assert_same_loss(model, tmp_path, monkeypatch)


def test_linking_gives_the_tree_that_training_builds(tmp_path):
    trained_with_split_words(TABLE, tmp_path / "m", order=4)
    folder = StoredModel.open(tmp_path / "m").folder
    (shared, *local), names = stored_partitions(folder), history_columns(4)
    rows = concatenate(
        [read_shared_rows(shared), *(batch for part in local for batch in part.batches())]
    )
    rows = sort_into_levels(rows, names, 3)
    size = np.count_nonzero(rows["before_1"] < 0)  # Only the unigrams are taken as shared.
    tree, by_history = link_tree(dict(rows), names, size), sort_rows(dict(rows), names)
    words = by_history["word"]
    built, _ = build_tree([by_history[name] for name in names], words, 0 * words, size)
    for field in set(tree._fields) - {"feature_count"}:
        assert np.array_equal(getattr(tree, field), getattr(built, field)), field
    suffix = tree.feature_parent[-1]
    same_context = tree.feature_context == tree.feature_context[suffix]
    for lost in (np.arange(len(words)) == suffix, same_context):
        with pytest.raises(daskmaxent.InputError, match="lack a suffix"):
            link_tree(take_rows(rows, ~lost), names, size)
