"""What a `Model` takes, and how it lives with other models and with its folder."""

import pickle
import shutil

import pytest
from corpora import AUTOMATON, random_table
from outside_tools import command, outside_module, trained

import daskmaxent
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.lm.handles import Handle
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource

TEXT = ["the cat sat", "the café", "a cat"]


@pytest.fixture
def model(tmp_path):
    return daskmaxent.train(TEXT, tmp_path / "m")


@pytest.mark.parametrize("options", [{}, {"automaton": AUTOMATON, "triggers": True}], ids=len)
def test_a_state_is_good_for_its_own_model_alone(model, tmp_path, options):
    other = trained(random_table(1, words=14), tmp_path / "other", topic_words=0, **options)
    _, foreign = other.step(other.start(), other.vocabulary[-1])
    for use in (lambda state: model.step(state, "cat"), model.distribution):
        with pytest.raises(daskmaxent.InputError, match="another model"):
            use(foreign)
        with pytest.raises(TypeError, match="State"):
            use(None)
    _, state = model.step(model.start(), "the")
    again = daskmaxent.load(shutil.copytree(tmp_path / "m", tmp_path / "copy"))
    assert again.step(pickle.loads(pickle.dumps(state)), "cat") == model.step(state, "cat")


def test_bytes_are_utf8(model):
    assert model.score("the café".encode()) == model.score("the café")
    assert model.step(model.start(), b"the") == model.step(model.start(), "the")
    assert "café".encode() in model and b"dog" not in model
    assert model.evaluate([text.encode() for text in TEXT]) == model.evaluate(TEXT)
    with pytest.raises(daskmaxent.InputError, match="not UTF-8"):
        model.score(b"caf\xe9")


@pytest.mark.parametrize("value", [None, ["the", "cat"], 3])
def test_other_types_are_told_what_is_wanted(model, value):
    for use in (model.score, model.__contains__, lambda word: model.step(model.start(), word)):
        with pytest.raises(TypeError, match=f"a str or UTF-8 bytes, not {type(value).__name__}"):
            use(value)


def test_written_markers_count_once(model, tmp_path):
    whole = model.score("the cat")
    assert model.score("the cat </s>", eos=False) == model.score("the cat </s>") == whole
    assert model.score("<s> the cat </s>", bos=False, eos=False) == whole
    assert model.score("the cat </s> <s> a") == pytest.approx(whole + model.score("a"))
    assert command("predict", tmp_path / "m", "the cat </s>") == command("predict", tmp_path / "m")


def test_scores_are_the_kenlm_modules(model, tmp_path):
    model.export(tmp_path / "m.arpa")
    kenlm_model = outside_module("kenlm").Model(str(tmp_path / "m.arpa"))
    for sentence, eos in [(b"the cat", True), ("the cat </s>", False), ("</s>", False)]:
        expected = kenlm_model.score(sentence, eos=eos)
        assert model.score(sentence, eos=eos) == pytest.approx(expected, 1e-5)


def test_a_model_whose_folder_is_replaced_stays_itself_or_says_so(model, tmp_path):
    loaded = daskmaxent.load(tmp_path / "m")
    loaded.export(tmp_path / "before.arpa")
    pickled, before = pickle.dumps(loaded), loaded.score("the cat")
    daskmaxent.train(["other words"], tmp_path / "m")
    loaded.export(tmp_path / "after.arpa")
    assert (tmp_path / "after.arpa").read_bytes() == (tmp_path / "before.arpa").read_bytes()
    assert loaded.score("the cat") == model.score("the cat") == before
    with pytest.raises(daskmaxent.InputError, match="was replaced after it was opened"):
        pickle.loads(pickled)


@pytest.mark.parametrize(("before", "after"), [(None, 2), (8, 2), (8, None)])
def test_a_pickle_does_not_become_the_same_model_with_other_bits(model, tmp_path, before, after):
    model.compile(path := tmp_path / "m.bin", before)
    loaded = daskmaxent.load(path)
    pickled = pickle.dumps(loaded)
    lm = language_model(ModelSource.open(str(path), OpenOptions()))
    on_a_worker = Handle.of(lm)._replace(key="in another process")
    assert pickle.loads(pickled).score("the cat") == loaded.score("the cat")
    model.compile(path, after)
    for reopen in (lambda: pickle.loads(pickled), on_a_worker.open):
        with pytest.raises(daskmaxent.InputError, match="was replaced after it was opened"):
            reopen()


def test_an_arpa_file_that_was_replaced_is_not_quantised_as_the_loaded_one(model, tmp_path):
    model.export(path := tmp_path / "m.arpa")
    loaded = daskmaxent.load(path)
    path.write_bytes(path.read_bytes().replace(b"cat", b"dog"))
    with pytest.raises(daskmaxent.InputError, match="was replaced after it was opened"):
        loaded.compile(tmp_path / "m.bin", quantize=8)
    assert not (tmp_path / "m.bin").exists()
