"""How firmly a prior is held: its guessed histories, its pseudo-counts, and the search."""

import math
from collections import Counter
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
import runs
from arpa_files import backed_off, parsed
from corpora import ReferenceModel, documents_of, exported_weights, random_table
from outside_tools import command, no_warning, trained
from splitting import splitting

import daskmaxent
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.storage.columns import concatenate
from daskmaxent.training import tuning
from daskmaxent.training.adapt import prior, prior_strength
from daskmaxent.training.adapt.prior_strength import PriorStrength
from daskmaxent.training.fitter import Fitter

EXACT = {"tolerance": 1e-12, "max_iterations": 300}


@pytest.fixture(autouse=True)
def corpus(tmp_path, in_a_folder):
    runs.write_corpus(tmp_path)


def fix_trials(monkeypatch, *strengths):
    """Try all but the last, and choose that."""

    def search(min_gain):
        for strength in strengths[:-1]:  # noqa: UP028
            yield strength
        return strengths[-1]

    monkeypatch.setattr(prior_strength, "search", search)
    monkeypatch.setattr(prior_strength, "is_running_text", lambda *_: True)


def watch_prior_counts(monkeypatch):
    """The list gets the guessed tokens of each history, oldest word first."""
    guesses = []

    def guess(model, mapping, real=prior.estimate_prior_counts):
        counts, words = real(model, mapping), mapping.vocabulary.symbols.to_pylist()
        shards = range(mapping.routing.shards)
        rows = concatenate([file.piece(n).read() for file in counts.histories for n in shards])
        pairs = zip(rows["before_2"], rows["before_1"], strict=True)
        histories = [tuple(words[w] for w in pair if w >= 0) for pair in pairs]
        guesses.append(dict(zip(histories, rows["pseudo"], strict=True)))
        assert len(guesses[-1]) == len(histories)
        assert counts.tokens == pytest.approx(rows["pseudo"].sum())
        return counts

    monkeypatch.setattr(prior, "estimate_prior_counts", guess)
    return guesses


def test_the_prior_counts_are_about_the_text_that_was_seen(monkeypatch):
    guesses, text = watch_prior_counts(monkeypatch), runs.sentences(0, 90)
    for split in 0, 6:
        with splitting(split):
            trained(text, "prior", shards=3, **EXACT)
        trained(["w1 w2"], "m", prior="prior")
    seen = Counter()
    for tokens in (("<s>", *line.split()) for line in text):
        seen.update(tokens[max(end - 2, 0) : end] for end in range(1, len(tokens) + 1))
    guessed = [guesses[0].get(history, 0) for history in seen]
    assert 0.5 < sum(guesses[0].values()) / seen.total() < 2
    assert np.corrcoef(np.log1p(guessed), np.log1p([*seen.values()]))[0, 1] > 0.8
    assert [guesses[1].get(history, 0) for history in seen] == pytest.approx(guessed, 0.01, 0.01)


@pytest.mark.parametrize("split", [0, 3])
@pytest.mark.parametrize("flags", [{}, {"solver": "iis"}, {"triggers": True}], ids=str)
def test_the_objective_has_the_counts_that_the_prior_expects(tmp_path, monkeypatch, split, flags):
    """The new text has topics and windows, which the prior's histories lack."""
    old = ReferenceModel(trained(random_table(1, words=6), "prior", topic_words=0), tmp_path)
    guesses, table = watch_prior_counts(monkeypatch), random_table(2, words=6)
    fix_trials(monkeypatch, PriorStrength(0.25, 1.0))
    options = flags | {"max_iterations": 3, "topic_words": 2, "shards": 3}
    options["trigger_pairs"] = 0 if "triggers" in flags else None
    with splitting(split):
        model = trained(table, "m", prior="prior", **options)
    new = ReferenceModel(model, tmp_path)
    assert set(new.words) == set(old.words) and new.info["features"]["topic"]
    scores = (new.log10_scores(sentences, topic) for topic, sentences in documents_of(table))
    objective = -math.log(10) * sum(map(sum, scores))
    for history, tokens in guesses[0].items():
        before, after = (m.distribution(list(history), [], None, 0) for m in (old, new))
        objective -= 0.25 * tokens * sum(before[w] * math.log(after[w]) for w in before)
    for key, weight in new.weights.items():
        group = f"{len(key[1].split()) + 1}-gram" if key[0] == "ngram" else key[0]
        group = group.replace("trigger", "self-trigger")
        (l1, sigma2), centre = new.info["penalties"][group].values(), old.weights.get(key, 0)
        objective += l1 * abs(weight - centre) + (weight - centre) ** 2 / (2 * sigma2)
        objective -= 0.25 * 0.8 * l1 * weight * (centre > 0 and group != "1-gram")
    assert new.info["training"]["objective"] == pytest.approx(objective, rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"min_count": 2}, {"triggers": True}], ids=str)
