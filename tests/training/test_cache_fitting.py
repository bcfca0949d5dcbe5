"""The cache is fitted to the optimum, over a model that has not seen the text."""

import functools

import numpy as np
import pytest
import runs
from corpora import documents_of, exported_weights, random_table
from definitions import FullReferenceModel
from outside_tools import trained
from splitting import split_classes, splitting

import daskmaxent
from daskmaxent.lm import feature_model
from daskmaxent.lm.kernels import candidate_lookup
from daskmaxent.training import heldout
from daskmaxent.training.cache import add_cache
from daskmaxent.training.cache import fit as cache_fit
from daskmaxent.training.classes import estimator as class_estimator
from daskmaxent.training.classes import sizes
from daskmaxent.training.classes.estimator import ClassEstimator
from daskmaxent.training.estimator import Estimator

TABLE = random_table(71, documents=60, sentences=10, words=12)
DEV = random_table(72, documents=4, sentences=6, words=12)


@pytest.mark.parametrize("options", [{}, {"prior": "prior"}])
@pytest.mark.usefixtures("in_a_folder")
def test_its_weights_are_the_optimum_on_the_text_of_tune(tmp_path, monkeypatch, options):
    monkeypatch.setattr(cache_fit, "_MIN_GAIN_PER_TOKEN", 1e-12)
    trained(TABLE.slice(0, 30), "prior")
    model = trained(TABLE, "m", cache=10, tune=DEV, order=2 + ("prior" in options), **options)
    reference, info = FullReferenceModel(model, tmp_path), model.info()
    weights = {cells: by_word[""] for cells, by_word in reference.by_context["cache"].items()}
    gradient = {cells: w / info["penalties"]["cache"]["sigma2"] for cells, w in weights.items()}
    tokens = 0
    for _, sentences in documents_of(DEV):
        for word, earlier, first in reference.base_distributions(sentences):
            second, tokens = reference.with_cache(window := earlier[-10:], first), tokens + 1
            for other in set(window):
                for cells in reference.cache_features(window, other, first[other]):
                    gradient[cells] += second[other] - (other == word)
    assert max(map(abs, weights.values())) > 0.3 and max(map(abs, gradient.values())) < 1e-3
    assert info["second_stage"] == {"tokens": tokens, "on_tune": True}


@pytest.mark.parametrize("options", [{"topic_words": 0}, {"skips": True}])
def test_with_classes_no_small_move_of_a_weight_does_better(tmp_path, monkeypatch, options):
    monkeypatch.setattr(cache_fit, "_MIN_GAIN_PER_TOKEN", 1e-12)
    monkeypatch.setattr(feature_model, "_MAX_TERMS_PER_RUN", 200)
    model = trained(TABLE, tmp_path / "m", cache=10, tune=DEV, classes=3, **options)
    reference = FullReferenceModel(model, tmp_path)
    reference.cache_features = memoized_by_window(reference.cache_features)
    weights = reference.by_context["cache"]
    sigma2 = model.info()["penalties"]["cache"]["sigma2"]
    tokens = [each for _, text in documents_of(DEV) for each in reference.base_distributions(text)]

    def objective_with(cells, change):
        fitted = weights[cells][""]
        weights[cells][""] = fitted + change
        probs = [reference.with_cache(before[-10:], base)[word] for word, before, base in tokens]
        weights[cells][""] = fitted
        return (fitted + change) ** 2 / (2 * sigma2) - np.log(probs).sum()

    largest_first = sorted(weights, key=lambda cells: -abs(weights[cells][""]))
    assert abs(weights[largest_first[0]][""]) > 0.3
    for cells in largest_first[:40:5]:
        slope = (objective_with(cells, 1e-4) - objective_with(cells, -1e-4)) / 2e-4
        assert abs(slope) < 1e-3


def memoized_by_window(function):
    remembered = functools.cache(lambda window, *others: function(list(window), *others))
    return lambda window, *others: remembered(tuple(window), *others)


# Each sentence has a mark of its own, which only a model that saw it can know.
MARKED_LINES = [f"{text} m{n}" for n, text in enumerate(TABLE["text"].to_pylist())]


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """What the cache is fitted on. Its model has every weight, so that it can score any text."""
    fit, seen = cache_fit.fit_cache, {}

    def spy(template, model, text, *args):
        words = model.vocabulary.symbols.to_pylist()
        seen["text"] = [words[word] for word in text.words]
        counts = dict(zip(words, model.vocabulary.counts, strict=True))
        seen["held"] = [line for line in MARKED_LINES if not counts[line.split()[-1]]]
        seen["perplexity"] = daskmaxent.Model(model).evaluate(DEV).perplexity
        seen["features"] = set(exported_weights(daskmaxent.Model(model), tmp_path))
        return fit(template, model, text, *args)

    monkeypatch.setattr(add_cache, "fit_cache", spy)
    monkeypatch.setattr(ClassEstimator, "write_weights_for", Estimator.write_weights_for)
    words = {word for line in MARKED_LINES for word in line.split()}
    (tmp_path / "words").write_text("\n".join(sorted(words)))
    return seen


