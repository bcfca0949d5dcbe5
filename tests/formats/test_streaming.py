"""The export in parts: several shards, split words, little memory and little disk."""

import errno
import gzip
import lzma
import re
import shutil
import subprocess
import tempfile
import threading
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
from arpa_files import backed_off, parsed
from click.testing import CliRunner
from outside_tools import command, outside_module, require, topical_table, trained
from splitting import trained_with_split_words

import daskmaxent
from daskmaxent import InputError
from daskmaxent.cli import app
from daskmaxent.formats.arpa import line_rows, sort_lines, write
from daskmaxent.formats.folder import partitions, parts
from daskmaxent.runtime import memory as budget
from daskmaxent.runtime import threads
from daskmaxent.storage import outputs, scratch

TABLE = topical_table(0)
TEXT = TABLE["text"].to_pylist()
TWINS = TABLE.set_column(2, "text", [[text.replace("the", "<UNK>") for text in TEXT]])
DROPPED = {"max_vocab": 6, "drop_unknown": True}
CASES = {
    "order 2": (TEXT, {"order": 2}, {}),
    "order 5": (TEXT, {"order": 5}, {}),
    "no split word": (TEXT, {"order": 4, "split": 0}, {}),
    "cutoffs": (TEXT, {"order": 4, "min_count": [1, 2, 3, 3]}, {}),
    "dropped": (TEXT, {"order": 5, **DROPPED}, {}),
    "dropped, whole words": (TEXT, {"order": 4, "split": 1, **DROPPED}, {}),
    "dropped and cut": (TEXT, {"order": 5, "min_count": 3, **DROPPED}, {}),
    "topic": (TABLE, {"order": 3}, {"topic": "cars"}),
    "twins": (TWINS, {"order": 4}, {"topic": "pets", "unk": "<UNK>"}),
    "dropped twins": (TWINS, {"order": 4, **DROPPED}, {"topic": "pets", "unk": "<UNK>"}),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("streaming") / "m"


@pytest.fixture(scope="module")
def model(folder):
    return trained_with_split_words(TEXT, folder, order=4)


def assert_is_the_model(path, model, topic=None, unk="<unk>"):
    """Whole distributions, after seen and unseen histories."""
    entries, order = parsed(path)
    for sentence in [*TEXT[:12], *topical_table(1, 2)["text"].to_pylist(), "x x a x x x a"]:
        state, history = model.start(topic), ("<s>",)
        for word in sentence.split():
            expected = dict(zip(model.vocabulary[1:], model.distribution(state)[1:], strict=True))
            expected[unk] = expected.pop("<unk>") + expected.get(unk, 0)
            actual = {w: 10 ** backed_off(entries, (*history, w)[-order:]) for w in expected}
            assert actual == pytest.approx(expected, rel=2e-5)
            word = word if word in expected else unk
            commoner = "<unk>" if word == unk and model.info()["drop_unknown"] else word
            state, history = model.step(state, commoner)[1], (*history, word)


def cut_small(monkeypatch, rows, cores):
    monkeypatch.setattr(parts, "_MAX_PART_ROWS", rows)
    monkeypatch.setattr(partitions, "_ROWS_PER_BATCH", 97)
    monkeypatch.setattr(write, "_LINES_AT_ONCE", 50)
    monkeypatch.setattr(threads, "available_cores", lambda: cores)


@pytest.mark.parametrize("case", CASES)
def test_the_file_is_the_model_however_it_is_cut(tmp_path, monkeypatch, case):
    source, options, asked = CASES[case]
    model = trained_with_split_words(source, tmp_path / "m", **options)
    model.export(tmp_path / "whole", **asked)
    assert_is_the_model(tmp_path / "whole", model, **asked)
    cut_small(monkeypatch, 1, 3)
    model.export(tmp_path / "cut", **asked)
    shutil.rmtree(tmp_path / "m")
    model.export(tmp_path / "from memory", **asked)
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1
    monkeypatch.setattr(sort_lines, "_MIN_LINES_PER_MERGE", 100)
    model.export(tmp_path / "sorted", sorted=True, **asked)
    assert_is_sorted(tmp_path / "sorted", tmp_path / "whole")


def assert_is_sorted(path, unsorted):
    entries, _ = parsed(path)
    assert entries == parsed(unsorted)[0]
    assert list(entries) == sorted(entries, key=lambda ngram: (len(ngram), ngram))


def test_a_merged_file_and_an_arpa_file_can_be_sorted(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.export("m.arpa")
    command("export", "m.arpa", "-o", "sorted", "--sorted")
    assert_is_sorted(Path("sorted"), Path("m.arpa"))
    model.export("merged", mix="m.arpa")
    model.export("sorted", mix="m.arpa", sorted=True)
    assert_is_sorted(Path("sorted"), Path("merged"))
    with pytest.raises(InputError, match="--sorted is for ARPA files"):
        model.export("m.tsv", sorted=True)


def test_irstlm_reads_a_sorted_file_as_we_do(model, tmp_path):
    require(shutil.which("irstlm"), "IRSTLM")
    model.export(tmp_path / "m.arpa", sorted=True)
    known = [text for text in TEXT if "<unk>" not in text]
    (tmp_path / "text").write_text("".join(f"<s> {text} </s>\n" for text in known), "utf-8")
    arguments = ["irstlm", "compile-lm", "m.arpa", "--eval=text"]
    printed = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True).stdout
    [perplexity] = re.findall(r" PP=(\S+)", printed)
    assert float(perplexity) == pytest.approx(model.evaluate(known).perplexity, abs=0.006)


def test_an_adapted_model_exports(model, folder, tmp_path):
    text = ["the new cat", "a new word of the dog"] * 3
    adapted = trained_with_split_words(text, tmp_path / "m", 4, prior=folder, shards=2)
    adapted.export(tmp_path / "m.arpa")
    assert_is_the_model(tmp_path / "m.arpa", adapted)


@pytest.mark.parametrize("version", ["version-1", "version-2"])
def test_the_ngrams_of_a_released_model_export(tmp_path, version):
    """Their other features have no ARPA form, so the manifest is read without them."""
    stored = daskmaxent.load(Path(__file__).parents[1] / "stored" / version / "model")._stored
    ngrams, *others = stored.feature_set.parts
    bare = daskmaxent.train(["a"], tmp_path / "bare")._stored.feature_set.parts[1:]
    assert len(others) == len(bare)
    stored.feature_set = type(stored.feature_set)(stored.vocabulary, [ngrams, *bare])
    assert partitions.split_contexts(partitions.read_shared_rows(stored.partitions()[0])).depth
    (model := daskmaxent.Model(stored)).export(tmp_path / "m.arpa")
    entries, order = parsed(tmp_path / "m.arpa")
    assert len(entries) == 1 + sum(stored.ngram_counts)
    for ngram in (key for key in entries if "<s>" not in key and "</s>" not in key):
        words = (*ngram, *ngram)
        actual = sum(backed_off(entries, words[: n + 1][-order:]) for n in range(len(words)))
        assert actual == pytest.approx(model.score(" ".join(words), False, False), abs=1e-4)


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zst"])
def test_members_do_not_depend_on_the_threads_and_read_as_one(model, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(outputs, "_MEMBER_BYTES", 9000)
    model.export(tmp_path / "plain")
    model.export(first := tmp_path / f"first.{suffix}")
    cut_small(monkeypatch, 100, 1)
    model.export(second := tmp_path / f"second.{suffix}")
    assert first.read_bytes() == second.read_bytes()
    unpack = {"gz": gzip.open, "xz": lzma.open}.get(suffix, pa.input_stream)
    with unpack(first) as file:
        assert file.read() == (tmp_path / "plain").read_bytes()
    assert (tmp_path / "plain").stat().st_size > 3 * 9000
    if suffix == "gz":
        kenlm_model = outside_module("kenlm").Model(str(first))
        assert kenlm_model.score(TEXT[0]) == pytest.approx(model.score(TEXT[0]), abs=1e-4)


def test_rows_survive_packing_joining_and_formatting():
    random = np.random.default_rng(0)
    edges = [0, 62, 63, 64, 2**14 - 2, 2**14 - 1, 2**22 - 2, 2**22 - 1, 2**30 - 2]
    oldest, words = random.choice(np.array(edges, np.int32), (2, 500))
    logarithms = [0, -4e-7, 1e-6, -0.5, 10, -99, -100.01, 499.999999, *random.normal(0, 5, 492)]
    values = line_rows.to_fixed_point(np.array(logarithms))
    contexts = np.arange(500, dtype=np.int32)
    tree = SimpleNamespace(context_parent=0 * contexts, context_word=oldest)
    to_pack = line_rows.RowsToPack(contexts, words, values, 2 * (contexts % 3))
    for piece, count, data in zip(*line_rows.pack_rows(tree, to_pack, 2), strict=True):
        line_rows.unpack_rows(np.pad(data, (0, 8)), 3, rows := np.zeros((count, 3), np.int32))
        assert (rows == np.stack([oldest, words, values], 1)[to_pack.parts == piece]).all()

    names = ["a", "é" * 4, "x" * 9, *("long" * n for n in range(1, 21))]
    lines = np.stack([contexts // 23, contexts % 23, values, 0 * values], 1)
    sent = random.permutation(500)[:300]
    strangers = [[22, 22, 7]]
    line_rows.join_backoffs(lines, np.array([*strangers, *lines[sent, :3]], np.int32))
    word_bytes = line_rows.WordBytes.of(pa.array(names, pa.large_string()))
    text = line_rows.format_lines(lines, 2, word_bytes)
    numbers = [f"{round(x, 6) + 0.0:.6f}".rstrip("0").rstrip(".") for x in logarithms]
    assert str(text, "utf-8").splitlines() == [
        f"{number}\t{names[n // 23]} {names[n % 23]}\t{number if n in sent else 0}"
        for n, number in enumerate(numbers)
    ]


@pytest.mark.parametrize("name", ["m.arpa", "m.arpa.xz", "m.tsv.xz"])
def test_too_little_memory_is_refused_with_a_figure_that_is_enough(
    model, folder, tmp_path, monkeypatch, name
):
    monkeypatch.setattr(write, "_row_bytes", lambda _: 1 << 20)
    with pytest.raises(InputError, match=r"Exporting .* may use 300M. Give --memory") as refusal:
        model.export(tmp_path / name, memory="300M")
    assert not list(tmp_path.iterdir())
    [figure] = re.findall(r"--memory (\S+)", str(refusal.value))
    command("export", folder, "-o", tmp_path / name, "--memory", figure)
    with pytest.raises(InputError, match="--memory is 'lots'"):
        model.export(tmp_path / name, memory="lots")


def test_a_shard_larger_than_the_budget_is_exported_within_it(tmp_path, monkeypatch):
    words = np.random.default_rng(0).integers(0, 500, (3000, 30)).astype(str)
    model = trained(list(map(" ".join, words)), tmp_path / "m", order=5, shards=1, max_iterations=1)
    monkeypatch.setattr(partitions, "_ROWS_PER_BATCH", 5000)
    monkeypatch.setattr(write, "_LINES_AT_ONCE", 2000)
    monkeypatch.setattr(parts, "_BASE_TASK_BYTES", 1 << 20)
    monkeypatch.setattr(threads, "MIN_TASK_BYTES", 1 << 20)
    monkeypatch.setattr("daskmaxent.runtime.budget.MIN_TASK_BYTES", 1 << 20)
    free_bytes, peaks = 10 << 20, []
    for name, memory in ("first", None), ("free", None), ("tight", budget.IDLE_BYTES + free_bytes):
        tracemalloc.start()
        model.export(tmp_path / name, memory=memory)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < free_bytes < peaks[1]
    assert (tmp_path / "tight").read_bytes() == (tmp_path / "free").read_bytes()


def report_disk(monkeypatch, total, free):
    usage = shutil.disk_usage(".")._replace(total=total, free=free)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)


@pytest.mark.parametrize("name", ["m.arpa", "m.tsv", "-"])
def test_a_disk_without_space_is_refused_with_the_figure(model, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    model.export("sample", format="tsv" if "tsv" in name else "arpa")
    size = Path("sample").stat().st_size
    report_disk(monkeypatch, total=10**9, free=1000)
    advice = "Set TMPDIR" if name == "-" else "Write to a larger disk"
    with pytest.raises(OSError, match=f"needs at least .* MB are free. {advice}") as refusal:
        model.export(name)
    place = tempfile.gettempdir() if name == "-" else str(tmp_path)
    assert (refusal.value.errno, refusal.value.filename) == (errno.ENOSPC, place)
    assert [path.name for path in tmp_path.iterdir()] == ["sample"]
    report_disk(monkeypatch, total=10**9, free=int(1.6 * size))
    model.export(name)


def test_a_file_system_that_reports_no_size_is_not_full(model, tmp_path, monkeypatch):
    report_disk(monkeypatch, total=0, free=0)
    model.export(tmp_path / "m.tsv")
    model.export(tmp_path / "m.arpa")
    model.compile(tmp_path / "m.bin")
    command("compile", tmp_path / "m.arpa", "-o", tmp_path / "arpa.bin")
    for name in ("m.bin", "arpa.bin"):
        assert daskmaxent.load(tmp_path / name).score("the") == pytest.approx(model.score("the"))


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
@pytest.mark.parametrize("step", ["append", "read"])
def test_a_failure_leaves_the_earlier_file_and_nothing_else(
    model, tmp_path, monkeypatch, step, error
):
    real, spools, before = getattr(scratch.Spool, step), [], threading.enumerate()

    def failing(self, *arguments):
        spools.append(self)
        if len(spools) > 9:
            raise error
        return real(self, *arguments)

    monkeypatch.setattr(scratch.Spool, step, failing)
    (tmp_path / "m.gz").write_text("earlier")
    with pytest.raises(error):
        model.export(tmp_path / "m.gz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
    assert spools[0]._file.closed and set(threading.enumerate()) <= set(before)


def test_damage_is_refused_before_any_output_and_progress_is_not_output(model, folder, tmp_path):
    folder = shutil.copytree(folder, tmp_path / "m")
    result = CliRunner().invoke(app, ["export", str(folder), "-o", "-"])
    assert "4-grams" in result.stderr and result.stdout.startswith("\\data\\")
    next(folder.glob("*/ngrams-00002.parquet")).write_bytes(b"")
    result = CliRunner().invoke(app, ["export", str(folder), "-o", "-"])
    assert "is damaged" in str(result.exception) and result.stdout == ""
