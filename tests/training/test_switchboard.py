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
        ({"classes": 150, "topic_words": 0}, 60.6),
        ({"order": 4, "cache": 500}, 51.4),
        ({"order": 4, "topic_words": 0, "max_ngrams": 125_000}, 68.3),
    ],
    ids=str,
)
def test_perplexity(switchboard, tmp_path, options, documented):
    model = daskmaxent.train(switchboard / "train.tsv.gz", tmp_path / "model", **options)
    result = model.evaluate(switchboard / "test.tsv.gz")
    assert (result.sentences, result.words, result.oovs) == (9717, 69067, 509)
    assert result.perplexity < documented + 0.005


def test_more_of_the_same_talk_does_not_hurt(switchboard, tmp_path):
    prior = daskmaxent.train(switchboard / "train.tsv.gz", tmp_path / "prior")
    (tmp_path / "words").write_text("\n".join(prior.vocabulary[3:]))
    options = {"prior": tmp_path / "prior", "vocab": tmp_path / "words", "drop_unknown": True}
    adapted = daskmaxent.train(switchboard / "dev.tsv.gz", tmp_path / "model", **options)
    assert set(adapted.vocabulary) == set(prior.vocabulary)
    before, after = (model.evaluate(switchboard / "test.tsv.gz") for model in (prior, adapted))
    assert after.perplexity < before.perplexity


def test_shards_do_not_matter_on_real_text(switchboard, tmp_path):
    few, many = (
        daskmaxent.train(switchboard / "train.tsv.gz", tmp_path / str(shards), shards=shards)
        .evaluate(switchboard / "dev.tsv.gz")
        .perplexity
        for shards in (1, 37)
    )
    assert many == pytest.approx(few, rel=1e-6)
