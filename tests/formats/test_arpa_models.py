"""ARPA files as models, against the definition of backing off and against KenLM."""

import bz2
import gzip
import json
import lzma
import pickle
import random
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from arpa_files import backed_off, parsed
from click.testing import CliRunner
from outside_tools import command, no_warning, outside_module

import daskmaxent
from daskmaxent import InputError, InputWarning
from daskmaxent.cli import app
from daskmaxent.formats.arpa import arpa_source

ARPA = """\\data\\
ngram 1=5
ngram 2=3
ngram 3=1

\\1-grams:
-99\t<s>\t-0.5
-1\t</s>
-2\t<unk>
-0.25\ta\t-99
-0.75\té\t0.125

\\2-grams:
-0.5\t<s> a\t-0.25
-1.5\ta é
-0.125\té </s>

\\3-grams:
-0.0625\t<s> a é

\\end\\
"""
SCORES = {"a é": -0.6875, "a a": -200.0, "x é é": -4.0}


def scores(path):
    model = daskmaxent.load(path)
    return {text: model.score(text) for text in SCORES}


def random_model(seed, order, for_kenlm):
    """Not normalised, and pruned anyhow. KenLM needs prefixes, and can add only a few suffixes."""
    rng, words = random.Random(seed), ["a", "b", "c", "\\end\\", "-1"]
    words += ["<unk>"] * (seed % 2)
    entries = {(word,): None for word in ["<s>", "</s>", *words]}
    for length in range(2, order + 1):
        for ngram in product(["<s>", *words], *[words] * (length - 2), [*words, "</s>"]):
            is_taken = ngram[:-1] in entries and (ngram[1:] in entries or rng.random() < 0.05)
            if rng.random() < 0.5 and (is_taken or not for_kenlm):
                entries[ngram] = None
    for ngram in entries:
        backoff = rng.choice([0, 0, -99, 0.25, round(-rng.random(), 4)]) * (len(ngram) < order)
        entries[ngram] = round(-3 * rng.random(), 5), backoff
    text = "\\data\\\n"
    sections = [[n for n in entries if len(n) == length] for length in range(1, order + 1)]
    text += "".join(f"ngram {n}={len(ngrams)}\n" for n, ngrams in enumerate(sections, 1))
    for length, ngrams in enumerate(sections, 1):
        text += f"\n\\{length}-grams:\n"
        for ngram in rng.sample(ngrams, len(ngrams)):
            log10, backoff = entries[ngram]
            text += f"{log10}\t{' '.join(ngram)}" + f"\t{backoff}" * bool(backoff) + "\n"
    sentences = [rng.choices([*words, "x"], k=rng.randrange(9)) for _ in range(150)]
    return {("<unk>",): (-100, 0)} | entries, text + "\n\\end\\\n", sentences


