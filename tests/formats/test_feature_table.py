import math
from collections import Counter

import pyarrow as pa
import pytest
from outside_tools import QUOTES, topical_table, trained
from splitting import trained_with_split_words

from daskmaxent.formats import tsv


def exported(model, path):
    model.export(path)
    header, *lines, end = path.read_bytes().decode().split("\n")
    assert (header, end) == ("kind\tcontext\tword\tweight", "")
    rows = [line.split("\t") for line in lines]
    weights = {(kind, context, word): float(weight) for kind, context, word, weight in rows}
    assert len(weights) == len(rows)
    return weights


def fires(kind, context, history):
    if kind == "ngram":
        return not context or ["<s>", *history][-len(context.split()) :] == context.split()
    if kind == "trigger":
        word, band = [*context.split(), "1-3"][:2]
        nearest, farthest = map(int, band.split("-"))
        return word in history and nearest <= history[::-1].index(word) + 1 <= farthest
    return context == {"topic": "pets", "state": "outside"}[kind]


@pytest.mark.parametrize("windows", [[3], [2, 4]])
def test_the_table_alone_gives_the_model(tmp_path, monkeypatch, windows):
    monkeypatch.setattr(tsv, "_ROWS_AT_ONCE", 5)
    options = {"triggers": True, "trigger_window": windows, "automaton": QUOTES}
    table = topical_table(0)
    model = trained_with_split_words(table, tmp_path / "model", max_iterations=5, **options)
    weights = exported(model, tmp_path / "features.tsv")
    assert len(weights) == sum(model.info()["features"].values())
    assert {kind for kind, _, _ in weights} == {"ngram", "topic", "state", "trigger"}

    history, state = [], model.start("pets")
    for word in ["the", "cat", "a", "of", "the", "dog", "a"]:
        totals = Counter()
        for (kind, context, predicted), weight in weights.items():
            totals[predicted] += weight * fires(kind, context, history)
        mass = [math.exp(totals[token]) for token in model.vocabulary[1:]]
        expected = [strength / sum(mass) for strength in mass]
        assert model.distribution(state)[1:].tolist() == pytest.approx(expected, rel=1e-11)
        history.append(word)
        _, state = model.step(state, word)


def test_a_label_cannot_break_a_row(tmp_path):
    table = pa.table({"topic": ["x\ty\nz", "w"] * 20, "text": ["a a", "b b"] * 20})
    weights = exported(trained(table, tmp_path / "model", order=1), tmp_path / "features.tsv")
    assert weights["topic", "x y z", "a"] > 0
