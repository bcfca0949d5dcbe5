from collections import Counter
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
from corpora import AUTOMATON, documents_of, exported_weights, random_table
from inside import plan_for

import daskmaxent
from daskmaxent.corpus import source

pytestmark = pytest.mark.usefixtures("pairs_in_tiny_corpora")

TABLE = random_table(21, documents=30, sentences=12, words=14)
EVERYTHING = {"automaton": AUTOMATON, "trigger_window": [3, 20], "trigger_pairs": 10}


@pytest.fixture
def weights(tmp_path):
    def trained(source=TABLE, **options):
        return exported_weights(daskmaxent.train(source, tmp_path / "m", **options), tmp_path)

    return trained


@pytest.mark.parametrize("solver", ["tree", "iis", "gis"])
@pytest.mark.parametrize("features", [{"order": 4, "min_count": 2}, EVERYTHING], ids=["cut", "all"])
def test_the_model_does_not_depend_on_the_shards(weights, solver, features):
    options = {"solver": solver, "max_iterations": 12, "tolerance": 0, **features}
    whole = weights(shards=1, **options)
    for shards in (2, 23):
        assert weights(shards=shards, **options) == pytest.approx(whole, abs=1e-6)


def test_the_model_does_not_depend_on_where_blocks_end(weights, monkeypatch):
    options = EVERYTHING | {"trigger_pairs": 0}
    whole = weights(**options)
    monkeypatch.setattr(source, "BLOCK_BYTES", 150)
    assert weights(**options) == pytest.approx(whole, abs=1e-6)


def test_the_same_command_gives_the_same_bits(weights):
    assert weights(shards=5, topics=3, **EVERYTHING) == weights(shards=5, topics=3, **EVERYTHING)


@pytest.mark.parametrize("shards", [1, 23])
@pytest.mark.parametrize(
    ("min_count", "cutoffs"), [(1, [1] * 3), (3, [3] * 3), ("1,2,4", [2, 4, 4])]
)
def test_features_are_the_ngrams_over_the_cutoff(weights, shards, min_count, cutoffs):
    counts = Counter()
    for _, sentences in documents_of(TABLE):
        for words in (["<s>", *sentence, "</s>"] for sentence in sentences):
            for order in (2, 3, 4):
                counts.update(zip(*(words[start:] for start in range(order)), strict=False))
    expected = {gram for gram, count in counts.items() if count >= cutoffs[len(gram) - 2]}
    features = weights(order=4, min_count=min_count, topic_words=0, shards=shards)
    assert {(*context.split(), word) for _, context, word in features if context} == expected


def test_vocabularies(tmp_path):
    def words(**options):
        return daskmaxent.train(["c c c B b a a <unk>"], tmp_path / "m", **options).vocabulary[3:]

    (tmp_path / "words").write_text("zebra\nb\nc\n")
    assert words() == ("c", "a", "B", "b")
    assert words(lowercase=True) == ("c", "a", "b")
    assert words(max_vocab=2) == words(min_count=[2, 2]) == ("c", "a")
    assert words(min_count=2) == words()
    assert words(vocab=tmp_path / "words") == ("c", "b", "zebra")


def test_topic_words_have_the_highest_mutual_information(weights):
    pairs = Counter((t, w) for t, doc in documents_of(TABLE) for s in doc for w in [*s, "</s>"])
    topics, words = (Counter(pair[side] for pair in pairs.elements()) for side in (0, 1))

    def information(pair):
        seen, expected = pairs[pair], topics[pair[0]] * words[pair[1]] / pairs.total()
        return seen * np.log(seen / expected) - seen + expected

    best = sorted((pair for pair in pairs if pairs[pair] >= 2), key=information)[-12:]
    assert {key[1:] for key in weights(topic_words=4) if key[0] == "topic"} == set(best)


def test_a_planted_trigger_pair_is_found(weights):
    random, lines = np.random.default_rng(1), []
    for number in range(200):
        filler = [f"w{word}" for word in random.integers(0, 40, 12)]
        cause, effect = ("rain", "umbrella") if number % 2 else ("w0", "w1")
        lines += [" ".join([cause, *filler[:6], effect, *filler[6:]]), ""]
    features = weights(lines, trigger_pairs=1)
    [pair] = [key for key in features if key[0] == "trigger" and key[1] != key[2]]
    assert pair == ("trigger", "rain", "umbrella")
    assert features[pair] > 0.5


def test_a_dense_gas_of_triggers_is_announced(tmp_path):
    words = np.random.default_rng(2).integers(0, 300, (300, 10))
    lines = [" ".join(f"w{word}" for word in sentence) for sentence in words]
    with pytest.warns(daskmaxent.InputWarning, match="shorter --trigger-window"):
        daskmaxent.train(lines, tmp_path / "m", trigger_window=2000, trigger_pairs=0, order=1)


