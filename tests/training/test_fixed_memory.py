"""Shards are chosen from the memory, and what cannot fit is refused with advice that works."""

import re

import numpy as np
import pytest
import runs
from inside import plan_for
from little_memory import advised_bytes, lower_the_floor, traced_peak

import daskmaxent
from daskmaxent.corpus.source import Corpus
from daskmaxent.counting.context_sample import HistorySample
from daskmaxent.counting.memory_estimate import CorpusSize, MemoryEstimate
from daskmaxent.counting.sharding import choose_routing
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.text.vocabulary import END, START, UNKNOWN
from daskmaxent.training.run import prepare_corpus
from daskmaxent.training.settings import Settings
from daskmaxent.util import progress
from daskmaxent.util.sorting import MAX_INT32

GIGABYTE = 1 << 30


def zipfian(tokens, words):
    counts = (tokens / np.log(words) / np.arange(1, words + 1)).astype(np.int64) + 1
    counts[START], counts[END] = 0, tokens // 20
    return counts


def routing(counts, order, shards, runtime):
    """The words follow one another by chance."""

    def sample():
        random, rows = np.random.default_rng(0), 200_000
        histories = random.choice(len(counts), (order - 1, rows), p=shares(counts))
        return [HistorySample(histories.astype(np.int32), counts.sum() / rows)]

    size = CorpusSize(counts.sum(), counts[END], counts[UNKNOWN:].max(), words=len(counts))
    estimate = MemoryEstimate(order, False, False)
    return choose_routing(counts, size, estimate, shards, runtime, sample)


def shares(counts):
    """Each word's share of the histories, in which `<s>` stands for `</s>`."""
    return np.append([counts[END], 0], counts[UNKNOWN:]) / counts.sum()


@pytest.mark.parametrize(
    ("tokens", "words", "order", "gigabytes", "cores"),
    [
        (10**7, 70_000, 5, 1, 2),
        (10**8, 200_000, 5, 2, 2),
        (10**8, 200_000, 3, 8, 64),
        (10**9, 1_000_000, 3, 4, 2),
        (10**10, 500_000, 4, 64, 16),
        (10**11, 100_000, 5, 4096, 2),
    ],
)
def test_every_shard_has_memory_for_the_most_ngrams(tokens, words, order, gigabytes, cores):
    runtime, counts = ThreadRuntime(cores, gigabytes * GIGABYTE), zipfian(tokens, words)
    shards, shard_of_word, split, placed = routing(counts, order, None, runtime)
    # The branches are the whole words and the placed ones. A hash spreads what is left.
    share, is_whole = shares(counts), ~np.isin(np.arange(len(counts)), split.up_to(1).word)
    split_shares = np.append(share, 1)[split.histories(order - 1)].prod(axis=0)
    shard = np.append(shard_of_word[is_whole], placed.shard)
    oldest = np.append(np.flatnonzero(is_whole), placed.word)
    length = np.append(np.ones(is_whole.sum()), split.lengths()[placed.context] + 1)
    after = tokens * np.append(share[is_whole], split_shares[placed.context] * share[placed.word])
    longer = (order - 1 - length) * after - (length == 1) * (after - after**0.95)
    ngrams = np.minimum(after, words) + longer * (oldest != START)
    local = np.bincount(shard, ngrams, shards) + (order - 2) * (tokens - after.sum()) / shards
    largest = np.zeros(shards)
    np.maximum.at(largest, shard, ngrams)
    estimate = MemoryEstimate(order, False, False)
    needed = estimate.visit_bytes(local, 0) + estimate.branch_bytes(largest)
    assert needed.max() <= runtime.task_bytes
    assert 2 * local.max() < MAX_INT32
    assert shards % runtime.threads == 0
    assert len(split.word) < 5000 and tokens / shards > 500_000


def test_a_word_is_split_for_lack_of_memory_and_not_for_many_shards():
    counts = zipfian(10**8, 200_000)
    roomy, tight = (ThreadRuntime(2, gigabytes * GIGABYTE) for gigabytes in (64, 2))
    assert routing(counts, 5, 5000, roomy).split.depth == 0
    assert 3 < len(routing(counts, 5, None, tight).split.word) < 20


def test_a_large_vocabulary_costs_threads_before_it_is_refused():
    counts = zipfian(10**8, 2_000_000)
    routing(counts, 2, None, runtime := ThreadRuntime(16, GIGABYTE))
    assert 1 <= runtime.threads < 8
    with pytest.raises(daskmaxent.InputError, match=r"2,000,000 words.*--max-vocab") as refusal:
        routing(counts, 2, None, ThreadRuntime(2, 400 << 20))
    routing(counts, 2, None, ThreadRuntime(2, advised_bytes(refusal.value)))


