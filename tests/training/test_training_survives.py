"""Training with real processes, some of which are killed. The result must not change at all."""

import os
import re
import signal

import dask.config
import psutil
import pytest
import runs
import saboteur
from distributed import Client
from processes import Cluster, still_running, wait_until
from runs import ENDLESS, perplexity, start_training, undisturbed

import daskmaxent

pytestmark = pytest.mark.clusters


def stored_files(folder):
    return [path.name for path in folder.rglob("*") if path.is_file()]


def assert_resumes(folder, **options):
    reached = runs.checkpointed_iterations(folder / "model.work")
    model = runs.train(
        folder / "train.tsv", folder / "model", resume=True, max_iterations=reached + 3, **options
    )
    assert model.info()["training"]["iterations"] == reached + 3
    assert perplexity(folder / "model") == undisturbed(reached + 3, **options)
    assert not (folder / "model.work").exists()


@pytest.fixture(scope="module")
def sabotaged(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def pair(sabotaged):
    """Two workers, either of which may be the one to fail."""
    for _ in range(2 - sum(worker.poll() is None for worker in sabotaged.workers)):
        sabotaged.add_worker("--preload", "saboteur")
    return sabotaged.wait_for_workers()


def status_of(cluster, victim):
    return next(worker for worker in cluster.workers if worker.pid == victim()).wait(60)


@pytest.mark.parametrize(
    ("file", "count"),
    [
        pytest.param("corpus/.*shard-", 1, id="counting"),
        pytest.param("checkpoint/.*shard-", 20, id="sweeping"),
        pytest.param("model/.*ngrams-", 1, id="writing the model"),
    ],
)
def test_a_worker_is_killed(pair, tmp_path, capsys, file, count):
    victim = saboteur.appoint(pair, tmp_path, file, count, signal.SIGKILL)
    corpus = runs.write_corpus(tmp_path)
    where = {"scheduler": pair.address, "work_dir": tmp_path / "work", "checkpoint_seconds": 0}
    runs.train(corpus, tmp_path / "model", progress=True, **where)
    assert status_of(pair, victim) == -signal.SIGKILL
    log = capsys.readouterr().err
    assert "Lost a worker" in log
    # It never goes back to an earlier iteration.
    assert re.findall(r"Iteration (\d+):", log) == [str(n + 1) for n in range(runs.ITERATIONS)]
    assert perplexity(tmp_path / "model") == undisturbed()
    assert all(name.endswith((".parquet", ".json", ".tsv")) for name in stored_files(tmp_path))


def test_a_loss_before_any_checkpoint(pair, tmp_path):
    victim = saboteur.appoint(pair, tmp_path, "checkpoint/.*shard-", 20, signal.SIGKILL)
    options = {"solver": "iis", "trigger_window": 5, "trigger_pairs": 50}
    corpus = runs.write_corpus(tmp_path)
    where = {"scheduler": pair.address, "checkpoint_seconds": 1e6}
    runs.train(corpus, tmp_path / "model", **where, **options)
    assert status_of(pair, victim) == -signal.SIGKILL
    assert perplexity(tmp_path / "model") == undisturbed(**options)


def test_a_worker_freezes_and_ends_its_task_after_the_run(pair, tmp_path, capsys):
    victim = saboteur.appoint(pair, tmp_path, "checkpoint/.*shard-", 20, signal.SIGSTOP)
    corpus, work = runs.write_corpus(tmp_path), tmp_path / "work"
    with dask.config.set({"daskmaxent.worker-timeout": "3s"}):
        runs.train(corpus, tmp_path / "model", scheduler=pair.address, work_dir=work, progress=True)
    assert "sent no heartbeat" in capsys.readouterr().err
    stored = sorted(tmp_path.rglob("*"))
    os.kill(victim(), signal.SIGCONT)
    with Client(pair.address) as client:  # Its one thread takes this after the abandoned task.
        thawed = [name for name, pid in client.run(os.getpid).items() if pid == victim()]
        assert client.submit(os.getpid, workers=thawed).result() == victim()
    assert sorted(tmp_path.rglob("*")) == stored
    assert perplexity(tmp_path / "model") == undisturbed()


def test_the_disk_fills_under_a_worker_in_a_sweep(pair, tmp_path):
    corpus, model = runs.write_corpus(tmp_path), tmp_path / "model"
    runs.train(corpus, model, order=2)
    saboteur.appoint(pair, tmp_path, "checkpoint/.*shard-", 20)
    with pytest.raises(OSError, match=r"No space left.*checkpoint/.*shard-"):
        runs.train(corpus, model, scheduler=pair.address, checkpoint_seconds=0)
    assert daskmaxent.load(model).order == 2
    assert_resumes(tmp_path)


def test_a_second_ctrl_c_does_not_wait_for_the_sweep(pair, tmp_path):
    victim = saboteur.appoint(pair, tmp_path, "checkpoint/.*shard-", 20, signal.SIGSTOP)
    options = ("--scheduler", pair.address, "--checkpoint-seconds", "0")
    with start_training(tmp_path, *options, DASK_DASKMAXENT__WORKER_TIMEOUT="1h") as run:
        wait_until(victim, "a worker to freeze")
        run.process.send_signal(signal.SIGINT)
        run.wait_for("interrupt again")
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 130
    os.kill(victim(), signal.SIGCONT)
    assert "Saved a checkpoint" not in run.log
    assert_resumes(tmp_path)


def test_all_workers_are_replaced_one_joins_and_the_scheduler_is_killed(tmp_path):
    # A slow solver, since at the optimum a run needs no more workers.
    options = ("--solver", "gis", "--checkpoint-seconds", "0")
    with (
        Cluster(tmp_path / "cluster", workers=2) as cluster,
        start_training(
            tmp_path,
            "--scheduler",
            cluster.wait_for_workers().address,
            *options,
            iterations=ENDLESS,
        ) as run,
    ):
        run.wait_for("Iteration 3:")
        for worker in cluster.workers:
            worker.kill()
        run.wait_for("Lost a worker")
        cluster.add_worker()
        run.wait_for("Iteration")
        cluster.add_worker()
        run.wait_for("there are now 2")  # The first one's notice may come after an iteration.
        run.wait_for("Iteration")
        cluster.workers[-1].kill()
        run.wait_for("Lost a worker")
        run.wait_for("Iteration")
        cluster.scheduler.kill()
        assert run.finish() == 2
    assert "is gone" in run.log and "--resume" in run.log
    assert not (tmp_path / "model").exists()
    assert_resumes(tmp_path, solver="gis")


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
