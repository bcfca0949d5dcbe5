"""What a released version stored opens whole. Never regenerate these samples; add new ones.

Each was made by `daskmaxent train text.tsv -o model --work-dir work` with the options below and
four iterations. `version-1-words` was made with `WORD_OPTIONS`, and `version-2` has a checkpoint of
version 1. `compiled-1` has the model of `version-2-sweeps` compiled, with and without
`--quantize 6`, and the ARPA file of a trigram of its text compiled. `version-2-classes` was made
from that text with `CLASS_OPTIONS`. `version-1-adapted` is the work folder of a run whose prior was
`version-1-words/model`. `version-2-cut-classes` is the work folder of `version-2-sweeps`'s text
with `CUT_OPTIONS` and two iterations, in which `--min-count` also cut the features after `c1`.
`version-3-classes` was made as `version-2-classes` was, and its cache is factored.
`version-3-subwords` was made from its text with 14 pieces and `--order 5 --shards 2`, under
`splitting(6)`. `version-3-split-classes` was made from `version-2-sweeps`'s text with
`SPLIT_OPTIONS`, under `split_classes` with shards of 900 slots. Its checkpoint is of version 3.
`version-3-pruned-arpa` is what `prune --max-ngrams 100` made of `compiled-1/from-arpa`.
"""

import shutil
from pathlib import Path

import pytest
from corpora import AUTOMATON
from outside_tools import arpa_entries
from splitting import routing_as

import daskmaxent
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.training.classes import sizes

PERPLEXITIES = {"version-1": 6.876540258, "version-2": 6.876540258, "version-2-sweeps": 6.891931928}
COMPILED = {"exact": 6.891931931, "quantised": 6.892435706, "from-arpa": 8.227646241}
OPTIONS = {"automaton": AUTOMATON, "trigger_window": [3, 8], "shards": 7, "tolerance": 0}
WORD_OPTIONS = {"lowercase": True, "vocab": "words.txt", "order": 2, "shards": 1, "tolerance": 0}
CLASS_OPTIONS = {"classes": 4, "skips": True, "cache": 8, "shards": 2, "tolerance": 0}
CUT_OPTIONS = {"classes": 3, "skips": True, "min_count": 4, "topic_words": 0, "tolerance": 0}
SPLIT_OPTIONS = CLASS_OPTIONS | {"classes": 2, "shards": 1, "topic_words": 0}
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(params=PERPLEXITIES)
def sample(request, tmp_path):
    return shutil.copytree(STORED / request.param, tmp_path / request.param)


@pytest.fixture
def old_words(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "version-1-words", tmp_path / "sample"))


def objectives(model):
    return [each["objective"] for each in model.info()["training"]["history"]]


def test_the_model_scores_as_it_did(sample):
    model = daskmaxent.load(sample / "model")
    assert model.evaluate(sample / "text.tsv").perplexity == pytest.approx(
        PERPLEXITIES[sample.name], rel=1e-9
    )
    assert len(model.info()["features"]) == 7
    assert sample.name.startswith(f"version-{model.info()['format_version']}")


def test_the_prepared_corpus_trains_as_its_text_does(sample):
    prepared = daskmaxent.train(sample / "work/corpus", sample / "a", max_iterations=4, tolerance=0)
    with routing_as(PreparedCorpus.open(sample / "work/corpus", PREPARED).routing()):
        fresh = daskmaxent.train(sample / "text.tsv", sample / "b", max_iterations=4, **OPTIONS)
    assert objectives(prepared) == pytest.approx(objectives(fresh), rel=1e-9)


def test_the_checkpoint_resumes(sample, capsys):
    stored, text = daskmaxent.load(sample / "model"), sample / "text.tsv"
    options = OPTIONS | {"work_dir": sample / "work", "resume": True, "progress": True}
    same = daskmaxent.train(text, sample / "a", max_iterations=4, **options)
    assert "Resuming after iteration 4" in capsys.readouterr().err
    assert same.evaluate(text).perplexity == pytest.approx(PERPLEXITIES[sample.name], rel=1e-9)
    further = objectives(daskmaxent.train(text, sample / "b", max_iterations=6, **options))
    assert further[:5] == objectives(stored)
    assert further[6] < further[5] < further[4]


@pytest.mark.usefixtures("old_words")
def test_version_1_keeps_its_word_rules_wherever_it_is_used():
    """It made two words of \u0130yi and iyi, and an ordinary one of [UNK]."""
    stored = daskmaxent.load("model")
    assert stored.score("\u0130yi [UNK] iyi") == pytest.approx(-3.8210407743668835, rel=1e-12)
    options = WORD_OPTIONS | {"max_iterations": 4}
    resumed = daskmaxent.train("text.txt", "a", work_dir="work", resume=True, **options)
    again = daskmaxent.train("text.txt", "b", work_dir="work", resume=True, **options)
    for model in (stored, resumed, again):
        assert model.evaluate("text.txt").perplexity == pytest.approx(2.707529735558876, rel=1e-9)
    options["max_iterations"] = 100
    anew = daskmaxent.train("work/corpus", "c", **options)
    finished = daskmaxent.train("text.txt", "b", work_dir="work", resume=True, **options)
    assert anew.vocabulary == stored.vocabulary
    assert anew.score("\u0130yi [UNK] iyi") == pytest.approx(finished.score("\u0130yi [UNK] iyi"))
    adapted = daskmaxent.train(["\u0130yi"], "d", prior="model")
    assert set(adapted.vocabulary) == set(stored.vocabulary)
    assert adapted.score("\u0130yi") > adapted.score("iyi")