@pytest.mark.parametrize("split", [0, 4, 64])
@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_scores_follow_the_definition(save, monkeypatch, order, split):
    monkeypatch.setattr(arpa_source, "_SPLIT_WORDS", split)
    monkeypatch.setattr(arpa_source, "_USUAL_PART_ROWS", 200)
    monkeypatch.setattr(arpa_source, "_CHUNK_BYTES_PER_PART", 50)
    monkeypatch.setattr("daskmaxent.storage.decoding.CHUNK_BYTES", 300)
    entries, text, sentences = random_model(order + split // 4, order, for_kenlm=False)
    model = daskmaxent.load(save("m.arpa", text))
    model.compile(path := save("16 bits", ""), quantize=16)
    rough = daskmaxent.load(path)
    for words in sentences:
        tokens = ("<s>", *(word if word != "x" else "<unk>" for word in words), "</s>")
        expected = [backed_off(entries, tokens[:n][-order:]) for n in range(2, len(tokens) + 1)]
        for scorer, tolerance in (model, 1e-6), (rough, 2e-3):
            actual = [score for score, _, _ in scorer.full_scores(" ".join(words))]
            assert actual == pytest.approx(expected, rel=tolerance, abs=tolerance)
    state = model.step(model.start(), "a")[1]
    expected = [backed_off(entries, ("<s>", "a", word)[-order:]) for word in model.vocabulary[1:]]
    assert np.log10(model.distribution(state)[1:]) == pytest.approx(expected, 1e-6, 1e-6)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_an_export_has_the_files_own_numbers(save, tmp_path, monkeypatch, order):
    """The odd orders have `<unk>`. Some prefixes and suffixes are missing, and are added."""
    monkeypatch.setattr("daskmaxent.formats.compiled.list_ngrams._NGRAMS_PER_PARTITION", 100)
    entries, text, _ = random_model(order, order, for_kenlm=False)
    command("compile", save("m.arpa", text), "-o", tmp_path / "m.bin")
    command("export", tmp_path / "m.bin", "-o", tmp_path / "again.arpa")
    exported, _ = parsed(tmp_path / "again.arpa")
    assert (("<unk>",) in exported) == order % 2
    assert entries.keys() - exported.keys() <= {("<unk>",)}
    del exported["<s>",]
    for ngram, (log10, backoff) in exported.items():
        assert log10 == pytest.approx(np.clip(backed_off(entries, ngram), -99, 0), abs=2e-6)
        assert backoff == entries.get(ngram, (0, 0))[1]
    daskmaxent.load(tmp_path / "m.arpa").export(tmp_path / "direct.arpa")
    assert (tmp_path / "direct.arpa").read_bytes() == (tmp_path / "again.arpa").read_bytes()


@pytest.mark.parametrize("seed", range(4))
def test_scores_and_lengths_are_kenlms(save, seed):
    kenlm = outside_module("kenlm")
    _, text, sentences = random_model(seed, 4, for_kenlm=True)
    model, reference = daskmaxent.load(path := save("m.arpa", text)), kenlm.Model(str(path))
    for sentence, bos in product(map(" ".join, sentences), (True, False)):
        actual = list(model.full_scores(sentence, bos))
        expected = list(reference.full_scores(sentence, bos))
        np.testing.assert_allclose(actual, expected, atol=1e-4)


def test_pocketsphinxs_own_model_scores_as_it_does_there(tmp_path):
    sphinx = outside_module("pocketsphinx")
    logarithms, path = sphinx.LogMath(), sphinx.get_model_path("en-us/en-us-phone.lm.bin")
    reference = sphinx.NGramModel(sphinx.Config(), logarithms, path)
    reference.write(str(tmp_path / "phones"), sphinx.NGramModel.str_to_type("arpa"))
    model, phones = daskmaxent.load(tmp_path / "phones"), list("NSTZLKLM")
    actual = [score for score, _, _ in model.full_scores(" ".join(phones), False, False)]
    expected = [reference.prob(phones[:n][::-1][:3]) for n in range(1, len(phones) + 1)]
    assert actual == pytest.approx(np.log10(1.0001) * np.array(expected), abs=1e-3)
    with pytest.raises(InputError, match="PocketSphinx binary"):
        daskmaxent.load(path)


CMU = "Made by a toolkit.\nBeginning of data mark: \\data\\\nngram 1=nr\n\\1-grams:\n\n"
SAVED = {
    "as it is": ARPA,
    "windows": "\ufeff" + ARPA.replace("\n", "\r\n"),
    "utf-16": ARPA.encode("utf-16"),
    "gzip": gzip.compress(ARPA.encode()),
    "bzip2": bz2.compress(ARPA.encode()),
    "xz": lzma.compress(ARPA.encode()),
    "comments": CMU + ARPA + "more\n",
    "spaces": ARPA.replace("\t", "  ").replace("\n", " \n ").replace("=", "=   "),
    "no blank lines or last line end": ARPA.replace("\n\n", "\n").rstrip(),
    "other numerals": ARPA.replace("-0.25", "-2.5E-01").replace("0.125\n", "+.125\n"),
    "minus infinity": ARPA.replace("-99", "-inf", 1).replace("-99", "-Infinity"),
    "capital markers": ARPA.replace("s>", "S>").replace("unk", "UNK"),
    "a back-off at the top": ARPA.replace("<s> a é", "<s> a é\t0"),
    "an empty order": ARPA.replace("3=1", "3=1\nngram 4=0").replace("\\end", "\\4-grams:\n\\end"),
    "<s> predicted": ARPA.replace("2=3", "2=4").replace("-1.5", "-3\t</s> <s>\t-1\n-1.5"),
}


@pytest.mark.parametrize("form", SAVED)
def test_it_reads_the_same_however_it_was_saved(save, form):
    assert scores(save("model.txt", SAVED[form])) == SCORES


def test_what_has_one_likely_meaning_is_read_with_a_warning(save):
    for line in ("-5\té", "-5\ta é", "-5\t<s> a é"):
        length = len(line.split()) - 1
        count = {1: "1=5", 2: "2=3", 3: "3=1"}[length]
        following = f"\n\n\\{length + 1}-" if length < 3 else "\n\n\\end"
        text = ARPA.replace(count, f"{length}={int(count[2]) + 1}")
        with pytest.warns(InputWarning, match="more than once"):
            assert scores(save("m", text.replace(following, f"\n{line}{following}"))) == SCORES
    with pytest.warns(InputWarning, match="1 positive"):
        assert scores(save("m", ARPA.replace("-0.0625", "1e-7")))["a é"] == -0.625


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2=3", "2=4", "lists 4 2-grams, and there are 3"),
        ("1=5", "1=0", "lists 0 1-grams, and there are 5"),
        ("3=1", "3=1\nngram 4=7", "lists 7 4-grams, and there are 0"),
    ],
)
def test_the_lines_count_and_not_the_header(save, old, new, message):
    with pytest.warns(InputWarning, match=message):
        model = daskmaxent.load(save("m", ARPA.replace(old, new)))
    assert {text: model.score(text) for text in SCORES} == SCORES
    assert list(model.info()["features"].values()) in ([5, 3, 1], [5, 3, 1, 0])


