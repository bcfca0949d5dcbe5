import gzip
import json
import math
import sys

import numpy as np
import pytest
from corpora import write_tsv
from outside_tools import command, no_warning, topical_table, trained

from daskmaxent import InputError, InputWarning
from daskmaxent.tasks.mixing import tune_weights

OUTSIDE = {"a": 0.4, "b": 0.1, "theirs": 0.2, "<unk>": 0.05, "</s>": 0.25}
ARPA = (
    "\\data\\\nngram 1=6\nngram 2=1\n\n\\1-grams:\n-99\t<s>\t0\n"
    + "".join(f"{math.log10(p)}\t{word}\t0\n" for word, p in OUTSIDE.items())
    + f"\n\\2-grams:\n{math.log10(0.4)}\t<s> a\n\n\\end\\\n"
)


@pytest.fixture(scope="module")
def first_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mixing") / "model"
    return trained(["a b b", "b ours", "b b a"] * 5, folder, order=2), folder


@pytest.fixture
def run(first_model, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "kenlm", None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "outside.arpa").write_text(ARPA)

    def run(name, text, *options, mix="outside.arpa"):
        (tmp_path / "input.txt").write_text(text)
        flags = ["--mix", mix] if mix else []
        output = command(name, first_model[1], "input.txt", *flags, *options)
        return json.loads(output) if "--json" in options else output

    return run


def test_the_mixture_sums_to_one_over_both_vocabularies(first_model, run):
    words = ["a", "b", "ours", "theirs", "neither"]
    text = "".join(f"b {word}\n" for word in [*words, ""])
    sentences = run("score", text, "--per-word", "--mix-weight", 0.3).strip().split("\n\n")
    actual = [10 ** float(sentence.split("\n")[1].split()[0]) for sentence in sentences]
    model = first_model[0]
    _, state = model.step(model.start(), "b")
    first_probs = dict(zip(model.vocabulary, model.distribution(state), strict=True))
    union = [*words[:-1], "<unk>", "</s>"]
    expected = [0.7 * first_probs.get(word, 0) + 0.3 * OUTSIDE.get(word, 0) for word in union]
    assert actual == pytest.approx(expected)
    assert sum(actual) == pytest.approx(1)


def test_the_end_weights_give_each_model_alone(run):
    text = "a ours ours theirs neither\n"
    alone = run("eval", text, "--json", mix=None)
    assert run("eval", text, "--json", "--mix-weight", 0) == alone | {"mix_weight": 0}
    outside = run("eval", text, "--json", "--mix-weight", 1)
    assert outside["log10_prob"] == pytest.approx(math.log10(0.4 * 0.2 * 0.25))
    assert (alone["oovs"], outside["oovs"], run("eval", text, "--json")["oovs"]) == (2, 3, 1)


def test_the_tuned_weight_has_the_lowest_perplexity(run):
    text = "a b b\nb b a\na a\nb ours\nb theirs neither\n"
    tuned = run("eval", text, "--json", "--mix-tune", "input.txt")
    for step in -0.01, 0.01:
        other = run("eval", text, "--json", "--mix-weight", tuned["mix_weight"] + step)
        assert other["perplexity"] > tuned["perplexity"]


def test_rescoring_uses_the_mixture(run):
    lists = "utterance,acoustic,text\nu,0,ours\nu,0,theirs\n"
    for weight, winner in (0.001, "ours"), (0.999, "theirs"):
        assert run("rescore", lists, "--mix-weight", weight).split()[-1] == winner


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(ARPA.encode(), mtime=0),
        ("\ufeff" + ARPA.replace("\n", "\r\n")).encode(),
        ARPA.encode("utf-16"),
        ("Made by another toolkit\n\n" + ARPA).encode(),
    ],
    ids=["gzip", "windows", "utf-16", "preamble"],
)
def test_the_outside_model_reads_the_same_however_it_was_saved(run, tmp_path, content):
    (tmp_path / "saved").write_bytes(content)
    assert run("score", "a theirs\n", mix="saved") == run("score", "a theirs\n")


def test_another_case_is_warned_of(run, tmp_path):
    upper = ARPA.replace("\ta\t", "\tA\t").replace("\tb\t", "\tB\t").replace("<s> a", "<s> A")
    (tmp_path / "upper.arpa").write_text(upper)
    with pytest.warns(InputWarning, match="knows 0 of the model's 3 commonest words"):
        run("eval", "a\n", mix="upper.arpa")


