"""Counting within the memory, the disk and the widths of its numbers."""

import errno
import re
import shutil
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from counted import CopyingRuntime, content, prepare
from little_memory import set_everywhere
from outside_tools import trained

from daskmaxent.corpus import source as sources
from daskmaxent.counting import merge, sharding, shuffle, spills
from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.errors import InputError
from daskmaxent.features import trigger_pairs
from daskmaxent.features.pairs import PairCounts
from daskmaxent.features.trigger_pairs import Cooccurrences, count_cooccurrences
from daskmaxent.features.triggers import TriggerTemplate
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.runtime.budget import TaskBudget, balanced_slices
from daskmaxent.storage import shuffle_file
from daskmaxent.text import vocab_selection, vocabulary
from daskmaxent.text.vocab_selection import WordCounts
from daskmaxent.util import sorting
from daskmaxent.util.jit import KernelUse, load_kernels
from daskmaxent.util.progress import Progress

pytestmark = pytest.mark.usefixtures("in_a_folder")
LARGEST = 2**31 - 1


def sentences(count, words):
    random = np.random.default_rng(0)
    return [" ".join(f"w{w}" for w in random.integers(words, size=1 + n % 9)) for n in range(count)]


@pytest.fixture(autouse=True)
def fixed_routing(monkeypatch):
    """Whatever the memory, with `<s>` and two words split."""

    def choose(counts, size, estimate, shards, runtime, sample):
        shard_of_word = np.arange(len(counts), dtype=np.int32) % shards
        return Routing(shards, shard_of_word, SplitContexts.of_first_words(5))

    monkeypatch.setattr(sharding, "choose_routing", choose)


