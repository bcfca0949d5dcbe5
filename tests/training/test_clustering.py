"""The coordinator clusters the commonest words, and tasks add the others to those classes."""

import numpy as np
import pytest
from counted import CopyingRuntime, prepare
from splitting import splitting

from daskmaxent.text.vocabulary import UNKNOWN, Vocabulary
from daskmaxent.training.classes import clustering

CLASSES = 4


def text(words_per_class, lines=1500):
    """A word's class is its first letter, and mostly follows from the class before."""
    random = np.random.default_rng(0)
    hidden = np.cumsum(random.choice([1, 2], (lines, 20), p=[0.9, 0.1]), axis=1) % CLASSES
    members = (words_per_class * random.random(hidden.shape) ** 2).astype(int)
    return [
        " ".join(f"{'abcd'[letter]}{member}" for letter, member in zip(*line, strict=True))
        for line in zip(hidden, members, strict=True)
    ]


@pytest.fixture(autouse=True)
def short_core(monkeypatch):
    monkeypatch.setattr(clustering, "_CORE_UNITS", 40)
    monkeypatch.setattr(clustering, "_UNITS_PER_CHUNK", 50)


def classes_of(lines, folder, runtime, **options):
    prepared, _ = prepare(lines, folder / "prepared", CopyingRuntime(), **options)
    vocabulary = Vocabulary.read(prepared)
    class_of = clustering.cluster_words(prepared, vocabulary, CLASSES, runtime, str(folder))
    return dict(list(zip(vocabulary.symbols.to_pylist(), class_of, strict=True))[UNKNOWN + 1 :])


def test_tasks_put_the_rarer_words_in_their_true_classes(tmp_path):
    classes = classes_of(text(50), tmp_path, runtime := CopyingRuntime())
    assert runtime.tasks["_place_chunk"] == 4
    assert len({(word[0], number) for word, number in classes.items()}) == CLASSES
    assert len(set(classes.values())) == CLASSES


def test_the_classes_depend_on_neither_the_shards_nor_the_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(clustering, "_MAX_TOKENS_WITHOUT_CUTOFF", 2000)
    lines = text(150, lines=300)
    expected = classes_of(lines, tmp_path, CopyingRuntime(1), shards=1)
    with splitting(20):
        assert classes_of(lines, tmp_path, CopyingRuntime(3), shards=7) == expected


def test_the_coordinator_gets_only_the_bigrams_of_the_core(tmp_path, monkeypatch):
    sizes = []

    def cluster(bigrams, counts, *args, real=clustering.cluster, **options):
        sizes.append((len(counts), counts.sum()))
        return real(bigrams, counts, *args, **options)

    monkeypatch.setattr(clustering, "cluster", cluster)
    classes_of(text(500), tmp_path, CopyingRuntime())
    [(bigrams, tokens)] = sizes
    assert bigrams <= 41**2 and tokens == 1500 * 21
