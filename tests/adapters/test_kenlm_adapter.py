"""A program that was written for the kenlm module runs on ours, with the same results."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
from outside_tools import outside_module

import daskmaxent
from daskmaxent.adapters import kenlm
from daskmaxent.formats.compiled import container

WORDS = ["the", "keeper", "rowed", "zebra", "the", "", "lamp", "two words", "was", "<unk>", "</s>"]


def program(module, path):
    """Use every method, and return the exact results and the scores."""
    config = module.Config()
    config.load_method = module.LoadMethod.LAZY
    config.arpa_complain = module.ARPALoadComplain.NONE
    config.show_progress = False
    model = pickle.loads(pickle.dumps(module.LanguageModel(str(path).encode(), config)))
    exact = [model.order, model.path, repr(model)]
    exact += [word in model for word in [*WORDS, "<s>", b"lamp", b"<unk>"]]
    text = "the keeper rowed zebra the lamp"
    scores = [model.score(text), model.score(text.encode(), bos=False, eos=False)]
    scores.append(model.perplexity(text))
    for log10, length, is_unknown in model.full_scores(text, eos=False):
        scores.append(log10)
        exact.append((length, is_unknown))
    for begin in (model.BeginSentenceWrite, model.NullContextWrite, lambda state: None):
        state, after, other = module.State(), module.State(), module.State()
        begin(state)
        for word in WORDS:
            scores.append(model.BaseScore(state, word, after))
            full = model.BaseFullScore(state, word, other)
            scores.append(full.log_prob)
            exact.append((full.ngram_length, full.oov, after == other, hash(after) == hash(other)))
            exact.append((after <= other, after < other, copy.copy(after) == after))
            state, after = after, state
    model.BaseScore(module.State(), "<s>", state)
    scores.append(model.BaseScore(state, "the", after))
    return exact, scores


def test_it_gives_what_the_kenlm_module_gives(story_models):
    expected = program(outside_module("kenlm"), story_models / "model.arpa")
    exact, scores = program(kenlm, story_models / "model.arpa")
    assert exact == expected[0]
    assert scores == pytest.approx(expected[1], rel=1e-5)


def test_any_model_scores_as_its_steps_do(model_path):
    adapted, model = kenlm.Model(model_path), daskmaxent.load(model_path)
    state = kenlm.State()
    state.value = ours = model.start(context="the lamp was safe\n")
    for word in ["the", "lamp", "was", "wet", "</s>", "the", "lamp"]:
        before = copy.copy(state)
        expected, ours = model.step(ours, word)
        assert adapted.BaseScore(state, word, state) == expected
        assert state.value == ours and before != state
    adapted.BaseScore(state, "<s>", state)
    assert state.value == model.start()
    lengths = [length for _, length, _ in model.full_scores("the lamp was")]
    adapted.BeginSentenceWrite(state)
    words = ["the", "lamp", "was", "</s>"]
    assert [adapted.BaseFullScore(state, word, state).ngram_length for word in words] == lengths


def test_a_missing_model_and_a_foreign_state_get_messages(story_models):
    for caught in (OSError, daskmaxent.InputError):
        with pytest.raises(caught, match="absent"):
            kenlm.Model(story_models / "absent")
    state = kenlm.State()
    kenlm.Model(story_models / "best").BeginSentenceWrite(state)
    for word in ("the", "", "<s>"):
        with pytest.raises(daskmaxent.InputError, match="belongs to another model"):
            kenlm.Model(story_models / "n-grams").BaseScore(state, word, kenlm.State())


def test_damage_is_not_mistaken_for_an_unknown_word(story_models, tmp_path, monkeypatch):
    monkeypatch.setattr(container, "_MAX_BYTES_VERIFIED_ON_OPENING", 0)
    model = daskmaxent.load(story_models / "n-grams")
    _, cells, layout, *_ = model._source.compiled
    cells = cells.copy()
    cells[layout.word_table + 2 * model.vocabulary.index("lamp")] = np.float64(3).view(np.int64)
    cells.tofile(tmp_path / "damaged")
    with pytest.raises(daskmaxent.InputError, match="checksum"):
        kenlm.Model(tmp_path / "damaged").BaseScore(kenlm.State(), "lamp", kenlm.State())


WITHOUT_LIBRARIES = """
import importlib, sys
sys.modules.update(dict.fromkeys(["kenlm", "pyctcdecode", "flashlight", "torch", "transformers"]))
for name in ("kenlm", "pyctcdecode", "flashlight", "transformers"):
    try:
        importlib.import_module(f"daskmaxent.adapters.{name}")
    except ImportError as error:
        print(error)
"""


def test_only_this_adapter_needs_no_library_and_the_others_name_their_extras():
    lines = subprocess.check_output([sys.executable, "-c", WITHOUT_LIBRARIES], text=True)
    commands = [line.partition("Run: ")[2] for line in lines.splitlines()]
    extras = "pyctcdecode", "flashlight", "transformers"
    assert commands == [f'pip install "daskmaxent[{extra}]"' for extra in extras]
