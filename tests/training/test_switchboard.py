"""Test perplexities that the documentation promises, with default settings."""

import pytest

import daskmaxent

pytestmark = pytest.mark.clusters


@pytest.mark.parametrize(
    ("options", "documented"),
    [
        ({"order": 2}, 73.35),
        ({"workers": 2}, 60.52),
        ({"topic_words": 0}, 65.16),
        ({"topic_words": 0, "l1": 0.5, "sigma2": 6}, 65.46),
        ({"topics": 64}, 60.56),
        ({"triggers": True}, 55.57),
    ],
    ids=str,
)
def test_perplexity(switchboard, tmp_path, options, documented):
    model = daskmaxent.train(switchboard / "train.tsv.gz", tmp_path / "model", **options)
    result = model.evaluate(switchboard / "test.tsv.gz")
    assert (result.sentences, result.words, result.oovs) == (9717, 69067, 509)
    assert result.perplexity < documented + 0.005


def test_shards_do_not_matter_on_real_text(switchboard, tmp_path):
    few, many = (
        daskmaxent.train(switchboard / "train.tsv.gz", tmp_path / str(shards), shards=shards)
        .evaluate(switchboard / "dev.tsv.gz")
        .perplexity
        for shards in (1, 37)
    )
    assert many == pytest.approx(few, rel=1e-6)