@pytest.mark.parametrize("markers", ["!ENTER !EXIT", "SENT_START SENT_END", "<sos> <eos>"])
def test_other_toolkits_markers_are_the_markers(save, markers):
    start, end = markers.split()
    with pytest.warns(InputWarning, match=f"marks sentences with {start} and {end}"):
        model = daskmaxent.load(save("m", ARPA.replace("<s>", start).replace("</s>", end)))
    assert {text: model.score(text) for text in SCORES} == SCORES
    assert model.vocabulary == ("<s>", "</s>", "<unk>", "a", "é")
    assert model.score(start) == model.score("x")


def test_a_perplexity_leaves_out_what_has_no_probability(save):
    """As SRILM's does. After `a`, only `é` is possible."""
    path, text = save("m", ARPA.replace("-0.75\té", "-99\té")), save("text", "a é\na\né\n")
    result = daskmaxent.load(path).evaluate(text)
    assert (result.words, result.oovs, result.zeroprobs) == (4, 0, 2)
    assert result.log10_prob == -0.6875 - 0.5 - 0.125
    assert result.perplexity == pytest.approx(10 ** (1.3125 / 5))
    assert "0 unknown, 2 of probability 0" in command("eval", path, text)


def test_a_file_without_an_end_marker_scores_words(save):
    with pytest.warns(InputWarning, match="no unigram </s>"):
        model = daskmaxent.load(save("m", ARPA.replace("</s>", "end")))
    assert model.score("a é", eos=False) == -0.5625