@pytest.mark.usefixtures("old_words")
def test_version_1_exports_under_its_vocabularys_unknown_word():
    daskmaxent.load("model").export("m.arpa", unk="[UNK]")
    unigrams = {
        ngram: log10 for ngram, (log10, _) in arpa_entries("m.arpa").items() if not ngram[1:]
    }
    assert [word for (word,) in unigrams if "unk" in word.lower()] == ["[UNK]"]
    assert sum(10**log10 for log10 in unigrams.values()) == pytest.approx(1, abs=1e-5)


@pytest.mark.usefixtures("old_words")
def test_a_version_1_corpus_cannot_tell_whether_it_lost_a_priors_words():
    daskmaxent.train(["nadir"], "p", order=2, lowercase=True)
    with pytest.warns(daskmaxent.InputWarning, match="may have words of"):
        daskmaxent.train("work/corpus", "m", prior="p")


def test_a_version_1_adaptation_goes_on_as_it_began(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "version-1-adapted", tmp_path / "sample"))
    options = {"prior": STORED / "version-1-words/model", "tolerance": 0, "max_iterations": 4}
    resumed = daskmaxent.train("text.txt", "m", work_dir="work", resume=True, **options)
    assert resumed.evaluate("text.txt").perplexity == pytest.approx(2.208907127508759, rel=1e-9)
    assert "adaptation" not in resumed.info()
    afresh = daskmaxent.train("work/corpus", "m", **options)
    assert afresh.info()["adaptation"]["trust"] == 1


@pytest.mark.parametrize("name", COMPILED)
def test_a_compiled_model_scores_as_it_did(name):
    model = daskmaxent.load(STORED / "compiled-1" / name)
    found = model.evaluate(STORED / "version-2-sweeps/text.tsv").perplexity
    assert found == pytest.approx(COMPILED[name], rel=1e-9)
    assert model.info()["compiled"]["format_version"] == 1


def test_a_pruned_arpa_file_scores_as_it_did():
    model = daskmaxent.load(STORED / "version-3-pruned-arpa")
    found = model.evaluate(STORED / "version-2-sweeps/text.tsv").perplexity
    assert found == pytest.approx(9.716223876, rel=1e-9)


@pytest.mark.filterwarnings("error::daskmaxent.InputWarning")
@pytest.mark.parametrize(("version", "perplexity"), [(2, 7.89187669), (3, 7.700678812)])
def test_a_model_with_classes_and_a_cache_opens_and_resumes(tmp_path, version, perplexity):
    sample = shutil.copytree(STORED / f"version-{version}-classes", tmp_path / "sample")
    text, options = STORED / "version-2-sweeps/text.tsv", CLASS_OPTIONS | {"max_iterations": 4}
    models = [daskmaxent.load(sample / name) for name in ("model", "compiled")]
    models += [
        daskmaxent.train(source, sample / "a", work_dir=sample / "work", resume=True, **options)
        for source in (text, sample / "work/corpus")
    ]
    # A resumed run fits the cache again, over another model that has had only four iterations.
    for model, rel in zip(models, (1e-9, 1e-9, 1e-2, 1e-2), strict=True):
        assert model.evaluate(text).perplexity == pytest.approx(perplexity, rel=rel)
        assert objectives(model) == objectives(models[0])
        assert model.info().get("factored_cache", False) == (version == 3)


def test_a_model_with_split_classes_opens_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(sizes, "_MIN_SLOTS_PER_SHARD", 900)
    sample = shutil.copytree(STORED / "version-3-split-classes", tmp_path / "sample")
    text, options = STORED / "version-2-sweeps/text.tsv", SPLIT_OPTIONS | {"max_iterations": 4}
    stored = daskmaxent.load(sample / "model")
    resumed = daskmaxent.train(text, sample / "a", work_dir=sample / "work", resume=True, **options)
    assert stored.evaluate(text).perplexity == pytest.approx(8.3554463753, rel=1e-9)
    assert resumed.evaluate(text).perplexity == pytest.approx(8.3554463753, rel=1e-3)
    assert objectives(resumed)[:3] == objectives(stored)[:3]


def test_a_checkpoint_with_classes_keeps_the_features_that_it_began_with(tmp_path):
    work = shutil.copytree(STORED / "version-2-cut-classes/work", tmp_path / "work")
    text, options = STORED / "version-2-sweeps/text.tsv", CUT_OPTIONS | {"work_dir": work}
    for iterations in (3, 200):
        model = daskmaxent.train(
            text, tmp_path / "m", resume=True, max_iterations=iterations, **options
        )
    # This is the optimum for those features.
    assert model.evaluate(text).perplexity == pytest.approx(9.4444724, rel=1e-6)
    afresh = daskmaxent.train(text, tmp_path / "m", max_iterations=1, **options)
    resumed = daskmaxent.train(text, tmp_path / "m", resume=True, max_iterations=2, **options)
    assert len(objectives(afresh)) == 2 and objectives(resumed)[:2] == objectives(afresh)


def test_a_model_of_subwords_with_long_split_contexts_opens_and_resumes(tmp_path):
    sample = shutil.copytree(STORED / "version-3-subwords", tmp_path / "sample")
    corpus, options = sample / "work/corpus", {"tolerance": 0, "max_iterations": 4}
    assert PreparedCorpus.open(corpus, PREPARED).routing().split.depth > 2
    models = [daskmaxent.load(sample / name) for name in ("model", "compiled")]
    models.append(
        daskmaxent.train(corpus, sample / "a", work_dir=sample / "work", resume=True, **options)
    )
    for model in models:
        assert model.evaluate(sample / "text.txt").perplexity == pytest.approx(2.87339631, rel=1e-6)