@pytest.mark.parametrize("highest", [[0], [3, 2], [9, 2**31 - 1, 5, 2**30, 2**20], [70_000] * 9])
def test_the_order_is_a_stable_sort(highest):
    random = np.random.default_rng(0)
    for size in (1, 2, 1024, 1025):
        keys = [random.choice([-1, 0, top // 2, top], size).astype(np.int32) for top in highest]
        assert sorting.sort_order(keys, size).tolist() == np.lexsort(keys[::-1]).tolist()


def test_rows_are_the_events_of_the_text_in_any_memory(save, monkeypatch):
    lines, events = sentences(6000, 6), Counter()
    for words in (["", "<s>", *line.split(), "</s>"] for line in lines):
        events.update(zip(words[1:], words, words[2:], strict=False))
    path = save("a.txt", "\n".join(lines))
    ample, _ = prepare(path, "ample", CopyingRuntime(1))
    names, stored, bigrams = [*ample.read("vocabulary")["word"].to_pylist(), ""], [], Counter()
    for shard in map(ample.read, map(shard_name, range(2))):
        rows = [*zip(*map(shard.get, ["before_1", "before_2", "word", "count"]), strict=True)]
        assert rows == sorted(rows, key=lambda row: row[:2])
        stored += [(tuple(names[word] for word in row[:3]), row[3]) for row in rows]
        for last, _, word, count in rows:
            bigrams[last, word] += count * (last < 5)
    assert sorted(stored) == sorted(events.items())
    stored_bigrams = zip(*ample.read("split_ngrams").values(), strict=True)
    assert {(context - 1, word): count for context, word, count in stored_bigrams} == +bigrams

    sizes, add_up_rows = [], merge.add_up_rows
    monkeypatch.setattr(merge, "add_up_rows", lambda r, t: sizes.append(1) or add_up_rows(r, t))
    tight, _ = prepare(path, "tight", CopyingRuntime(3, task_bytes=100_000), block_bytes=20_000)
    assert content(tight) == content(ample)
    assert len(sizes) > 10


def test_every_template_counts_alike_in_any_memory(save, monkeypatch, pairs_in_tiny_corpora):
    lines = [line + "\n" * (n % 150 == 0) for n, line in enumerate(sentences(500, 30))]
    options = {"triggers": True, "topics": 2, "max_vocab": 25, "drop_unknown": True, "order": 4}
    options |= {"block_bytes": 700, "trigger_window": 20}
    ample, _ = prepare(lines, "ample", CopyingRuntime(1), **options)
    monkeypatch.setattr(shuffle, "_BATCH_TOKENS", 300)
    monkeypatch.setattr(shuffle, "_BATCH_TOKENS_PER_SHARD", 1)
    monkeypatch.setattr(spills, "_SLICE_BYTES", 1)
    monkeypatch.setattr(spills, "_SLICE_BYTES_PER_SHARD", 500)
    tight, _ = prepare(lines, "tight", runtime := CopyingRuntime(3), **options)
    assert content(tight) == content(ample)
    assert runtime.tasks["shuffle_batch"] > 5 and len(ample.read("trigger_pairs")["word"])
    stream = TriggerTemplate().extra_columns(tight)["stream"]
    parts = [tight.read(name)["word"] for name in tight.file_infos if name.startswith("stream")]
    assert stream.tolist() == np.concatenate(parts).tolist() and isinstance(stream.base, np.memmap)


@pytest.mark.parametrize(
    "options", [{}, {"triggers": True, "order": 4}, {"order": 1, "max_vocab": 3}], ids=str
)
def test_regrouping_gives_the_same_shards_from_fewer_pieces(
    monkeypatch, pairs_in_tiny_corpora, options
):
    def count(path):
        pieces.clear()
        runtime = CopyingRuntime(3)
        prepared, _ = prepare(sentences(4000, 90), path, runtime, 1000, shards=70, **options)
        return content(prepared), len(pieces), runtime.tasks["regroup_pieces"]

    pieces, read_pieces = [], shuffle_file.read_pieces
    for module in (merge, spills):
        monkeypatch.setattr(module, "read_pieces", lambda p: pieces.extend(p) or read_pieces(p))
    monkeypatch.setattr(spills, "_SPILL_BYTES", 4000)
    monkeypatch.setattr(spills, "_SPILL_BYTES_PER_SHARD", 1)
    regrouped, few_pieces, tasks = count("regrouped")
    monkeypatch.setattr(spills, "_MIN_SHARDS_TO_GROUP", 71)
    direct, many_pieces, no_tasks = count("direct")
    assert regrouped == direct
    assert few_pieces < 0.6 * many_pieces and tasks and not no_tasks


@pytest.mark.parametrize(
    ("scratch", "tokens", "shards", "shards_per_piece"),
    [("s3://b", 10**8, 80, 1), ("s3://b", 10**10, 6400, 80), ("disk", 10**9, 800, 1)],
)
def test_spills_are_grouped_only_for_a_large_corpus(scratch, tokens, shards, shards_per_piece):
    spec = spills.SpillSpec(Routing(shards, np.empty(0)), 5, scratch, task_bytes=500 << 20)
    assert spec.grouped_if_cheaper(tokens, tasks=64).shards_per_piece == shards_per_piece


def test_a_task_keeps_within_its_memory():
    lines, task_bytes = sentences(900, 50) * 60, 5 << 20
    runtime = CopyingRuntime(1, task_bytes)
    load_kernels(KernelUse.TRAINING)
    tracemalloc.start()
    try:
        prepare(lines, "out", runtime, block_bytes=100_000, order=12, shards=1)
        assert tracemalloc.get_traced_memory()[1] < task_bytes  # The rows alone are 15 MB.
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("lines", "options", "cause"),
    [
        (sentences(3000, 100), {"shards": 1}, "rows of shard 0 takes .* or more --shards"),
        (sentences(3000, 3), {"triggers": True, "shards": 1}, "rows of shard 0 takes"),
        (sentences(3000, 9000), {}, "distinct words takes|vocabulary of .* --max-vocab"),
        (sentences(600, 400), {"triggers": True, "block_bytes": 5000}, "counts of pairs takes"),
        (["a " * 20_000], {}, "very long line.* or put one sentence on each line"),
    ],
    ids=["shard", "tokens", "words", "pairs", "line"],
)
def test_what_cannot_fit_costs_threads_and_then_is_refused(monkeypatch, lines, options, cause):
    set_everywhere(monkeypatch, "LONG_BLOCK_BYTES", 39_000 if len(lines) == 1 else 1 << 20)
    with pytest.raises(InputError, match=cause) as refusal:
        prepare(lines, "out", CopyingRuntime(1, task_bytes=300_000), **options)
    assert re.search(r"Give --memory \d+M or more", str(refusal.value))
    assert not Path("out").exists()
    ample, _ = prepare(lines, "ample", CopyingRuntime(1), **options)
    tight, _ = prepare(lines, "out", runtime := CopyingRuntime(64, task_bytes=300_000), **options)
    assert content(tight) == content(ample) and runtime.threads < 64


def test_the_figure_is_for_the_whole_run():
    budget = TaskBudget.of(CopyingRuntime(2, task_bytes=300 << 20))
    budget.check(300 << 20, "This")
    with pytest.raises(InputError, match=r"This takes 400M of memory .* --memory 1000M"):
        budget.check(400 << 20, "This")


@pytest.mark.parametrize("topic", ["", "news"])
def test_routing_is_told_of_labelled_topics(save, monkeypatch, topic):
    told, choose = [], sharding.choose_routing
    monkeypatch.setattr(sharding, "choose_routing", lambda *a: told.append(a[2]) or choose(*a))
    prepare(save("a.tsv", f"topic\ttext\n{topic}\ta b\n"), "out", CopyingRuntime())
    assert [estimate.is_conditioned for estimate in told] == [bool(topic)]


def test_slices_are_even():
    assert balanced_slices([5] * 12, 25, threads=2) == [slice(n, n + 3) for n in range(0, 12, 3)]
    assert balanced_slices([100, 1], 10, threads=4) == [slice(0, 1), slice(1, 2)]


def test_blocks_of_very_short_lines_are_smaller(monkeypatch):
    monkeypatch.setattr(sources, "_MAX_BLOCK_LINES", 10)
    prepare(["a"] * 30, "out", runtime := CopyingRuntime())
    assert runtime.tasks["tokenize_block"] == 3


@pytest.mark.parametrize(("free", "was_read"), [(10_000, False), (200_000, True)])
def test_a_small_disk_is_refused_early(save, monkeypatch, free, was_read):
    path = save("a.txt", "\n".join(sentences(3000, 6)))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**9, 0, free))
    with pytest.raises(OSError, match=r"needs at least 0\.\d MB.*--work-dir") as refusal:
        prepare(path, "out", runtime := CopyingRuntime())
    assert refusal.value.errno == errno.ENOSPC
    assert bool(runtime.tasks) == was_read and not runtime.tasks["shuffle_batch"]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**9, 0, 12 * 18_000))
    prepare(path, "out", CopyingRuntime())


