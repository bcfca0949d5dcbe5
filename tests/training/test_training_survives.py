"""Training with real processes, some of which are killed. The result must not change at all."""

import os
import signal

import psutil
import pytest
import runs
from processes import Cluster, still_running, wait_until
from runs import ENDLESS, perplexity, start_training, undisturbed

import daskmaxent

pytestmark = pytest.mark.clusters


def stored_files(folder):
    return [path.name for path in folder.rglob("*") if path.is_file()]


def assert_resumes(folder):
    reached = runs.checkpointed_iterations(folder / "model.work")
    model = runs.train(
        folder / "train.tsv", folder / "model", resume=True, max_iterations=reached + 3
    )
    assert model.info()["training"]["iterations"] == reached + 3
    assert perplexity(folder / "model") == undisturbed(reached + 3)
    assert not (folder / "model.work").exists()


@pytest.fixture(scope="module")
def survivor(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), workers=1) as cluster:
        yield cluster


@pytest.mark.parametrize(
    ("moment", "message"),
    [
        pytest.param("corpus/.*shard-", "Iteration 12:", id="counting"),
        pytest.param("round 12", "Resuming after iteration", id="iterating"),
        pytest.param("checkpoint/.*shard-", "Lost a worker", id="writing a checkpoint"),
        pytest.param("model/.*ngrams-", "Resuming after iteration 12", id="writing the model"),
    ],
)
def test_a_worker_is_killed(survivor, tmp_path, capsys, moment, message):
    doomed = survivor.add_worker("--preload", "saboteur", SABOTAGE=moment)
    runs.train(
        runs.write_corpus(tmp_path),
        tmp_path / "model",
        scheduler=survivor.wait_for_workers().address,
        work_dir=tmp_path / "work",
        checkpoint_seconds=0,
        progress=True,
    )
    assert doomed.poll() == -signal.SIGKILL
    log = capsys.readouterr().err
    assert message in log
    assert ("Lost a worker" in log) == (not moment.startswith("corpus"))  # A task just runs again.
    assert perplexity(tmp_path / "model") == undisturbed()
    assert all(name.endswith((".parquet", ".json", ".tsv")) for name in stored_files(tmp_path))


def test_a_loss_before_any_checkpoint(survivor, tmp_path):
    doomed = survivor.add_worker("--preload", "saboteur", SABOTAGE="round 9")
    options = {"solver": "iis", "trigger_window": 5, "trigger_pairs": 50}
    address = survivor.wait_for_workers().address
    corpus = runs.write_corpus(tmp_path)
    runs.train(corpus, tmp_path / "model", scheduler=address, checkpoint_seconds=1e6, **options)
    assert doomed.poll() == -signal.SIGKILL
    assert perplexity(tmp_path / "model") == undisturbed(**options)


def test_all_workers_are_replaced_one_joins_and_the_scheduler_is_killed(tmp_path):
    with (
        Cluster(tmp_path / "cluster", workers=2) as cluster,
        start_training(
            tmp_path, "--scheduler", cluster.wait_for_workers().address, iterations=ENDLESS
        ) as run,
    ):
        run.wait_for("Iteration 3:")
        for worker in cluster.workers:
            worker.kill()
        run.wait_for("Lost a worker")
        cluster.add_worker()
        run.wait_for("Iteration")
        cluster.add_worker()
        run.wait_for("Workers have joined")
        run.wait_for("Iteration")
        cluster.workers[-1].kill()  # Only the loss of a worker that has shards is reported.
        run.wait_for("Lost a worker")
        run.wait_for("Iteration")
        cluster.scheduler.kill()
        assert run.finish() == 2
    assert "is gone" in run.log and "--resume" in run.log
    assert not (tmp_path / "model").exists()
    assert_resumes(tmp_path)


@pytest.mark.parametrize(
    ("number", "status", "options"),
    [
        pytest.param(
            signal.SIGKILL, -9, ("--workers", "2", "--checkpoint-seconds", "0"), id="kill"
        ),
        pytest.param(signal.SIGINT, 130, ("--workers", "2"), id="Ctrl-C"),
        pytest.param(signal.SIGTERM, 143, (), id="terminate"),
    ],
)
def test_the_coordinator_is_stopped(tmp_path, number, status, options):
    runs.train(runs.write_corpus(tmp_path), tmp_path / "model", order=2)
    with start_training(tmp_path, *options, iterations=ENDLESS) as run:
        run.wait_for("Iteration 3:")
        family = psutil.Process(run.process.pid).children(recursive=True)
        os.killpg(run.process.pid, number)  # The whole group, as a terminal does.
        assert run.finish() == status
    wait_until(lambda: not still_running(family), "the workers to end")
    assert runs.checkpointed_iterations(tmp_path / "model.work") >= 2
    assert daskmaxent.load(tmp_path / "model").order == 2
    assert_resumes(tmp_path)