def test_found_topics_are_the_planted_ones_and_named_by_their_words(tmp_path):
    random, lines = np.random.default_rng(3), []
    for number in range(60):
        words = [f"{'xyz'[number % 3]}{word}" for word in random.integers(0, 15, 20)]
        lines += [" ".join(["the", *words[:10]]), " ".join(["the", *words[10:]]), ""]
    model = daskmaxent.train(lines, tmp_path / "found", topics=3, order=2)
    initials = ["".join(word[0] for word in name.split("_")) for name in model.topics]
    assert sorted(initials) == ["xxx", "yyy", "zzz"]
    assert model.info()["topic_prior"] == pytest.approx([1 / 3] * 3)
    with pytest.warns(daskmaxent.InputWarning, match="only 1"):
        daskmaxent.train(["a b", "c d"], tmp_path / "one", topics=3)


def test_tuning_improves_poor_penalties_and_records_its_choice(tmp_path):
    training, held_out = TABLE.slice(0, 120), TABLE.slice(120)
    poor = {"l1": 0.05, "sigma2": 50.0}
    untuned = daskmaxent.train(training, tmp_path / "a", **poor)
    tuned = daskmaxent.train(training, tmp_path / "b", tune=held_out, **poor)
    perplexity = tuned.evaluate(held_out).perplexity
    assert perplexity < 0.8 * untuned.evaluate(held_out).perplexity
    assert perplexity == pytest.approx(min(tuned.info()["training"]["held_out_perplexities"]), 0.01)
    assert tuned.info()["penalties"]["3-gram"]["sigma2"] < 50


def test_a_prepared_corpus_trains_the_same_models(weights, tmp_path):
    prepared = tmp_path / "prepared"
    plan_for(TABLE, tmp_path, order=4, shards=23)
    for options in ({"order": 4}, {"order": 2, "topic_words": 0, "min_count": 2}, {"order": 1}):
        assert weights(prepared, **options) == pytest.approx(weights(**options), abs=1e-6)
    for flag, options in {"--order": {"order": 5}, "--triggers": {"triggers": True}}.items():
        with pytest.raises(daskmaxent.InputError, match=f"prepared with another {flag}"):
            weights(prepared, **options)


class TestAdaptation:
    OTHER = pa.table(
        {
            "doc": ["1", "1", "2"],
            "topic": ["T1", "T1", "new"],
            "text": ["z a z", "a y", "y ( b y y"],
        }
    )

    @pytest.fixture
    def prior(self, tmp_path):
        model = daskmaxent.train(TABLE, tmp_path / "prior", shards=23, **EVERYTHING)
        return exported_weights(model, tmp_path)

    @pytest.mark.parametrize("shards", [1, 6])
    def test_a_tight_penalty_keeps_the_priors_weights(self, weights, prior, tmp_path, shards):
        options = {"sigma2": 1e-9, "order": 4, "shards": shards}
        adapted = weights(self.OTHER, prior=tmp_path / "prior", **options)
        prior = {(k, "T1" if c == "t1" else c, w): value for (k, c, w), value in prior.items()}
        assert adapted == pytest.approx(dict.fromkeys(adapted, 0.0) | prior, abs=1e-6)
        assert {("ngram", "<s> z a", "z"), ("topic", "new", "y")} <= adapted.keys()

    def test_the_penalty_is_centred_on_the_prior(self, prior, tmp_path):
        options = {"l1": 0.1, "sigma2": 2.0, "order": 3, "trigger_pairs": 0}
        table = TABLE.slice(0, 40)
        model = daskmaxent.train(table, tmp_path / "m", prior=tmp_path / "prior", **options)
        adapted = exported_weights(model, tmp_path)
        moves = np.array([weight - prior.get(key, 0) for key, weight in adapted.items()])
        loss = -model.evaluate(table, topic_mode="given").log10_prob * np.log(10)
        penalty = 0.1 * np.abs(moves).sum() + moves @ moves / 4
        assert penalty > 1
        assert model.info()["training"]["objective"] == pytest.approx(loss + penalty, rel=1e-9)

    def test_the_result_does_not_depend_on_the_shards(self, weights, prior, tmp_path):
        adapt = partial(weights, self.OTHER, prior=tmp_path / "prior", min_count=2)
        assert adapt(shards=6) == pytest.approx(adapt(shards=1), abs=1e-6)

    @pytest.mark.parametrize("options", [{"order": 2}, {"trigger_window": 9}, {"lowercase": True}])
    def test_settings_that_would_drop_features_are_refused(self, weights, prior, tmp_path, options):
        with pytest.raises(daskmaxent.InputError, match="To adapt the model"):
            weights(self.OTHER, prior=tmp_path / "prior", **options)