def test_a_trial_learns_nothing_from_the_held_out_text_that_it_is_judged_on(monkeypatch, options):
    text = runs.sentences(5, 30)
    words = np.cumsum([0] + [len(line.split()) for line in text])
    size = int(0.15 * words[-1] / 4)
    begins = words[-1] * np.array([1, 3, 5, 7]) // 8 - size // 2
    is_held = [any(0 <= first - begin < size for begin in begins) for first in words[:-1]]
    text = [f"x{' x' * t.count(' ')}" if held else t for t, held in zip(text, is_held, strict=True)]
    trained([*runs.sentences(0, 30), "x"], "prior", **options)
    fix_trials(monkeypatch, PriorStrength(0, 1e-9), PriorStrength(0, 1.0), PriorStrength(0, 1.0))
    model = trained(text, "m", prior="prior", **options)
    frozen, fitted = model.info()["adaptation"]["held_out_perplexities"]
    held = [line for line in text if "x" in line]
    assert fitted > 0.9 * frozen > 5 * model.evaluate(held).perplexity
    if not options:
        new = len(model.vocabulary) - len((old := daskmaxent.load("prior")).vocabulary)
        assert 1 <= frozen / old.evaluate(held).perplexity < 1 + new / 100


@pytest.mark.parametrize("counts", [False, True])
def test_the_trials_do_not_depend_on_the_shards(monkeypatch, counts):
    monkeypatch.setattr(prior_strength, "is_running_text", lambda *_: True)
    trained("train.tsv", "prior")
    text = runs.sentences(3, 20)
    text = [f"{' '.join(['<s>', *t.split()][-2:])} {len(t)}" for t in text] if counts else text
    results = []
    for shards, split in (1, 0), (5, 4):
        with splitting(split):
            options = {"counts": counts, "shards": shards, "tolerance": 1e-7}
            results.append(trained(text, "m", prior="prior", **options).info()["adaptation"])
    tried = [result.pop("held_out_perplexities") for result in results]
    assert results[0] == results[1] and len(tried[0]) > 4
    assert tried[0] == pytest.approx(tried[1], rel=2e-3)


def test_held_out_chunks_are_whole_documents_however_the_text_is_read(tmp_path):
    documents = ["\n".join([f"d{n} a b"] * (2 + n % 3)) for n in range(400)]
    (tmp_path / "parts").mkdir()
    for number, document in enumerate(documents):
        (tmp_path / "parts" / f"{number:03}.txt").write_text(document)
    (tmp_path / "whole.txt").write_text("\n\n".join(documents))
    held = []
    for source in "parts", "whole.txt":
        command("prepare", source, "-o", "prepared")
        prepared = PreparedCorpus.open("prepared", PREPARED)
        words = prepared.read("vocabulary")["word"].to_pylist()
        held.append(Counter(words[word] for word in prepared.read("held_out")["word"]))
    assert held[0] == held[1] and 0.13 < held[0]["a"] / 1200 < 0.17
    assert all(n == 2 + int(word[1:]) % 3 for word, n in held[0].items() if word[0] == "d")


