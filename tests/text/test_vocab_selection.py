import json

import pytest
from outside_tools import arpa_entries, no_warning, trained

import daskmaxent
from daskmaxent import InputError, InputWarning

WORDS = {"the", "007", "café"}
IDS = {"The": 0, "007": 1, "café": 2}
LAYOUTS = [
    ("words", "The\n007\ncafé\n"),
    ("words", "\ufeff<s>\r\n The \r\n\r\n007\r\nthe\r\ncafe\u0301\r\n</s>"),
    ("words.txt", "<eps> 0\nThe 1\n007 2\ncafé 3\n#0 4\n<s> 5\n<UNK> 6\n"),
    ("tokens.txt", "<blk> 0\n<sos/eos> 1\nThe 2\n007 3\ncafé 4\n#0 5\n#1 6\n"),
    ("vocab.txt", "[PAD]\n[unused0]\n[UNK]\n[CLS]\n[SEP]\n[MASK]\nThe\n007\ncafé\n"),
    ("words", "The\t-1.5\n007\t-2e-3\ncafé\t1,200\n"),
    ("words", "     12 The\n      7 007\n      1 café\n"),
    ("words", "The 0 12\n007 1 7\ncafé 2 1\n"),
    ("words", "The,3\n007,2\ncafé,1\n"),
    ("words.csv", "sep=;\nThe;3\n007;2\ncafé;1\n"),
    ("words", "3; The\n2; 007\n1; café\n"),
    ("words", "The, 007, café"),
    ("words", "word count\nThe 3\n007 2\ncafé 1\n"),
    ("words.csv", 'Wort,Zahl\n"The",3\n"007",2\n"café",1\n'),
    ("words.csv", 'Word\n"The"\n007\ncafé\n'),
    ("words.tsv", "id\tpos\ttoken\n0\tDT\tThe\n1\tCD\t007\n2\tNN\tcafé\n"),
    ("words", json.dumps(IDS)),
    ("vocab.json", json.dumps(IDS, indent=1)),
    ("vocab.json", json.dumps([*IDS, " "])),
    ("vocab.json", json.dumps({number: word for word, number in IDS.items()})),
    ("tokenizer.json", json.dumps({"version": "1", "model": {"type": "BPE", "vocab": IDS}})),
    ("tokenizer.json", json.dumps({"model": {"vocab": list(IDS.items())}})),
    ("words.jsonl", "\n".join(json.dumps({"id": n, "word": word}) for word, n in IDS.items())),
]


@pytest.fixture
def train(save, tmp_path):
    def train(text, listed, name="words", **options):
        return daskmaxent.train(text, tmp_path / "m", vocab=save(name, listed), **options)

    return train


@pytest.mark.parametrize(("name", "content"), LAYOUTS, ids=lambda value: value[:15])
def test_layouts(train, name, content):
    with no_warning():
        assert set(train(["the 007"], content, name, lowercase=True).vocabulary[3:]) == WORDS


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('",",5\na,3\n"""",1\n', {",", "a", '"'}),
        (",,5\na,3\n1,000,1\n", {",", "a", "1,000"}),
        (", 5\na 3\n", {",", "a"}),
        ("word\na\n1,000\n", {"word", "a", "1,000"}),
        ('{"a": 0, "model": 1, "vocab": 2}', {"a", "model", "vocab"}),
    ],
)
def test_words_that_look_like_a_layout(train, content, words):
    assert set(train(["a"], content).vocabulary[3:]) == words


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("words", "a\nnew york\n", "line 2: 'new york' is not one word"),
        ("words", "a 1\nb 2\nnew york 3\n", "line 3"),
        ("words", "a whole sentence\n", "line 1"),
        ("words", "<s>\n", "the vocabulary is empty"),
        ("words", "a\n" + "b" * 40_000, "line 2: the word .* is longer"),
        ("words.json", '{"a": 0,', "no vocabulary in JSON"),
        ("words.json", '["a", "new york"]', "entry 2"),
        ("words.json", '["\\ud83d"]', "lone surrogate"),
        ("words.json", "{}", "empty"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(train, name, content, message):
    with pytest.raises(InputError, match=message):
        train(["a"], content, name)


@pytest.mark.parametrize("unk", ["<UNK>", "[unk]", "<Unk>", "[UNK]", "(unk)", "<unknown>"])
def test_a_listed_spelling_of_the_unknown_word_is_the_unknown_word(train, tmp_path, unk):
    expected = train(["a <unk> b", "b <unk>"], "a\nb\n").score("a x b")
    model = train([f"a {unk} b", "b x"], f"<eps> 0\n{unk} 1\na 2\nb 3\n")
    assert model.vocabulary == ("<s>", "</s>", "<unk>", "b", "a")
    assert model.score(f"a {unk} b") == expected
    model.export(tmp_path / "m.arpa", unk=unk)
    assert ("a", unk, "b") in arpa_entries(tmp_path / "m.arpa")


def test_a_decoders_symbol_that_the_corpus_uses_is_a_word(train):
    model = train(["a #1 <blk>"], "<eps> 0\n<blk> 1\n<sos/eos> 2\na 3\n#0 4\n#1 5\n")
    assert set(model.vocabulary[3:]) == {"a", "#1", "<blk>"}


@pytest.mark.parametrize("limit", [{}, {"max_vocab": 2}], ids=["list", "list and limit"])
def test_coverage_is_reported(train, capsys, limit):
    with no_warning():
        model = train(["a a b c <unk>"], "a\nb\n" + "c\n" * bool(limit), progress=True, **limit)
    assert "covers 75.0% of the tokens" in capsys.readouterr().err
    assert model.info()["coverage"] == 0.75


@pytest.mark.parametrize(
    ("listed", "cause"),
    [("THE\nCAT\nSAT\n", "--lowercase"), ("▁the\n▁cat\n", "subword"), ("le\nchat\n", "language")],
)
def test_poor_coverage_is_explained_and_none_is_refused(train, tmp_path, listed, cause):
    with pytest.raises(InputError, match=f"covers 0.0%.*{cause}"):
        train(["the cat sat 1"], listed)
    assert not (tmp_path / "m").exists()
    with pytest.warns(InputWarning, match=f"covers 25.0%.*{cause}"):
        train(["the cat sat 1"], listed + "1\n")


@pytest.mark.parametrize("features", [{}, {"triggers": True}, {"topics": 2}], ids=str)
def test_a_dropped_unknown_word_is_like_a_word_never_seen(save, tmp_path, features):
    text = [line for n in range(9) for line in (f"the w{n} sat w{n}", "")] + ["the cat sat"]
    options = {"vocab": save("words", "the\ncat\nsat\nnever\n"), **features}
    open_ = trained(text, tmp_path / "open", **options)
    assert open_.score("the cta sat") > open_.score("the cat sat")
    model = trained(text, tmp_path / "m", drop_unknown=True, **options)
    assert model.score("the cta sat") < model.score("the cat sat")
    for history in ("", "the", "the cta sat"):
        unknown, unseen = (model.score(f"{history} {word}", eos=False) for word in ("x", "never"))
        assert unknown == pytest.approx(unseen)
    assert model.score("the cta sat", eos=False) > model.score("the never sat", eos=False)


def test_dropping_what_there_is_none_of_is_pointed_out(tmp_path):
    with pytest.warns(InputWarning, match="--drop-unknown does nothing"):
        daskmaxent.train(["a b"], tmp_path / "m", drop_unknown=True)
