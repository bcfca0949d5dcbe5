"""How firmly a prior is held: the evidence behind it, the counts that it imagines, the search."""

import math
from collections import Counter
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
import runs
from arpa_files import backed_off, parsed
from corpora import ByDefinition, documents_of, exported_weights, random_table
from outside_tools import command, no_warning, trained
from splitting import splitting

import daskmaxent
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.storage.columns import concatenate
from daskmaxent.training import tuning
from daskmaxent.training.adapt import prior, prior_strength
from daskmaxent.training.adapt.prior_strength import PriorStrength

EXACT = {"tolerance": 1e-12, "max_iterations": 300}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs.write_corpus(tmp_path)


def fixed(monkeypatch, *holds):
    """Try all but the last, and choose that."""

    def search(least_gain):
        for hold in holds[:-1]:  # noqa: UP028
            yield hold
        return holds[-1]

    monkeypatch.setattr(prior_strength, "search", search)
    monkeypatch.setattr(prior_strength, "is_running_text", lambda *_: True)


def watch_evidence(monkeypatch):
    """The list gets the guessed tokens of each history, oldest word first."""
    found = []

    def guess(model, into, real=prior.guess_evidence):
        evidence, words = real(model, into), into.vocabulary.symbols.to_pylist()
        shards = range(into.routing.shards)
        rows = concatenate([file.piece(n).read() for file in evidence.histories for n in shards])
        pairs = zip(rows["before_2"], rows["before_1"], strict=True)
        histories = [tuple(words[w] for w in pair if w >= 0) for pair in pairs]
        found.append(dict(zip(histories, rows["imagined"], strict=True)))
        assert len(found[-1]) == len(histories)
        assert evidence.tokens == pytest.approx(rows["imagined"].sum())
        return evidence

    monkeypatch.setattr(prior, "guess_evidence", guess)
    return found


def sentences_of(seed, documents, prefix="w"):
    lines = runs.table(seed, documents).splitlines()[1:]
    return [line.split("\t")[2].replace("w", prefix) for line in lines]


def test_the_evidence_is_about_the_text_that_was_seen(monkeypatch):
    found, text = watch_evidence(monkeypatch), sentences_of(0, 90)
    for split in 0, 6:
        with splitting(split):
            trained(text, "prior", shards=3, **EXACT)
        trained(["w1 w2"], "m", prior="prior")
    seen = Counter()
    for tokens in (("<s>", *each.split()) for each in text):
        seen.update(tokens[max(end - 2, 0) : end] for end in range(1, len(tokens) + 1))
    guessed = [found[0].get(history, 0) for history in seen]
    assert 0.5 < sum(found[0].values()) / seen.total() < 2
    assert np.corrcoef(np.log1p(guessed), np.log1p([*seen.values()]))[0, 1] > 0.8
    assert [found[1].get(history, 0) for history in seen] == pytest.approx(guessed, 0.01, 0.01)


@pytest.mark.parametrize("split", [0, 3])
@pytest.mark.parametrize("more", [{}, {"solver": "iis"}, {"triggers": True}], ids=str)
def test_the_objective_has_the_counts_that_the_prior_expects(tmp_path, monkeypatch, split, more):
    """The new text has topics and windows, which the prior's histories lack."""
    old = ByDefinition(trained(random_table(1, words=6), "prior", topic_words=0), tmp_path)
    found, table = watch_evidence(monkeypatch), random_table(2, words=6)
    fixed(monkeypatch, PriorStrength(0.25, 1.0))
    with splitting(split):
        options = {
            **more,
            "trigger_pairs": 0 if "triggers" in more else None,
            "max_iterations": 3,
            "topic_words": 2,
            "shards": 3,
        }
        model = trained(table, "m", prior="prior", **options)
    new = ByDefinition(model, tmp_path)
    assert set(new.words) == set(old.words) and new.info["features"]["topic"]
    scores = (new.log10_scores(sentences, topic) for topic, sentences in documents_of(table))
    objective = -math.log(10) * sum(map(sum, scores))
    for history, tokens in found[0].items():
        before, after = (each.distribution(list(history), [], None, 0) for each in (old, new))
        objective -= 0.25 * tokens * sum(before[w] * math.log(after[w]) for w in before)
    for key, weight in new.weights.items():
        group = f"{len(key[1].split()) + 1}-gram" if key[0] == "ngram" else key[0]
        group = group.replace("trigger", "self-trigger")
        (l1, sigma2), centre = new.info["penalties"][group].values(), old.weights.get(key, 0)
        objective += l1 * abs(weight - centre) + (weight - centre) ** 2 / (2 * sigma2)
        objective -= 0.25 * 0.8 * l1 * weight * (centre > 0 and group != "1-gram")
    assert new.info["training"]["objective"] == pytest.approx(objective, rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"min_count": 2}, {"triggers": True}], ids=str)