@pytest.mark.usefixtures("in_a_folder")
def test_the_stand_in_lacks_exactly_the_held_out_text(tmp_path, stand_in):
    options = {"min_count": 2, "vocab": "words", "tolerance": 0, "max_iterations": 40, "shards": 3}
    with splitting(4):
        model = trained(MARKED_LINES, tmp_path / "m", cache=10, **options)
    held = stand_in["held"]
    assert 0.1 < len(held) / len(MARKED_LINES) < 0.2
    assert stand_in["text"] == [w for line in held for w in (*line.split()[:-1], "<unk>", "</s>")]
    others = [line for line in MARKED_LINES if line not in held]
    without = trained(others, tmp_path / "n", **options).evaluate(DEV).perplexity
    assert stand_in["perplexity"] == pytest.approx(without, rel=1e-5)

    with splitting(4):
        whole = exported_weights(trained(MARKED_LINES, tmp_path / "n", **options), tmp_path)
    assert {k: w for k, w in exported_weights(model, tmp_path).items() if k[0] != "cache"} == whole


@pytest.mark.parametrize("is_split", [False, True], ids=["whole", "split"])
@pytest.mark.parametrize("options", [{}, {"l1": 0, "min_count": [1, 2, 2]}], ids=["l1", "cutoffs"])
@pytest.mark.usefixtures("in_a_folder")
def test_with_classes_one_training_gives_the_models_without_and_with_the_held_out_text(
    tmp_path, monkeypatch, stand_in, options, is_split
):
    def by_spelling(plan, *_):
        words = plan.feature_set.vocabulary.symbols.to_pylist()
        return np.array([0, 0, *(1 + ord(word[-1]) % 3 for word in words[2:])], np.int32)

    monkeypatch.setattr(class_estimator, "_word_classes", by_spelling)
    options = options | {"classes": 3, "skips": True, "vocab": "words", "tolerance": 1e-7}
    whole = trained(MARKED_LINES, tmp_path / "n", **options).info()["training"]["objective"]
    with monkeypatch.context() as patch:
        if is_split:
            split_classes(patch)
            patch.setattr(sizes, "_MIN_SLOTS_PER_SHARD", 4000)
        patch.setattr(add_cache, "Trainer", None)  # No second model may be trained.
        loose = {"tolerance": 2e-6} if is_split else {}
        model = trained(MARKED_LINES, tmp_path / "m", cache=10, **options | loose)
    assert model.info()["training"]["objective"] == pytest.approx(whole, rel=1e-4)

    others = [line for line in MARKED_LINES if line not in stand_in["held"]]
    without = trained(others, tmp_path / "n", **options)
    assert stand_in["perplexity"] == pytest.approx(without.evaluate(DEV).perplexity, rel=3e-3)
    marks = {line.split()[-1] for line in stand_in["held"]}
    assert not [key for key in stand_in["features"] if key[0] == "word" and key[2] in marks]
    if "l1" in options:  # Then every feature has a weight.
        features = {key for key in exported_weights(without, tmp_path) if key[0] == "word"}
        assert {key for key in stand_in["features"] if key[0] == "word"} == features


@pytest.mark.parametrize("is_split", [False, True], ids=["whole", "split"])
@pytest.mark.parametrize("tune", [None, DEV], ids=["held out", "tune"])
def test_the_weights_that_the_text_does_not_need_change_nothing(
    tmp_path, monkeypatch, is_split, tune
):
    if is_split:
        split_classes(monkeypatch)
        monkeypatch.setattr(sizes, "_MIN_SLOTS_PER_SHARD", 4000)
    options = {"classes": 3, "skips": True, "order": 4, "cache": 10, "tune": tune}
    options |= {"topic_words": 3, "max_iterations": 2, "tolerance": 0}
    found = exported_weights(trained(TABLE, tmp_path / "m", **options), tmp_path)
    monkeypatch.setattr(ClassEstimator, "write_weights_for", Estimator.write_weights_for)
    expected = exported_weights(trained(TABLE, tmp_path / "m", **options), tmp_path)
    assert found == pytest.approx(expected, abs=1e-6)


def test_both_fits_together_keep_to_the_limit_of_iterations(tmp_path):
    model = trained(TABLE, tmp_path / "m", classes=3, cache=10, max_iterations=5, tolerance=0)
    training = model.info()["training"]
    objectives = [each["objective"] for each in training["history"]]
    assert (np.diff(objectives) > 0).tolist() == [False, False, True, False, False]
    assert training["stop_reason"] == "reached the limit of 5 iterations"


@pytest.mark.usefixtures("in_a_folder")
def test_a_run_that_withheld_text_can_be_resumed_to_prune(tmp_path):
    options = {"classes": 3, "skips": True, "cache": 10, "work_dir": "work", "topic_words": 0}
    trained(TABLE, "m", **options)
    resumed = trained(TABLE, "m", resume=True, max_ngrams=200, **options)
    afresh = trained(TABLE, "n", max_ngrams=200, **options)
    assert resumed.info()["pruning"]["rounds"][-1] <= 200
    expected = afresh.evaluate(DEV).perplexity
    assert resumed.evaluate(DEV).perplexity == pytest.approx(expected, rel=0.03)


