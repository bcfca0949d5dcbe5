"""Test perplexities that the documentation promises, with default settings."""

import pytest

import daskmaxent


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"order": 2, "workers": 2}, 74.3),
        ({"workers": 2}, 61.2),
        ({"topic_words": 0, "workers": 2}, 65.5),
        ({"topic_words": 0, "l1": 0.5, "sigma2": 6}, 65.51),
        ({"topics": 64}, 62.0),
        ({"triggers": True}, 56.2),
    ],
    ids=str,
)
def test_perplexity(switchboard, tmp_path, options, most):
    model = daskmaxent.train(switchboard / "train.tsv.gz", tmp_path / "model", **options)
    result = model.evaluate(switchboard / "test.tsv.gz")
    assert (result.sentences, result.words, result.oovs) == (9717, 69067, 509)
    assert result.perplexity <= most


def test_shards_do_not_matter_on_real_text(switchboard, tmp_path):
    few, many = (
        daskmaxent.train(switchboard / "train.tsv.gz", tmp_path / str(shards), shards=shards)
        .evaluate(switchboard / "dev.tsv.gz")
        .perplexity
        for shards in (1, 37)
    )
    assert many == pytest.approx(few, rel=1e-6)
