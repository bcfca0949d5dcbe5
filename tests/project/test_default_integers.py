"""On Windows, numpy 1.26 makes 32-bit integers unless told otherwise. Kernels refuse those, and
sums and shifts overflow. This imitates it in numpy's functions, though not in arrays' methods."""

import sys
from collections import Counter

import numpy as np
import pytest
from corpora import exported_weights, random_table

import daskmaxent
from daskmaxent.runtime.budget import balanced_slices
from daskmaxent.util.sorting import sort_order

ONE_ITERATION = {"max_iterations": 1, "tolerance": 0}


def has_long(values):
    if isinstance(values, list | tuple):
        return any(map(has_long, values))
    return getattr(values, "dtype", None) == np.int64


def narrowed(array, *sources):
    """As made from Python's integers, which get 32 bits if all of them fit."""
    if array.dtype != np.int64 or has_long(sources):
        return array
    narrow = array.astype(np.int32)
    return narrow if np.array_equal(narrow, array) else array


class WindowsNumpy:
    def __getattr__(self, name):
        return getattr(np, name)

    def array(self, values, dtype=None, **options):
        array = np.array(values, dtype, **options)
        return array if dtype is not None else narrowed(array, values)

    def arange(self, *bounds, dtype=None):
        array = np.arange(*bounds, dtype=dtype)
        return array if dtype is not None else narrowed(array, bounds)

    def full(self, shape, value, dtype=None):
        return np.full(shape, self.array(value, dtype))

    def append(self, array, values):
        return np.append(self.array(array), self.array(values))

    def cumsum(self, values, dtype=None, **options):
        values = self.array(values)
        if dtype is None and values.dtype.kind in "bi" and values.itemsize < 8:
            dtype = np.int32
        return np.cumsum(values, dtype=dtype, **options)


@pytest.fixture
def imitate_windows(monkeypatch):
    """numba must not meet the imitation, so the kernels have to be loaded first."""

    def imitate_windows():
        for name, module in list(sys.modules.items()):
            if name.startswith("daskmaxent.") and hasattr(module, "np"):
                monkeypatch.setattr(module, "np", WindowsNumpy())

    return imitate_windows


@pytest.mark.parametrize(
    "options",
    [{"topic_words": 0}, {"triggers": True}, {"classes": 3, "skips": True, "cache": 20}],
    ids=["n-grams", "topics and triggers", "classes and a cache"],
)
def test_a_model_is_trained_compiled_and_exported_alike(tmp_path, imitate_windows, options):
    def results(folder):
        table = random_table(1, documents=40)
        model = daskmaxent.train(table, folder / "model", **ONE_ITERATION, **options)
        model.compile(folder / "compiled")
        compiled = daskmaxent.load(folder / "compiled")
        exported = folder / ("model.arpa" if "topic_words" in options else "model.tsv")
        model.export(exported)
        distribution = compiled.distribution(compiled.start())
        return compiled.evaluate(table).perplexity, distribution.tolist(), exported.read_text()

    expected = results(tmp_path / "usual")
    imitate_windows()
    assert results(tmp_path / "windows") == expected


@pytest.mark.filterwarnings("ignore:The counts lack n-grams")
def test_counts_with_a_cutoff_and_a_gap_are_trained_alike(tmp_path, save, imitate_windows):
    counts = Counter()
    for text in random_table(1, documents=40)["text"].to_pylist():
        words = ["<s>", *text.split(), "</s>"]
        for length in (1, 2, 3):
            counts.update(" ".join(words[n : n + length]) for n in range(len(words) - length + 1))
    kept = {ngram: count for ngram, count in counts.items() if count > 1}
    trigram = next(ngram for ngram in kept if ngram.count(" ") == 2)
    del kept[trigram.partition(" ")[2]]
    source = save("counts.txt", "".join(f"{ngram}\t{count}\n" for ngram, count in kept.items()))

    def weights(folder):
        model = daskmaxent.train(source, folder / "model", counts=True, **ONE_ITERATION)
        return exported_weights(model, folder)

    expected = weights(tmp_path / "usual")
    imitate_windows()
    assert weights(tmp_path / "windows") == expected


def test_keys_of_more_than_32_bits_are_sorted(imitate_windows):
    keys = list(np.random.default_rng(0).integers(0, 1 << 15, (3, 100), np.int32))
    imitate_windows()
    assert sort_order(keys, 100).tolist() == np.lexsort(keys[::-1]).tolist()


def test_more_than_2_gib_are_divided_evenly(imitate_windows):
    imitate_windows()
    assert balanced_slices([1 << 30] * 4, most=1 << 31, threads=1) == [slice(0, 2), slice(2, 4)]