@pytest.mark.parametrize(
    "best", [PriorStrength(16, 1), PriorStrength(1 / 64, 0.16), PriorStrength(0, 2.5)], ids=str
)
def test_the_search_walks_to_the_best(best):
    losses = []
    while not (step := tuning.next_trial(prior_strength.search(0), losses))[1]:
        distances = np.log(np.add(step[0], 1e-3) / np.add(best, 1e-3))
        losses.append(float(np.abs(distances) @ [1, 0.1]))
    assert step[0] == pytest.approx(best) and len(losses) < 12


@pytest.mark.parametrize("topics", [{}, {"topic_words": 0}], ids=str)
def test_more_of_the_same_helps_and_other_text_is_followed(tmp_path, topics):
    words = sorted({w for line in runs.sentences(0, 300) for w in line.split()})
    (tmp_path / "words").write_text("\n".join(words))
    (tmp_path / "same.tsv").write_text(runs.table(7, 15))
    old = trained("train.tsv", "prior", vocab="words", **topics)
    same = trained("same.tsv", "same", prior="prior", vocab="words")
    loose = trained("same.tsv", "loose", prior="prior", vocab="words", sigma2=6)
    perplexities = [model.evaluate("test.tsv").perplexity for model in (same, old, loose)]
    assert perplexities == sorted(perplexities) and "adaptation" not in loose.info()
    assert same.info()["adaptation"]["trust"] >= 0.25
    other = trained([" ".join(s.split()[::-1]) for s in runs.sentences(8, 40)], "m", prior="prior")
    assert other.info()["adaptation"]["trust"] < 0.02
    assert "adapted with trust" in command("info", "m")


def test_a_trusted_prior_holds_its_triggers_too(monkeypatch):
    old = trained("train.tsv", "prior", triggers=True).info()["penalties"]
    fix_trials(monkeypatch, PriorStrength(1.0, 1.0))
    new = trained("test.tsv", "m", prior="prior").info()["penalties"]
    assert new["3-gram"] == old["3-gram"] and new["topic"] == old["topic"]
    assert new["self-trigger"]["sigma2"] < 0.2 * old["self-trigger"]["sigma2"]


def test_the_text_of_tune_chooses_the_strength():
    trained("train.tsv", "prior", topic_words=0)
    backwards = [" ".join(line.split()[::-1]) for line in runs.sentences(8, 20)]
    held = trained(backwards, "m", prior="prior", tune="test.tsv").info()["adaptation"]
    assert held["trust"] >= 1


@pytest.mark.parametrize("stop", [2, 7, 14])
def test_a_run_that_stops_during_the_search_resumes_exactly(tmp_path, monkeypatch, stop):
    trained("train.tsv", "prior")
    options = {"prior": "prior", "max_iterations": 3, "checkpoint_seconds": 0, "resume": True}
    whole = runs.train("test.tsv", "whole", **options)

    def checkpoint(fitter, real=Fitter.checkpoint):
        real(fitter)
        if fitter.convergence.iterations == stop:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(Fitter, "checkpoint", checkpoint)
        runs.train("test.tsv", "m", **options)
    assert runs.checkpointed_iterations("m.work") == stop
    resumed = runs.train("test.tsv", "m", **options)
    assert resumed.info()["adaptation"] == whole.info()["adaptation"]
    assert exported_weights(resumed, tmp_path) == exported_weights(whole, tmp_path)


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("form", ["m.arpa", "m.arpa.gz", "compiled"])
def test_a_file_is_the_same_prior_as_its_folder(form, order):
    model = trained("train.tsv", "prior", order=order, topic_words=0)
    model.compile(form) if form == "compiled" else model.export(form)
    new = runs.sentences(0, 3)
    frozen = trained(new, "frozen", prior=form, sigma2=1e-12, l1=0)
    assert set(frozen.vocabulary) == set(model.vocabulary)
    for sentence in runs.sentences(1, 2):
        assert frozen.score(sentence) == pytest.approx(model.score(sentence), abs=1e-3)
    adapted = [
        trained(new, "m", prior=path, order=4).evaluate("test.tsv") for path in (form, "prior")
    ]
    assert adapted[0].perplexity == pytest.approx(adapted[1].perplexity, rel=0.03)


