"""Models of characters and subwords take raw text, and give the library's own tokens."""

import json
import math
import pickle
import subprocess
import sys

import pytest
import sentencepiece
from outside_tools import arpa_entries, outside_module
from tokenizers_for_tests import (
    HUGGING_FACE,
    SENTENCEPIECE,
    content,
    library_tokenize,
    sentences,
    write,
)

import daskmaxent
from daskmaxent import InputError
from daskmaxent.text.subwords.sentence_piece import SentencePieceModel

pytestmark = pytest.mark.usefixtures("in_a_folder")
TRAIN, TEST = sentences(1, 200), sentences(2, 30)
HARD = [line for line in sentences(3, 300, odd=0.3) if line.strip()]
MARKERS = {"<s>", "</s>", "<unk>"}


def run(*arguments, status=0):
    command = [sys.executable, "-m", "daskmaxent", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    assert result.returncode == status, result.stderr
    return result.stderr if status else result.stdout


def by_hand(lines, name="bpe"):
    tokenize = library_tokenize(name)[0]
    return [" ".join(tokenize(line)) for line in lines]


def stepped(model, tokens):
    state, total = model.start(), 0.0
    for token in [*tokens, "</s>"]:
        score, state = model.step(state, token)
        total += score
    return total


@pytest.fixture
def bpe(tmp_path):
    return write("bpe", tmp_path)


@pytest.mark.parametrize("name", [*SENTENCEPIECE, *HUGGING_FACE])
def test_every_way_of_scoring_has_the_librarys_tokens(tmp_path, name):
    tokenize, pieces = library_tokenize(name)
    path = write(name, tmp_path)
    model = daskmaxent.train(TRAIN + HARD, "m", tokenizer=path)
    path.unlink()
    assert set(model.vocabulary) - MARKERS == set(pieces) - MARKERS - {"[UNK]"}
    records = model.score_records(HARD).to_pylist()
    for line, record in zip(HARD, records, strict=True):
        assert model.tokenize(line) == tokenize(line)
        tokens = [token for token in tokenize(line) if token not in ("<s>", "</s>")]
        expected = pytest.approx(stepped(model, tokens), abs=1e-9)
        assert (model.score(line), len(list(model.full_scores(line)))) == (
            expected,
            len(tokens) + 1,
        )
        assert record["words"] == len(tokens)
        assert not tokens or record["log10_prob"] == expected


@pytest.mark.parametrize("name", SENTENCEPIECE)
def test_cutting_each_word_once_changes_no_piece(name):
    tokenizer, tokenize = SentencePieceModel(content(name)), library_tokenize(name)[0]
    long_lines = [" ".join(sentences(seed, 60, odd=0.002)) for seed in range(40)]
    lines = sentences(4, 2000, odd=0.1) + long_lines
    assert tokenizer.cut_lines(lines) == list(map(tokenizer.cut, lines))
    for line in lines:
        expected = [tokenizer.symbol(token) for token in tokenize(line)]
        assert [symbol for symbol in tokenizer.cut(line).split(" ") if symbol] == expected
    by_words = name not in ("joining", "no-prefix", "suffix", "all-spaces")
    assert bool(tokenizer._cut_words) == by_words


@pytest.mark.parametrize(
    "options",
    [{}, {"classes": 5, "skips": True}, {"cache": 20}, {"max_ngrams": 300}, {"topics": 2}],
    ids=str,
)
def test_the_model_is_that_of_the_text_cut_by_hand(save, bpe, options):
    def documents(lines):
        return [line + "\n" * (number % 10 == 9) for number, line in enumerate(lines)]

    words = save("words", "\n".join(library_tokenize("bpe")[1]))
    raw = daskmaxent.train(documents(TRAIN), "raw", tokenizer=bpe, **options)
    cut = daskmaxent.train(documents(by_hand(TRAIN)), "cut", vocab=words, **options)
    raw.compile("raw.bin")
    expected = cut.evaluate(documents(by_hand(TEST)))
    assert raw.vocabulary == cut.vocabulary
    assert raw.evaluate(documents(TEST)) == expected
    compiled = daskmaxent.load("raw.bin")
    assert compiled.evaluate(documents(TEST)).perplexity == pytest.approx(expected.perplexity)
    assert compiled.perplexity(TEST[0]) == pytest.approx(cut.perplexity(by_hand(TEST)[0]), 1e-5)
    assert raw.start(context=TEST[0])[1:] == cut.start(context=by_hand(TEST)[0])[1:]


def test_characters():
    model = daskmaxent.train(["Ab  c\xa0e\u0301", "<s>"], "m", characters=True, lowercase=True)
    assert set(model.vocabulary) - MARKERS == set("abc\xe9\u2581<s>")
    assert model.tokenize(" AB\tc ") == ["a", "b", "\u2581", "c"]
    assert model.detokenize(model.tokenize(" AB\tc ")) == "ab c"
    assert model.score("AB c") == pytest.approx(stepped(model, "ab c"))
    assert model.evaluate(["ab z"]).words == 4
    assert model.start(context="ab ") == model.step(model.start(context="ab"), "\u2581")[1]
    assert json.loads(run("predict", "m", "ab ", "--json"))[0]["word"] == "c"


def test_a_list_of_characters_keeps_the_space(save):
    model = daskmaxent.train(["ab c"], "m", characters=True, vocab=save("v", "a\nb\nz\n"))
    assert set(model.vocabulary) - MARKERS == set("abz\u2581")


@pytest.mark.parametrize("name", ["bytes", "byte-level", "metaspace"])
def test_detokenize_undoes_tokenize(tmp_path, name):
    model = daskmaxent.train(TRAIN, "m", tokenizer=write(name, tmp_path))
    assert [model.detokenize(model.tokenize(line)) for line in TEST] == TEST


def test_subwords_are_learnt_alike_from_a_file_and_an_iterator(save):
    text = save("text", "\n".join(TRAIN))
    from_file = daskmaxent.train(text, "a", subwords=50, work_dir="work")
    from_iterator = daskmaxent.train(iter(TRAIN), "b", subwords=50)
    resumed = daskmaxent.train(text, "c", subwords=50, work_dir="work", resume=True)
    assert len(from_file.vocabulary) == 50
    assert from_file.evaluate(TEST) == from_iterator.evaluate(TEST) == resumed.evaluate(TEST)
    from_file.export("pieces.model", format="tokenizer")
    library = sentencepiece.SentencePieceProcessor(model_file="pieces.model")
    assert list(map(from_file.tokenize, HARD)) == library.encode(HARD, out_type=str)
    with pytest.raises(InputError, match="cannot learn 5 pieces"):
        daskmaxent.train(text, "d", subwords=5)
    with pytest.warns(daskmaxent.InputWarning, match="only .* pieces to learn"):
        daskmaxent.train(["ab ab"], "d", subwords=500)


@pytest.mark.parametrize("flags", [["--characters"], ["--subwords", 50], ["--tokenizer", "file"]])
def test_a_prepared_corpus_and_a_prior_pass_their_tokeniser_on(save, tmp_path, flags):
    save("file", content("byte-level"))
    text = save("text", "\n".join(TRAIN))
    run("prepare", text, "-o", "prepared", *flags)
    run("train", text, "-o", "direct", *flags)
    direct, prepared = daskmaxent.load("direct"), daskmaxent.train("prepared", "m")
    assert prepared.evaluate(TEST) == direct.evaluate(TEST)
    adapted = daskmaxent.train(TEST, "adapted", prior="direct")
    assert adapted.tokenize(TEST[0]) == direct.tokenize(TEST[0])
    assert adapted.evaluate(TEST).perplexity < direct.evaluate(TEST).perplexity
    other = write("bpe", tmp_path)
    with pytest.raises(InputError, match="another tokeniser"):
        daskmaxent.train("prepared", "m", tokenizer=other)
    with pytest.raises(InputError, match="the same tokeniser"):
        daskmaxent.train(TEST, "m", prior="direct", tokenizer=other)


def test_count_files_are_tokens_already(save, bpe):
    counts = save("counts", "<s>\t2\n\u2581ka\t2\n</s>\t2\n<s> \u2581ka\t2\n\u2581ka </s>\t2\n")
    model = daskmaxent.train(counts, "m", counts=True, order=2, tokenizer=bpe)
    assert model.score("ka") > model.score("to")


@pytest.mark.clusters
def test_the_tokeniser_reaches_workers(save, bpe):
    text = save("text", "\n".join(TRAIN))
    local = daskmaxent.train(text, "a", tokenizer=bpe, shards=2)
    daskmaxent.train(text, "b", tokenizer=bpe, shards=2, workers=2).export("b.arpa")
    for model in (["b"], ["b.arpa", "--tokenizer", bpe]):
        result = json.loads(run("eval", *model, text, "--json", "--workers", 2))
        assert result["perplexity"] == pytest.approx(local.evaluate(text).perplexity, rel=1e-5)


def test_an_arpa_file_and_its_tokeniser_score_raw_text(save, bpe):
    lowered = [line.lower() for line in TEST]
    daskmaxent.train(by_hand(TRAIN), "cut").export("m.arpa")
    expected = daskmaxent.load("m.arpa").evaluate(by_hand(lowered))
    text, flags = save("text", "\n".join(TEST).upper()), ["--tokenizer", bpe, "--lowercase"]
    run("compile", "m.arpa", "-o", "m.bin", *flags)
    for model in (["m.arpa", *flags], ["m.bin"], ["m.bin", *flags]):
        assert json.loads(run("eval", *model, text, "--json"))["perplexity"] == expected.perplexity
    opened = daskmaxent.load("m.arpa", tokenizer=bpe, lowercase=True)
    opened.compile("small.bin", quantize=16)
    assert pickle.loads(pickle.dumps(opened)).evaluate(text) == expected
    assert daskmaxent.load("small.bin").evaluate(text).words == expected.words
    assert "They are for ARPA files" in run("eval", "cut", text, *flags, status=2)
    assert "They are for ARPA files" in run("compile", "m.bin", "-o", "x", "--characters", status=2)


def test_only_models_with_one_tokeniser_are_mixed(save, tmp_path, bpe):
    text = save("text", "\n".join(TEST))
    first = daskmaxent.train(TRAIN, "first", tokenizer=bpe)
    daskmaxent.train(TEST, "same", tokenizer=bpe).export("same.arpa")
    mixed = [
        json.loads(run("eval", "first", text, "--json", "--mix", m)) for m in ("same", "same.arpa")
    ]
    assert mixed[0]["perplexity"] == pytest.approx(mixed[1]["perplexity"], rel=1e-5)
    assert mixed[0]["perplexity"] < first.evaluate(text).perplexity
    first.export("merged.arpa", mix="same", tokens="ids")
    assert ("59",) in arpa_entries("merged.arpa")
    for options in ({}, {"characters": True}, {"tokenizer": write("unigram", tmp_path)}):
        other = daskmaxent.train(TEST, "other", **options)
        for model, path in ((first, "other"), (other, "first")):
            with pytest.raises(InputError, match="different tokenisers"):
                model.export("merged.arpa", mix=path)


def test_the_word_penalty_counts_words(save):
    daskmaxent.train(TRAIN, "m", characters=True)
    lists = save("lists.tsv", "utterance\tacoustic\ttext\nu\t0\to o\nu\t0\tkatomira\n")
    flags = ["--lm-weight", 0, "--word-penalty", 1, "--json"]
    assert "katomira" in json.dumps(json.loads(run("rescore", "m", lists, *flags))["winners"])


@pytest.mark.parametrize("options", [{}, {"characters": True}, {"subwords": 50}], ids=str)
def test_bits_per_byte_count_the_same_bytes_for_any_tokens(options):
    model, lines = daskmaxent.train(TRAIN, "m", **options), [*TEST, "ka  \u4e16"]
    bits = -sum(map(model.score, lines)) * math.log2(10)
    size = sum(len(line.encode()) + 1 for line in lines)
    assert model.evaluate([*lines, "", " "]).bits_per_byte == pytest.approx(bits / size)


@pytest.mark.parametrize(("form", "spell"), [("ids", str), ("nemo", lambda n: chr(n + 100))])
@pytest.mark.parametrize("name", ["bytes", "byte-level"])
def test_tokens_are_exported_as_ids_or_as_nemos_characters(tmp_path, name, form, spell):
    model = daskmaxent.train(TRAIN, "m", tokenizer=write(name, tmp_path))
    run("export", "m", "-o", "m.arpa", "--tokens", form)
    tokenize, pieces = library_tokenize(name)
    arpa = daskmaxent.load("m.arpa")
    for line in [*TEST, "\u4e16 \t\x01"]:
        spelt = " ".join(spell(pieces.index(token)) for token in tokenize(line))
        assert arpa.score(spelt) == pytest.approx(model.score(line), abs=1e-3)
    model.export("copy", format="tokenizer")
    assert (tmp_path / "copy").read_bytes() == content(name)


@pytest.mark.parametrize("name", ["bpe", "word-piece"])
def test_a_tokeniser_that_is_cut_short_anywhere_is_refused(save, tmp_path, name):
    for size in [*range(120), len(content(name)) // 2, len(content(name)) - 1]:
        with pytest.raises(InputError, match="is damaged, or is not a SentencePiece"):
            daskmaxent.train(TRAIN, "m", tokenizer=save("damaged", content(name)[:size]))
    assert not (tmp_path / "m").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"characters": True, "tokenizer": "file"}, "give one"),
        ({"subwords": 50, "characters": True}, "leave out --characters"),
        ({"tokenizer": "file", "max_vocab": 9}, "tokeniser's whole one"),
        ({"subwords": 50, "min_count": "2,2"}, "tokeniser's whole one"),
        ({"tokenizer": "missing"}, "not a file"),
        ({"tokenizer": "json"}, "is damaged"),
    ],
    ids=str,
)
def test_options_that_cannot_work_are_refused(save, options, message):
    save("file", content("bpe"))
    save("json", '{"a": 0}')
    with pytest.raises(InputError, match=message):
        daskmaxent.train(TRAIN, "m", **options)


