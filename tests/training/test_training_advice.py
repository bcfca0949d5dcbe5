"""Whichever step of training refuses `--memory`, its figure is enough for all the others."""

import json
import random

import numpy as np
import pyarrow as pa
import pytest
from little_memory import MEGABYTE, advised_bytes, lower_the_floor, set_everywhere, traced_peak
from pyarrow import parquet

import daskmaxent

pytestmark = pytest.mark.filterwarnings("ignore::daskmaxent.ConvergenceWarning")


def zipfian(rng, size):
    return rng.zipf(1.3, size) % 5000


def flat(rng, size):
    return rng.integers(12_000, size=size)


def one_common_word(rng, size):
    return rng.integers(1, 400, size) * (rng.random(size) > 0.5)


def one_common_pair(rng, size):
    return np.where(np.arange(size) % 3 < 2, np.arange(size) % 3, rng.integers(2, 9000, size))


def long_words(rng, size):
    return [f"{word}{'x' * 200}" for word in rng.integers(6000, size=size // 4)]


NO_TOPICS = {"topic_words": 0}
CASES = [
    (flat, NO_TOPICS),
    (one_common_pair, {}),
    (flat, {"solver": "iis"}),
    (one_common_pair, {"triggers": True}),
    (one_common_word, {"classes": 20}),
    (long_words, {"classes": 20, "skips": True, "cache": 20_000} | NO_TOPICS),
    (zipfian, {"cache": 100}),
    (flat, {"max_ngrams": 30_000}),
    (long_words, {"max_vocab": 50}),
    (zipfian, {"prior": "prior"} | NO_TOPICS),
    (long_words, {"prior": "prior.arpa"} | NO_TOPICS),
    (zipfian, {"min_count": [1, 2], "shards": 3}),
]


def write_table(path, words, line_words):
    lines = [words[start : start + line_words] for start in range(0, len(words), line_words)]
    rows = (f"{n // 9}\tt{n // 9 % 3}\t{' '.join(map(str, row))}\n" for n, row in enumerate(lines))
    path.write_text("doc\ttopic\ttext\n" + "".join(rows))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("training-advice")
    write_table(folder / "old.tsv", zipfian(np.random.default_rng(0), 20_000), 10)
    prior = daskmaxent.train(folder / "old.tsv", folder / "prior", topic_words=0, max_iterations=1)
    prior.export(folder / "prior.arpa")
    return folder


@pytest.fixture(autouse=True)
def little_memory(folder, monkeypatch):
    monkeypatch.chdir(folder)
    lower_the_floor(monkeypatch)
    set_everywhere(monkeypatch, "BLOCK_BYTES", 50_000)


def refusal_of(text, memory, **flags):
    """Return None if training succeeds."""
    try:
        daskmaxent.train(text, text.with_name("model"), memory=memory, max_iterations=1, **flags)
    except daskmaxent.InputError as refusal:
        return refusal
    return None


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_the_advice_works_the_first_time(tmp_path, seed):
    chance, text = random.Random(seed), tmp_path / "text.tsv"
    shape, flags = CASES[seed]
    flags = flags | {"order": chance.choice([3, 4, 5])}
    words = shape(np.random.default_rng(seed), 40_000)
    write_table(text, words, chance.choice([2, 12, 300]))

    # Less than this is refused for the prior, before anything is known of the text.
    memory = (8 if flags.get("prior") == "prior.arpa" else 1) * MEGABYTE
    advised = set()
    while refusal := refusal_of(text, memory, **flags):
        assert "shards" in flags or "--shards" not in str(refusal)
        advised.add(advised_bytes(refusal))
        memory *= 3  # So that another step refuses.
    assert advised
    assert refusal_of(text, min(advised), **flags) is None
    assert min(advised) < 10 * memory


def test_the_bytes_of_the_words_are_counted(tmp_path):
    """The long ones come to 2 MB, and there are several copies at once."""
    text = tmp_path / "text.tsv"
    write_table(text, [f"{word:05}" for word in range(2000)] * 2, 10)
    assert refusal_of(text, 4 * MEGABYTE, topic_words=0) is None
    write_table(text, [f"{word:01000}" for word in range(2000)] * 2, 10)
    assert advised_bytes(refusal_of(text, 4 * MEGABYTE, topic_words=0)) > 10 * MEGABYTE


def write_records(path, records):
    if path.suffix == ".parquet":
        parquet.write_table(pa.table({"text": records}), path)
    elif path.suffix == ".jsonl":
        path.write_text("".join(json.dumps({"text": record}) + "\n" for record in records))
    else:
        path.write_text("text\n" * (path.suffix == ".tsv") + "\n".join(records))


@pytest.mark.parametrize("suffix", [".txt", ".tsv", ".jsonl", ".parquet"])
def test_long_records_are_refused_once_for_the_longest(tmp_path, monkeypatch, suffix):
    set_everywhere(monkeypatch, "LONG_BLOCK_BYTES", 100_000)
    text = tmp_path / f"text{suffix}"
    write_records(text, ["a b", "long words " * 20_000, "c", "longer words " * 150_000, "a"])
    refusal = refusal_of(text, MEGABYTE)
    assert "very long line" in str(refusal)
    assert refusal_of(text, advised_bytes(refusal)) is None
    assert daskmaxent.load(tmp_path / "model").info()["corpus"]["words"] == 340_004


def test_a_line_that_is_refused_is_never_held(tmp_path):
    text = tmp_path / "text.txt"
    text.write_text("a b\n" + "some words " * 4_000_000)
    refusal, peak = traced_peak(refusal_of, text, 20 * MEGABYTE)
    assert "very long line" in str(refusal)
    assert peak < 20 * MEGABYTE
