"""Every pair of training flags, against a model worked out from the manual's rules.

One run has many flags on, so a few dozen runs have every pair. The objective is recomputed from the
text and the exported weights, so a token that was trained under another word, topic, state or
window than it is scored under changes it.
"""

import math
from collections import Counter
from functools import cache
from itertools import combinations, permutations
from pathlib import Path

import numpy as np
import pytest
from corpora import ReferenceModel, exported_weights
from definitions import FullReferenceModel, cells_in
from flag_rows import (
    CLASSES,
    FLAGS,
    HIDDEN_BY,
    REFUSALS,
    TRIGGERS,
    VOCABULARY_LIMITS,
    in_the_way_of,
    options_of,
    rows,
)
from flag_text import DOCUMENTS, PRIOR_DOCUMENTS, Reading, write_inputs
from outside_tools import command, trained

import daskmaxent
from daskmaxent.options import FitOptions
from daskmaxent.training import tuning
from daskmaxent.training.adapt import prior_strength

pytestmark = [
    pytest.mark.usefixtures(
        "pairs_in_tiny_corpora", "in_a_folder", "untrusted_priors", "short_tuning"
    ),
    pytest.mark.filterwarnings("ignore::daskmaxent.InputWarning"),
]

ROWS = rows()
NORMALIZER_FLAGS = frozenset({"lowercase", "language", "verbatim"})
TRAIN_ONLY = {"topic_words", *(spec.name for spec in FitOptions.specs())}
NEW_TEXT = ["a ( b new ) a", 'b a " b']


def name_of(flags):
    return "+".join(flag for flag in FLAGS if flag in flags)


@pytest.fixture
def untrusted_priors(monkeypatch):
    """A trusted prior's pseudo-counts are in no text. test_prior_strength.py checks those."""

    def search(min_gain):
        yield prior_strength.PriorStrength(trust=0, looseness=0.4)
        return prior_strength.PriorStrength(trust=0, looseness=2.5)

    monkeypatch.setattr(prior_strength, "search", search)
    monkeypatch.setattr(prior_strength, "is_running_text", lambda *_: True)


@pytest.fixture
def short_tuning(monkeypatch):
    """Fit two of the search's dozens of trials, and choose a third. On so short a text the real
    search would keep the defaults. test_tuning.py checks how it chooses."""
    whole_search = tuning.search

    def search(*arguments):
        trials = []
        while True:
            equal_losses = [1.0] * len(trials)
            trial, is_final = tuning.next_trial(whole_search(*arguments), equal_losses)
            if is_final:
                break
            trials.append(trial)
        yield trials[0]
        yield trials[-1]
        return trials[1]

    monkeypatch.setattr(tuning, "search", search)


@pytest.fixture(scope="module")
def prior_for(tmp_path_factory):
    """The path and the weights of a prior with this normalizer, which the new text must share."""

    @cache
    def prior_for(flags):
        folder = tmp_path_factory.mktemp("prior")
        source = write_inputs(folder, PRIOR_DOCUMENTS, {})
        model = trained(source, folder / "model", **options_of(flags))
        return folder / "model", exported_weights(model, folder)

    return prior_for


def prepare(source, options):
    arguments = []
    for name, value in options.items():
        if name not in TRAIN_ONLY:
            arguments.append("--" + name.replace("_", "-"))
            if value is not True:
                arguments.append(",".join(map(str, np.atleast_1d(value))))
    command("prepare", source, "-o", "prepared", *arguments)
    return "prepared"


def train_with(flags, prior_for):
    options = options_of(flags)
    source = write_inputs(Path(), DOCUMENTS, options)
    if "prior" in flags:
        options["prior"], _ = prior_for(flags & NORMALIZER_FLAGS)
    if "prepared" in flags:
        source = prepare(source, options)
    if "resume" in flags:
        trained(source, "model", max_iterations=1, **options)
    return trained(source, "model", max_iterations=2, **options)


