"""Sampled words have the frequencies that `distribution` gives, after every history."""

from collections import Counter, defaultdict

import numpy as np
import pytest
import tokenizers_for_tests
from corpora import AUTOMATON, random_table
from outside_tools import command, trained

import daskmaxent
from daskmaxent import InputError, InputWarning
from daskmaxent.lm import sampler
from daskmaxent.lm.kernels.sampling import ngrams
from daskmaxent.runtime import threads
from daskmaxent.tasks import sample

pytestmark = pytest.mark.usefixtures("in_a_folder")

TABLE = random_table(91, documents=20, sentences=8, words=14)
TRAINED = {
    "n-grams": {"topic_words": 0, "order": 4},
    "unigrams": {"topic_words": 0, "order": 1},
    "topics": {"l1": 0.0},
    "states and triggers": {"automaton": AUTOMATON, "trigger_window": [2, 6], "l1": 0.0},
    "cache": {"cache": 7, "automaton": AUTOMATON, "max_vocab": 9},
    "classes": {"classes": 4, "topic_words": 0},
    "classes and topics": {"classes": 4, "skips": True, "l1": 0.0},
    "all": {"classes": 4, "skips": True, "cache": 7, "order": 4},
}
QUANTIZED = {f"quantised {name}": name for name in ("n-grams", "topics", "all")}
# This gives <s> a probability, sums to less than 1, and has a back-off above 1 and one of 0.
ARPA = """\\data\\
ngram 1=5
ngram 2=5

\\1-grams:
0\t<s>\t-0.3
-0.7\t</s>
-0.4\ta\t0.3
-0.6\tb\t-99
-0.9\tc

\\2-grams:
-0.3\t<s> b
-2.5\ta a
-0.8\ta c
-0.2\tb a
-0.5\tb </s>

\\end\\
"""
PROMPT = "a b ( a c\nb"
MAX_DEVIATIONS = 4.5


