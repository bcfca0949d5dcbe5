"""Every sort of model keeps the contract of `LanguageModel`, alone and interpolated."""

import pickle

import numpy as np
import pytest
from outside_tools import QUOTES, outside_module, topical_table

import daskmaxent
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.lm.interpolated import Component, InterpolatedModel
from daskmaxent.lm.kenlm_binary import KenlmBinary
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.text.tokenizer import Tokens

TRAINED = {
    "backoff": {"topic_words": 0},
    "conditioned": {"triggers": True, "automaton": QUOTES},
    "classes": {"classes": 3},
    "cache": {"topic_words": 0, "cache": 8},
    "cache over classes": {"skips": True, "classes": 3, "cache": 8},
}
MIXED = {
    "interpolated": ["cache over classes", "conditioned", "backoff"],
    "interpolated with kenlm": ["cache", "kenlm"],
}
SENTENCES = [text.split() for text in topical_table(1, 2)["text"].to_pylist()[:4]] + [["unseen"]]
WORDS = [word for sentence in SENTENCES for word in (*sentence, "</s>")]

pytestmark = pytest.mark.filterwarnings("ignore::daskmaxent.InputWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("models")


def opened(name, folder):
    if name in MIXED:
        components = [Component(opened(part, folder), {}) for part in MIXED[name]]
        return InterpolatedModel(components, [1 / len(components)] * len(components))
    if name == "kenlm":
        outside_module("kenlm")
        daskmaxent.load(opened("backoff", folder).path).export(folder / "model.arpa")
        return KenlmBinary(str(folder / "model.arpa"))  # The module reads ARPA files too.
    if not (folder / name).exists():
        daskmaxent.train(topical_table(0), folder / name, **TRAINED[name])
    return language_model(ModelSource.open(folder / name, OpenOptions()))


@pytest.fixture(params=[*TRAINED, "kenlm", *MIXED])
def model(request, folder):
    return opened(request.param, folder)


def tokens_of(model, words):
    return Tokens.of_words(words, model.ids(words))


def states_before_each_word(model):
    prefixes = (WORDS[:end] for end in range(len(WORDS)))
    return [model.score(tokens_of(model, words), model.start())[1] for words in prefixes]


def test_a_text_may_be_cut_anywhere(model):
    whole, last_state = model.score(tokens_of(model, WORDS), model.start())
    assert whole.known.tolist() == [word != "unseen" for word in WORDS]
    for cut, state in enumerate(states_before_each_word(model)):
        tail, after = model.score(tokens_of(model, WORDS[cut:]), state)
        np.testing.assert_allclose(tail.log10, whole.log10[cut:], rtol=1e-12)
        if not model.has_topics:  # A posterior's last bits depend on where the sums were cut.
            assert after == last_state


def test_each_hypothesis_follows_the_same_state(model):
    _, state = model.score(tokens_of(model, WORDS), model.start())
    alone = [model.score(tokens_of(model, [*words, "</s>"]), state)[0].log10 for words in SENTENCES]
    together = model.score_hypotheses(tokens_of(model, WORDS), state)
    np.testing.assert_allclose(together.log10, np.concatenate(alone), rtol=1e-12)


def test_a_pickled_model_gives_the_same_scores(model):
    copy = pickle.loads(pickle.dumps(model))
    scores = [lm.score(tokens_of(lm, WORDS), lm.start())[0].log10 for lm in (model, copy)]
    assert scores[0].tolist() == scores[1].tolist()