def test_words_that_were_cut_inside_a_character_are_kept_apart(save):
    text = ARPA.replace("1=5", "1=8").replace("2=3", "2=4").encode()
    text = text.replace(b"-2\t<unk>", b"-2\t<unk>\n-3\ta\xc3\n-4\ta\xc4\n-5\t" + "語".encode())
    path = save("m", text.replace(b"-1.5", b"-1\ta a\xc3\n-1.5"))
    with pytest.warns(InputWarning, match=r"line 10: .* not valid UTF-8 \(2 of") as caught:
        assert scores(path) == SCORES
    assert len(caught) == 1
    with pytest.warns(InputWarning, match="looks like UTF-8"):
        daskmaxent.load(path, encoding="latin-1")


def test_the_encoding_stays_with_the_model(save, tmp_path):
    path = save("m", ARPA.encode("latin-1"))
    with pytest.raises(InputError, match="encoding= in Python"):
        daskmaxent.load(path)
    with no_warning():
        model = pickle.loads(pickle.dumps(daskmaxent.load(path, encoding="latin-1")))
        model.compile(tmp_path / "rough", quantize=8)
    assert model.score("a é") == daskmaxent.load(tmp_path / "rough").score("a é") == -0.6875
    with pytest.warns(InputWarning, match="no text matches them"):
        assert "é" not in daskmaxent.load(path, encoding="utf-8")


@pytest.mark.usefixtures("in_a_folder")
def test_standard_input_compiles():
    def compiled(content, output):
        CliRunner().invoke(app, ["compile", "-", "-o", output], content, catch_exceptions=False)
        return Path(output).read_bytes()

    first = compiled(gzip.compress(ARPA.encode()), "first")
    assert scores("first") == SCORES
    assert compiled(first, "second") == first


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\\end\\", "", "truncated"),
        ("ngram 2=3\n", "", "line 3: expected `ngram 2=`"),
        ("ngram 3=1\n", "", "line 17: the header lists no 3-grams"),
        ("\\3-grams", "\\2-grams", "line 18: the sections are out of order"),
        ("-1.5\ta é", "-1.5\ta", r"line 15: expected a log10 probability, 2 words"),
        ("-1.5\ta é", "-1,5\ta é", "line 15: expected"),
        ("-1.5\ta é", "nan\ta é", "line 15: expected"),
        ("-1.5\ta é", "-1.5\ta é a", "line 15: expected"),
        ("-1.5\ta é", "-1.5\ta b", "line 15: the word 'b' is not among the unigrams"),
        (ARPA, "\\data\\\nngram 1=1\n\\1-grams:\n\\end\\\n", "no unigrams"),
        ("\\data\\", "iARPA\n\\data\\", "IRSTLM"),
        (ARPA, "the cat sat\n", "not a model"),
        (ARPA, "", "not a model"),
        (ARPA, "mmap lm http://kheafield.com/code\n\0", "KenLM binary"),
    ],
    ids=lambda value: value[:20],
)
def test_an_error_is_named_with_its_line(save, tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        command("compile", save("m.arpa", ARPA.replace(old, new)), "-o", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("in_a_folder")
def test_every_command_that_scores_takes_it(save):
    save("m.arpa", ARPA.encode("latin-1"))
    save("lists.csv", "utterance,acoustic,text\nu,0,a a\nu,-1,a é\n")
    with pytest.raises(InputError, match=r"line 11.*--encoding"):
        command("info", "m.arpa")
    command("compile", "m.arpa", "-o", "m.bin", "--encoding", "latin-1")
    for model in (save("m.arpa", ARPA), "m.bin"):
        assert command("score", model, save("text", "a é\nx é é\n")) == "-0.6875\ta é\n-4\tx é é\n"
        assert json.loads(command("eval", model, "text", "--json"))["log10_prob"] == -2.1875
        assert command("predict", model, "a").split()[0] == "é"
        assert command("rescore", model, "lists.csv").endswith("a é\n")
        assert "5 1-grams, 3 2-grams, 1 3-grams" in command("info", model)
        with pytest.raises(InputError, match="no training to report"):
            command("report", model, "-o", "-")
        with pytest.raises(InputError, match="has no weights"):
            command("export", model, "-o", "features.tsv")
    assert not list(Path().glob("*.unfinished"))