def test_a_trial_learns_nothing_from_the_stretches_that_it_is_judged_on(monkeypatch, options):
    text = sentences_of(5, 30)
    words = np.cumsum([0] + [len(each.split()) for each in text])
    size = int(0.15 * words[-1] / 4)
    begins = words[-1] * np.array([1, 3, 5, 7]) // 8 - size // 2
    is_held = [any(0 <= first - begin < size for begin in begins) for first in words[:-1]]
    text = [f"x{' x' * t.count(' ')}" if held else t for t, held in zip(text, is_held, strict=True)]
    trained([*sentences_of(0, 30), "x"], "prior", **options)
    fixed(monkeypatch, PriorStrength(0, 1e-9), PriorStrength(0, 1.0), PriorStrength(0, 1.0))
    model = trained(text, "m", prior="prior", **options)
    frozen, fitted = model.info()["adaptation"]["held_out_perplexities"]
    held = [each for each in text if "x" in each]
    assert fitted > 0.9 * frozen > 5 * model.evaluate(held).perplexity
    if not options:
        new = len(model.vocabulary) - len((old := daskmaxent.load("prior")).vocabulary)
        assert 1 <= frozen / old.evaluate(held).perplexity < 1 + new / 100


@pytest.mark.parametrize("counts", [False, True])
def test_the_trials_do_not_depend_on_the_shards(monkeypatch, counts):
    monkeypatch.setattr(prior_strength, "is_running_text", lambda *_: True)
    trained("train.tsv", "prior")
    text = sentences_of(3, 20)
    text = [f"{' '.join(['<s>', *t.split()][-2:])} {len(t)}" for t in text] if counts else text
    found = []
    for shards, split in (1, 0), (5, 4):
        with splitting(split):
            options = {"counts": counts, "shards": shards, "tolerance": 1e-7}
            found.append(trained(text, "m", prior="prior", **options).info()["adaptation"])
    tried = [each.pop("held_out_perplexities") for each in found]
    assert found[0] == found[1] and len(tried[0]) > 4
    assert tried[0] == pytest.approx(tried[1], rel=2e-3)


def test_stretches_are_whole_documents_however_the_text_is_read(tmp_path):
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
        held.append(Counter(words[each] for each in prepared.read("held_out")["word"]))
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
    words = sorted({w for each in sentences_of(0, 300) for w in each.split()})
    (tmp_path / "words").write_text("\n".join(words))
    (tmp_path / "same.tsv").write_text(runs.table(7, 15))
    old = trained("train.tsv", "prior", vocab="words", **topics)
    same = trained("same.tsv", "same", prior="prior", vocab="words")
    loose = trained("same.tsv", "loose", prior="prior", vocab="words", sigma2=6)
    perplexities = [each.evaluate("test.tsv").perplexity for each in (same, old, loose)]
    assert perplexities == sorted(perplexities) and "adaptation" not in loose.info()
    assert same.info()["adaptation"]["trust"] >= 0.25
    other = trained([" ".join(s.split()[::-1]) for s in sentences_of(8, 40)], "m", prior="prior")
    assert other.info()["adaptation"]["trust"] < 0.02
    assert "adapted with trust" in command("info", "m")


def test_a_trusted_prior_holds_its_triggers_too(monkeypatch):
    old = trained("train.tsv", "prior", triggers=True).info()["penalties"]
    fixed(monkeypatch, PriorStrength(1.0, 1.0))
    new = trained("test.tsv", "m", prior="prior").info()["penalties"]
    assert new["3-gram"] == old["3-gram"] and new["topic"] == old["topic"]
    assert new["self-trigger"]["sigma2"] < 0.2 * old["self-trigger"]["sigma2"]


def test_the_text_of_tune_chooses_the_hold():
    trained("train.tsv", "prior", topic_words=0)
    backwards = [" ".join(each.split()[::-1]) for each in sentences_of(8, 20)]
    held = trained(backwards, "m", prior="prior", tune="test.tsv").info()["adaptation"]
    assert held["trust"] >= 1


@pytest.mark.parametrize("stop", [2, 7, 14])
def test_a_run_that_stops_during_the_search_resumes_exactly(tmp_path, monkeypatch, stop):
    trained("train.tsv", "prior")
    options = {"prior": "prior", "max_iterations": 3, "checkpoint_seconds": 0, "resume": True}
    whole = runs.train("test.tsv", "whole", **options)

    def checkpoint(fitting, real=prior_strength.Fitting.checkpoint):
        real(fitting)
        if fitting.convergence.iterations == stop:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(prior_strength.Fitting, "checkpoint", checkpoint)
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
    new = sentences_of(0, 3)
    frozen = trained(new, "frozen", prior=form, sigma2=1e-12, l1=0)
    assert set(frozen.vocabulary) == set(model.vocabulary)
    for sentence in sentences_of(1, 2):
        assert frozen.score(sentence) == pytest.approx(model.score(sentence), abs=1e-3)
    adapted = [
        trained(new, "m", prior=each, order=4).evaluate("test.tsv") for each in (form, "prior")
    ]
    assert adapted[0].perplexity == pytest.approx(adapted[1].perplexity, rel=0.03)


OTHERS = """\\data\\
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
    (tmp_path / "other.arpa").write_text(OTHERS)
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
    (tmp_path / "other.arpa").write_text(OTHERS)
    with pytest.raises(daskmaxent.InputError, match="--order 3 or more"):
        daskmaxent.train(["A"], "m", prior="other.arpa", order=2)
    with pytest.warns(daskmaxent.InputWarning, match="knows 0 of the text's 2 commonest"):
        daskmaxent.train(pa.table({"text": ["A c"]}), "m", prior="other.arpa", lowercase=True)
