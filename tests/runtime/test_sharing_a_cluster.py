"""A training run leaves Dask free to place and retire, and sends little through the scheduler."""

import gzip
import warnings

import dask.config
import numpy as np
import probes
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import runs
from distributed import Client
from processes import cluster_in_this_process, wait_until
from relay import relayed
from runs import perplexity, undisturbed

from daskmaxent.corpus import source
from daskmaxent.training.sweeps import Sweeps

pytestmark = pytest.mark.clusters


@pytest.fixture
def cluster():
    with (
        dask.config.set({"distributed.client.direct-to-workers": False}),
        cluster_in_this_process(2) as cluster,
    ):
        yield cluster


@pytest.fixture
def around_sweeps(monkeypatch):
    """Install a wrapper, which gets each sweep's number and a function that runs the sweep."""

    def install(wrapper):
        def sweep(*args, **options):
            numbers.append(len(numbers) + 1)
            return wrapper(numbers[-1], lambda: usual(*args, **options))

        numbers = []
        monkeypatch.setattr(Sweeps, "sweep", sweep)
        return numbers

    usual = Sweeps.sweep
    return install


@pytest.mark.parametrize("moment", [0, 3], ids=["before the run", "before a sweep"])
def test_somebodys_long_task_does_not_hold_the_run(cluster, tmp_path, around_sweeps, moment):
    def occupy(number, sweep):
        if number == moment:
            held = client.has_what()  # It is worst where the loaded shards are.
            worker = max(held, key=lambda name: len(held[name]))
            call = (probes.hold, tmp_path / "started", tmp_path / "go", None)
            other_tasks.append(client.submit(*call, workers=[worker]))
            wait_until((tmp_path / "started").exists, "their task")
        return sweep()

    expected, other_tasks = undisturbed(), []
    around_sweeps(occupy)
    with Client(cluster) as client:
        try:
            occupy(0, lambda: None)
            runs.train(runs.write_corpus(tmp_path), tmp_path / "model", client=client)
            assert other_tasks[0].status == "pending"
        finally:
            (tmp_path / "go").touch()
    assert perplexity(tmp_path / "model") == expected


def test_an_adaptive_cluster_grows_and_shrinks_during_a_run(tmp_path, around_sweeps):
    def resize(number, sweep):
        if number in (2, 6):  # A sweep may be repeated.
            wait_until(lambda: sweep() and len(cluster.scheduler.workers) == 2, "it to grow")
        if number == 4:
            wait_until(lambda: len(cluster.scheduler.workers) < 2, "it to shrink")
        return sweep()

    expected = undisturbed()
    swept = around_sweeps(resize)
    with cluster_in_this_process(0) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=6, target_duration="1ms")
        address = cluster.scheduler_address
        runs.train(runs.write_corpus(tmp_path), tmp_path / "model", scheduler=address)
        wait_until(lambda: not cluster.workers, "the last worker to retire")
    assert 6 in swept
    assert perplexity(tmp_path / "model") == expected


def test_no_text_of_splittable_files_passes_through_the_scheduler(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 1 << 14)
    lines = [row.split("\t")[2] for row in runs.table(0, 90).splitlines()[1:]]
    text = "\n".join(lines) + "\n"
    (tmp_path / "plain.txt").write_text(text)
    pq.write_table(pa.table({"text": lines}), tmp_path / "groups.parquet", row_group_size=200)
    (tmp_path / "several").mkdir()
    for part in range(3):
        packed = gzip.compress("\n".join(lines[part::3]).encode())
        (tmp_path / "several" / f"{part}.txt.gz").write_bytes(packed)
    (tmp_path / "whole.txt.gz").write_bytes(gzip.compress(text.encode()))

    def sentences_seen(name):
        with relayed(cluster.scheduler_address) as (address, passed):
            runs.train(tmp_path / name, tmp_path / "model", scheduler=address, max_iterations=1)
        return sum(line.encode() in passed for line in lines[::20] if line.count(" ") > 5)

    assert [sentences_seen(name) for name in ("plain.txt", "groups.parquet", "several")] == [0] * 3
    assert sentences_seen("whole.txt.gz")  # Blocks as small as these travel with their tasks.


def test_finding_many_topics_draws_no_large_graph_warning(cluster, tmp_path):
    """The corpus is small, so the threshold is a fiftieth of the usual."""
    random = np.random.default_rng(0)
    words = [8 * (number % 150) + random.integers(0, 8, 30) for number in range(600)]
    rows = (f"{number}\t{' '.join(f'w{n}' for n in row)}\n" for number, row in enumerate(words))
    (tmp_path / "train.tsv").write_text("doc\ttext\n" + "".join(rows))
    with (
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "200kB"}),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        options = {"scheduler": cluster.scheduler_address, "max_iterations": 1, "topics": 150}
        model = runs.train(tmp_path / "train.tsv", tmp_path / "model", **options)
    assert len(model.topics) == 150
    assert not [warning for warning in caught if "large graph" in str(warning.message)]


def test_the_coordinators_traffic_in_a_sweep_does_not_grow_with_the_workers(
    tmp_path, around_sweeps
):
    """Every shard has most of the words, so each worker's sum is as large as the total."""
    words = np.random.default_rng(0).integers(0, 30_000, (30_000, 20))
    lines = [" ".join(f"w{word}" for word in row) for row in words.tolist()]

    def least_traffic(workers):
        def count(_, sweep):
            before, sums = len(passed), sweep()
            traffic.append(len(passed) - before)
            return sums

        traffic = []
        around_sweeps(count)
        with (
            dask.config.set({"distributed.client.direct-to-workers": False}),
            cluster_in_this_process(workers) as cluster,
            relayed(cluster.scheduler_address) as (address, passed),
        ):
            options = {"order": 2, "shards": 8, "max_iterations": 4, "solver": "gis"}
            runs.train(lines, tmp_path / "model", scheduler=address, **options)
        return min(traffic)  # The watchdog's questions come by the clock.

    one_sum = 8 * 30_000
    alone = least_traffic(1)
    assert alone > one_sum
    assert least_traffic(4) < alone + one_sum / 4
