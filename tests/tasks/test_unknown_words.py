"""A text that the model mostly cannot read gets one warning, with the likely cause."""

import string

import dask.dataframe as dd
import pandas as pd
import pytest
from outside_tools import command, no_warning

import daskmaxent
from daskmaxent import InputWarning

WORDS = "the café is né"


def unigrams(words):
    lines = [f"-1\t{word}\n" for word in ["<s>", "</s>", *words.split()]]
    return f"\\data\\\nngram 1={len(lines)}\n\\1-grams:\n{''.join(lines)}\\end\\\n"


@pytest.mark.parametrize(
    ("words", "text", "cause"),
    [
        (WORDS, "THE CAFÉ is", "lower-case the text."),
        (WORDS.upper(), "the café is", "upper-case the text."),
        (WORDS, "the, (café) is", "Punctuation is attached"),
        (WORDS, "The café. Is?", "Case and punctuation differ: lower"),
        (WORDS, "▁the ▁café ▁is", "join them"),
        (WORDS, "the|DT café|NN", "have tags"),
        (WORDS, "cafe\u0301 ne\u0301", "NFC"),
        (WORDS, "cafÃ© nÃ©", "check --encoding"),
        (WORDS, "17 2041", "integer ids"),
        ("▁the ▁caf é ▁is", "the café is", "cut the text into the same pieces"),
        (" ".join(string.ascii_lowercase), "the cafe is", "has characters"),
        (WORDS, "это кафе", r"\['это', 'кафе'\].* Its commonest are \['the', 'café', 'is'\]"),
    ],
)
def test_the_cause_is_named(save, words, text, cause):
    with pytest.warns(InputWarning, match=cause):
        daskmaxent.load(save("m", unigrams(words))).evaluate([text])


def test_every_way_of_scoring_warns_once(save, monkeypatch):
    monkeypatch.setattr("daskmaxent.lm.backoff.BackoffModel.block_bytes", 20)
    monkeypatch.setattr("daskmaxent.tasks.score_corpus._WORDS_BEFORE_WARNING", 8)
    path, lines = save("m", unigrams(WORDS)), ["THE CAFÉ IS the"] * 6
    model, text = daskmaxent.load(path), save("text", "\n".join(lines))
    lists = save("lists.csv", f"utterance,acoustic,text\nu,0,{lines[0]}\n")
    frame = dd.from_pandas(pd.DataFrame({"text": lines}), npartitions=3)
    for scoring in (
        lambda: command("eval", path, text),
        lambda: command("score", path, text),
        lambda: command("score", path, text, "--records"),
        lambda: command("predict", path, lines[0]),
        lambda: command("rescore", path, lists),
        lambda: model.evaluate(lines),
        lambda: model.score_records(lines),
        lambda: model.score_records(frame).compute(scheduler="synchronous"),
    ):
        with pytest.warns(
            InputWarning, match="75% of the words.* are unknown.*lower-case"
        ) as caught:
            scoring()
        assert [warning.category for warning in caught].count(InputWarning) == 1


def test_half_is_no_cause_for_a_warning_and_an_interpolation_knows_all_its_words(save):
    path, upper = save("m", unigrams(WORDS)), save("upper", unigrams(f"{WORDS} THE IS"))
    with no_warning():
        command("eval", path, save("text", "THE IS the is"))
        command("predict", path)
        command("eval", path, save("text", "THE IS"), "--mix", upper)
