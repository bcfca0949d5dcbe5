"""Training through classes finds the optimum of the model's definition, however it is run."""

import math
from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pytest
import runs
from corpora import documents_of, exported_weights, random_table, write_tsv
from definitions import FullReferenceModel, cells_of
from outside_tools import command, trained
from splitting import split_classes, splitting

import daskmaxent
from daskmaxent import InputError
from daskmaxent.features.pairs import PairCounts
from daskmaxent.objective.classes import ordering
from daskmaxent.objective.terms import Pairs
from daskmaxent.optim.classes import joint_lbfgs
from daskmaxent.optim.lbfgs import lbfgs_direction
from daskmaxent.runtime import threads
from daskmaxent.training import tuning
from daskmaxent.training.classes import build_tasks, building, clustering, sizes
from daskmaxent.training.classes.exchange import cluster
from daskmaxent.training.classes.stored_shards import ShardContent, ShardFile

TABLE = random_table(61, documents=18, sentences=8, words=12)
OPTIONS = {"classes": 4, "skips": True, "order": 4, "topic_words": 3}


@pytest.fixture(autouse=True)
def many_shards(monkeypatch):
    monkeypatch.setattr(sizes, "_MIN_SLOTS_PER_SHARD", 500)


@pytest.fixture(params=["whole", "split"])
def maybe_split(request, monkeypatch):
    if request.param == "split":
        split_classes(monkeypatch)


def group_of(kind, context):
    names = " ".join(cell.split("=")[0] for cell in context.split())
    return {"member": "1-gram", "topic": "topic"}.get(kind, f"{kind}|{names}")


def direct_sums(reference):
    """Minus the log likelihood, and its gradient for the features of the table."""
    loss, residuals = 0.0, defaultdict(Counter)
    for topic, sentences in documents_of(TABLE):
        for tokens in (["<s>", *sentence, "</s>"] for sentence in sentences):
            for end in range(1, len(tokens)):
                history, word = tokens[max(end + 1 - reference.order, 0) : end], tokens[end]
                chances = reference.distribution(history, [], topic, 0)
                word_class = reference.class_of[word]
                loss -= math.log(chances[word])
                of_class = sum(p for w, p in chances.items() if reference.class_of[w] == word_class)
                residual = residuals[frozenset(reference.facts(history, topic))]
                for other, chance in chances.items():
                    residual["class", reference.class_of[other]] += chance - (other == word)
                    if reference.class_of[other] == word_class:
                        residual["word", other] += chance / of_class - (other == word)
    gradient = {}
    for kind, context, outcome in reference.weights:
        cells = cells_of({"member": "", "topic": f"topic={context}"}.get(kind, context))
        key = "class" if kind == "class" else "word", outcome
        gradient[kind, context, outcome] = sum(r[key] for f, r in residuals.items() if cells <= f)
    return loss, gradient


def direct_objective(model, tmp_path):
    """Return it, and by how much each feature's slope exceeds what l1 allows at the optimum."""
    penalties, reference = model.info()["penalties"], FullReferenceModel(model, tmp_path)
    objective, gradient = direct_sums(reference)
    excess = {}
    for (kind, context, outcome), weight in reference.weights.items():
        if (kind, context) != ("class", ""):
            l1, sigma2 = penalties[group_of(kind, context)].values()
            objective += l1 * abs(weight) + weight**2 / (2 * sigma2)
            slope = gradient[kind, context, outcome] + weight / sigma2 + l1 * np.sign(weight)
            excess[kind, context, outcome] = abs(slope) - l1 * (weight == 0)
    return objective, excess


NO_L1 = OPTIONS | {"l1": 0, "sigma2": 1.5, "min_count": [1, 1, 2, 3]}


@pytest.mark.parametrize(
    ("options", "is_split"),
    [
        ({"classes": 4, "topic_words": 0}, False),
        (OPTIONS, False),
        (NO_L1, False),
        (OPTIONS | {"max_ngrams": 70}, False),
        (OPTIONS, True),
        (NO_L1, True),
    ],
    ids=["classes", "skips and topics", "no l1", "pruned", "split", "split without l1"],
)
def test_it_ends_at_the_optimum_of_the_direct_sum(tmp_path, monkeypatch, options, is_split):
    if is_split:
        split_classes(monkeypatch)
    with splitting(4):
        model = trained(TABLE, tmp_path / "m", tolerance=0, max_iterations=80, shards=3, **options)
    training = model.info()["training"]
    objective, excess = direct_objective(model, tmp_path)
    assert len(training["shards"]) > (20 if is_split else 3)
    assert {feature for feature, slope in excess.items() if not slope < 2e-3} == set()
    assert training["objective"] == pytest.approx(objective, rel=1e-9)