@pytest.fixture
def small_floor(monkeypatch):
    lower_the_floor(monkeypatch)


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """Nearly every n-gram is new, and one word is a fifth of the text."""
    random, path = np.random.default_rng(0), tmp_path_factory.mktemp("noise") / "text.tsv"
    words = random.integers(1, 400, (1500, 100)) * (random.random((1500, 100)) > 0.2)
    lines = (f"{n // 10}\tt{n // 500}\t{' '.join(map(str, row))}\n" for n, row in enumerate(words))
    path.write_text("doc\ttopic\ttext\n" + "".join(lines))
    return path


@pytest.mark.usefixtures("small_floor")
@pytest.mark.parametrize(
    "options",
    [
        {"topic_words": 0},
        {},
        {"solver": "iis"},
        {"trigger_window": 5, "trigger_pairs": 0},
        {"topic_words": 0, "max_ngrams": 20_000},
        {"max_ngrams": 300_000},
    ],
    ids=str,
)
def test_training_stays_within_the_memory(noise, tmp_path, options):
    memory, counting = 16 << 20, {name: options[name] for name in options.keys() - {"solver"}}
    asked = Settings.from_keywords({"order": 5, "memory": memory, **counting})
    corpus, silent = Corpus(noise, asked.reading), progress.Progress(False)
    prepared = prepare_corpus(corpus, tmp_path / "prepared", asked, silent)
    assert prepared.shards > 4 and prepared.routing().split.depth
    settings = {"max_iterations": 2, "tolerance": 0, "memory": memory, **options}
    runs.train(["a b"], tmp_path / "warm", **settings)
    _, peak = traced_peak(daskmaxent.train, tmp_path / "prepared", tmp_path / "model", **settings)
    assert memory / 4 < peak < memory


@pytest.mark.usefixtures("small_floor")
@pytest.mark.parametrize(
    ("megabytes", "options"),
    [(24, {"classes": 40}), (64, {"classes": 40, "skips": True, "cache": 20_000})],
    ids=str,
)
def test_so_does_training_with_classes(noise, tmp_path, megabytes, options):
    memory = megabytes << 20
    settings = {"max_iterations": 1, "shards": None, "memory": memory, **options}
    runs.train(runs.write_corpus(tmp_path), tmp_path / "warm", **settings)
    _, peak = traced_peak(runs.train, noise, tmp_path / "model", **settings)
    assert memory / 4 < peak < memory


@pytest.mark.usefixtures("small_floor")
@pytest.mark.parametrize("megabytes", [7, 24], ids=["before loading", "before the first sweep"])
def test_shards_that_are_too_large_are_refused(noise, tmp_path, megabytes):
    def train(source, **options):
        return runs.train(source, tmp_path / "m", max_iterations=1, topic_words=0, **options)

    plan_for(noise, tmp_path, order=5, shards=1, topic_words=0)
    with pytest.raises(daskmaxent.InputError, match="largest shard takes") as refusal:
        train(tmp_path / "prepared", shards=None, memory=megabytes << 20)
    assert not (tmp_path / "m").exists()
    shards = int(re.search(r"--shards (\d+)", str(refusal.value))[1])
    train(noise, order=5, shards=shards, memory=megabytes << 20)


@pytest.mark.usefixtures("small_floor")
@pytest.mark.parametrize("topics", [{"topic_words": 0}, {}], ids=str)
def test_a_large_prior_gets_shards_of_its_size(noise, tmp_path, topics):
    options = {"max_iterations": 1, "shards": None, "memory": 16 << 20, **topics}
    prior = runs.train(noise, tmp_path / "prior", order=5, **options)
    options["prior"] = tmp_path / "prior"
    runs.train(["a b"], tmp_path / "warm", max_ngrams=999, **options)
    adapted, peak = traced_peak(runs.train, ["1 2 0", "0 new"], tmp_path / "m", **options)
    assert peak < options["memory"]
    assert len(adapted.info()["training"]["shards"]) > 4
    assert adapted.score("7 0 300 12") == pytest.approx(prior.score("7 0 300 12"), rel=0.05)


def test_progress_shows_the_sweep_the_shards_and_the_time_left(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    runs.train(runs.write_corpus(tmp_path), tmp_path / "m", max_iterations=2, progress=True)
    assert re.search(r"Sweep 2: 4 of 6 shards, about \d+ s left", capsys.readouterr().err)
