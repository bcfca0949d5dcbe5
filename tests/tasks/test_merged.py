"""`export --mix`: one ARPA file of several models."""

import json
import re

import pytest
import runs
from arpa_files import backed_off, parsed
from corpora import random_table
from outside_tools import command, trained

import daskmaxent
from daskmaxent import InputError
from daskmaxent.lm import static_interpolation


@pytest.fixture(autouse=True)
def models(tmp_path, monkeypatch):
    """Train three models that differ in their words and orders, and export each to ARPA."""
    monkeypatch.chdir(tmp_path)
    for name, order, words in ("a", 3, 7), ("b", 4, 11), ("c", 2, 4):
        text = random_table(order, 12, words=words)["text"].to_pylist()
        trained([*text, f"only-{name} a"], name, order=order).export(f"{name}.arpa")
    (tmp_path / "dev.txt").write_text("\n".join(random_table(4, 20, words=9)["text"].to_pylist()))


def assert_merges(path, parts, shares):
    (merged, _), parts = parsed(path), [parsed(path.with_name(name))[0] for name in parts]
    assert merged.keys() == set().union(*parts)

    def probability(entries, ngram):
        known = tuple(word if (word,) in entries else "<unk>" for word in ngram)
        return 10 ** backed_off(entries, known) * (ngram[-1:] in entries)

    words = [ngram for ngram in merged if len(ngram) == 1 and ngram != ("<s>",)]
    for ngram, (log10, _) in merged.items():
        mixed = sum(x * probability(part, ngram) for part, x in zip(parts, shares, strict=True))
        assert 10**log10 == pytest.approx(mixed, rel=1e-4, abs=1e-30)
        total = sum(10 ** backed_off(merged, ngram + word) for word in words)
        assert total == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("part_ngrams", [30, 10**6])
@pytest.mark.parametrize("names", ["a b.arpa", "b a", "c.arpa b", "a b c.arpa"])
def test_listed_ngrams_get_the_interpolation_and_every_context_sums_to_1(
    tmp_path, monkeypatch, names, part_ngrams
):
    monkeypatch.setattr(static_interpolation, "USUAL_PART_NGRAMS", part_ngrams)
    first, *others = names.split()
    weights = [0.3, 0.1][: len(others)]
    flags = (
        f for m, x in zip(others, weights, strict=True) for f in ("--mix", m, "--mix-weight", x)
    )
    command("export", first, "-o", "m.arpa", *flags)
    parts = [f"{name[0]}.arpa" for name in names.split()]
    assert_merges(tmp_path / "m.arpa", parts, [1 - sum(weights), *weights])
    assert not list(tmp_path.glob(".*"))


def test_shares_are_equal_by_default_and_a_model_without_one_is_left_out(tmp_path):
    model = daskmaxent.load("a")
    model.export("m.arpa", mix=["b", tmp_path / "c.arpa"])
    assert_merges(tmp_path / "m.arpa", ["a.arpa", "b.arpa", "c.arpa"], [1 / 3] * 3)
    model.export("m.arpa", mix="b.arpa", mix_weight=1)
    assert_merges(tmp_path / "m.arpa", ["b.arpa"], [1])


def test_tuned_shares_are_the_best_and_eval_takes_several_models(tmp_path):
    def evaluated(*flags):
        return json.loads(
            command("eval", "a", "dev.txt", "--mix", "b", "--mix", "c", "--json", *flags)
        )

    tuned = evaluated("--mix-tune", "dev.txt")
    b, c = tuned["mix_weight"]
    for other in (b - 0.02, c), (b - 0.02, c + 0.02), (b * 1.02, c), (b, c + 0.01):
        flags = (f for x in other for f in ("--mix-weight", x))
        assert evaluated(*flags)["perplexity"] > tuned["perplexity"]
    command("export", "a", "-o", "m.arpa", "--mix", "b", "--mix", "c", "--mix-tune", "dev.txt")
    assert_merges(tmp_path / "m.arpa", ["a.arpa", "b.arpa", "c.arpa"], [1 - b - c, b, c])
    static = daskmaxent.load("m.arpa").evaluate("dev.txt").perplexity
    assert static == pytest.approx(tuned["perplexity"], rel=0.02)


def test_one_topic_of_a_pruned_model_without_unknown_words_can_be_merged(tmp_path):
    options = {"max_vocab": 20, "drop_unknown": True, "max_ngrams": 120, "order": 4}
    model = trained(runs.write_corpus(tmp_path), "t", **options)
    model.export("t.arpa", topic="t1")
    model.export("m.arpa", topic="t1", mix="a")
    assert_merges(tmp_path / "m.arpa", ["t.arpa", "a.arpa"], [0.5, 0.5])
    command("export", "t", "--topic", "t1", "--mix", "a", "--unk", "<UNK>", "-o", "other.arpa")
    assert ("<UNK>",) in parsed(tmp_path / "other.arpa")[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a -o m.tsv --mix b", "--mix writes an ARPA file"),
        ("a -o b.arpa --mix b.arpa", "would replace an input"),
        ("a -o m --mix topics", "export one with --topic NAME"),
        ("topics -o m --mix a", "Export one topic"),
        ("a -o m --mix-weight 0.2", "need a model"),
        ("a -o m --mix b --mix c --mix-weight 0.2", "a weight for each"),
        ("a -o m --mix b --mix c --mix-weight 0.7 --mix-weight 0.7", "come to 1.4"),
        ("a -o m --mix b --memory 150M", "Give --memory"),
    ],
)
def test_what_cannot_be_merged_is_refused_and_leaves_nothing(tmp_path, arguments, message):
    trained(random_table(1), "topics")
    before = set(tmp_path.iterdir())
    with pytest.raises(InputError, match=re.escape(message)):
        command("export", *arguments.split())
    assert set(tmp_path.iterdir()) == before
