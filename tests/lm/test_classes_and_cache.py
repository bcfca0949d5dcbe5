"""Classes, skips and the cache, alone and together, against their definitions."""

import json
import re

import numpy as np
import pyarrow as pa
import pytest
from corpora import AUTOMATON, documents_of, exported_weights, random_table, write_tsv
from definitions import FullReferenceModel
from outside_tools import command, trained

import daskmaxent
from daskmaxent import InputError
from daskmaxent.features import topic_clustering
from daskmaxent.formats.stored_model import StoredModel

TABLE = random_table(51, documents=40, sentences=10, words=14)
OTHER = random_table(52, documents=2, sentences=4, words=14)
DOCUMENTS = [*documents_of(OTHER), ("t0", [["a", "new", "b", "new", "b"], ["a", "new", "b"]])]
MODELS = {
    "classes": {"classes": 4, "topic_words": 0},
    "bigrams": {"classes": 1, "order": 2},
    "skips": {"classes": 3, "skips": True, "order": 5, "topic_words": 0, "min_count": 2},
    "a class for each word": {"skips": True, "topic_words": 2},
    "cache": {"cache": 9, "topic_words": 0},
    "cache, unigrams": {"cache": 1, "order": 1},
    "cache, states": {"cache": 30, "automaton": AUTOMATON, "max_ngrams": 90},
    "all": {"classes": 4, "skips": True, "cache": 12, "order": 4},
    "pruned": {"classes": 4, "skips": True, "cache": 12, "max_ngrams": 80, "topics": 2},
    "unknown words": {"classes": 3, "cache": 20, "max_vocab": 9, "drop_unknown": True},
}


@pytest.fixture(scope="module", params=MODELS)
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    trained(TABLE, folder / "m", **MODELS[request.param])
    return folder


@pytest.fixture(scope="module")
def best(tmp_path_factory):
    trained(TABLE, path := tmp_path_factory.mktemp("best") / "m", **MODELS["all"])
    return path


def text_of(documents):
    rows = [(n, t, " ".join(s)) for n, (t, sentences) in enumerate(documents) for s in sentences]
    return dict(zip(("doc", "topic", "text"), map(list, zip(*rows, strict=True)), strict=True))


def test_every_distribution_is_that_of_the_definition(folder):
    """A step is not shown the next word, so no score can depend on a later one."""
    model = daskmaxent.load(folder / "m")
    reference = FullReferenceModel(model, folder)
    for mode in ["predict", "given"] if "t0" in model.topics else ["predict"]:
        total = 0.0
        for label, sentences in DOCUMENTS:
            state = model.start(topic := label if mode == "given" else None)
            for word, expected in reference.distributions(sentences, topic):
                actual = model.distribution(state)
                assert actual.sum() == pytest.approx(1, abs=1e-12)
                np.testing.assert_allclose(actual, [0, *map(expected.get, reference.words)], 1e-9)
                score, state = model.step(state, word)
                assert score == pytest.approx(np.log10(expected[word]), abs=1e-10)
                total += score * (word != "<unk>")
        actual = model.evaluate(pa.table(text_of(DOCUMENTS)), topic_mode=mode).log10_prob
        assert actual == pytest.approx(total, rel=1e-10)


def test_a_cache_of_version_2_is_not_factored(request, tmp_path):
    model = daskmaxent.load(request.config.rootpath / "tests/stored/version-2-classes/model")
    reference, state = FullReferenceModel(model, tmp_path), model.start()
    for word, expected in reference.distributions(DOCUMENTS[0][1]):
        actual = model.distribution(state)
        np.testing.assert_allclose(actual, [0, *map(expected.get, reference.words)], 1e-9)
        score, state = model.step(state, word)
        assert score == pytest.approx(np.log10(expected[word]), abs=1e-10)


