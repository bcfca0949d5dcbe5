"""Whichever step of training refuses `--memory`, its figure is enough for all the others."""

import os
import random

import numpy as np
import pytest
from little_memory import MEGABYTE, advised_bytes, lower_the_floor, set_everywhere

import daskmaxent

SEEDS = range(*map(int, os.environ.get("ADVICE_SEEDS", "12").split()))
FLAGS = [
    {"topic_words": 0},
    {},
    {"solver": "iis"},
    {"triggers": True},
    {"classes": 20, "topic_words": 0},
    {"classes": 20, "skips": True, "cache": 20_000, "topic_words": 0},
    {"cache": 100},
    {"max_ngrams": 30_000},
    {"max_vocab": 50},
    {"prior": "prior", "topic_words": 0},
    {"prior": "prior.arpa", "topic_words": 0},
    {"min_count": [1, 2], "shards": 3},
]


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


SHAPES = [zipfian, flat, one_common_word, one_common_pair, long_words]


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
    """None if it ran."""
    try:
        daskmaxent.train(text, text.with_name("model"), memory=memory, max_iterations=1, **flags)
    except daskmaxent.InputError as refusal:
        return refusal
    return None


@pytest.mark.filterwarnings("ignore::daskmaxent.InputWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_advice_works_the_first_time(tmp_path, seed):
    chance, text = random.Random(seed), tmp_path / "text.tsv"
    flags = FLAGS[seed % len(FLAGS)] | {"order": chance.choice([3, 4, 5])}
    words = chance.choice(SHAPES)(np.random.default_rng(seed), chance.choice([40_000, 80_000]))
    write_table(text, words, chance.choice([2, 12, 300]))

    # Less than this is refused for the prior, before anything is known of the text.
    memory = (8 if flags.get("prior") == "prior.arpa" else 1) * MEGABYTE
    advised = set()
    while refusal := refusal_of(text, memory, **flags):
        assert "shards" in flags or "--shards" not in str(refusal)
        advised.add(advised_bytes(refusal))
        memory *= 2  # So that another step refuses.
    if not advised:
        pytest.skip()
    assert refusal_of(text, min(advised), **flags) is None
    assert min(advised) < 16 * memory