@pytest.mark.parametrize("options", [{"classes": 4}, OPTIONS | {"max_ngrams": 200}])
def test_split_classes_give_the_objective_of_whole_ones(tmp_path, monkeypatch, options):
    whole = trained(TABLE, tmp_path / "m", tolerance=1e-6, **options).info()["training"]
    split_classes(monkeypatch)
    model = trained(TABLE, tmp_path / "m", tolerance=1e-6, **options)
    split = model.info()["training"]
    assert len(split["shards"]) > len(whole["shards"]) + 8
    assert split["objective"] == pytest.approx(direct_objective(model, tmp_path)[0], rel=1e-9)
    # Pruning may choose other features among those that cost about the same.
    close = 1e-3 if "max_ngrams" in options else 2e-5
    assert split["objective"] == pytest.approx(whole["objective"], rel=close)


def test_the_joint_direction_is_that_of_the_two_loop_recursion():
    random = np.random.default_rng(0)
    scale, slope = random.uniform(1, 2, 9), random.normal(size=9)
    steps = random.normal(size=(joint_lbfgs.SLOTS, 9)).astype(np.float32)
    changes = (steps * random.uniform(1, 3, 9)).astype(np.float32)
    by_place = [
        joint_lbfgs.basis_and_products(slope[at], steps[:, at], changes[:, at], scale[at].__mul__)
        for at in (slice(4), slice(4, 9))
    ]
    slots = [2, 3, 0]
    coefficients = joint_lbfgs.coefficients_of(sum(products for _, products in by_place), slots)
    found = np.concatenate([joint_lbfgs.combine(basis, coefficients) for basis, _ in by_place])
    remembered = [half[slot] for slot in slots for half in (steps, changes)]
    assert found == pytest.approx(lbfgs_direction(remembered, -slope, scale.__mul__), abs=1e-5)


@pytest.mark.parametrize("share_of_outcomes", [0, 0.3, 2], ids=["dense", "both", "sparse"])
def test_dense_and_sparse_contexts_give_the_direct_sum(tmp_path, monkeypatch, share_of_outcomes):
    monkeypatch.setattr(ordering, "_DENSE_OVERHEAD", 0)
    monkeypatch.setattr(ordering, "DENSE_SPEEDUP", 1 / (share_of_outcomes + 1e-9))
    monkeypatch.setattr(ordering, "_MIN_DENSE_ENTRIES", 1)
    model = trained(TABLE, tmp_path / "m", tolerance=0, max_iterations=80, **OPTIONS)
    objective, excess = direct_objective(model, tmp_path)
    assert max(excess.values()) < 2e-3
    assert model.info()["training"]["objective"] == pytest.approx(objective, rel=1e-9)


@pytest.mark.usefixtures("maybe_split")
def test_the_features_are_those_seen_often_enough(tmp_path):
    def min_count(context):
        return 1 if context.startswith("c1") else 1 + int(context[1])

    options = OPTIONS | {"l1": 0, "min_count": [1, 2, 3, 4], "topic_words": 0}
    reference = FullReferenceModel(trained(TABLE, tmp_path / "m", **options), tmp_path)
    contexts = {
        "class": ["w1", "w2 w1", "w3 w2 w1", "c2 c1", "c3 c2 c1"],
        "word": ["c1", "w1", "w2 w1", "w3 w2 w1", "w2", "w3"],
    }
    sizes, counts = Counter(reference.class_of.values()), Counter()
    for tokens in (["<s>", *text.split(), "</s>"] for text in TABLE["text"].to_pylist()):
        for end, word in enumerate(tokens[1:], 1):
            facts, word_class = dict(reference.facts(tokens[:end], None)), reference.class_of[word]
            outcomes = [("class", word_class), ("word", word)]
            for kind, outcome in outcomes if sizes[word_class] > 1 else outcomes[:1]:
                for names in (text.split() for text in contexts[kind] if text[:2] in facts):
                    context = " ".join(f"{name}={facts[name]}" for name in names)
                    counts[kind, context, outcome] += 1
    groups = {f"{kind}|{names}" for kind in contexts for names in contexts[kind]}
    features = {key for key in reference.weights if group_of(*key[:2]) in groups}
    assert features == {key for key, count in counts.items() if count >= min_count(key[1])}


@pytest.mark.parametrize("max_ngrams", [16, 40, 300, 10**6])
def test_pruning_keeps_at_most_that_many(tmp_path, max_ngrams):
    whole = trained(TABLE, tmp_path / "m", **OPTIONS)
    pruned = trained(TABLE, tmp_path / "m", max_ngrams=max_ngrams, **OPTIONS)

    def size(model):
        return 1 + sum(n for name, n in model.info()["features"].items() if "topic" not in name)

    assert 0.8 * min(max_ngrams, size(whole)) < size(pruned) <= max_ngrams
    assert pruned.info()["pruning"]["whole"] == size(whole)


