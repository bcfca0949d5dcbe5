"""--tune moves a penalty only on evidence."""

import pytest
import runs
from outside_tools import no_warning

import daskmaxent

TEXT = runs.sentences(0, 20)
DEV = runs.sentences(1, 6)


@pytest.mark.parametrize("dev", [["w1"], [line.upper() for line in DEV[:2]]], ids=["word", "case"])
def test_a_short_text_is_warned_of_and_changes_no_penalty(tmp_path, dev):
    usual = daskmaxent.train(TEXT, tmp_path / "usual", order=2)
    with pytest.warns(daskmaxent.InputWarning, match="--tune has [01] of the model's words"):
        tuned = daskmaxent.train(TEXT, tmp_path / "tuned", order=2, tune=dev)
    assert tuned.info()["penalties"] == usual.info()["penalties"]


def test_a_longer_text_moves_penalties_that_are_far_off(tmp_path):
    options = {"order": 2, "sigma2": 0.05}
    usual = daskmaxent.train(TEXT, tmp_path / "usual", **options)
    with no_warning():
        tuned = daskmaxent.train(TEXT, tmp_path / "tuned", tune=DEV, **options)
    assert tuned.evaluate(DEV).perplexity < 0.9 * usual.evaluate(DEV).perplexity
