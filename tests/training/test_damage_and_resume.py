"""Full disks, damaged files and checkpoints of other runs: a named cause, and nothing lost."""

import errno
import os
import shutil
import subprocess

import pytest
import runs
from inside import plan_for
from runs import perplexity, start_training, undisturbed

import daskmaxent
from daskmaxent.errors import InputError
from daskmaxent.training.checkpoint import find

EARLIER = 4


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    corpus = runs.write_corpus(folder)
    runs.train(corpus, folder / "model", work_dir=folder / "work", max_iterations=EARLIER)
    return folder


@pytest.fixture
def stopped(original, tmp_path):
    """A folder with the corpus, and the model and work folder of a short run."""
    return shutil.copytree(original, tmp_path / "run")


def resume(folder, **options):
    options = {"work_dir": folder / "work", "resume": True} | options
    return runs.train(folder / "train.tsv", folder / "model", **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "gis"}, {"solver": "iis"}, {"trigger_window": 5}, {"topics": 2}],
    ids=str,
)
def test_resuming_takes_the_same_steps(tmp_path, options, capsys):
    runs.write_corpus(tmp_path)
    resume(tmp_path, max_iterations=7, progress=True, **options)
    assert "There is no checkpoint" in capsys.readouterr().err
    resume(tmp_path, progress=True, **options)
    log = capsys.readouterr().err
    assert "Iteration 7:" not in log and "Iteration 8:" in log and "Counting" not in log
    assert perplexity(tmp_path / "model") == undisturbed(**options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": 2}, "--order"),
        ({"l1": 0.1}, "--l1"),
        ({"sigma2": 1}, "--sigma2"),
        ({"solver": "iis"}, "--solver"),
        ({"shards": 2}, "--shards"),
        ({"min_count": 2}, "--min-count"),
        ({"lowercase": True}, "--lowercase"),
        ({"verbatim": True}, "--verbatim"),
        ({"drop_unknown": True}, "--drop-unknown"),
        ({"max_vocab": 50}, "--max-vocab"),
        ({"topic_words": 5}, "--topic-words"),
        ({"triggers": True}, "--trigger"),
        ({"tune": ["w1 w2"]}, "--tune"),
    ],
    ids=str,
)
def test_resume_refuses_other_settings(stopped, options, cause):
    with pytest.raises(InputError, match=f"checkpoint .* was made with another {cause}"):
        resume(stopped, **options)
    assert runs.checkpointed_iterations(stopped / "work") == EARLIER


@pytest.mark.parametrize(("old", "new"), [(" w1 ", " w2 "), ("\tt0\t", "\tt9\t")])
def test_resume_refuses_other_data(stopped, old, new):
    (stopped / "train.tsv").write_text(runs.table(0, 90).replace(old, new, 1))
    with pytest.raises(InputError, match="other data"):
        resume(stopped)
    runs.write_corpus(stopped)
    resume(stopped)
    assert perplexity(stopped / "model") == undisturbed()


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("corpus/*/shard-00002.*", truncate, "prepared corpus .*shard-00002.parquet is truncated"),
        ("corpus/*/shard-00002.*", os.remove, "prepared corpus .*shard-00002.parquet is missing"),
        ("corpus/manifest.json", truncate, "prepared corpus .*manifest.json cannot be read"),
        ("checkpoint/*/shard-00001.*", flip_a_bit, "checkpoint .*shard-00001.*checksum"),
        ("checkpoint/*/shared-*", truncate, "checkpoint .*shared-5.parquet is truncated"),
        ("checkpoint/manifest.json", truncate, "checkpoint .*manifest.json cannot be read"),
        ("checkpoint/manifest.json", flip_a_bit, "checkpoint .* is damaged: manifest.json"),
    ],
)
def test_damage_is_named_and_starting_again_works(stopped, pattern, damage, message):
    (path,) = (stopped / "work").glob(pattern)
    damage(path)
    with pytest.raises(InputError, match=message):
        resume(stopped)
    assert perplexity(stopped / "model") == undisturbed(EARLIER)
    resume(stopped, resume=False)
    assert perplexity(stopped / "model") == undisturbed()