def test_progress_rises_to_the_whole_and_scratch_files_go(save):
    shares, scratch = {}, {}

    class Watched(Progress):
        def advance(self, text, fraction=None, logged=False):
            stage = len(self.stage_seconds)
            shares.setdefault(stage, []).append(fraction)
            scratch[stage] = {path.name.split("-")[0] for path in Path().glob("out/*/scratch/*")}

    path = save("a.txt", "\n".join(sentences(900, 6)))
    prepare(path, "out", CopyingRuntime(), 2000, Watched(False))
    assert all(steps == sorted(steps) and steps[0] < steps[-1] == 1 for steps in shares.values())
    assert scratch == {0: {"part"}, 1: {"part", "histories", "held"}, 2: {"histories"}}
    assert not list(Path().glob("out/*/scratch"))


def test_counts_are_stored_in_32_bits_only_if_they_fit():
    rows = {"before_1": [4, 3, 5, 3, 4], "word": [7, 7, 7, 7, 7]}
    rows = {name: np.array(column, np.int32) for name, column in rows.items()}
    rows = merge.add_up_rows(rows | {"count": np.array([LARGEST, LARGEST - 1, 2 * LARGEST])}, False)
    bigrams = PairCounts.of(*rows.values())
    assert (bigrams + bigrams).counts.tolist() == [2 * LARGEST, 2**32, 4 * LARGEST]
    assert merge.with_narrow_counts(rows)["count"].tolist() == [LARGEST, 2**31, 2 * LARGEST]
    for counts, dtype in ([1.0, LARGEST], np.int32), ([1.0, 2.5], np.float64):
        stored = merge.with_narrow_counts({"count": np.array(counts)})["count"]
        assert stored.dtype == dtype and stored.tolist() == counts


