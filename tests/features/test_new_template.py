"""A whole new feature template, in one file: the word's position in its sentence, capped."""

import json
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest
from corpora import (
    AUTOMATON,
    ReferenceModel,
    documents_of,
    exported_weights,
    random_table,
    write_tsv,
)
from inside import assert_same_sums, expansions, plan_for
from outside_tools import command

import daskmaxent
from daskmaxent.features.conditions import ConditionTemplate
from daskmaxent.features.registry import TEMPLATES
from daskmaxent.features.triggers import TriggerTemplate
from daskmaxent.text.vocabulary import END
from daskmaxent.util.option_spec import Option, OptionGroup, whole_number


@dataclass
class PositionOptions(OptionGroup):
    positions: Annotated[int | None, Option("Tell N positions apart.", "N", whole_number(2))] = None


@dataclass(frozen=True)
class PositionTemplate(ConditionTemplate):
    name = "position"
    options = PositionOptions
    flag = "--positions"
    penalty = (0.25, 1.0)

    positions: int = 0

    @property
    def values(self):
        return [str(number) for number in range(self.positions)]

    def initial_state(self, bos):
        return 0

    def read(self, tokens, state):
        """The state is the position of the next token."""
        places = np.arange(len(tokens.words) + 1)
        starts = np.append(-state, np.where(tokens.words == END, places[1:], -state))
        capped = np.minimum(places - np.maximum.accumulate(starts), self.positions - 1)
        return {self.column: capped[:-1].astype(np.int32)}, int(capped[-1])


def register():
    """It goes after the other conditions."""
    TEMPLATES.insert(TEMPLATES.index(TriggerTemplate), PositionTemplate)


@pytest.fixture(autouse=True)
def registered():
    register()
    yield
    TEMPLATES.remove(PositionTemplate)


TABLE = random_table(41, documents=12, sentences=8, words=11)
OTHERS = [{"topic_words": 0}, {"automaton": AUTOMATON, "trigger_window": 5}]


class WithPositions(ReferenceModel):
    def extra_contexts(self, history):
        return [("position", str(min(len(history) - 1, 3)))]


@pytest.mark.parametrize("others", OTHERS, ids=["alone", "with all the others"])
def test_it_agrees_with_the_direct_sum(tmp_path, others):
    plan = plan_for(TABLE, tmp_path, split=4, positions=4, shards=3, **others)
    assert plan.feature_set.groups["position"].size > 10
    for fast, direct in expansions(plan):
        assert_same_sums(fast, direct, 0)


@pytest.mark.parametrize("others", OTHERS, ids=["alone", "with all the others"])
def test_it_is_trained_stored_loaded_and_scored_as_its_table_says(tmp_path, others):
    options = {"l1": 0, "sigma2": float("inf"), "max_iterations": 5, "tolerance": 0, **others}
    daskmaxent.train(TABLE, tmp_path / "m", positions=4, **options)
    model = daskmaxent.load(tmp_path / "m")
    reference = WithPositions(model, tmp_path)
    assert max(abs(w) for key, w in reference.weights.items() if key[0] == "position") > 0.1
    given = predicted = 0.0
    for topic, sentences in documents_of(TABLE):
        given += sum(reference.log10_scores(sentences, topic))
        predicted += sum(expected := reference.log10_scores(sentences))
        state = model.start()
        for word, score in zip([*sentences[0], "</s>"], expected, strict=False):
            probability = model.distribution(state)[model.vocabulary.index(word)]
            assert probability == pytest.approx(10**score)
            actual, state = model.step(state, word)
            assert actual == pytest.approx(score)
    assert model.evaluate(TABLE).log10_prob == pytest.approx(predicted, rel=1e-10)
    assert model.info()["training"]["objective"] == pytest.approx(-given * np.log(10), rel=1e-10)


def test_it_has_a_flag_a_line_in_info_and_no_arpa_form(tmp_path):
    text, model = write_tsv(tmp_path / "a.tsv", TABLE), tmp_path / "m"
    command("prepare", text, "-o", tmp_path / "prepared", "--positions", 3)
    command("train", tmp_path / "prepared", "-o", model, "--topic-words", 0, "--tune", text)
    assert "3 positions: 0, 1, 2" in command("info", model)
    assert json.loads(command("info", model, "--json"))["features"]["position"] > 10
    with pytest.raises(daskmaxent.InputError, match="--positions has no exact ARPA form"):
        command("export", model, "-o", tmp_path / "m.arpa")


def test_it_is_adapted(tmp_path):
    prior = exported_weights(daskmaxent.train(TABLE, tmp_path / "p", positions=4), tmp_path)
    new = ["z a z", "z y", "y z"]
    model = daskmaxent.train(new, tmp_path / "m", prior=tmp_path / "p", sigma2=1e-9)
    adapted = exported_weights(model, tmp_path)
    assert adapted == pytest.approx(dict.fromkeys(adapted, 0.0) | prior, abs=1e-6)
    assert ("position", "0", "z") in adapted
    with pytest.raises(daskmaxent.InputError, match="the same --positions"):
        daskmaxent.train(new, tmp_path / "m", prior=tmp_path / "p", positions=2)


def test_it_trains_on_dask_workers(tmp_path):
    here = daskmaxent.train(TABLE, tmp_path / "a", positions=4, shards=2)
    there = daskmaxent.train(TABLE, tmp_path / "b", positions=4, shards=2, workers=1)
    assert there.evaluate(TABLE) == here.evaluate(TABLE)


def test_models_without_it_still_load_and_one_with_it_needs_it(tmp_path):
    daskmaxent.train(TABLE, tmp_path / "with", positions=4)
    TEMPLATES.remove(PositionTemplate)
    try:
        without = daskmaxent.train(TABLE, tmp_path / "without")
        with pytest.raises(daskmaxent.InputError, match="has position features"):
            daskmaxent.load(tmp_path / "with")
    finally:
        register()
    assert daskmaxent.load(tmp_path / "without").score("a b") == without.score("a b")
