"""Odd corpora and bad input, through the command line."""

import gzip
import json
import math
import sys
import warnings
from pathlib import Path

import pytest
from outside_tools import QUOTES

import daskmaxent
from daskmaxent.cli import main

TEXT = "the cat sat\nthe café is (not quite) open\n\nthe dog sat down\nnull NA 007\n"


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run a command in the test's folder, and give what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["daskmaxent", *map(str, arguments)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            main()
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed

    return run


def evaluation(command, *arguments):
    return json.loads(command("eval", "model", *arguments, "--json").out)


def trained(command, *arguments):
    command("train", *arguments, "-o", "model")
    model = daskmaxent.load("model")
    scores = [model.score(line) for line in [*TEXT.splitlines(), "a x b", "b a"]]
    return model.vocabulary, model.info()["features"], scores


def labelled(topics):
    rows = (f"t{topic}\tw{topic % 50} w{topic % 50} and w{topic % 7}\n" for topic in range(topics))
    return "topic\ttext\n" + "".join(rows)


CORPORA = {
    "one_word.txt": "hello",
    "few_words.txt": "a b c",
    "duplicates.txt": "a b c\n" * 2000,
    "tiny_vocabulary.txt": "a\na a\na a a a a a a a\n" * 20,
    "one_topic.tsv": "topic\ttext\n" + "t\ta b\nt\tb a a\n" * 3,
    "no_label.tsv": "topic\ttext\n\ta b\n\tb a a\n",
    "some_labels.tsv": "topic\ttext\nt\ta a b\n\tb c\nu\tc c b\n",
    "thousands_of_topics.tsv": labelled(2000),
}


@pytest.mark.parametrize("name", CORPORA)
@pytest.mark.parametrize(
    "flags",
    [[], ["--order", 8, "--triggers", "--automaton", QUOTES]],
    ids=["plain", "long order and all features"],
)
def test_a_degenerate_corpus_gives_a_proper_model(command, save, name, flags):
    command("train", save(name, CORPORA[name]), "-o", "model", *flags)
    model = daskmaxent.load("model")
    _, state = model.step(model.start(), "a")
    assert model.distribution(state).sum() == pytest.approx(1, abs=1e-9)
    sample = save("sample_" + name, "\n".join(CORPORA[name].split("\n")[:20]))
    uniform = len(model.vocabulary) - 1
    assert 1 <= evaluation(command, sample)["perplexity"] <= uniform * (1 + 1e-9)


def test_duplicates_are_learnt_nearly_by_heart(command, save):
    command("train", corpus := save("a.txt", CORPORA["duplicates.txt"]), "-o", "model")
    assert evaluation(command, corpus)["perplexity"] < 1.01


def test_text_with_no_known_word_is_judged_by_its_sentence_ends(command, save):
    command("train", save("a.txt", TEXT), "-o", "model")
    result = evaluation(command, save("b.txt", "x y\nz <unk>\n"))
    assert (result["sentences"], result["words"], result["oovs"]) == (2, 4, 4)
    assert result["perplexity"] == pytest.approx(10 ** (-result["log10_prob"] / 2))
    assert 1 < result["perplexity"] < math.inf


def test_a_given_topic_is_matched_loosely_and_an_unseen_one_is_predicted(command, save):
    rows = "Pets\tcat cat dog\n pets \tcat dog dog\ncars\tbus van van\n" * 10
    command("train", save("a.tsv", "topic\ttext\n" + rows), "-o", "model")
    assert len(daskmaxent.load("model").topics) == 2

    def perplexity(topic, mode):
        path = save("b.tsv", f"topic\ttext\n{topic}\tcat dog\n")
        return evaluation(command, path, "--topic-mode", mode)["perplexity"]

    predicted = perplexity("cars", "predict")
    assert perplexity("PETS", "given") < predicted < perplexity("cars", "given")
    assert perplexity("music", "given") == pytest.approx(predicted)


def test_the_way_text_was_saved_leaves_no_trace_in_the_model(command, save):
    clean = trained(command, save("clean.txt", TEXT))
    marked = "".join(f"<s> {line} </s>\r\n" for line in TEXT.splitlines())
    windows = marked.replace("é", "e\u0301").replace(" ", "\xa0").encode("utf-16")
    assert trained(command, save("a.txt.gz", gzip.compress(windows))) == clean
    assert trained(command, save("b.txt", TEXT.encode("cp1252")), "--encoding", "cp1252") == clean


def test_a_corpus_of_unknown_words_alone(command, save):
    command("train", save("a.txt", "<unk> <unk>\n" * 50), "-o", "model")
    model = daskmaxent.load("model")
    assert model.vocabulary == ("<s>", "</s>", "<unk>")
    assert model.score("x y") > math.log10(0.8)


def test_a_literal_unk_is_the_unknown_word(command, save):
    literal = trained(command, save("a.txt", "a <unk> b\nb <unk>\n"))
    vocabulary = save("words", "a\nb\n")
    assert trained(command, save("b.txt", "a x b\nb y\n"), "--vocab", vocabulary) == literal


def test_scores_follow_the_order_of_a_scattered_table(command, save):
    command("train", save("a.txt", TEXT), "-o", "model")
    printed = command("score", "model", save("b.csv", "doc,text\n1,the\n2,cat\n1,sat\n")).out
    assert [line.split("\t")[1] for line in printed.splitlines()] == ["the", "cat", "sat"]


def test_a_table_named_as_text_is_pointed_out(command, save):
    printed = command("train", save("a.txt", labelled(3)), "-o", "model")
    assert "a.txt looks like a table" in printed.err


BAD_INPUT = [
    ([], "a.txt", b"", "a.txt: it is empty"),
    ([], "a.txt", b"<s> </s>\n", "no sentences"),
    ([], "a.txt", b"a\ncaf\xe9\n", "a.txt, line 2: byte 0xE9"),
    ([], "a.gz", gzip.compress(TEXT.encode(), mtime=0)[:-9], "a.gz: the gzip data is truncated"),
    ([], "a.txt", b"%PDF-1.4", "a.txt: this is a PDF file"),
    ([], "a.csv", b"id,body\n1,a\n", "no column is named 'text'"),
    (["good.txt", "--vocab"], "words", b"a b c\n", "words, line 1"),
    (["good.txt", "--automaton"], "states", b"start a\na b\n", "states, line 2"),
    (["good.txt", "--tune"], "dev.txt", b"\xff", "dev.txt, line 1"),
    (["good.txt", "--cluster"], "cluster.yaml", b"caf\xe9: 1\n", "cluster.yaml, line 1"),
    (["--order", 1000], "a.txt", b"a", "--order is 1000"),
]


@pytest.mark.parametrize(
    ("before", "name", "content", "message"), BAD_INPUT, ids=[case[-1] for case in BAD_INPUT]
)
def test_bad_input_gets_one_message_and_leaves_nothing(
    command, save, before, name, content, message
):
    save("good.txt", TEXT)
    printed = command("train", *before, save(name, content), "-o", "model", status=2)
    assert message in printed.err.splitlines()[-1] and not printed.out
    assert sorted(path.name for path in Path().iterdir()) == sorted(["good.txt", name])
