"""`eval`, `score` and Dask frames on workers give what threads give."""

import gc
import os
import shutil
import sys
import threading
from pathlib import Path

import dask.dataframe as dd
import distributed
import pytest
from corpora import AUTOMATON, random_table, write_tsv
from little_memory import set_everywhere
from outside_tools import command, trained

import daskmaxent
from daskmaxent.corpus import source
from daskmaxent.lm import handles
from daskmaxent.runtime.cluster.watchdog import in_background
from daskmaxent.storage import scratch

pytestmark = [pytest.mark.clusters, pytest.mark.usefixtures("in_a_folder")]
TEXT = random_table(62, documents=12)


@pytest.fixture(scope="module")
def client():
    where = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=2, **where) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def model(tmp_path, monkeypatch, in_a_folder):
    trained(random_table(60), "plain", topic_words=0).export("m.arpa")
    model = trained(random_table(61, 12), "m", automaton=AUTOMATON, trigger_window=9)
    model.compile("m.bin")
    write_tsv(tmp_path / "text.tsv", TEXT)
    monkeypatch.setattr(source, "BLOCK_BYTES", 40)
    return model


def opened(client):
    return client.run(lambda: {key: id(scorer) for key, scorer in handles._opened.items()})


@pytest.mark.parametrize("name", ["m", "m.bin", "m.arpa"])
def test_the_output_is_the_same_and_each_worker_opens_the_model_once(client, model, name):
    client.run(lambda: handles._opened.clear())
    seen = []
    for arguments in (
        ["eval", name, "text.tsv", "--json", "--topic-mode", "given"],
        ["score", name, "text.tsv", "--per-word"],
        ["score", name, "text.tsv", "--records", "--keep", "doc"],
    ):
        assert command(*arguments, "--scheduler", client.scheduler.address) == command(*arguments)
        for worker, models in opened(client).items():
            seen += [(worker, *item) for item in models.items()]
    assert 1 <= len(set(seen)) == len({worker for worker, _, _ in seen})


def test_a_worker_that_has_run_a_task_can_be_sampled_while_garbage_waits(client, model):
    """Freeing a thread's locals takes the lock that Python 3.11 holds while it lists the frames."""

    def sample_with_garbage():
        usual = gc.get_threshold()
        for threshold in range(1, 20):
            gc.collect(0)
            garbage = [threading.local()]
            garbage.append(garbage)
            del garbage
            gc.set_threshold(threshold)
            frames = (lambda: sys._current_frames())()
            gc.set_threshold(*usual)
        return len(frames)

    command("eval", "m", "text.tsv", "--scheduler", client.scheduler.address)
    busy = [worker for worker, models in opened(client).items() if models]
    answer = in_background(client.run, sample_with_garbage, workers=busy).result(20)
    assert busy and min(answer.values()) > 1


def test_the_same_records_are_selected(client, model, monkeypatch):
    set_everywhere(monkeypatch, "CHUNK_BYTES", 60)
    flags = "text.tsv", "--fraction", 0.4, "--against", "m.arpa", "--json"
    report = command("select", "m", *flags, "-o", "threads.tsv")
    on_dask = "--scheduler", client.scheduler.address
    assert command("select", "m", *flags, "-o", "dask.tsv", *on_dask) == report
    assert Path("dask.tsv").read_bytes() == Path("threads.tsv").read_bytes()
    assert len(Path("dask.tsv").read_text().splitlines()) == 1 + round(0.4 * len(TEXT))


@pytest.mark.parametrize("options", [{"automaton": AUTOMATON}, {"classes": 3, "cache": 5}], ids=str)
def test_workers_prune_as_threads_do(client, options):
    teacher = trained(random_table(63, 40), "teacher", **options)
    on_threads, on_dask = teacher.prune("a", 60), teacher.prune("b", 60, client=client)
    assert on_dask.info()["pruning"]["rounds"]
    expected = pytest.approx(on_threads.evaluate(TEXT).perplexity, rel=2e-3)
    assert on_dask.evaluate(TEXT).perplexity == expected


def test_local_workers_score_a_mixture(model):
    arguments = "eval", "m.bin", "text.tsv", "--json", "--mix", "m.arpa", "--mix-tune", "text.tsv"
    assert command(*arguments, "--workers", 2) == command(*arguments)


def test_a_dask_frame_is_scored_on_the_workers(client, model):
    table = TEXT.drop_columns("doc").to_pandas()
    lazy = daskmaxent.load("m.bin").score_records(dd.from_pandas(table, 4), keep=["topic"])
    scores = client.compute(lazy).result()
    expected = daskmaxent.load("m.bin").score_records(table, keep=["topic"]).to_pydict()
    assert scores.to_dict("list") == expected
    assert any(opened(client).values())


def test_a_worker_without_the_model_says_so_unless_it_can_map_the_coordinators(
    client, model, monkeypatch
):
    frame = dd.from_pandas(TEXT.to_pandas(), 1)
    monkeypatch.setattr(scratch, "_IN_MEMORY_BYTES", 100)
    large = daskmaxent.load("m")
    shutil.rmtree("m")
    client.run(lambda: handles._opened.clear())
    monkeypatch.setattr(scratch, "_IN_MEMORY_BYTES", 1 << 30)
    with pytest.raises(daskmaxent.InputError, match="cannot see the model"):
        client.compute(model.score_records(frame)).result()
    if os.path.isdir("/proc/self/fd"):
        scores = client.compute(large.score_records(frame)).result()
        assert scores.to_dict("list") == model.score_records(TEXT).to_pydict()
