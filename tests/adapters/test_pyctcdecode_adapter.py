"""Our models in the real pyctcdecode, beside its own class for KenLM."""

import math
import multiprocessing
import shutil

import numpy as np
import pytest
from outside_tools import outside_module, trained

import daskmaxent
from daskmaxent import InputError

pytestmark = pytest.mark.decoders


@pytest.fixture(scope="module")
def adapter():
    return outside_module("daskmaxent.adapters.pyctcdecode")


def lower(labels):
    return [label.lower() for label in labels]


def spelled(labels, text):
    """Return log-probabilities that spell the text for certain, with a blank after each label."""
    path = [labels.index(label) for letter in text.replace(" ", "|") for label in (letter, "<pad>")]
    return np.where(np.eye(len(labels))[path], 0.0, -30.0)


def language_score(decoder, log_probs, **options):
    """Return the best hypothesis's text and state, and what the language model added to it."""
    text, state, _, acoustic, combined = decoder.decode_beams(log_probs, **options)[0]
    return text, state, combined - acoustic


def test_a_model_mends_the_transcripts_whatever_the_labels_case(adapter, speech, model_path):
    alone = outside_module("pyctcdecode").build_ctcdecoder(speech.labels)
    assert "FLOWER" in alone.decode(speech.utterances[1])
    capitals = adapter.build_ctcdecoder(speech.labels, model_path, 1.0)
    small = adapter.build_ctcdecoder(lower(speech.labels), daskmaxent.load(model_path), 1.0)
    for log_probs in speech.utterances:
        assert capitals.decode(log_probs) == small.decode(log_probs).upper()
    assert [small.decode(each) for each in speech.utterances[1:3]] == speech.sentences[1:3]


@pytest.mark.parametrize(
    "options",
    [{}, {"lm_score_boundary": False, "unk_score_offset": -2.0}, {"unigrams": ["the", "lamp"]}],
)
def test_an_arpa_file_has_the_scores_of_kenlm(adapter, speech, story_models, options):
    outside_module("kenlm")
    labels, arpa = lower(speech.labels), str(story_models / "model.arpa")
    if "unigrams" not in options:  # pyctcdecode itself reads only those that have a back-off.
        options = options | {"unigrams": daskmaxent.load(arpa).vocabulary}
    options = options | {"alpha": 0.8, "beta": 1.0}
    theirs = outside_module("pyctcdecode").build_ctcdecoder(labels, arpa, **options)
    ours = adapter.build_ctcdecoder(labels, arpa, **options)
    for log_probs in speech.utterances:
        # Without a last space, which pyctcdecode's own class scores as a word.
        last_letter = np.flatnonzero(log_probs.argmax(axis=1) > labels.index("|"))[-1]
        expected, found = (d.decode_beams(log_probs[: last_letter + 1])[0] for d in (theirs, ours))
        assert found[0] == expected[0]
        assert found[3:] == pytest.approx(expected[3:], rel=1e-4)


@pytest.mark.parametrize("ending", ["", " "])
def test_a_document_goes_on_from_a_state_and_a_last_space_is_no_word(
    adapter, speech, model_path, ending
):
    model = daskmaxent.load(model_path)
    decoder = adapter.build_ctcdecoder(speech.labels, model, alpha=0.6, beta=2)
    start = model.start(context="the lamp was safe\nthe")
    log_probs = spelled(speech.labels, f"LAMP WAS{ending}")
    text, state, score = language_score(decoder, log_probs, lm_start_state=start)
    log10, expected_state = 0.0, start
    for word in ("lamp", "was"):
        word_log10, expected_state = model.step(expected_state, word)
        log10 += word_log10
    log10 += model.step(expected_state, "</s>")[0]
    assert (text, state) == ("LAMP WAS", expected_state)
    assert score == pytest.approx(0.6 * math.log(10) * log10 + 2 * 2)
    decoder.reset_params(alpha=1, beta=0)
    assert language_score(decoder, log_probs, lm_start_state=start)[2] == pytest.approx(
        math.log(10) * log10
    )


def test_a_model_with_both_cases_gives_its_commonest_spelling(adapter, speech, tmp_path):
    model = trained(
        ["THE END", *["the Lamp"] * 5, "a lamp", *["maße"] * 3, "masse straße"], tmp_path / "m"
    )
    mixed = [*speech.labels, *"thelamp"]
    for labels, text, meant in [
        (speech.labels, "THE LAMP", "the Lamp"),
        (mixed, "THE lamp", "THE lamp"),
        (mixed, "The LAMP", "the Lamp"),
        ([*lower(speech.labels), "ß"], "masse maße", "masse maße"),
        (speech.labels, "STRASSE", "straße"),
    ]:
        decoder = adapter.build_ctcdecoder(labels, model, alpha=1 / math.log(10), beta=0)
        assert language_score(decoder, spelled(labels, text))[2] == pytest.approx(
            model.score(meant)
        )