@pytest.mark.parametrize("options", [{"tokens": "ids"}, {"format": "tokenizer"}], ids=str)
def test_a_model_without_a_library_has_no_ids(options):
    with pytest.raises(InputError, match="made with --tokenizer or --subwords"):
        daskmaxent.train(TRAIN, "m", characters=True).export("out", **options)


def test_a_small_alphabet_has_its_own_default_penalties():
    text = sentences(5, 5000)
    options = {"order": 8, "max_iterations": 1, "tolerance": 0}
    cut = [" ".join("\u2581".join(line.split())) for line in text]
    characters, by_hand, words = (
        daskmaxent.train(source, "m", characters=is_raw, **options).info()["penalties"]
        for source, is_raw in ((text, True), (cut, False), (4 * text, False))
    )
    assert characters == by_hand
    assert (
        characters["8-gram"]["sigma2"] < characters["6-gram"]["sigma2"] == words["8-gram"]["sigma2"]
    )


def test_kaldi_takes_the_export_of_an_icefall_tokeniser(save, tmp_path):
    model = daskmaxent.train(TRAIN, "m", tokenizer=write("icefall", tmp_path))
    model.export("m.arpa")
    listed = {ngram[0] for ngram in arpa_entries("m.arpa") if len(ngram) == 1}
    assert set(model.vocabulary) - listed == {"<blk>"}
    outside_module("kaldilm")
    symbols = [*library_tokenize("icefall")[1], "#0"]
    save("tokens.txt", "".join(f"{symbol} {number}\n" for number, symbol in enumerate(symbols)))
    flags = ["--read-symbol-table=tokens.txt", "--disambig-symbol=#0", "--max-order=3"]
    command = [sys.executable, "-m", "kaldilm", *flags, "m.arpa"]
    fst = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    labels = {symbols[int(arc[2])] for arc in map(str.split, fst.splitlines()) if len(arc) > 3}
    assert labels == {*listed, "#0"} - {"<s>", "</s>"}
