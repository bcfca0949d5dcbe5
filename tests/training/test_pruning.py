"""--max-ngrams."""

import re

import numpy as np
import pytest
import runs
from arpa_files import backed_off, parsed
from corpora import ReferenceModel, documents_of, exported_weights, random_table
from inside import plan_for, random_weights, shards_of
from outside_tools import command, trained
from splitting import splitting

import daskmaxent
from daskmaxent.training.prune import closure
from daskmaxent.training.prune.scores import pruning_scores

EXACT = {"tolerance": 1e-12, "max_iterations": 300}


@pytest.fixture
def corpus(tmp_path, in_a_folder):
    return runs.write_corpus(tmp_path)


def ngrams_of(tree):
    """Oldest word first."""
    histories = tree.context_words().T[tree.feature_context].tolist()
    pairs = zip(histories, tree.feature_word.tolist(), strict=True)
    return [(*(w for w in history[::-1] if w >= 0), word) for history, word in pairs]


@pytest.mark.parametrize("order", [2, 3, 5])
def test_a_score_is_the_highest_among_the_ngrams_that_contain_it(tmp_path, order):
    options = {"order": order, "shards": 1, "max_vocab": 5, "drop_unknown": True, "topic_words": 0}
    [(shard, _)] = shards_of(plan_for(random_table(order, 12), tmp_path, **options))
    tree = shard.expansion.tree_in_vocabulary()
    ngrams = ngrams_of(tree)
    scores = np.random.default_rng(0).integers(0, 50, len(ngrams), np.int32) ** 2
    highest = {}
    for ngram, score in zip(ngrams, scores.tolist(), strict=True):
        for part in {ngram[a:b] for b in range(len(ngram) + 1) for a in range(b - 1)}:
            highest[part] = max(highest.get(part, 0), score)

    context_scores = np.zeros_like(tree.context_word)
    closure.raise_suffixes(tree, scores, context_scores)
    constraints = closure.prefix_constraints(tree, context_scores, depth=1)
    missing = closure.raise_prefixes(closure.ngram_keys(tree), scores, constraints)
    first = tree.feature_levels[1]
    assert scores[first:].tolist() == [highest.pop(ngram) for ngram in ngrams[first:]]
    assert sorted(missing) == sorted(filter(None, highest.values()))
    assert bool(highest) == (order > 2)


def test_scores_follow_the_cost():
    weights, logarithms = random_weights(0, 500, 500)
    weights[0], expected = 0, np.exp(5 * logarithms)
    costs = expected * (np.expm1(-weights) + weights)
    scores = pruning_scores(weights, expected)[np.argsort(costs)]
    assert scores[0] == 0 and (np.diff(scores) >= 0).all() and len(set(scores)) > 450
    assert pruning_scores(np.array([-800.0, 1]), np.array([1, -1e-17])).tolist() == [2**15 - 1, 0]


@pytest.mark.parametrize("split", [0, 7])
@pytest.mark.parametrize(
    "options",
    [{}, {"order": 2}, {"order": 5}, {"max_vocab": 150, "drop_unknown": True, "order": 4}],
    ids=str,
)
def test_the_arpa_file_has_nearly_as_many_entries_as_allowed(corpus, tmp_path, options, split):
    with splitting(split):
        model = trained(corpus, "m", max_ngrams=900, shards=5, **options)
    model.export("m.arpa", topic="t1")
    entries, order = parsed(tmp_path / "m.arpa")
    assert 880 < len(entries) == model.info()["pruning"]["rounds"][-1] <= 900
    for text in runs.sentences(1, 12)[:29]:
        tokens = ("<s>", *(w if w in model else "<unk>" for w in text.split()), "</s>")
        ngrams = (tokens[max(end - order, 0) : end] for end in range(2, len(tokens) + 1))
        score = sum(backed_off(entries, ngram) for ngram in ngrams)
        assert score == pytest.approx(model.score(text, topic="t1"), abs=1e-4)


@pytest.mark.parametrize("split", [0, 3])
def test_what_is_kept_is_fitted_anew(tmp_path, split):
    """At the optimum, a feature's count less its expectation is the slope of its penalty."""
    table = random_table(3, 12)
    with splitting(split):
        options = {"l1": 0, "sigma2": 2, "topic_words": 2, "shards": 3, **EXACT}
        model = trained(table, tmp_path / "m", max_ngrams=30, **options)
    assert len(model.info()["pruning"]["rounds"]) > 1
    reference = ReferenceModel(model, tmp_path)
    slopes = {key: weight / 2 for key, weight in reference.weights.items()}
    for topic, sentences in documents_of(table):
        for tokens in (["<s>", *words, "</s>"] for words in sentences):
            for end in range(1, len(tokens)):
                contexts = [("ngram", " ".join(tokens[n:end])) for n in range(end + 1)]
                for word, chance in reference.distribution(tokens[:end], [], topic, 0).items():
                    for key in slopes.keys() & ((*c, word) for c in [*contexts, ("topic", topic)]):
                        slopes[key] += chance - (word == tokens[end])
    assert max(map(abs, slopes.values())) < 1e-3


