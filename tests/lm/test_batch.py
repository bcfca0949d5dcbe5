"""A batch scores as its states do one by one."""

from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate

import numpy as np
import pytest
from corpora import AUTOMATON, random_table
from outside_tools import trained

import daskmaxent
from daskmaxent import InputError
from daskmaxent.lm.kernels import word_list
from daskmaxent.lm.kernels.classes import gathered

TABLE = random_table(91, documents=20, sentences=8, words=14)
MODELS = {
    "n-grams": {"topic_words": 0, "order": 4, "lowercase": True},
    "unigrams": {"topic_words": 0, "order": 1},
    "conditions and triggers": {"automaton": AUTOMATON, "trigger_window": [2, 6]},
    "cache": {"cache": 7, "automaton": AUTOMATON, "max_vocab": 4},
    "classes": {"classes": 4, "topic_words": 0},
    "all": {"classes": 4, "skips": True, "cache": 7, "order": 4},
}
TOKENS = ["c", "zebra", "</s>", "a", "(", "A", "", "a b", ")", "a", "<unk>", '"', "b", "k"]


@pytest.fixture(scope="module", params=[*MODELS, "version 2"])
def model(request, tmp_path_factory):
    if request.param == "version 2":
        return daskmaxent.load(request.config.rootpath / "tests/stored/version-2-classes/compiled")
    return trained(TABLE, tmp_path_factory.mktemp("model") / "m", **MODELS[request.param])


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return trained(TABLE, tmp_path_factory.mktemp("plain") / "m", topic_words=0)


def step(model, state, token):
    return model.step(state, token if token.split() == [token] else "<unk>")


@pytest.mark.parametrize("tokens", [TOKENS, ["a", "zebra"]], ids=["many", "few"])
@pytest.mark.parametrize("is_topic_given", [False, True])
def test_a_beam_search_has_the_scores_of_the_steps(model, tokens, is_topic_given):
    """With few tokens, each is looked up in a table. With many, the table is scanned."""
    random = np.random.default_rng(0)
    keywords = {"topic": model.topics[1]} if is_topic_given and model.topics else {}
    keywords |= {"context": "a b\nc", "bos": is_topic_given}
    batch, states = model.batch(3, tokens, **keywords), [model.start(**keywords)] * 3
    for turn in range(14):
        expected = [[step(model, state, token)[0] for token in tokens] for state in states]
        log_probs = batch.log_probs()
        assert log_probs.dtype == np.float32 and len(batch) == len(states)
        np.testing.assert_allclose(log_probs, np.log(10) * np.array(expected), rtol=1e-6)
        parents = random.integers(len(batch), size=random.integers(1, 6)) if turn % 3 else None
        states = states if parents is None else [states[parent] for parent in parents]
        ids = random.integers(len(tokens), size=len(states))
        states = [step(model, state, tokens[n])[1] for state, n in zip(states, ids, strict=True)]
        before, batch = batch, batch.advance(ids, parents)
        assert before.log_probs().tolist() == log_probs.tolist()


@pytest.mark.parametrize("limit", ["_KEPT_FEATURES", "_KEPT_BLOCKS"])
def test_what_is_kept_may_be_dropped_at_any_time_and_threads_keep_their_own(
    model, monkeypatch, limit
):
    columns = np.random.default_rng(1).integers(len(TOKENS), size=(12, 20))

    def search(model):
        batches = accumulate(columns, daskmaxent.Batch.advance, initial=model.batch(20, TOKENS))
        return [batch.log_probs().tolist() for batch in batches]

    expected = search(model)
    monkeypatch.setattr(gathered, limit, 9)
    monkeypatch.setattr(word_list, "_MAX_KEPT_CONTEXTS", 2)
    cramped = daskmaxent.load(model._stored.folder.path)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(search, [cramped] * 3)) == [expected] * 3


def test_the_default_tokens_are_the_vocabulary(model):
    words = ["f", "a", "</s>"]
    ids = [model.vocabulary.index(word) for word in words]
    probabilities = np.exp(model.batch(3).advance(ids).log_probs().astype(float))
    expected = [model.distribution(model.step(model.start(), word)[1]) for word in words]
    np.testing.assert_allclose(probabilities, expected, rtol=1e-5)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, rtol=1e-6)


def test_the_start_marker_is_never_predicted_and_changes_no_state(model):
    batch = model.batch(2, ["<s>", "a", "b"], context="f")
    moved = batch.advance([0, 1]).log_probs()
    assert moved[0].tolist() == batch.log_probs()[0].tolist()
    assert moved[1].tolist() == batch.advance([1, 1]).log_probs()[1].tolist()
    assert moved[0, 0] == -np.inf


def test_a_search_may_run_out_of_hypotheses(model):
    empty = model.batch(2, TOKENS).advance([], [])
    assert empty.advance([]).log_probs().shape == model.batch(0, TOKENS).log_probs().shape
    assert empty.log_probs().shape == (0, len(TOKENS))


@pytest.mark.parametrize(
    ("ids", "parents", "error", "message"),
    [
        ([0, 3], None, InputError, "3 in ids is out of range: the batch has 3 tokens"),
        ([-1, 0], None, InputError, "-1 in ids"),
        (np.array([0, 2**63], np.uint64), None, InputError, "in ids is out of range"),
        ([0], [2], InputError, "2 in parents is out of range: the batch has 2 states"),
        ([0], [-1], InputError, "-1 in parents"),
        ([0], None, InputError, "1 ids for 2 states"),
        ([0], [0, 1], InputError, "1 ids for 2 parents"),
        ([0.0, 1.0], None, TypeError, "integers"),
        (["a", "b"], None, TypeError, "integers"),
        ([[0], [1]], None, TypeError, "one-dimensional"),
    ],
)
def test_bad_ids_are_refused(plain, ids, parents, error, message):
    with pytest.raises(error, match=message):
        plain.batch(2, ["a", "b", "c"]).advance(ids, parents)


@pytest.mark.parametrize(
    ("size", "tokens", "error", "message"),
    [
        (1, ["A", "B"], InputError, r"tokens \('A', 'B'\) match no word"),
        (1, ["<s>", "</s>", "<unk>", "A"], InputError, "match no word"),
        (1, [], InputError, "match no word"),
        (-1, None, InputError, "-1 states"),
        (1.5, None, TypeError, "integer"),
        (1, "abc", TypeError, "not one string"),
        (1, [1, 2], TypeError, "token must be a str"),
    ],
)
def test_bad_batches_are_refused(plain, size, tokens, error, message):
    with pytest.raises(error, match=message):
        plain.batch(size, tokens)