FOREIGN_ARPA = """\\data\\
ngram 1=5
ngram 2=3
ngram 3=2

\\1-grams:
-99 <s> -99
-0.60206 </s>
-0.30103 A -0.2
-0.60206 b
-99 never

\\2-grams:
0 <s> A
-0.2 A b 0.1
-99 b b

\\3-grams:
-0.1 b A A
-0.3 A b </s>

\\end\\
"""


@pytest.mark.parametrize("pruning", [{}, {"max_ngrams": 13}], ids=str)
def test_another_tools_file_may_lack_prefixes_suffixes_and_the_unknown_word(tmp_path, pruning):
    (tmp_path / "other.arpa").write_text(FOREIGN_ARPA)
    with no_warning():
        model = daskmaxent.train(["b new A", "b b b b b"] * 70, "m", prior="other.arpa", **pruning)
    assert model.info()["verbatim"] and model.score("b new A") > -4
    model.export("m.arpa")
    entries, _ = parsed(tmp_path / "m.arpa")
    assert len(entries) <= 13 if pruning else {("b", "A"), ("A", "A")} < entries.keys()
    for history in ("b", "A"), ("A", "b"), ("<s>",), ("never",):
        words = model.vocabulary[1:]
        total = sum(10 ** backed_off(entries, (*history, word)) for word in words)
        assert total == pytest.approx(1, abs=1e-5)


LISTS = {
    "three words": (["otter", "badger", "heron"], {}),
    "many words": ([f"new{number}" for number in range(600)], {}),
    "phrases": ([f"w{number % 9} new{number}" for number in range(300)], {}),
    "sentences": (["w1 w2 otter w3 w4 w5", "w3 w1 badger w2 w7"], {}),
    "repeated": (["w1 w2 otter w3 w4 w5", "w3 w1 badger w2 w7"] * 50 + ["a beaver dam too"], {}),
    "weighted": (pa.table({"text": ["otter"], "n": [50]}), {"weight_column": "n"}),
    "counts": (["otter 20", "sea 20", "sea otter 10"], {"counts": True}),
}


@pytest.mark.parametrize("name", LISTS)
def test_added_words_leave_other_contexts_about_as_they_were(name):
    source, options = LISTS[name]
    old = trained("train.tsv", "prior", topic_words=0)
    new = trained(source, "m", prior="prior", **options)
    assert set(new.vocabulary) > set(old.vocabulary)
    for text in ("w11 </s>", "w12 w13 </s>", "w20 w21", "w30 w31 w32"):
        before, after = (list(m.full_scores(text, bos=False, eos=False))[-1][0] for m in (old, new))
        assert after == pytest.approx(before, abs=0.15), text


def test_phrases_in_one_template_are_warned_of():
    trained([f"v{number} v{number + 1} v{number % 7}" for number in range(400)], "prior")
    phrases = [f"please call person{number} on the phone" for number in range(100)]
    with pytest.warns(daskmaxent.InputWarning, match="very repetitive.*--tune"):
        daskmaxent.train(phrases, "m", prior="prior")


def test_a_list_under_a_penalty_of_the_users_is_warned_of():
    trained("train.tsv", "prior", order=2)
    with pytest.warns(daskmaxent.InputWarning, match="may change contexts .* --mix"):
        daskmaxent.train(["otter"], "m", prior="prior", sigma2=6)


def test_priors_that_cannot_serve_say_why(tmp_path):
    trained("train.tsv", "topics").compile("compiled")
    with pytest.raises(daskmaxent.InputError, match=r"more than n-grams.*model's folder"):
        daskmaxent.train(["w1"], "m", prior="compiled")
    (tmp_path / "other.arpa").write_text(FOREIGN_ARPA)
    with pytest.raises(daskmaxent.InputError, match="--order 3 or more"):
        daskmaxent.train(["A"], "m", prior="other.arpa", order=2)
    with pytest.warns(daskmaxent.InputWarning, match="knows 0 of the text's 2 commonest"):
        daskmaxent.train(pa.table({"text": ["A c"]}), "m", prior="other.arpa", lowercase=True)
