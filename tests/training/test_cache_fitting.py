"""The cache is fitted to the optimum, over a model that has not seen the text."""

import functools

import numpy as np
import pytest
import runs
from corpora import documents_of, exported_weights, random_table
from definitions import FullReferenceModel
from outside_tools import trained
from splitting import splitting

import daskmaxent
from daskmaxent.lm import feature_model
from daskmaxent.lm.kernels import candidate_lookup
from daskmaxent.training import heldout
from daskmaxent.training.cache import add_cache
from daskmaxent.training.cache import fit as cache_fit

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


@pytest.mark.parametrize("options", [{"min_count": 2}, {"classes": 3, "skips": True}])
@pytest.mark.usefixtures("in_a_folder")
def test_the_stand_in_lacks_exactly_the_held_out_text(tmp_path, monkeypatch, options):
    fit, seen = cache_fit.fit_cache, {}

    def spy(template, model, text, *args):
        words = model.vocabulary.symbols.to_pylist()
        seen["text"] = [words[word] for word in text.words]
        seen["counts"] = dict(zip(words, model.vocabulary.counts, strict=True))
        seen["perplexity"] = daskmaxent.Model(model).evaluate(DEV).perplexity
        return fit(template, model, text, *args)

    monkeypatch.setattr(add_cache, "fit_cache", spy)
    # Each sentence has a mark of its own, which only a model that saw it can know.
    lines = [f"{text} m{n}" for n, text in enumerate(TABLE["text"].to_pylist())]
    (tmp_path / "words").write_text("\n".join({word for line in lines for word in line.split()}))
    options = options | {"vocab": "words", "tolerance": 0, "max_iterations": 40, "shards": 3}
    with splitting(4):
        model = trained(lines, tmp_path / "m", cache=10, **options)
    held = [line for line in lines if not seen["counts"][line.split()[-1]]]
    assert 0.1 < len(held) / len(lines) < 0.2
    assert seen["text"] == [w for line in held for w in (*line.split()[:-1], "<unk>", "</s>")]
    others = [line for line in lines if line not in held]
    without = trained(others, tmp_path / "n", **options).evaluate(DEV).perplexity
    # Classes depend on the order of equally common words, which is by the whole text's counts.
    assert seen["perplexity"] == pytest.approx(without, rel=0.05 if "classes" in options else 1e-5)

    with splitting(4):
        whole = exported_weights(trained(lines, tmp_path / "n", **options), tmp_path)
    assert {k: w for k, w in exported_weights(model, tmp_path).items() if k[0] != "cache"} == whole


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