@pytest.mark.parametrize(
    ("mix", "options", "message"),
    [
        ("absent.arpa", [], "absent.arpa"),
        ("input.txt", [], r"no \\data\\ line"),
        ("cut.arpa", [], "cut.arpa"),
        ("outside.arpa", ["--mix-weight", "1.5"], "from 0 to 1"),
        ("outside.arpa", ["--mix-weight", "nan"], "from 0 to 1"),
        ("outside.arpa", ["--mix-weight", "0.5", "--mix-tune", "input.txt"], "one of the two"),
        (None, ["--mix-weight", "0.5"], "add --mix"),
    ],
)
def test_bad_options_are_refused(run, tmp_path, mix, options, message):
    (tmp_path / "cut.arpa").write_text(ARPA[:80])
    with pytest.raises(InputError, match=message):
        run("eval", "a\n", *options, mix=mix)


def test_a_compiled_file_or_a_folder_mixes_as_its_arpa_file_does(run, tmp_path):
    text = "a B theirs ours\nb b\n"
    command("compile", "outside.arpa", "-o", "outside.bin")
    assert run("score", text, mix="outside.bin") == run("score", text)
    trained(["a theirs b", "b a"], tmp_path / "other", lowercase=True).export("other.arpa")
    of_arpa = run("eval", text.lower(), "--json", "--mix-weight", 1, mix="other.arpa")
    of_folder = run("eval", text, "--json", "--mix-weight", 1, mix="other")
    assert of_folder == pytest.approx(of_arpa, rel=1e-5)


def test_only_a_kenlm_binary_needs_the_module(run, tmp_path):
    (tmp_path / "binary").write_bytes(b"mmap lm http://kheafield.com/code format version 5\n\0")
    with pytest.raises(InputError, match=r"KenLM binary.*daskmaxent\[kenlm\]"):
        run("eval", "a\n", mix="binary")


@pytest.fixture(scope="module", params=["cache", "topics and triggers"])
def pair(request, tmp_path_factory):
    """A model of n-grams, and one with the same words that reads the document."""
    folder = tmp_path_factory.mktemp("documents")
    options = {"cache": 12, "topic_words": 0} if request.param == "cache" else {"trigger_window": 9}
    trained(topical_table(0), folder / "plain", order=2, topic_words=0, max_iterations=2)
    trained(topical_table(0), folder / "reader", order=2, max_iterations=5, **options)
    return folder / "plain", folder / "reader"


@pytest.mark.parametrize("mode", ["predict", "given"])
def test_an_outside_model_reads_the_document(pair, tmp_path, monkeypatch, mode):
    monkeypatch.setattr("daskmaxent.lm.feature_model.FeatureModel.block_bytes", 90)
    plain, reader = pair
    text = write_tsv(tmp_path / "text.tsv", topical_table(1, 3)), "--topic-mode", mode

    def probabilities(model, *flags):
        lines = command("score", model, *text, "--per-word", *flags).split("\n")
        return [10 ** float(line.split()[0]) for line in lines if line]

    both = zip(probabilities(plain), probabilities(reader), strict=True)
    expected = [0.7 * first + 0.3 * second for first, second in both]
    assert probabilities(plain, "--mix", reader, "--mix-weight", 0.3) == pytest.approx(expected)

    def tuned(first, second):
        flags = "--mix", second, "--mix-tune", text[0], "--json"
        return json.loads(command("eval", first, *text, *flags))["mix_weight"]

    assert tuned(plain, reader) == pytest.approx(1 - tuned(reader, plain), abs=2e-4)
    alone = command("score", reader, *text, "--records")
    assert command("score", plain, *text, "--records", "--mix", reader, "--mix-weight", 1) == alone


def test_an_outside_model_remembers_the_winners(pair, tmp_path):
    plain, reader = pair
    rows = ["doc,utterance,acoustic,text"]
    for document, words in ("a", "cat dog cat vet cat"), ("b", "car tyre car fuel car"):
        rows += [f"{document},1,0,{words}", f"{document},2,0,the cat", f"{document},2,0,the car"]
    (lists := tmp_path / "lists.csv").write_text("\n".join(rows))
    winners = command("rescore", plain, lists, "--mix", reader, "--mix-weight", 1)
    assert winners == command("rescore", reader, lists)
    assert {line.split("\t")[2] for line in winners.splitlines()[2::2]} == {"the cat", "the car"}


def test_a_short_text_to_tune_on_is_warned_of():
    probabilities = np.array([[0.1, 0.2], [0.2, 0.1]])
    with pytest.warns(InputWarning, match="--mix-tune has only 2 tokens"):
        tune_weights([probabilities])
    with no_warning():
        assert tune_weights([probabilities] * 100) == [0.5]