def test_it_has_the_features_that_were_asked_for(folder):
    info, weights = (model := daskmaxent.load(folder / "m")).info(), exported_weights(model, folder)
    settings, features = info["settings"], info["features"]
    assert bool(features.get("class|c1")) == bool(settings["classes"])
    assert ("word|w2" in features) == ("class|c2" in features) == settings["skips"]
    assert any(template == "cache" for template, _, _ in weights) == bool(settings["cache"])
    if settings["classes"]:
        counts = StoredModel.open(str(folder / "m")).vocabulary.counts
        words = len(model.vocabulary) - 2 - (counts[2] == 0)
        most = words + settings["drop_unknown"]
        assert len(info["word_classes"]) == min(settings["classes"], most)
        listed = [key for key in weights if key[0] != "cache" and key[:2] != ("class", "")]
        assert len(listed) == sum(count for name, count in features.items() if name != "cache")


def test_a_compiled_file_is_the_same_model(folder):
    model = daskmaxent.load(folder / "m")
    model.compile(folder / "exact")
    exact, expected = daskmaxent.load(folder / "exact"), model.evaluate(TABLE).perplexity
    assert exact.evaluate(TABLE).perplexity == pytest.approx(expected, rel=1e-6)
    exact.compile(folder / "coded", quantize=6)
    coded = daskmaxent.load(folder / "coded")
    assert coded.evaluate(TABLE).perplexity == pytest.approx(expected, rel=0.02)
    if "chains" in model.info():
        weights = exported_weights(model, folder)
        assert exported_weights(exact, folder) == pytest.approx(weights, abs=1e-6)
        assert coded.distribution(coded.start()).sum() == pytest.approx(1, abs=1e-12)
        with pytest.raises(InputError, match="quantised"):
            coded.export(folder / "features.tsv")


def test_it_has_no_arpa_form(folder):
    with pytest.raises(InputError, match=r"--(classes|skips|cache) has no exact ARPA form"):
        daskmaxent.load(folder / "m").export(folder / "m.arpa")
    with pytest.raises(InputError, match="cannot be adapted"):
        daskmaxent.train(TABLE, folder / "adapted", prior=folder / "m")
    assert not (folder / "m.arpa").exists() and not (folder / "adapted").exists()


def test_one_long_document_scores_the_same_in_any_blocks(folder, monkeypatch):
    model, lines = daskmaxent.load(folder / "m"), TABLE["text"].to_pylist()
    whole = model.evaluate(lines).log10_prob
    for size in (20, 300):
        monkeypatch.setattr("daskmaxent.lm.feature_model.FeatureModel.block_bytes", size)
        assert model.evaluate(lines).log10_prob == pytest.approx(whole, rel=1e-12)


def test_the_commands_agree(best, tmp_path, save):
    model, text = daskmaxent.load(best), "a b c a b"
    total = model.score(text)
    assert float(command("score", best, save("text", text)).split()[0]) == pytest.approx(total)
    assert sum(log10 for log10, _, _ in model.full_scores(text)) == pytest.approx(total)
    assert model.score_records([text])["log10_prob"][0].as_py() == pytest.approx(total)
    state = model.step(model.step(model.start(), "a")[1], "b")[1]
    likeliest = model.vocabulary[model.distribution(state).argmax()]
    assert likeliest in command("predict", best, "a b").splitlines()[0].split()
    reference = FullReferenceModel(model, tmp_path)
    assert model.score("a", bos=False, eos=False, topic="t1") == pytest.approx(
        np.log10(reference.class_distribution((), "t1")["a"])
    )

    texts = ["a b c", "c a b", "b c a"]
    lists = "utterance\ttext\tacoustic\n" + "".join(f"u\t{text}\t0\n" for text in texts)
    assert max(texts, key=model.score) in command("rescore", best, save("lists.tsv", lists))


def test_match_lengths_are_those_of_the_features(best, tmp_path):
    model = daskmaxent.load(best)
    reference, seen = FullReferenceModel(model, tmp_path), set()
    for text in TABLE["text"].to_pylist()[:20]:
        tokens = ["<s>", *text.split(), "</s>"]
        for end, (_, length, _) in enumerate(model.full_scores(text), 1):
            outcomes, matched = {"word": tokens[end], "class": reference.class_of[tokens[end]]}, 1
            for words in range(1, min(end, 3) + 1):
                context = " ".join(f"w{n}={tokens[end - n]}" for n in range(words, 0, -1))
                if any((k, context, o) in reference.weights for k, o in outcomes.items()):
                    matched = 1 + words
            assert length == matched
            seen.add(length)
    assert seen >= {2, 3, 4}


