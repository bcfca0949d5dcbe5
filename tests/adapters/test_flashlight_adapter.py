"""Our models in the real flashlight-text, beside its own KenLM."""

import gc
import math
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
from outside_tools import outside_module, trained

import daskmaxent
from daskmaxent import InputError

pytestmark = pytest.mark.decoders
WEIGHT = 2.0


def dictionary_of(entries):
    return outside_module("flashlight.lib.text.dictionary").Dictionary(entries)


def ours(model, entries):
    adapter = outside_module("daskmaxent.adapters.flashlight")
    return adapter.LanguageModel(model, dictionary_of(entries))


def kenlm(arpa, entries):
    library = outside_module("flashlight.lib.text.decoder.kenlm")
    return library.KenLM(str(arpa), dictionary_of(entries))


def words_of(speech):
    return [*sorted({*" ".join(speech.story).split(), "flower", "people"}), "<unk>"]


def search_options(library, labels):
    return {
        "beam_size": 30,
        "beam_size_token": len(labels),
        "beam_threshold": 25.0,
        "lm_weight": WEIGHT,
        "sil_score": 0.0,
        "log_add": False,
        "criterion_type": library.CriterionType.CTC,
    }


def lexicon_decoder(lm, labels, words):
    library = outside_module("flashlight.lib.text.decoder")
    space = labels.index("|")
    trie = library.Trie(len(labels), space)
    start = lm.start(False)
    for index, word in enumerate(words[:-1]):
        spelling = [labels.index(letter) for letter in f"{word.upper()}|"]
        trie.insert(spelling, index, lm.score(start, index)[1])
    trie.smear(library.SmearingMode.MAX)
    options = search_options(library, labels) | {"word_score": 1.0, "unk_score": -math.inf}
    options = library.LexiconDecoderOptions(**options)
    return library.LexiconDecoder(options, trie, lm, space, 0, len(words) - 1, [], False)


def lexicon_free_decoder(lm, labels):
    library = outside_module("flashlight.lib.text.decoder")
    options = library.LexiconFreeDecoderOptions(**search_options(library, labels))
    return library.LexiconFreeDecoder(options, lm, labels.index("|"), 0, [])


def best_of(decoder, log_probs):
    results = decoder.decode(log_probs.ctypes.data, *log_probs.shape)
    return max(results, key=lambda result: result.score)


def text_of(result, words):
    return " ".join(words[index] for index in result.words if index >= 0)


def document_score(model, state, words):
    total = 0.0
    for word in [*words, "</s>"]:
        log10, state = model.step(state, word)
        total += log10
    return total


@pytest.mark.parametrize("case", [str.lower, str.upper])
def test_the_lexicon_decoder_has_the_models_scores(speech, model_path, case):
    model, words = daskmaxent.load(model_path), words_of(speech)
    lm = ours(model, [*map(case, words[:-1]), "<unk>"])
    decoder = lexicon_decoder(lm, speech.labels, words)
    for number in (1, 2):
        lm.start_state = model.start(context="\n".join([*speech.story[: 4 + number], ""]))
        best = best_of(decoder, speech.utterances[number])
        assert text_of(best, words) == speech.sentences[number]
        expected = document_score(model, lm.start_state, speech.sentences[number].split())
        assert best.lmScore == pytest.approx(expected, rel=1e-5)


def test_an_arpa_file_gives_the_hypotheses_of_kenlm(speech, story_models):
    words, arpa = words_of(speech), story_models / "model.arpa"
    decoders = [lexicon_decoder(make(arpa, words), speech.labels, words) for make in (kenlm, ours)]
    for log_probs in speech.utterances:
        expected, found = (
            {text_of(r, words): r.score for r in d.decode(log_probs.ctypes.data, *log_probs.shape)}
            for d in decoders
        )
        assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"classes": 4, "skips": True, "cache": 40}])
def test_the_lexicon_free_decoder_takes_a_model_of_letters(speech, tmp_path, options):
    letters = [" ".join(f"{text} ".replace(" ", "|")) for text in speech.story]
    model = trained(letters * 6, tmp_path / "m", order=5, **options)
    decoder = lexicon_free_decoder(ours(model, speech.labels), speech.labels)
    best = best_of(decoder, speech.utterances[1])
    path = best.tokens[1:-1]  # The decoder adds a silence at each end.
    said = [now for before, now in zip([4, *path], path, strict=False) if now not in (before, 0)]
    text = " ".join(speech.labels[index].lower() for index in said)
    assert text == letters[5]
    assert best.lmScore == pytest.approx(model.score(text), rel=1e-5)
    if not options:
        model.export(tmp_path / "m.arpa")
        theirs = kenlm(tmp_path / "m.arpa", [label.lower() for label in speech.labels])
        expected = best_of(lexicon_free_decoder(theirs, speech.labels), speech.utterances[1])
        assert (best.tokens, best.score) == (expected.tokens, pytest.approx(expected.score, 1e-5))


def test_threads_share_one_and_a_stream_survives_between_its_parts(speech, story_models):
    words = words_of(speech)
    lm = ours(story_models / "best", words)

    def decode_in_two_parts(log_probs):
        decoder = lexicon_decoder(lm, speech.labels, words)
        decoder.decode_begin()
        for part in (log_probs[:50], log_probs[50:]):
            decoder.decode_step(part.ctypes.data, *part.shape)
            gc.collect(0)
        decoder.decode_end()
        return max(result.score for result in decoder.get_all_final_hypothesis())

    whole = lexicon_decoder(lm, speech.labels, words)
    expected = [best_of(whole, log_probs).score for log_probs in speech.utterances]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(decode_in_two_parts, speech.utterances)) == pytest.approx(expected)


def test_it_may_start_with_no_history(story_models):
    model = daskmaxent.load(story_models / "best")
    lm = ours(model, ["the", "</s>", "<s>", "two words"])
    start = lm.start(True)
    expected = [model.step(model.start(bos=False), w)[0] for w in ("the", "</s>", "<unk>", "<unk>")]
    assert [lm.score(start, index)[1] for index in range(4)] == expected


def test_it_lives_until_it_is_cleaned_up(story_models):
    lm = weakref.ref(ours(story_models / "best", ["the"]))
    gc.collect()
    lm().cleanup()
    assert lm() is None


def test_mistakes_get_messages(story_models):
    lm = ours(story_models / "best", ["the", "lamp"])
    for index in (2, -1):
        with pytest.raises(InputError, match=f"{index} is out of range: the dictionary has 2"):
            lm.score(lm.start(False), index)
    with pytest.raises(InputError, match="not from the utterance"):
        lm.score(outside_module("flashlight.lib.text.decoder").LMState(), 0)
    with pytest.raises(InputError, match="belongs to another model"):
        lm.score(ours(story_models / "n-grams", ["the"]).start(False), 0)
    lm.start_state = daskmaxent.load(story_models / "n-grams").start()
    with pytest.raises(InputError, match="belongs to another model"):
        lm.start(False)
    with pytest.raises(InputError, match=r"entries \('zebra', '<unk>'\) match no word"):
        ours(story_models / "best", ["zebra", "<unk>"])
