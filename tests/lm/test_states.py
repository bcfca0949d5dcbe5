"""States keep only the history that a model can use, and a document can be continued."""

import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from corpora import AUTOMATON, random_table
from outside_tools import outside_module, trained

import daskmaxent
from daskmaxent.formats.compiled.usable_history import find_shortening_words
from daskmaxent.lm import compiled_model
from daskmaxent.lm.kernels import state_memo

TABLE = random_table(81, documents=20, sentences=8, words=14)
SENTENCES = random_table(82, documents=5, sentences=8, words=14)["text"].to_pylist()
WORDS = [word for text in SENTENCES for word in [*text.split(), "zz", "a", "</s>"]]
NGRAMS = {"topic_words": 0, "order": 5}
MODELS = {
    "n-grams": NGRAMS,
    "unigrams": {"topic_words": 0, "order": 1},
    "pruned": NGRAMS | {"max_ngrams": 150},
    "cut": NGRAMS | {"min_count": [1, 2, 2, 3]},
    "without unknown words": NGRAMS | {"max_vocab": 9, "drop_unknown": True},
    "conditions": {"order": 4, "automaton": AUTOMATON},
    "triggers": {"order": 4, "trigger_window": 2, "topic_words": 0},
    "cache": NGRAMS | {"cache": 2},
    "skips and a cache": {"classes": 4, "skips": True, "cache": 12},
}


@pytest.fixture(scope="module", params=[*MODELS, "quantised"])
def model(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    model = trained(TABLE, folder / "m", **MODELS.get(request.param, NGRAMS))
    if request.param == "quantised":  # It lacks the n-grams of weight 0, prefixes or not.
        model.compile(folder / "file", quantize=8)
        return daskmaxent.load(folder / "file")
    return model


def stepped(model, words, state=None):
    """Return each word's score, and the state after each."""
    scores, states = [], [state or model.start()]
    for word in words:
        score, after = model.step(states[-1], word)
        scores.append(score)
        states.append(after)
    return scores, states[1:]


def test_steps_score_as_the_whole_history_does(model):
    expected = [log10 for log10, _, _ in model.full_scores(" ".join(WORDS))]
    assert stepped(model, WORDS)[0] == pytest.approx(expected, rel=1e-12)


def test_a_context_gives_the_state_of_its_steps(model):
    _, states = stepped(model, WORDS)
    for end in (1, 2, 7, 30, 31, 32, 33, len(WORDS)):
        context = " ".join(WORDS[:end]).replace("</s>", "\n")
        assert model.start(context=context) == states[end - 1]


def test_a_context_may_have_blank_lines_markers_and_bytes(model):
    expected = stepped(model, ["a", "b", "</s>", "c", "</s>"])[1][-1]
    for context in ("a b\nc\n", "\n a  b \r\n\n\nc\n\n", "<s> a b </s>\nc </s>", b"a b\nc\n"):
        assert model.start(context=context) == expected
    assert model.start(context="") == model.start(context=" \n") == model.start()
    topic = next(iter(model.topics), None)
    given = model.start(topic, False)
    assert model.start(topic, False, context="a") == model.step(given, "a")[1]
    with pytest.raises(TypeError, match="context must be a str"):
        model.start(context=["a b"])


@pytest.mark.parametrize("memo_size", [3, 1024])
def test_a_score_does_not_depend_on_what_was_scored_before(model, monkeypatch, memo_size):
    """A search comes back to its states, which are then remembered, and replace one another."""
    scores, states = stepped(model, WORDS)
    cases = list(zip(states, WORDS[1:], scores[1:], states[1:], strict=False))
    draw = random.Random(0).choices
    cases = [case for first in range(0, len(cases), 5) for case in draw(cases[first:][:5], k=25)]
    monkeypatch.setattr(state_memo, "_MAX_STATES", memo_size)
    reloaded = daskmaxent.load(model._stored.folder.path)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda case: reloaded.step(*case[:2]), cases))
    assert found == [case[2:] for case in cases]


