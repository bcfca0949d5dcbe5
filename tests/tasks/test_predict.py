"""Completing a word from its first letters."""

import json
from collections import defaultdict

import numpy as np
import pytest
import tokenizers_for_tests
from corpora import AUTOMATON
from outside_tools import command, trained

import daskmaxent
from daskmaxent import InputError

pytestmark = pytest.mark.usefixtures("in_a_folder")

TEXT = tokenizers_for_tests.sentences(3, 400)
WORD_MODELS = {
    "n-grams": {"lowercase": True},
    "states and triggers": {"automaton": AUTOMATON, "trigger_window": [2, 6]},
    "all": {"classes": 4, "skips": True, "cache": 7},
}
PHRASES = {
    "to kami": 40,
    "to kato su": 25,
    "to ka": 15,
    "to kamira": 8,
    "to mira": 60,
    "su kara": 70,
    "karane to": 30,
    "o n\xe9\u4e16\u754c su": 30,
}
PHRASE_TEXT = [phrase for phrase, count in PHRASES.items() for _ in range(count)]
TOKENIZERS = [
    *("characters", "bpe", "unigram", "bytes", "no-prefix", "suffix", "folding"),
    *tokenizers_for_tests.HUGGING_FACE,
]


@pytest.mark.parametrize("options", WORD_MODELS.values(), ids=WORD_MODELS)
def test_a_word_model_gives_the_top_of_its_distribution(options):
    model = trained(TEXT, "m", **options)
    context = f"{TEXT[0]}\nka"
    probabilities = model.distribution(model.start(context=context))
    ranked = [
        (model.vocabulary[i], probabilities[i]) for i in np.argsort(-probabilities, kind="stable")
    ]
    for prefix in "", "k", "ka", "\xe9", "e\u0301", "Lo", "kaka", "zz", "<":
        normal = "".join(model.tokenize(prefix))
        expected = [pair for pair in ranked if pair[0].startswith(normal) and "<" not in pair[0]]
        for top in 1, 5, 10_000:
            found = model.predict(context, prefix=prefix, top=top)
            assert [p for _, p in found] == pytest.approx([p for _, p in expected[:top]])
            assert dict(found) == pytest.approx({word: dict(expected)[word] for word, _ in found})
    assert model.predict(context, top=3) == ranked[:3]


def test_equally_likely_words_come_in_the_order_of_the_vocabulary(save):
    unigrams = "".join(f"-1\t{word}\n" for word in ["<s>", "</s>", "ac", "aa", "ad", "b"])
    text = f"\\data\\\nngram 1=7\n\n\\1-grams:\n{unigrams}-0.4\tab\n\n\\end\\\n"
    model = daskmaxent.load(save("ties.arpa", text))
    ranked = ["ab", *(word for word in model.vocabulary if word in ("aa", "ac", "ad"))]
    for top in 1, 2, 3, 4, 10**30:
        assert [word for word, _ in model.predict(prefix="a", top=top)] == ranked[:top]


def phrase_model(name, folder, **options):
    cutting = {"characters": True}
    if name != "characters":
        cutting = {"tokenizer": tokenizers_for_tests.write(name, folder)}
    return trained(PHRASE_TEXT, "m", order=9, **cutting, **options)


@pytest.mark.parametrize("name", TOKENIZERS)
def test_a_tokeniser_gives_whole_words_with_their_shares_of_the_text(name, tmp_path):
    model = phrase_model(name, tmp_path)
    shares = {"kami": 40 / 148, "kato": 25 / 148, "ka": 15 / 148, "kamira": 8 / 148}
    for context in "to", "to ", "su kara\nto":
        for prefix in "k", "ka":
            found = model.predict(context, prefix=prefix, top=4)
            assert [word for word, _ in found] == list(shares)
            assert dict(found) == pytest.approx(shares, abs=0.02)
    assert [word for word, _ in model.predict("to", prefix="kami", top=2)] == ["kami", "kamira"]
    assert model.predict("to", prefix="", top=1)[0][0] == "mira"
    assert model.predict("", prefix="ka", top=1)[0][0] == "karane"
    assert model.predict("to kami\n", prefix="ka", top=1)[0][0] == "karane"


@pytest.mark.parametrize("name", ["characters", "bytes", "byte-level"])
def test_characters_of_several_tokens_are_typed_and_completed(name, tmp_path):
    model = phrase_model(name, tmp_path, cache=5, classes=3)
    for prefix in "n", "n\xe9", "n\xe9\u4e16":
        assert model.predict("o", prefix=prefix, top=1)[0][0] == "n\xe9\u4e16\u754c"


def test_a_prefix_is_normalised_as_the_tokeniser_does(tmp_path):
    model = phrase_model("folding", tmp_path)
    assert model.predict("to", prefix="KA") == model.predict("to", prefix="ka")


def test_a_prefix_that_the_tokeniser_cuts_into_two_words_still_begins_each(tmp_path):
    words = phrase_model("word-piece", tmp_path).predict("to", prefix="ka.to")
    assert words and all(word.startswith("ka.to") for word, _ in words)


def test_words_follow_an_unknown_token_where_tokens_mark_the_ends_of_words(save):
    vocab = {token: n for n, token in enumerate(["[UNK]", "a", "b", "a</w>", "b</w>"])}
    bpe = {"type": "BPE", "vocab": vocab, "merges": [], "unk_token": "[UNK]"}
    settings = json.loads(tokenizers_for_tests.content("word-piece")) | {
        "model": bpe | {"end_of_word_suffix": "</w>"},
        "decoder": {"type": "BPEDecoder", "suffix": "</w>"},
        "added_tokens": [],
    }
    tokenizer = save("tokenizer.json", json.dumps(settings))
    model = trained(["ab ab bz ab"] * 30, "m", tokenizer=tokenizer)
    for context in "ab", "bz":
        assert model.predict(context, prefix="a", top=1)[0][0] == "ab"


def test_the_search_finds_the_words_that_trying_every_string_does():
    model = trained(["ab a", "aab b ba", "abb", "a ab aba"] * 3, "m", characters=True, order=4)
    start = model.start(context="ab")
    space = model.vocabulary.index("\u2581")
    totals = defaultdict(float)

    def visit(word, state, probability):
        after = model.distribution(state)
        totals[word] += probability * (after[space] + after[1])
        for letter in "ab" if len(word) < 9 else "":
            log10, next_state = model.step(state, letter)
            visit(word + letter, next_state, probability * 10**log10)

    first = model.distribution(start)
    log10, after_a = model.step(model.step(start, "\u2581")[1], "a")
    visit("a", after_a, first[space] / (first[space] + first[1]) * 10**log10)
    expected = sorted(totals.items(), key=lambda item: -item[1])[:6]
    found = model.predict("ab", prefix="a", top=6)
    assert [word for word, _ in found] == [word for word, _ in expected]
    assert dict(found) == pytest.approx(dict(expected))


def test_the_command_prints_the_words():
    model = trained(PHRASE_TEXT, "m")
    printed = json.loads(command("predict", "m", "to", "--prefix", "ka", "--top", 2, "--json"))
    assert [tuple(row.values()) for row in printed] == model.predict("to", prefix="ka", top=2)
    assert command("predict", "m", "to", "--prefix", "kat").startswith("kato\t0.1")
    assert command("predict", "m", "to", "--prefix", "x") == ""
    for prefix in "to ka", " ", "ka\n":
        with pytest.raises(InputError, match="give the first letters of one word"):
            command("predict", "m", "--prefix", prefix)
