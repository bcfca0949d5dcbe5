"""Which spellings are one word, and which of them the user gets back."""

import json
import random
import unicodedata

import pyarrow as pa
import pytest
from corpus_views import documents
from outside_tools import arpa_entries, command, no_warning, outside_module, trained

import daskmaxent
from daskmaxent import InputError, InputWarning

TYPED = "\u09b9\u09df"  # Bengali, with a letter that NFC takes apart
NORMAL = unicodedata.normalize("NFC", TYPED)
DOTLESS = "\u0131"
IDS = [" ".join(chr(100 + i) for i in ids) for ids in ([1, 33, 60, 732], [60], [33, 668, 2, 65179])]


def exported_words(model, folder):
    model.export(folder / "m.arpa")
    model.export(folder / "m.tsv")
    rows = (folder / "m.tsv").read_bytes().decode().split("\n")[1:-1]
    words = {word for ngram in arpa_entries(folder / "m.arpa") for word in ngram}
    assert {row.split("\t")[2] for row in rows} == words - {"<s>"}
    return words - {"<s>", "</s>", "<unk>"}


@pytest.mark.parametrize(
    ("written", "options", "exported"),
    [
        (TYPED, {}, TYPED),
        ("\ufeff\uf900", {}, "\uf900"),
        ("CAFE\u0301", {"lowercase": True}, "cafe\u0301"),
    ],
)
def test_exports_keep_the_users_spelling(tmp_path, written, options, exported):
    with no_warning():
        model = daskmaxent.train([f"a {written}"] * 3, tmp_path / "m", **options)
    assert exported_words(model, tmp_path) == {"a", exported}
    assert written in model and unicodedata.normalize("NFC", written) in model
    assert json.loads(command("predict", tmp_path / "m", "a", "--json"))[0]["word"] == exported
    adapted = daskmaxent.train(["a b"], tmp_path / "adapted", prior=tmp_path / "m")
    assert exported_words(adapted, tmp_path) == {"a", "b", exported}


@pytest.mark.parametrize(("common", "rare"), [(TYPED, NORMAL), (NORMAL, TYPED)])
def test_of_several_spellings_the_list_decides_and_then_the_count(save, tmp_path, common, rare):
    text = save("a.txt", f"{rare} a\n{common} {common}\n")
    with pytest.warns(InputWarning, match="several ways.*--verbatim") as caught:
        command("prepare", text, "-o", tmp_path / "prepared")
    assert len(caught) == 1
    assert exported_words(trained(tmp_path / "prepared", tmp_path / "m"), tmp_path) == {"a", common}
    listed = trained(text, tmp_path / "m", vocab=save("words", f"a\n{rare}\n"))
    assert exported_words(listed, tmp_path) == {"a", rare}
    apart = daskmaxent.train(text, tmp_path / "m", verbatim=True)
    assert exported_words(apart, tmp_path) == {"a", common, rare}


def test_an_outside_model_is_asked_in_its_own_spelling(save, tmp_path):
    outside_module("kenlm")
    text = save("a.txt", f"a {TYPED}\n")
    trained(text, tmp_path / "outside").export(tmp_path / "outside.arpa")
    trained([f"a {NORMAL}"], tmp_path / "inside")
    mix = "--mix", tmp_path / "outside.arpa", "--mix-weight", 1
    assert json.loads(command("eval", tmp_path / "inside", text, *mix, "--json"))["oovs"] == 0


@pytest.mark.parametrize("form", ["list", "text", "tsv", "jsonl", "table"])
def test_verbatim_keeps_every_id(save, tmp_path, form):
    source = {
        "list": IDS,
        "text": save("a.txt", "\ufeff" + "\r\n".join(IDS)),
        "tsv": save("a.tsv", "doc\ttext\n" + "".join(f"1\t{line}\n" for line in IDS)),
        "jsonl": save("a.jsonl", "\n".join(json.dumps({"doc": 1, "text": line}) for line in IDS)),
        "table": pa.table({"doc": [1] * 3, "text": IDS}),
    }[form]
    with pytest.warns(InputWarning, match="token ids written as characters.*--verbatim"):
        documents(source)
    tokens = set(" ".join(IDS).split(" "))
    with no_warning():
        assert documents(source, verbatim=True, block_bytes=1) == [IDS]
        vocab = save("words", "".join(f"{token} 1\n" for token in sorted(tokens)))
        daskmaxent.train(source, tmp_path / "m", verbatim=True, vocab=vocab)
    model = daskmaxent.load(tmp_path / "m")
    assert exported_words(model, tmp_path) == tokens
    result = model.evaluate(source)
    assert (result.words, result.oovs) == (9, 0)
    assert sum(map(model.score, IDS)) == pytest.approx(result.log10_prob)
    assert model.step(model.start(), "\xa0")[0] == model.score("\xa0", eos=False)


def test_verbatim_reaches_automata_and_rescoring(save, tmp_path):
    states = save("states", "start a\na b \xa0\nb a *\n")
    model = trained(IDS * 3, tmp_path / "m", verbatim=True, automaton=states)
    assert model.info()["automaton"] == "start a\na b \xa0\nb a *\n"
    lists = save("lists.tsv", "utterance\tacoustic\ttext\nu\t0\t\x85\nu\t0\t\xa0\n")
    said = save("said", "u \xa0\n")
    result = json.loads(command("rescore", tmp_path / "m", lists, "--references", said, "--json"))
    assert (result["winners"][0]["text"], result["wer"], result["first_wer"]) == ("\xa0", 0, 1)


@pytest.mark.parametrize("seed", range(5))
def test_verbatim_is_a_split_of_the_bytes(seed):
    rng = random.Random(seed)
    atoms = [*"aé \t\v\f\x1c\x85\xa0\u2028\ufeff\u0301", " "]
    lines = ["x" + "".join(rng.choices(atoms, k=20)) for _ in range(9)]
    expected = [b" ".join(line.encode().split()).decode() for line in lines]
    assert documents(lines, verbatim=True, block_bytes=30) == [expected]


@pytest.mark.parametrize(
    ("language", "words"),
    [
        (None, {"iyi", "irmak"}),
        ("tr", {"iyi", DOTLESS + "rmak"}),
        ("az-AZ", {"iyi", DOTLESS + "rmak"}),
    ],
)
def test_capital_i(save, tmp_path, language, words):
    text = ["İyi iyi IRMAK"]
    daskmaxent.train(text, tmp_path / "m", lowercase=True, language=language)
    model = daskmaxent.load(tmp_path / "m")
    assert exported_words(model, tmp_path) == words
    assert all(word in model for word in ("İYİ", "I\u0307yi", "i\u0307yi", "Irmak"))
    assert model.score(text[0]) == pytest.approx(model.evaluate(text).log10_prob)
    assert daskmaxent.train(["IRMAK"], tmp_path / "a", prior=tmp_path / "m").vocabulary[3] in words


@pytest.mark.parametrize(
    ("options", "message"),
    [({"language": "tr"}, "add --lowercase"), ({"language": "xx", "lowercase": True}, "tr or az")],
)
def test_a_language_that_would_do_nothing_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        daskmaxent.train(["a"], tmp_path / "m", **options)