def test_weights_and_counts_give_the_model_of_the_text(tmp_path, save):
    lines, options = TABLE["text"].to_pylist(), {"classes": 3, "skips": True, "tolerance": 1e-9}
    times = [1 + number % 3 for number in range(len(lines))]
    repeated, counts = np.repeat(lines, times).tolist(), Counter()
    for tokens in (["<s>", *line.split(), "</s>"] for line in repeated):
        counts.update(
            " ".join(tokens[n : n + k]) for k in (1, 2, 3) for n in range(len(tokens) - k + 1)
        )
    listed = save("counts", "".join(f"{ngram}\t{count}\n" for ngram, count in counts.items()))
    expected = trained(repeated, tmp_path / "m", **options).evaluate(lines).perplexity
    for source, flags in [
        (pa.table({"text": lines, "times": times}), {"weight_column": "times"}),
        (listed, {"counts": True}),
    ]:
        perplexity = trained(source, tmp_path / "m", **options, **flags).evaluate(lines).perplexity
        assert perplexity == pytest.approx(expected, rel=1e-4)
    common = "".join(f"{ngram}\t{count}\n" for ngram, count in counts.items() if count > 3)
    model = trained(save("cut", common), tmp_path / "m", counts=True, **options)
    assert model.distribution(model.start()).sum() == pytest.approx(1)


@pytest.mark.usefixtures("in_a_folder", "maybe_split")
def test_a_prepared_corpus_and_a_checkpoint_change_nothing(tmp_path, monkeypatch):
    text, options = write_tsv(tmp_path / "text.tsv", TABLE), OPTIONS | {"cache": 7, "tolerance": 0}
    expected = exported_weights(trained(text, "m", max_iterations=5, shards=2, **options), tmp_path)
    command("prepare", text, "-o", "counted", "--order", 4, "--skips", "--cache", 99, "--shards", 2)
    trained("counted", "m", max_iterations=2, work_dir="work", **options)
    monkeypatch.setattr(threads, "available_cores", lambda: 1)
    resumed = trained("counted", "m", max_iterations=5, work_dir="work", resume=True, **options)
    assert exported_weights(resumed, tmp_path) == expected
    with pytest.raises(InputError, match="another --classes"):
        trained("counted", "m", work_dir="work", resume=True, **options | {"classes": 5})
    settings = trained("counted", "m", order=3).info()["settings"]
    assert (settings["classes"], settings["skips"], settings["cache"]) == (150, True, 99)
    command("prepare", text, "-o", "plain")
    assert len(trained("plain", "m", classes=2).info()["word_classes"]) == 2
    with pytest.raises(InputError, match="prepared with another --cache"):
        trained("plain", "m", cache=7)


def test_tuning_finds_penalties_that_score_the_text_better(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "_MIN_TOTAL_GAIN", 0)  # The text is too short for any to count.
    dev = random_table(61, documents=24, sentences=8, words=12).slice(len(TABLE))
    usual, tuned = (trained(TABLE, tmp_path / "m", classes=4, tune=text) for text in (None, dev))
    tried = tuned.info()["training"]["held_out_perplexities"]
    assert tried[0] == pytest.approx(usual.evaluate(dev).perplexity, rel=1e-6)
    assert tuned.evaluate(dev).perplexity == pytest.approx(min(tried), rel=5e-3)
    assert min(tried) < 0.99 * tried[0]


def test_a_class_too_large_for_a_thread_is_split(tmp_path, monkeypatch):
    corpus, options = runs.write_corpus(tmp_path), {"classes": 2, "skips": True, "tolerance": 1e-5}
    whole = daskmaxent.train(corpus, tmp_path / "whole", **options)
    largest = max(shard["ngrams"] for shard in whole.info()["training"]["shards"])
    monkeypatch.setattr(sizes, "_SOLVING_BYTES_PER_FEATURE", 400e6 / largest)
    split = daskmaxent.train(corpus, tmp_path / "split", memory="400M", **options)
    assert max(shard["ngrams"] for shard in split.info()["training"]["shards"]) < largest / 2
    expected = whole.evaluate(corpus).perplexity
    assert split.evaluate(corpus).perplexity == pytest.approx(expected, 3e-3)
    split.compile(tmp_path / "compiled")
    assert exported_weights(daskmaxent.load(tmp_path / "compiled"), tmp_path) == pytest.approx(
        exported_weights(split, tmp_path), abs=1e-5
    )