def test_a_model_without_its_manifest_does_not_load_and_is_replaced(stopped):
    """That is what a coordinator leaves if it is killed while writing its first model."""
    (stopped / "model" / "manifest.json").unlink()
    with pytest.raises(InputError, match="is not a model"):
        daskmaxent.load(stopped / "model")
    resume(stopped)
    assert len(list((stopped / "model").iterdir())) == 2


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=16m", "none", disk]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small file system cannot be mounted")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_model_at_a_mount_point_works_on_that_disk(small_disk, monkeypatch):
    written, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda old, new: (written.append(new), replace(old, new)))
    runs.train(["a b"], small_disk, checkpoint_seconds=0)
    assert {os.path.commonpath([small_disk, path]) for path in written if "parquet" in path} == {
        str(small_disk)
    }
    assert len(os.listdir(small_disk)) == 2


def leave_free(disk, size):
    (disk / "filler").unlink(missing_ok=True)
    (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - size))


def test_the_disk_fills_at_each_stage(small_disk):
    corpus, model = runs.write_corpus(small_disk), small_disk / "model"
    runs.train(corpus, model, max_iterations=EARLIER)
    earlier, places, free = sorted(model.rglob("*")), set(), 0
    while True:
        leave_free(small_disk, free)
        try:
            runs.train(corpus, model, checkpoint_seconds=0, resume=True)
            break
        except OSError as error:
            assert error.errno == errno.ENOSPC
            places.add(os.path.relpath(error.filename, small_disk).split("/")[1])
        assert sorted(model.rglob("*")) == earlier
        assert perplexity(model) == undisturbed(EARLIER)
        free = 2 * free + (1 << 17)
    assert {"corpus", "checkpoint"} <= places
    assert perplexity(model) == undisturbed()


@pytest.mark.clusters
def test_the_disk_fills_as_workers_write_the_model(small_disk, tmp_path):
    runs.train(runs.write_corpus(small_disk), small_disk / "model", max_iterations=EARLIER)
    earlier = sorted((small_disk / "model").rglob("*"))
    leave_free(small_disk, sum(path.stat().st_size for path in earlier) * 3 // 4)
    with start_training(small_disk, "--workers", "1", "--work-dir", tmp_path / "work") as run:
        assert run.finish() == 1
    assert "ngrams-0" in run.log and "The disk is full" in run.log
    assert sorted((small_disk / "model").rglob("*")) == earlier
    assert perplexity(small_disk / "model") == undisturbed(EARLIER)


def test_only_the_last_checkpoint_takes_disk_space(tmp_path):
    """Long enough to reach the optimum, where the same states are saved again and again."""
    options = {"order": 2, "topic_words": 0, "max_iterations": 150, "checkpoint_seconds": 0}
    runs.train(["a b a", "b c"], tmp_path / "m", work_dir=tmp_path / "work", shards=1, **options)
    checkpoint = find(str(tmp_path / "work/checkpoint"))
    listed = {f"{checkpoint.data_folder}/{name}.parquet" for name in checkpoint.file_infos}
    files = (path for path in (tmp_path / "work/checkpoint").rglob("*") if path.is_file())
    assert {str(path.relative_to(checkpoint.path)) for path in files} == {"manifest.json", *listed}


def test_a_disk_too_small_for_the_sweeps_is_refused_before_the_first(tmp_path, small_disk, capsys):
    plan_for(runs.write_corpus(tmp_path), tmp_path, order=6)
    leave_free(small_disk, 300_000)
    with pytest.raises(OSError, match=r"n-grams needs at least \d.* MB.*--work-dir"):
        daskmaxent.train(tmp_path / "prepared", tmp_path / "m", work_dir=small_disk, progress=True)
    assert "Iteration" not in capsys.readouterr().err