def test_an_unfinished_word_is_judged_by_its_commonest_completion(adapter, speech, tmp_path):
    model = trained(["the the the the the the the", "lamp lamp lamp", "lame"], tmp_path / "m")
    decoder = adapter.build_ctcdecoder(
        speech.labels, model, 0.5, unk_score_offset=-3, look_ahead=True
    )
    guesses = map(decoder._language_model.score_partial_token, ["TH", "LAM", "LAME", "X", "X" * 12])
    common, rare = 0.5 * np.log([4 / 8, 2 / 8])  # Each count has 1 added.
    assert list(guesses) == pytest.approx([0, common, rare, rare - 3, rare - 6])


def test_only_a_model_with_more_than_ngrams_looks_ahead_by_default(adapter, speech, model_path):
    language_model = adapter.build_ctcdecoder(speech.labels, model_path)._language_model
    assert (language_model.score_partial_token("LAM") < 0) == (model_path.name == "best")


def test_labels_may_be_subwords(adapter, model_path):
    labels = ["▁THE", "▁LA", "MP", "MB", "<unk>", ""]
    log_probs = np.log(np.eye(6)[[0, 1, 3]] * 0.6 + np.eye(6)[[0, 1, 2]] * 0.4 + 1e-9)
    assert adapter.build_ctcdecoder(labels, model_path).decode(log_probs) == "THE LAMP"


def test_a_hot_word_wins_although_the_model_lacks_it(adapter, speech, model_path):
    decoder = adapter.build_ctcdecoder(speech.labels, model_path)
    assert "FLOUR" in decoder.decode(speech.utterances[1])
    for hot_word in ("FLOWER", "flower"):
        options = {"hotwords": [hot_word], "hotword_weight": 40}
        assert "FLOWER" in decoder.decode_batch(None, speech.utterances[1:2], **options)[0]


def test_a_pool_decodes_as_one_process_does(adapter, speech, model_path):
    decoder = adapter.build_ctcdecoder(speech.labels, model_path)
    expected = [decoder.decode(log_probs) for log_probs in speech.utterances]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert decoder.decode_batch(pool, speech.utterances) == expected
        beams = decoder.decode_beams_batch(pool, speech.utterances, prune_history=True)
    assert (
        [best[0] for best, *_ in beams] == expected == decoder.decode_batch(None, speech.utterances)
    )


@pytest.mark.parametrize("form", ["folder", "quantised", "arpa"])
def test_a_saved_decoder_needs_nothing_else(adapter, speech, story_models, tmp_path, form):
    path = tmp_path / "model"
    if form == "quantised":
        daskmaxent.load(story_models / "best").compile(path, quantize=4)
    elif form == "arpa":
        shutil.copy(story_models / "model.arpa", path)
    else:
        shutil.copytree(story_models / "best", path)
    unigrams = " ".join(speech.story[2:]).upper().split()
    decoder = adapter.build_ctcdecoder(speech.labels, path, 0.9, unigrams=unigrams, look_ahead=True)
    decoder.reset_params(beta=0.25, unk_score_offset=-3.0)
    (saved := tmp_path / "saved").mkdir()
    decoder.save_to_dir(str(saved))
    path.rename(tmp_path / "gone")
    loaded = adapter.BeamSearchDecoderCTC.load_from_dir(saved.rename(tmp_path / "moved"))
    for log_probs in speech.utterances:
        assert loaded.decode_beams(log_probs) == decoder.decode_beams(log_probs)
    (tmp_path / "moved/language_model/daskmaxent.json").write_text("{}")
    with pytest.raises(InputError, match=r"Cannot read .*daskmaxent\.json"):
        adapter.BeamSearchDecoderCTC.load_from_dir(tmp_path / "moved")


def test_foreign_states_and_labels_get_messages(adapter, speech, story_models):
    decoder = adapter.build_ctcdecoder(speech.labels, story_models / "best")
    state = daskmaxent.load(story_models / "n-grams").start()
    with pytest.raises(InputError, match="belongs to another model"):
        decoder.decode(speech.utterances[0], lm_start_state=state)
    with pytest.raises(InputError, match=r"unigrams .* match no word"):
        adapter.build_ctcdecoder(speech.labels, story_models / "best", unigrams=["zebra"])
    for labels in (["", " ", "д", "ж"], ["<pad>", "[PAD2]", "<unk>", "|", "1", "2"]):
        with pytest.raises(InputError, match=r"labels .* match no word"):
            adapter.build_ctcdecoder(labels, story_models / "best")


def test_a_model_with_a_tokeniser_is_refused(adapter, tmp_path):
    model = trained(["ab ba"], tmp_path / "m", characters=True)
    with pytest.raises(InputError, match="scores whole words"):
        adapter.build_ctcdecoder(["", " ", "a", "b"], model)