def test_many_threads_split_the_classes_that_they_would_wait_for(tmp_path, monkeypatch):
    def shards_with(cores):
        monkeypatch.setattr(threads, "available_cores", lambda: cores)
        model = trained(TABLE, tmp_path / "m", memory="4G", **OPTIONS)
        return model.info()["training"]["shards"]

    monkeypatch.setattr(building, "_MIN_WORK_TO_SPREAD", 0)
    few, many = shards_with(2), shards_with(8)
    assert max(shard["work"] for shard in many) < max(shard["work"] for shard in few)
    assert sum(shard["tokens"] for shard in many) == sum(shard["tokens"] for shard in few)


@pytest.mark.usefixtures("in_a_folder")
def test_a_checkpoint_keeps_its_splits_in_any_memory(tmp_path, monkeypatch):
    options = OPTIONS | {"tolerance": 0, "work_dir": "work"}
    split_classes(monkeypatch)
    expected = exported_weights(trained(TABLE, "m", max_iterations=6, **options), tmp_path)
    trained(TABLE, "m", max_iterations=3, **options)
    monkeypatch.setattr(build_tasks, "_exceeds_memory", lambda build, needed_bytes: False)
    resumed = trained(TABLE, "m", max_iterations=6, resume=True, **options)
    assert exported_weights(resumed, tmp_path) == expected


@pytest.mark.parametrize("kept_bytes", [10, -1])
def test_a_shard_file_that_is_cut_short_is_refused(tmp_path, kept_bytes):
    arrays = [np.array([1.0, 2.5e9]), np.array([0.1]), np.array([[-1, 70_000]], np.int32)]
    file = ShardFile.write(str(tmp_path / "shard"), ShardContent([*arrays, np.empty((0, 2))], []))
    for found, array in zip(file.read().members, arrays, strict=False):
        assert (found.dtype, found.tolist()) == (array.dtype, array.tolist())
    (tmp_path / "shard").write_bytes((tmp_path / "shard").read_bytes()[:kept_bytes])
    with pytest.raises(InputError, match="is damaged"):
        file.read()


def class_bigram_likelihood(class_of, first, second, counts):
    def term(totals):
        return (totals * np.log(np.maximum(totals, 1))).sum()

    left, right = class_of[first], class_of[second]
    cells = np.bincount(left * len(class_of) + right, counts)
    return term(cells) - term(np.bincount(left, counts)) - term(np.bincount(right, counts))


def test_no_word_would_gain_by_changing_its_class():
    random = np.random.default_rng(0)
    hidden = np.cumsum(random.choice([0, 1, 2], 4000, p=[0.2, 0.6, 0.2])) % 4
    words = np.array([0, *(2 + hidden + 4 * random.integers(0, 5, len(hidden))), 1], np.int32)
    keys, counts = PairCounts.of(words[:-1], words[1:])
    bigrams = Pairs.from_keys(keys)
    class_of = cluster(bigrams, counts, 23, 4, waiting=0).finished()
    assert class_of[:2].tolist() == [0, 0] and class_of[22] > 0
    assert len(set(class_of[2:6])) == 4 and (class_of[2:22].reshape(5, 4) == class_of[2:6]).all()
    best = class_bigram_likelihood(class_of, *bigrams, counts)
    for word, other in np.ndindex(20, 4):
        (moved := class_of.copy())[2 + word] = 1 + other
        assert class_bigram_likelihood(moved, *bigrams, counts) <= best + 1e-6


def test_a_long_texts_classes_do_not_depend_on_its_shards(tmp_path, monkeypatch):
    corpus = runs.write_corpus(tmp_path)

    def classes(**options):
        model = trained(corpus, tmp_path / "m", classes=8, order=3, topic_words=0, **options)
        return model._stored.class_weights.factorization.class_of.tolist()

    from_all = classes(shards=1)
    monkeypatch.setattr(clustering, "_MAX_TOKENS_WITHOUT_CUTOFF", 4000)
    with splitting(6):
        split = classes(shards=4)
    assert split == classes(shards=1) != from_all


def test_rare_words_get_their_classes_by_their_endings(tmp_path):
    """One that is out of its place, as a word seen once may be, goes with its like."""
    lines = [f"the {n}ing dog and {n}ous cat" for n in range(30)] + ["the strayous dog and x cat"]
    model = trained(lines, tmp_path / "m", classes=7)
    class_of = FullReferenceModel(model, tmp_path).class_of
    last = max(range(30), key=lambda n: model.vocabulary.index(f"{n}ing"))
    assert class_of["strayous"] == class_of[f"{last}ous"] != class_of[f"{last}ing"]
    assert class_of["x"] == class_of["<unk>"]
