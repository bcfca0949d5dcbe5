"""What a released version stored opens whole. Never regenerate these samples; add new ones.

Each was made by `daskmaxent train text.tsv -o model --work-dir work` with the options below and
four iterations.
"""

import shutil
from pathlib import Path

import pytest
from corpora import AUTOMATON

import daskmaxent

PERPLEXITIES = {"version-1": 6.876540258}
OPTIONS = {"automaton": AUTOMATON, "trigger_window": [3, 8], "shards": 7, "tolerance": 0}


@pytest.fixture(params=PERPLEXITIES)
def sample(request, tmp_path):
    return shutil.copytree(
        Path(__file__).parents[1] / "stored" / request.param, tmp_path / request.param
    )


def objectives(model):
    return [each["objective"] for each in model.info()["training"]["history"]]


def test_the_model_scores_as_it_did(sample):
    model = daskmaxent.load(sample / "model")
    assert model.evaluate(sample / "text.tsv").perplexity == pytest.approx(
        PERPLEXITIES[sample.name], rel=1e-9
    )
    assert len(model.info()["features"]) == 7


def test_the_prepared_corpus_trains_as_its_text_does(sample):
    prepared = daskmaxent.train(sample / "work/corpus", sample / "a", max_iterations=4, tolerance=0)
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