def test_it_beats_cutting_by_count_and_grows_better_with_size(corpus):
    def perplexity(**options):
        model = trained(corpus, "m", topic_words=0, **options)
        return model.evaluate("test.tsv").perplexity, sum(model.info()["features"].values()) + 1

    by_count, size = perplexity(min_count=6)
    assert perplexity(max_ngrams=size)[0] < min(by_count, perplexity(max_ngrams=size // 2)[0])


def test_the_same_ngrams_are_kept_however_they_are_sharded(corpus, tmp_path):
    kept = []
    for shards, split in (1, 0), (6, 0), (4, 9):
        with splitting(split):
            model = trained(corpus, "m", max_ngrams=800, shards=shards, topic_words=0, **EXACT)
        kept.append(set(exported_weights(model, tmp_path)))
    assert all(len(ngrams ^ kept[0]) < 8 for ngrams in kept)


def test_a_model_that_is_small_enough_stays_whole(corpus, tmp_path):
    whole = exported_weights(trained(corpus, "whole"), tmp_path)
    size = 1 + sum(key[0] == "ngram" for key in whole)
    assert exported_weights(trained(corpus, "m", max_ngrams=size), tmp_path) == whole
    assert "pruned" not in command("info", "m")
    assert len(exported_weights(trained(corpus, "m", max_ngrams=size - 1), tmp_path)) < len(whole)
    assert f"pruned from {size:,} n-grams to at most {size - 1:,}" in command("info", "m")


@pytest.mark.parametrize("source", ["train.tsv", "prepared"])
def test_less_than_the_vocabulary_is_refused_and_the_least_works(corpus, tmp_path, source):
    command("prepare", corpus, "-o", "prepared")
    with pytest.raises(daskmaxent.InputError, match="--max-vocab") as refusal:
        daskmaxent.train(source, "m", max_ngrams=100)
    least = int(re.search(r"Give (\d+) or more", str(refusal.value))[1])
    assert not (tmp_path / "m").exists()
    with splitting(4):
        trained(source, "m", max_ngrams=least, topic_words=0).export("m.arpa")
    assert len(parsed(tmp_path / "m.arpa")[0]) == least


def test_a_kept_work_folder_gives_other_sizes_without_training_again(corpus, tmp_path, capsys):
    direct = exported_weights(runs.train(corpus, "direct", max_ngrams=700), tmp_path)
    runs.train(corpus, "large", max_ngrams=1500, work_dir="work")
    small = runs.train(corpus, "small", max_ngrams=700, work_dir="work", resume=True, progress=True)
    assert f"Resuming after iteration {runs.ITERATIONS}\n" in capsys.readouterr().err
    assert exported_weights(small, tmp_path) == direct
    assert sorted(path.name for path in (tmp_path / "work").iterdir()) == ["checkpoint", "corpus"]


@pytest.mark.parametrize("penalties", [{}, {"sigma2": 0.5}], ids=str)
def test_an_adapted_model_keeps_what_only_its_prior_knew(corpus, tmp_path, penalties):
    trained(corpus, "prior", topic_words=0)
    options = {"prior": "prior", "max_ngrams": 1200, **penalties}
    model = trained(["the lion ate", "the lion slept"] * 9, "m", **options)
    model.export("m.arpa")
    assert 1150 < len(parsed(tmp_path / "m.arpa")[0]) <= 1200
    unigrams = trained(corpus, "unigrams", order=1, topic_words=0)
    assert model.evaluate("test.tsv").perplexity < 0.6 * unigrams.evaluate("test.tsv").perplexity
    assert 10 ** model.step(model.start(), "the")[0] > 10 ** model.step(model.start(), "ate")[0]


@pytest.mark.parametrize("options", [{}, {"triggers": True}], ids=str)
def test_pruning_an_adapted_model_is_about_as_good_as_pruning_its_prior(corpus, tmp_path, options):
    direct = trained(corpus, "direct", max_ngrams=1500, **options)
    trained(corpus, "prior", **options)
    (tmp_path / "new.tsv").write_text(runs.table(2, 9))
    adapted = trained("new.tsv", "m", prior="prior", max_ngrams=1500)
    assert adapted.info()["features"].keys() == direct.info()["features"].keys()
    assert adapted.evaluate("test.tsv").perplexity < 1.05 * direct.evaluate("test.tsv").perplexity
