import json
import os
import pickle
import shutil
import subprocess
import sys

import pytest
from corpora import random_table, write_tsv

import daskmaxent
from daskmaxent import cli


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run a command in a folder that holds train.tsv and its model."""
    monkeypatch.chdir(tmp_path)
    daskmaxent.train(write_tsv(tmp_path / "train.tsv", random_table(31)), "model")

    def command(line, *arguments):
        monkeypatch.setattr(sys, "argv", ["daskmaxent", *line.split(), *arguments])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return subprocess.CompletedProcess(line, stopped.value.code, *capsys.readouterr())

    return command


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_results_go_to_standard_output_and_agree_with_python(run):
    trained = run("train train.tsv -o model --order 2")
    assert (trained.returncode, trained.stdout) == (0, "")
    assert "Iteration 1:" in trained.stderr
    assert sorted(os.listdir()) == ["model", "train.tsv"]
    model = daskmaxent.load("model")
    assert json.loads(run("info model --json").stdout) == model.info()
    assert "order 2" in run("info model").stdout
    result = json.loads(run("eval model train.tsv --json").stdout)
    assert result == vars(model.evaluate("train.tsv"))
    for line in ("score model train.tsv", "score model train.tsv --per-word"):
        scores = [float(row.split("\t")[0]) for row in run(line).stdout.splitlines() if row]
        assert sum(scores) == pytest.approx(result["log10_prob"])
    listed = json.loads(run("predict model --json --top 99 --topic t1", "a").stdout)
    assert sum(entry["probability"] for entry in listed) == pytest.approx(1)
    score, _ = model.step(model.step(model.start("t1"), "a")[1], listed[0]["word"])
    assert listed[0]["probability"] == pytest.approx(10**score)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.txt", "absent.txt"),
        ("empty.txt", "empty.txt"),
        ("model", "not a prepared corpus"),
        ("train.tsv --order 0", "--order"),
        ("train.tsv --order 21", "--order"),
        ("train.tsv --min-count 1,3,2", "--min-count"),
        ("train.tsv --min-count 1,1,1,1", "--min-count"),
        ("train.tsv --min-count x", "--min-count"),
        ("train.tsv --l1 -1", "--l1"),
        ("train.tsv --l1 nan", "--l1"),
        ("train.tsv --sigma2 0", "--sigma2"),
        ("train.tsv --solver newton", "--solver"),
        ("train.tsv --shards 0", "--shards"),
        ("train.tsv --workers 0", "--workers"),
        ("train.tsv --topics 3 --topic-words 0", "--topic-words"),
        ("train.tsv --trigger-window 0", "--trigger-window"),
        ("train.tsv --text-column words", "words"),
        ("train.tsv --vocab empty.txt", "empty.txt"),
        ("train.tsv --tune absent.txt", "absent.txt"),
        ("train.tsv --prior absent", "absent"),
        ("train.tsv --work-dir model/work", "--work-dir"),
    ],
)
def test_bad_input_is_named_and_the_old_model_is_untouched(run, tmp_path, arguments, cause):
    (tmp_path / "empty.txt").touch()
    before = contents(tmp_path)
    failed = run(f"train {arguments} -o model")
    assert failed.returncode == 2
    assert cause in failed.stderr.splitlines()[-1]
    assert contents(tmp_path) == before


def test_output_replaces_only_an_earlier_model(run, tmp_path):
    (tmp_path / "notes").mkdir()
    for folder in ("notes", "model"):
        (tmp_path / folder / "mine.txt").write_text("mine")
    assert run("prepare train.tsv -o prepared").returncode == 0
    before = contents(tmp_path)
    for line in ("train -o notes", "train -o train.tsv", "train -o prepared", "prepare -o model"):
        assert run(line, "train.tsv").returncode == 2
    assert contents(tmp_path) == before
    assert run("train prepared -o model --order 1").returncode == 0
    assert (tmp_path / "model" / "mine.txt").read_text() == "mine"
    assert len(list(tmp_path.glob("model/data-*"))) == 1


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def replacing(old, new):
    return lambda path: path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize("command", ["eval model train.tsv", "info model", "export model -o m.tsv"])
@pytest.mark.parametrize(
    ("file", "damage", "cause"),
    [
        ("manifest.json", replacing('"format_version": 3', '"format_version": 9'), "Upgrade"),
        ("manifest.json", replacing('"order": 3', '"order": 2'), "checksum"),
        ("manifest.json", replacing("{", ""), "cannot be read"),
        ("manifest.json", os.remove, "no manifest.json"),
        ("*/ngrams-00000.parquet", flip_a_bit, "checksum"),
        ("*/vocabulary.parquet", lambda path: os.truncate(path, 9), "truncated"),
        ("*/topic_words.parquet", os.remove, "missing"),
    ],
)
def test_a_damaged_model_is_named(run, tmp_path, command, file, damage, cause):
    damage(*tmp_path.glob(f"model/{file}"))
    failed = run(command)
    assert failed.returncode == 2
    assert cause in failed.stderr
    assert not (tmp_path / "m.tsv").exists()


def test_an_early_end_of_a_file_is_not_taken_for_ctrl_c(monkeypatch):
    monkeypatch.setattr(cli.Command, "parse_args", lambda *_: pickle.loads(b""))
    monkeypatch.setattr(sys, "argv", ["daskmaxent", "info"])
    with pytest.raises(EOFError):
        cli.main()


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "daskmaxent", "--help"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in shown.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numba", "dask", "distributed", "numpy", "pyarrow"}


def test_kernels_are_compiled_once_from_a_read_only_installation(tmp_path):
    """A file in place of each __pycache__ stops even root from writing there."""
    package = tmp_path / "site" / "daskmaxent"
    shutil.copytree(daskmaxent.__path__[0], package, ignore=shutil.ignore_patterns("__pycache__"))
    for initialiser in package.rglob("__init__.py"):
        (initialiser.parent / "__pycache__").touch()
    before = contents(package)
    script = (
        "import daskmaxent.objective.ngram.suffix_tree; from daskmaxent.util.jit import *\n"
        "load_kernels(KernelUse.TRAINING, print)"
    )
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)
    first, second = (
        subprocess.check_output([sys.executable, "-c", script], cwd=package.parent, env=environment)
        for _ in range(2)
    )
    assert first.startswith(b"Compiling")
    assert second == b""
    assert contents(package) == before