def test_info_and_the_report_show_them(tmp_path):
    lines = [line.replace("a", "<b>a</b>") for line in TABLE["text"].to_pylist()]
    trained(lines, tmp_path / "m", classes=3, cache=8)
    shown = command("info", tmp_path / "m")
    assert "3 word classes: " in shown and "tokens of held-out text" in shown
    assert re.search(r"^class\|w2 w1 +\d+", shown, re.MULTILINE)
    assert json.loads(command("info", tmp_path / "m", "--json"))["settings"]["cache"] == 8
    command("report", tmp_path / "m", "-o", tmp_path / "m.html")
    page = (tmp_path / "m.html").read_text()
    classes = page[page.index("Word classes") : page.index("The cache")]
    assert "&lt;b&gt;a&lt;/b&gt;" in classes and "<b>a</b>" not in page


def test_equal_windows_make_equal_states(tmp_path):
    model = trained(TABLE, tmp_path / "m", classes=3, cache=3, topic_words=0)

    def after(text):
        state = model.start()
        for word in text.split():
            _, state = model.step(state, word)
        return state

    assert after("d e a b c") == after("f </s> a b c") != after("d e d b c")


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"classes": 3, "triggers": True}, "--triggers has features for a choice among all"),
        ({"skips": True, "automaton": AUTOMATON}, "--automaton has .* with --skips a class"),
        ({"classes": 3, "solver": "gis"}, "Leave out --solver"),
        ({"classes": 3, "prior": "prior"}, "--prior has weights"),
        ({"classes": 3, "order": 1}, "--order 2 or more"),
        ({"skips": True, "order": 2}, "--order 3 or more"),
        ({"classes": 0}, "from 1 to"),
        ({"cache": 5, "triggers": True}, "both raise"),
        ({"cache": 5, "prior": "prior"}, "--tune DEV"),
        ({"cache": 5, "counts": True}, "needs the documents"),
        ({"cache": 5, "weight_column": "doc"}, "cannot count several times"),
        ({"cache": -1}, "from 1 to"),
    ],
)
@pytest.mark.usefixtures("in_a_folder")
def test_what_does_not_combine_is_refused_before_any_work(tmp_path, capsys, options, reason):
    trained(OTHER, "prior")
    with pytest.raises(InputError, match=reason):
        daskmaxent.train(write_tsv(tmp_path / "text.tsv", TABLE), "m", progress=True, **options)
    assert not capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["prior", "text.tsv"]


@pytest.mark.parametrize("text", [["a"], ["a a a a a a a a a a"] * 9, ["<unk> <unk>"], ["a", "b"]])
def test_the_smallest_texts_give_a_distribution(tmp_path, text):
    model = trained(text, tmp_path / "m", skips=True, cache=4, order=4)
    model.compile(tmp_path / "file")
    for loaded in (model, daskmaxent.load(tmp_path / "file")):
        assert loaded.distribution(loaded.step(loaded.start(), "a")[1]).sum() == pytest.approx(1)
        assert exported_weights(loaded, tmp_path)["member", "0", "</s>"] == 0
    command("report", tmp_path / "m", "-o", tmp_path / "m.html")


def test_topics_are_found_in_the_segments_of_one_long_document(tmp_path, monkeypatch):
    monkeypatch.setattr(topic_clustering, "_MAX_DOCUMENT_TOKENS", 200)
    monkeypatch.setattr(topic_clustering, "_TOKENS_PER_SEGMENT", 40)
    random = np.random.default_rng(0)

    def text(turns):
        words = ([f"{topic}{n}" for n in range(5)] for topic in turns for _ in range(20))
        return [" ".join(random.choice(topic_words, 3)) for topic_words in words]

    model = trained(text("xyz" * 4), tmp_path / "m", topics=3, order=1)
    assert {name[0] for name in model.topics} == set("xyz")
    assert model.info()["topic_switching"] == pytest.approx(1 / 40, rel=0.1)
    # Without switching, the first topic would keep the posterior for as long again.
    result = model.evaluate(lines := text("zx"))
    assert result.perplexity < 7.5
    expected = FullReferenceModel(model, tmp_path).log10_scores([line.split() for line in lines])
    assert result.log10_prob == pytest.approx(sum(expected), rel=1e-10)