def test_a_shard_of_more_tokens_than_32_bits_hold_is_stored_and_trained_on(monkeypatch):
    def repeated(rows, by_token, real=merge.add_up_rows):
        rows = real(rows, by_token)
        return rows | {"count": rows["count"] * 2**31}

    monkeypatch.setattr(merge, "add_up_rows", repeated)
    prepared, _ = prepare(["a b", "a b", "a b", "a c"], "out", CopyingRuntime(), shards=1, order=2)
    assert prepared.description["shard_tokens"] == [12 << 31]
    assert sorted(prepared.read("split_ngrams")["count"] / 2**31) == [1, 3, 3, 4]
    model = trained("out", "model", tolerance=0, max_iterations=40)
    assert 10 ** model.score("a c") == pytest.approx(1 / 4, rel=1e-3)


def test_a_shard_of_too_many_rows_is_refused(monkeypatch):
    monkeypatch.setattr(merge, "_MAX_ROWS", 6)
    prepare(["a b c d e"], "out", CopyingRuntime(), shards=1)
    with pytest.raises(InputError, match=r"limit of 6 a shard\. Give more --shards"):
        prepare(["a b c d e f"], "out", CopyingRuntime(), shards=1)


def test_word_counts_are_exact():
    words = vocabulary.symbol_array(["a", "b"])
    parts = [
        WordCounts(words, np.array([2**60, LARGEST])),
        WordCounts(words[::-1], np.ones(2, int)),
    ]
    assert WordCounts.total(parts).counts.tolist() == [0, 0, 0, 2**60 + 1, 2**31]


def test_a_vocabulary_of_too_many_bytes_is_refused(monkeypatch):
    lines = [f"{letter * 100} common" for letter in "abc"]
    for module in (vocabulary, vocab_selection):
        monkeypatch.setattr(module, "MAX_SYMBOL_BYTES", len("<s></s><unk>common") + 100)
    with pytest.raises(InputError, match=r"7 words come to 318 bytes.*--max-vocab"):
        prepare(lines, "out", CopyingRuntime(), block_bytes=1)
    prepared, _ = prepare(lines, "out", CopyingRuntime(3), block_bytes=1, max_vocab=2)
    assert prepared.read("left_out")["word"].to_pylist() == ["b" * 100, "c" * 100]


def test_cooccurrences_are_first_mentions_in_the_window():
    stream = np.random.default_rng(0).integers(3, 12, 20_000).astype(np.int32)
    expected, words = np.zeros((12, 12), int), stream.tolist()
    for place, word in enumerate(words):
        window = words[max(place - 5, 0) : place]
        for cause in {0, *window} - {*window[-2:]}:
            expected[0 if word in window else word, cause] += 1
    counts = count_cooccurrences(stream, np.arange(len(stream), dtype=np.int32), 5, 12)
    assert counts.table[1:, 1:].tolist() == expected[1:, 1:].tolist()
    assert counts.other_tokens[1:].tolist() == expected[0, 1:].tolist()
    assert counts.tokens.tolist() == expected[:, 0].tolist()


@pytest.mark.parametrize("times", [2**16 - 1, 2**16, 2**17 + 5])
def test_cooccurrences_pass_16_bits(times):
    stream = np.tile(np.array([3, 4, 5, 6], np.int32), times)
    counts = count_cooccurrences(stream, np.arange(len(stream), dtype=np.int32), 3, 7)
    assert (counts.table[6, 3], counts.table[3, 4]) == (times, times - 1)


@pytest.mark.parametrize("count", [1, 7, 1000])
def test_the_best_pairs_are_chosen(monkeypatch, count):
    monkeypatch.setattr(trigger_pairs, "_TRIGGERS_PER_STRIPE", 3)
    table = np.random.default_rng(0).choice([0, 4, 20, 30], (16, 16)).astype(np.uint16)
    others, tokens = 1000 - table.sum(axis=0, dtype=int), np.array([9850, *[100] * 15])
    ranked = sorted((-int(table[w, c]), c, w) for c in range(3, 16) for w in range(3, 16))
    pairs = trigger_pairs.select_pairs(Cooccurrences(table, others, tokens), count)
    assert [*zip(*pairs, strict=True)] == sorted((c, w) for n, c, w in ranked[:count] if n <= -20)


@pytest.mark.parametrize("dtype", [np.uint16, np.uint32])
def test_cooccurrences_widen(dtype):
    largest = np.iinfo(dtype).max
    full, one = (
        Cooccurrences(np.full((1, 1), n, dtype), *np.full((2, 1), n)) for n in (largest, 1)
    )
    assert [counts.item() for counts in full + one] == [largest + 1] * 3
