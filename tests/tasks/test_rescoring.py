import json
import math
import random

import pytest
from outside_tools import QUOTES, command, no_warning, topical_table, trained

from daskmaxent import InputError, InputWarning


@pytest.fixture(scope="module")
def topical(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rescoring") / "model"
    options = {"triggers": True, "automaton": QUOTES, "lowercase": True}
    return trained(topical_table(0), folder, **options), folder


def table(path, header, rows):
    lines = (header.split(), *rows)
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in lines), "utf-8")
    return path


def lists(folder, rows):
    return table(folder / "lists.tsv", "doc utterance acoustic text", rows)


def rescored(*arguments):
    return json.loads(command("rescore", *arguments, "--json"))


def texts(result):
    return [winner["text"] for winner in result["winners"]]


def sentence(model, state, text):
    total = 0
    for word in [*text.split(), "</s>"]:
        score, state = model.step(state, word)
        total += score * math.log(10)
    return total, state


@pytest.fixture(scope="module")
def trigram(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rescoring") / "model"
    return trained(topical_table(0), folder, topic_words=0), folder


@pytest.mark.parametrize("fixture", ["topical", "trigram"])
@pytest.mark.parametrize(("lm_weight", "penalty"), [(0, 0), (1, -2), (7.5, 3)])
def test_winners_are_those_of_the_formula_with_the_history_carried(
    request, fixture, tmp_path, lm_weight, penalty
):
    model, folder = request.getfixturevalue(fixture)
    rng, words = random.Random(1), [*model.vocabulary[2:], "zebra", "CAT"]
    rows, expected = [], []
    for document in "abc":
        state = model.start()
        for number in range(12):
            said = [" ".join(rng.choices(words, k=rng.randint(2, 3))) for _ in range(8)]
            hypotheses = [(rng.uniform(-3, 0), text) for text in said]
            rows += [(document, number, *hypothesis) for hypothesis in hypotheses]
            totals = [
                score + lm_weight * sentence(model, state, text)[0] - penalty * len(text.split())
                for score, text in hypotheses
            ]
            expected.append(said[totals.index(max(totals))])
            _, state = sentence(model, state, expected[-1])
    weights = "--lm-weight", lm_weight, "--word-penalty", penalty
    assert texts(rescored(folder, lists(tmp_path, rows), *weights)) == expected


def test_history_comes_from_the_winner_and_ends_with_the_document(topical, tmp_path):
    pets, cars, tie = "cat dog vet dog", "car tyre fuel tyre", [(0, "the cat"), (0, "the car")]
    turns = {
        ("a", 1): [(-900, cars), (0, pets)],
        ("a", 2): [(0, "")],
        ("a", 3): tie,
        ("b", 1): [(0, cars), (-900, pets)],
        ("b", 2): tie,
    }
    rows = [(*key, *hypothesis) for key, scored in turns.items() for hypothesis in scored]
    output = command("rescore", topical[1], lists(tmp_path, rows))
    assert output.splitlines() == [
        "doc\tutterance\ttext",
        *(f"a\t1\t{pets}", "a\t2\t", "a\t3\tthe cat", f"b\t1\t{cars}", "b\t2\tthe car"),
    ]


def test_kaldi_archives_in_and_kaldi_text_out(topical, tmp_path):
    archives = {
        "words_text": "u-1 the\nu-2 the a\nv-1 the\nv-2 THE\nw-1\n",
        "acwt": "u-1 500\nu-2 1\nv-1 1\nv-2 5\nw-1 0\n",
        # Enough to overturn the acoustic cost only once it has the language model's weight.
        "lmwt.nolm": "u-1 0\nu-2 0\nv-1 1\nv-2 0\nw-1 0\n",
        "utt2spk": "u one\nv one\nw one\n",
        "said": "u the a\nv the\nw cat\n",
    }
    for name, content in archives.items():
        (tmp_path / name).write_text(content)
    options = "--references", tmp_path / "said", "-o", tmp_path / "best"
    summary = command(
        "rescore", topical[1], tmp_path, "--documents", tmp_path / "utt2spk", *options
    )
    assert (tmp_path / "best").read_text() == "u the a\nv THE\nw\n"
    assert "word error 25.00% (1 of 4 words); first hypotheses 50.00%, oracle 25.00%" in summary
    with pytest.warns(InputWarning, match="no documents are given"):
        command("rescore", topical[1], tmp_path)


@pytest.mark.parametrize("said", ["the cat\na dog\n", "1 a dog\n0 the cat\n"], ids=["plain", "ids"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_moses_lists_in_and_lines_out(trigram, tmp_path, said, encoding):
    (tmp_path / "run.best100").write_text(
        "0 ||| the tyre tyre  ||| LM0= -9.5 TM0= -1 -2 ||| -1.5\n"
        "0 ||| the |0-0| cat |1-1|  ||| LM0= -8 TM0= -1 -2 ||| -1.6 ||| 0-0 1-1\n"
        "1 |||  ||| LM0= -1 ||| -2e3\n"
        "1 ||| a dog ||| LM0= -7 ||| -3\n",
        encoding,
    )
    (tmp_path / "said").write_text(said)
    arguments = trigram[1], tmp_path / "run.best100", "--references", tmp_path / "said"
    assert command("rescore", *arguments, "--lm-weight", 0, "-o", "-") == "the tyre tyre\na dog\n"
    result = rescored(*arguments, "--lm-weight", 1)
    assert (texts(result), result["wer"], result["first_wer"]) == (["the cat", "a dog"], 0, 1)


@pytest.mark.parametrize("scale", [0.1, 30])
def test_tuning_finds_weights_of_any_scale(topical, tmp_path, scale):
    """Each reference wins only near weights that are far from the defaults."""
    model, folder = topical
    rng, rows, references = random.Random(2), [], []
    for number in range(30):
        said = [" ".join(rng.choices(model.vocabulary[3:], k=n)) for n in (2, 3, 4, 3, 3)]
        truth = rng.choice(said)
        for text in said:
            lm_score = sentence(model, model.start(), text)[0] + 2 * len(text.split())
            rows.append((number, number, scale * (1.5 * (text == truth) - lm_score), text))
        references.append((number, truth))
    nbest, said = lists(tmp_path, rows), table(tmp_path / "said.tsv", "utterance text", references)
    assert rescored(folder, nbest, "--references", said)["wer"] > 0.2
    tuned = rescored(
        folder, nbest, "--references", said, "--tune", nbest, "--tune-references", said
    )
    assert tuned["wer"] == tuned["dev_wer"] == tuned["oracle_wer"] == 0
    assert tuned["lm_weight"] == pytest.approx(scale, rel=0.2)
    assert tuned["word_penalty"] == pytest.approx(-2 * scale, rel=0.3)


def test_word_ids_in_place_of_words_are_warned_of(topical, tmp_path):
    with pytest.warns(InputWarning, match="100% of the words.* are unknown"):
        command("rescore", topical[1], lists(tmp_path, [("a", 1, 0, "17 2041")]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--lm-weight", "-1"], "0 or more"),
        (["--lm-weight", "nan"], "finite"),
        (["--word-penalty", "inf"], "finite"),
        (["--tune", "lists.tsv"], "go together"),
        (["--tune", "x", "--tune-references", "y", "--lm-weight", "3"], "leave them out"),
        (["--references", "absent"], "absent"),
        (["-o", "./lists.tsv"], "would replace an input"),
    ],
)
def test_bad_options_are_refused(topical, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        command("rescore", topical[1], lists(tmp_path, [("a", 1, 0, "the")]), *options)


def test_rescoring_that_does_harm_says_so(trigram, tmp_path):
    nbest = lists(tmp_path, [("a", 1, -2, "the"), ("a", 1, 0, "tyre vet 007")])
    said = table(tmp_path / "said.tsv", "utterance text", [(1, "tyre vet 007")])
    arguments = trigram[1], nbest, "--references", said
    with pytest.warns(InputWarning, match=r"10 .* 100.00%, which is worse than the 0.00%.*--tune"):
        rescored(*arguments)
    with no_warning():
        assert rescored(*arguments, "--lm-weight", 0.1)["wer"] == 0
    with pytest.warns(InputWarning, match="has only 1 utterance, so the tuned weights may"):
        rescored(*arguments, "--tune", nbest, "--tune-references", said)