@pytest.mark.parametrize(
    "options", [{}, {"automaton": AUTOMATON}, {"cache": 2}, {"topic_words": 0}]
)
def test_words_that_no_ngram_can_use_are_forgotten(tmp_path, options):
    model = trained(TABLE, tmp_path / "m", order=5, **options)
    topic = next(iter(model.topics), None)
    one, other = (model.start(topic, context=text) for text in ("a b zz qq", "c d zz qq"))
    assert one == other and hash(one) == hash(other)
    assert model.start(topic, context="a b") != model.start(topic, context="c b")


def test_no_more_states_differ_than_in_kenlm(tmp_path):
    kenlm = outside_module("kenlm")
    trained(TABLE, tmp_path / "m", **NGRAMS).export(path := tmp_path / "m.arpa")
    theirs = kenlm.Model(str(path))
    for ours in (daskmaxent.load(tmp_path / "m"), daskmaxent.load(path)):
        pairs = set()
        for text in SENTENCES:
            state = kenlm.State()
            theirs.BeginSentenceWrite(state)
            for word, our_state in zip(text.split(), stepped(ours, text.split())[1], strict=True):
                before, state = state, kenlm.State()
                theirs.BaseScore(before, word, state)
                pairs.add((state, our_state))
        # Each of KenLM's states goes with just one of ours.
        assert len(pairs) == len(dict(pairs)) > 50


WITHOUT_PREFIXES = """\\data\\
ngram 1=7
ngram 2=1
ngram 3=1
ngram 4=1

\\1-grams:
-99 <s>
-1 </s>
-1 <unk>
-1 a
-1 b
-1 c
-1 d

\\2-grams:
-0.5 c d

\\3-grams:
-0.3 b c d

\\4-grams:
-0.1 a b c d

\\end\\
"""


@pytest.mark.parametrize("is_searched", [True, False])
def test_a_history_is_kept_for_an_ngram_whose_prefixes_are_missing(save, monkeypatch, is_searched):
    if not is_searched:
        monkeypatch.setattr(compiled_model, "_MAX_SEARCHED_BYTES", 0)
    model = daskmaxent.load(save("m.arpa", WITHOUT_PREFIXES))
    assert stepped(model, ["a", "b", "c", "d"])[0][-1] == pytest.approx(-0.1)
    assert stepped(model, ["b", "b", "c", "d"])[0][-1] == pytest.approx(-0.3)
    assert (model.start(context="a d") == model.start(context="b d")) == is_searched


def test_only_a_model_that_may_lack_prefixes_lacks_any(model):
    if "word_classes" not in model.info():
        lacks_some = not find_shortening_words(model._source.compiled).all()
        assert not (lacks_some and model._stored.has_every_prefix)
        assert lacks_some or "compiled" not in model.info()


def test_coarse_quantising_cannot_make_a_score_depend_on_earlier_steps(tmp_path):
    options = {"cache": 9, "l1": 0, "sigma2": 1e3, "automaton": AUTOMATON, "order": 4}
    trained(TABLE, tmp_path / "m", **options).compile(tmp_path / "file", quantize=2)
    one, other = (daskmaxent.load(tmp_path / "file") for _ in range(2))
    words = one.vocabulary[1:]
    for state in stepped(one, " </s> ".join(TABLE["text"].to_pylist()).split())[1]:
        forwards = [one.step(state, word)[0] for word in words]
        assert forwards[::-1] == [other.step(state, word)[0] for word in words[::-1]]


def test_a_distribution_is_that_of_the_steps(model):
    for state in stepped(model, WORDS[:40])[1]:
        expected = [10 ** model.step(state, word)[0] for word in model.vocabulary[1:]]
        np.testing.assert_allclose(model.distribution(state)[1:], expected, rtol=1e-10)