@pytest.fixture(scope="module", params=[*TRAINED, *QUANTIZED, "ARPA", "version 2"])
def model(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "m"
    if request.param == "version 2":
        return daskmaxent.load(request.config.rootpath / "tests/stored/version-2-classes/compiled")
    if request.param == "ARPA":
        path.write_text(ARPA)
        return daskmaxent.load(path)
    whole = trained(TABLE, path, **TRAINED[QUANTIZED.get(request.param, request.param)])
    if request.param not in QUANTIZED:
        return whole
    whole.compile(path.with_name("quantised"), quantize=6)
    return daskmaxent.load(path.with_name("quantised"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return trained(TABLE, tmp_path_factory.mktemp("plain") / "m", topic_words=0)


def deviations(model, sentences, temperature, max_tokens, topic=None):
    """Return how far the chi-squared sum over all histories lies above its mean, in deviations."""
    after = defaultdict(Counter)
    for sentence, count in Counter(sentences).items():
        tokens = [*sentence.split()[1:], "</s>"][:max_tokens]  # The first word is the prompt's.
        for place, token in enumerate(tokens):
            after[" ".join(tokens[:place])][token] += count
    statistic = freedom = 0
    for history, counts in after.items():
        weights = model.distribution(model.start(topic, context=f"{PROMPT} {history}"))[1:]
        weights = (weights / weights.max()) ** (1 / temperature)
        expected = counts.total() * weights / weights.sum()
        observed = np.array([counts[word] for word in model.vocabulary[1:]])
        assert observed.sum() == counts.total() and not observed[expected < 1e-9].any()
        is_common = expected >= 10
        if not is_common.any():
            continue
        # The rare words make one cell, or join the likeliest word's if they are too rare for that.
        cells = np.where(is_common, np.arange(len(expected)), expected.argmin())
        if expected[~is_common].sum() < 10:
            cells[~is_common] = expected.argmax()
        expected, observed = np.bincount(cells, expected), np.bincount(cells, observed)
        used = np.unique(cells)
        statistic += ((observed - expected)[used] ** 2 / expected[used]).sum()
        freedom += len(used) - 1
    assert freedom > 0
    return (statistic - freedom) / np.sqrt(2 * freedom)


@pytest.mark.filterwarnings("ignore::daskmaxent.InputWarning")
@pytest.mark.parametrize("temperature", [1.0, 0.4, 2.5])
def test_frequencies_agree_with_the_distribution(model, temperature):
    sentences = model.sample(60_000, seed=3, temperature=temperature, prompt=PROMPT, max_tokens=3)
    assert deviations(model, sentences, temperature, 3) < MAX_DEVIATIONS
    assert deviations(model, sentences, 0.75 * temperature, 3) > MAX_DEVIATIONS


def test_a_given_topic_holds_throughout():
    model = trained(TABLE, "m", **TRAINED["classes and topics"])
    sentences = model.sample(60_000, seed=4, prompt=PROMPT, topic="t1", max_tokens=3)
    assert deviations(model, sentences, 1.0, 3, "t1") < MAX_DEVIATIONS
    assert deviations(model, sentences, 1.0, 3, "t2") > MAX_DEVIATIONS


@pytest.mark.filterwarnings("ignore::daskmaxent.InputWarning")
def test_the_words_that_a_kernel_gives_up_on_are_as_exact(model, monkeypatch):
    monkeypatch.setattr(sampler, "_MAX_KERNEL_POWER", 0)
    sentences = model.sample(3000, seed=5, temperature=0.7, prompt=PROMPT, max_tokens=2)
    assert deviations(model, sentences, 0.7, 2) < MAX_DEVIATIONS


@pytest.mark.parametrize("temperature", [0.034, 1e-3, 1e-320])
@pytest.mark.filterwarnings("ignore::daskmaxent.InputWarning")
def test_a_low_temperature_gives_the_likeliest_word(model, temperature):
    probabilities = model.distribution(model.start(context=PROMPT))[1:]
    near_best = {
        model.vocabulary[1 + i] for i in np.flatnonzero(probabilities > 0.7 * max(probabilities))
    }
    sentences = model.sample(20, seed=0, temperature=temperature, prompt=PROMPT, max_tokens=1)
    assert {[*sentence.split(), "</s>"][1] for sentence in sentences} <= near_best


def test_a_seed_decides_each_sentence_whatever_the_batches_and_threads(model, monkeypatch):
    expected = model.sample(300, seed=7)
    assert expected != model.sample(300, seed=8)
    assert model.sample(300) != model.sample(300)
    monkeypatch.setattr(sample, "_SENTENCES_PER_TASK", 7)
    monkeypatch.setattr(threads, "available_cores", lambda: 3)
    assert model.sample(100, seed=7) == expected[:100]


def test_sums_that_start_afresh_give_the_same_words(plain, monkeypatch):
    expected = plain.sample(50, seed=1)
    allocate = ngrams.NgramProposals.allocate

    def nearly_full(*arguments):
        proposals = allocate(*arguments)
        proposals.used[0] = ngrams._KEPT_SUMS - 100
        return proposals

    monkeypatch.setattr(ngrams.NgramProposals, "allocate", nearly_full)
    assert plain.sample(50, seed=1) == expected


def test_the_command_prints_what_the_method_returns(plain):
    path = plain._stored.folder.path
    flags = "--sentences", 40, "--seed", 2, "--temperature", 0.8, "--prompt", "c d\na  b"
    expected = plain.sample(40, seed=2, temperature=0.8, prompt="c d\na  b")
    assert command("sample", path, *flags).split("\n") == [*expected, ""]
    assert all(sentence.split()[:2] == ["a", "b"] for sentence in expected)
    assert command("sample", path, "--sentences", 0) == ""


@pytest.mark.filterwarnings("ignore:.*of the prompt are unknown")
@pytest.mark.parametrize("name", ["characters", "bpe", "bytes", "byte-level", "word-piece"])
def test_a_tokeniser_gives_text(name, tmp_path):
    cutting = {"characters": True}
    if name != "characters":
        cutting = {"tokenizer": tokenizers_for_tests.write(name, tmp_path)}
    model = trained(["kato mira su"] * 3000, "m", order=12, **cutting)
    [(commonest, count)] = Counter(model.sample(50, seed=0, temperature=0.5)).most_common(1)
    assert (commonest, count) == ("kato mira su", 50)
    assert model.sample(1, seed=0, temperature=0.5, prompt="kato ") == ["kato mira su"]
    assert all(text.startswith("KA\u0301 zz") for text in model.sample(9, prompt="KA\u0301 zz"))
    assert not any(
        "\n" in text or "\r" in text for text in model.sample(200, seed=0, temperature=9)
    )


def test_a_sentence_that_never_ends_is_cut_with_a_warning():
    model = trained(["a " * 50] * 20, "m")
    with pytest.warns(InputWarning, match="2 of the sentences were cut after 10,000 tokens"):
        assert model.sample(2, seed=0, temperature=0.1) == [" ".join("a" * 10_000)] * 2


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(({"temperature": t}, "--temperature is") for t in (0, -1.0, float("nan"), float("inf"))),
        ({"sentences": -1}, "--sentences is -1"),
        ({"prompt": "caf\udce9"}, "--prompt is not valid UTF-8"),
        ({"seed": -1}, "--seed is -1"),
        ({"max_tokens": 0}, "--max-tokens is 0"),
        ({"topic": "sport"}, "has no topic 'sport'"),
    ],
)
def test_bad_options_are_refused(plain, keywords, message):
    with pytest.raises(InputError, match=message):
        plain.sample(**keywords)