def group_of(kind, context, word):
    """The name under which a feature's penalties are listed."""
    cells = cells_in(context)
    if kind == "ngram":
        return f"{len(cells) + 1}-gram"
    if kind == "trigger":
        return "self-trigger" if cells[0] == word else "trigger-pair"
    if kind in ("class", "word"):
        return f"{kind}|" + " ".join(cell.split("=")[0] for cell in cells)
    return "1-gram" if kind == "member" else kind


class Run:
    """A model that was trained with some flags, beside what their definitions say of it."""

    def __init__(self, flags, prior_for):
        self.flags = flags
        self.options = options_of(flags)
        self.text = Reading(self.options)
        self.model = train_with(flags, prior_for)
        self.info = self.model.info()
        self.reference = FullReferenceModel(self.model, Path())
        self.weights = self.reference.weights
        self.centre = prior_for(flags & NORMALIZER_FLAGS)[1] if "prior" in flags else {}
        self.new_features = Counter(group_of(*key) for key in self.weights.keys() - self.centre)

    def topic_of(self, label):
        if "topics" in self.flags:
            return self.model.topics[0]
        return "(no topic)" if "utterance-ids" in self.flags else label

    def base_model_scores(self, sentences, topic):
        return ReferenceModel.log10_scores(self.reference, sentences, topic)


def check_ngrams(run):
    seen = {
        ("ngram", " ".join(context), word)
        for (context, word), count in run.text.ngram_counts().items()
        if count >= run.text.min_count
    }
    seen |= {key for key in run.centre if key[0] == "ngram" and key[1]}
    kept = {key for key in run.weights if key[0] == "ngram" and key[1]}
    if "max-ngrams" in run.flags:
        assert kept < seen
        assert 0 < len(kept) <= run.options["max_ngrams"] - len(run.text.vocabulary)
    else:
        assert kept == seen
        assert run.weights.keys() >= run.centre.keys()


def check_class_features(run):
    """Those of weight 0 are not stored, so not all that were seen need be there."""
    class_of, counts = run.reference.class_of, Counter()
    for (history, word), count in run.text.ngram_counts().items():
        context = " ".join(f"w{len(history) - n}={before}" for n, before in enumerate(history))
        counts["word", context, word] += count
        counts["class", context, class_of[word]] += count
    seen = {key for key, count in counts.items() if count >= run.text.min_count}
    kept = {key for key in run.weights if group_of(*key).endswith("w1")}
    assert kept and kept <= seen

    assert class_of.keys() == run.text.vocabulary - {"<s>"}
    if "classes" in run.flags:
        assert len(run.info["word_classes"]) == run.options["classes"]
    assert ("word|w2" in run.info["features"]) == ("skips" in run.flags)
    if "max-ngrams" in run.flags:
        spared = ("topic", "class|topic", "class|", "cache")
        size = sum(count for group, count in run.new_features.items() if group not in spared)
        assert size < run.options["max_ngrams"] < run.info["pruning"]["whole"]


def check_other_features(run):
    flags, features = run.flags, run.new_features
    has_triggers = bool(flags & TRIGGERS)
    assert ("self-trigger" in features) == has_triggers
    assert ("trigger-pair" in features) == (has_triggers and "no-pairs" not in flags)
    assert ("state" in features) == ("automaton" in flags)
    assert ("cache" in features) == ("cache" in flags)


def check_topic_features(run):
    seen = {("topic", *pair) for pair in run.text.topic_pairs()}
    new = {key for key in run.weights.keys() - run.centre if key[0] == "topic"}
    topic_words = run.options.get("topic_words")
    if topic_words == 0 or run.flags & {"topics", "utterance-ids"}:
        assert not new
    elif topic_words:
        labels = {label for label, _ in DOCUMENTS}
        assert new < seen
        assert 0 < len(new) <= topic_words * len(labels)
    else:
        assert new == seen - run.centre.keys()