def test_it_helps_on_one_long_document_and_is_the_same_in_any_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(cache_fit, "_MIN_TOKENS_PER_CHUNK", 500)
    lines, new = bursty(0, 300), bursty(1, 20)
    plain, cached = (trained(lines, tmp_path / "m", cache=size) for size in (None, 50))
    assert (perplexity := cached.evaluate(new).perplexity) < 0.5 * plain.evaluate(new).perplexity
    monkeypatch.setattr(cache_fit, "_MAX_MEMORY_SHARE", 0)
    assert trained(lines, tmp_path / "m", cache=50).evaluate(new).perplexity == perplexity


def bursty(seed, turns):
    """Ten sentences at a time draw on a dozen of the words."""
    random = np.random.default_rng(seed)
    pools = (random.integers(0, 300, 12) for _ in range(turns))
    return [" ".join(map(str, random.choice(pool, 5))) for pool in pools for _ in range(10)]


def test_a_long_cache_on_little_text_uses_all_its_tokens_and_no_more_than_it_saw(tmp_path):
    lines, new = bursty(0, 100), bursty(1, 50)
    usual = trained(lines, tmp_path / "m", cache=500)
    long = trained(lines, tmp_path / "m", cache=20_000, memory="300M")
    assert long.info()["second_stage"] == usual.info()["second_stage"]
    assert long.info()["settings"]["cache"] == 500
    assert long.evaluate(new).perplexity == pytest.approx(usual.evaluate(new).perplexity)


def test_a_long_cache_is_fitted_in_the_least_memory_a_sample_at_a_time(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    lines = [" ".join(map(str, random.integers(0, 3000, 10))) for _ in range(1500)]
    dev = ["0 " * 9] * 250 + bursty(1, 10)
    options = {"cache": 20_000, "order": 1, "tune": dev, "l1": 0, "sigma2": np.inf}
    whole = trained(lines, tmp_path / "m", memory="300M", **options)
    assert whole.info()["settings"]["cache"] == 3100
    assert whole.info()["second_stage"]["tokens"] > 3000
    monkeypatch.setattr(cache_fit, "_TERMS_PER_SAMPLE", 100)
    in_parts = trained(lines, tmp_path / "m", **options)
    assert in_parts.evaluate(dev).perplexity == pytest.approx(whole.evaluate(dev).perplexity, 1e-6)


def test_a_short_text_of_tune_gives_way_to_the_corpus(tmp_path):
    table = random_table(73, documents=400, sentences=10, words=12)
    with pytest.warns(daskmaxent.InputWarning, match="too few to tune on"):
        model = daskmaxent.train(table, tmp_path / "m", cache=10, tune=DEV.slice(0, 2))
    fitted = model.info()["second_stage"]
    assert not fitted["on_tune"] and fitted["tokens"] > 1000


def test_a_text_too_short_to_hold_any_out_gets_a_warning(tmp_path):
    with pytest.warns(daskmaxent.InputWarning, match="--cache does nothing"):
        model = daskmaxent.train(["a b a"], tmp_path / "m", cache=5)
    assert model.score("a b") == pytest.approx(trained(["a b a"], tmp_path / "n").score("a b"))


def test_chunks_end_with_documents_or_sentences():
    words = np.tile(np.array([5, 6, 7, 1], np.int32), 25)
    starts = np.isin(np.arange(100), [0, 32, 88])
    chunks = heldout.HeldoutChunk(words, starts, words > 0).split(25)
    assert np.cumsum([len(chunk.words) for chunk in chunks]).tolist() == [24, 48, 76, 100]
    chunks = heldout.HeldoutChunk(words, starts, words > 0).split(34)
    assert np.cumsum([len(chunk.words) for chunk in chunks]).tolist() == [32, 64, 100]


@pytest.mark.parametrize("bits", [None, 8])
def test_long_tables_are_searched_as_single_words_are(tmp_path, monkeypatch, bits):
    """The cache's Z has its candidates' probabilities, which come by other loops than a token's."""
    monkeypatch.setattr(candidate_lookup, "_KEPT_RESULTS", 40)
    trained(runs.write_corpus(tmp_path), tmp_path / "m", cache=6).compile(tmp_path / "file", bits)
    model = daskmaxent.load(tmp_path / "file")
    # The same file, read as if it had no cache, gives q.
    base = daskmaxent.load(tmp_path / "file")
    base._lm._cache = None
    words = " </s> ".join(runs.sentences(1, 12)).split()[:300]
    is_recorded = np.ones(len(words), np.bool_)
    [sums] = model._lm.cache_sums(model._lm.encode(words), is_recorded)
    masses = np.split(sums.masses, np.cumsum(sums.lengths)[:-1])
    state = base.start()
    for position, word in enumerate(words):
        candidates = {earlier for earlier in words[:position][-6:] if earlier in model}
        expected = sorted(10 ** base.step(state, candidate)[0] for candidate in candidates)
        np.testing.assert_allclose(np.sort(masses[position]), expected, rtol=1e-6)
        _, state = base.step(state, word)