def check_training_record(run):
    training = run.info["training"]
    assert training["solver"] == run.options.get("solver", "tree")
    assert bool(training["held_out_perplexities"]) == ("tune" in run.flags)
    if "shards" in run.flags and not run.flags & CLASSES:  # Classes are shuffled into shards anew.
        assert len(training["shards"]) == run.options["shards"]


def loss_on_the_text(run):
    scores = []
    for label, sentences in run.text.documents:
        scores += run.base_model_scores(sentences, run.topic_of(label))
    times = [token.times for token in run.text.tokens()]
    return -math.log(10) * np.dot(times, scores)


def penalty_of_the_weights(run):
    """The cache is fitted afterwards, and the classes' own weights come from their counts."""
    penalty = 0.0
    for key, weight in run.weights.items():
        if (group := group_of(*key)) not in ("cache", "class|"):
            l1, sigma2 = run.info["penalties"][group].values()
            if "penalties" in run.flags and "tune" not in run.flags:
                assert (l1, sigma2) == (run.options["l1"], run.options["sigma2"])
            moved = weight - run.centre.get(key, 0.0)
            penalty += l1 * abs(moved) + moved**2 / (2 * sigma2)
    return penalty


def check_objective(run):
    expected = loss_on_the_text(run) + penalty_of_the_weights(run)
    assert run.info["training"]["objective"] == pytest.approx(expected, rel=1e-9)


def check_scores(run):
    """Score a new document, whose topic is not given."""
    model, sentences = run.model, [text.split() for text in NEW_TEXT]
    if "cache" in run.flags:
        expected = run.reference.log10_scores(sentences)
    else:  # `FullReferenceModel` knows no triggers.
        expected = run.base_model_scores(sentences, None)
    state, scores = model.start(), []
    for word in (word for words in sentences for word in [*words, "</s>"]):
        assert model.distribution(state).sum() == pytest.approx(1, abs=1e-12)
        score, state = model.step(state, word)
        scores.append(score)
    assert scores == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("flags", ROWS, ids=name_of)
def test_the_model_is_that_of_the_text(flags, prior_for):
    run = Run(flags, prior_for)
    assert set(run.model.vocabulary) == run.text.vocabulary
    assert run.model.order == run.text.order
    if flags & CLASSES:
        check_class_features(run)
    else:
        check_ngrams(run)
    check_topic_features(run)
    check_other_features(run)
    check_training_record(run)
    check_scores(run)
    if not flags >= {"prior", "max-ngrams"}:  # That is fitted to the unpruned model.
        check_objective(run)


@pytest.mark.parametrize("flags", REFUSALS, ids=name_of)
def test_flags_that_contradict_are_refused(flags, prior_for):
    with pytest.raises(daskmaxent.InputError, match=REFUSALS[flags]):
        train_with(flags, prior_for)
    assert not Path("model").exists()


def rows_that_test(*flags):
    wanted = frozenset(flags)
    return [row for row in ROWS if wanted <= row and row.isdisjoint(in_the_way_of(wanted))]


def test_every_pair_is_refused_or_tested_with_nothing_in_its_way():
    untested = {frozenset(pair) for pair in combinations(FLAGS, 2) if not rows_that_test(*pair)}
    assert untested <= REFUSALS.keys()


def test_every_flag_is_tested_without_each_other_one():
    for flag, other in permutations(FLAGS, 2):
        assert any(other not in row for row in rows_that_test(flag)), (flag, other)


@pytest.mark.parametrize(
    "flag", sorted(NORMALIZER_FLAGS | VOCABULARY_LIMITS | {"order", "weights"})
)
def test_the_text_shows_a_flag_wherever_it_is_not_known_to_be_hidden(flag):
    def counts(flags):
        return Reading(options_of(flags)).ngram_counts()

    for row in ROWS:
        if flag in row and row.isdisjoint(HIDDEN_BY.get(flag, ())):
            assert counts(row) != counts(row - {flag}), name_of(row)
