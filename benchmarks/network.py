"""What one machine can show of a large cluster: each stage's traffic, and its unspread work.

    python benchmarks/network.py train.txt --order 5
    python benchmarks/network.py train-10m.txt --order 4 --skips --cache 500

Flags that are not listed below go to `train`. Run it as root on Linux, with `minio` and `ip` on
PATH and the `s3` extra. The store, the scheduler, the coordinator and each worker of one thread
are hosts on a delayed network. The corpus, the work folder and the model are on the store.

Requests and bytes are counted on the network. The hosts share this machine's cores, so all times
are CPU times. A task's is that of its thread; the workers' includes Dask and the store's client.
Work is *unspread* if more workers could not shorten it: the coordinator's, and the longest task of
each round. Its share is of the tasks' and the coordinator's time together. Keep the machine idle
otherwise, since the coordinator spends some time on every second that it waits.

A *round* is a set of tasks that must all end before the next begins. The stage `route` sends each
token to its shard, and `load` builds the shards' features. `stand-in` writes the weights that the
cache's text needs, and the coordinator compiles those in `cache`. The totals include the work
between stages, and leave out start-up. All bytes are traffic. docs/benchmarks.md scales the
workers' and the scheduler's totals to 10 billion words.
"""

import argparse
import asyncio
import logging
import os
import secrets
import shutil
import socket
import sys
import tempfile
import time
from bisect import bisect_right
from collections import defaultdict
from contextlib import closing, suppress
from dataclasses import astuple, dataclass
from itertools import islice, pairwise
from pathlib import Path

import dask.config
import distributed
import s3fs
from delayed_network import DelayedNetwork, Packet
from measuring import argument_parser, print_table
from tracing import (
    START_UP,
    RoundStart,
    StageStart,
    TaskRun,
    Trace,
    trace_tasks,
    tracing_coordinator,
)

from daskmaxent.__main__ import run
from daskmaxent.util.signals import interrupted_by_termination

_STORE, _SCHEDULER, _COORDINATOR = "10.0.0.1", "10.0.0.2", "10.0.0.3"
_STORE_PORT = 9000
_SCHEDULER_PORT = 8786
_SCHEDULER_URL = f"tcp://{_SCHEDULER}:{_SCHEDULER_PORT}"
_BUCKET = "s3://benchmark"
_START_SECONDS = 120
_WARM_UP_LINES = 5_000


@dataclass
class StageCosts:
    rounds: int = 0
    tasks: int = 0
    store_requests: int = 0
    store_bytes: int = 0
    coordinator_bytes: int = 0
    scheduler_seconds: float = 0.0
    worker_seconds: float = 0.0
    task_seconds: float = 0.0
    coordinator_seconds: float = 0.0
    longest_task_seconds: float = 0.0
    """The sum over the rounds."""

    HEADER = (
        *("rounds", "tasks", "store requests", "store MB", "coordinator MB"),
        *("scheduler, s", "workers, s", "tasks, s", "coordinator, s", "longest tasks, s"),
        *("longest tasks' share", "unspread share"),
    )

    def __add__(self, other: "StageCosts") -> "StageCosts":
        return StageCosts(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    def cells(self) -> list[str]:
        counts = self.rounds, self.tasks, self.store_requests
        sizes = self.store_bytes, self.coordinator_bytes
        seconds = self.scheduler_seconds, self.worker_seconds, self.task_seconds
        unspread = self.coordinator_seconds, self.longest_task_seconds
        return [
            *(f"{count:,}" for count in counts),
            *(f"{size / 1e6:,.1f}" for size in sizes),
            *(f"{cpu:.2f}" for cpu in (*seconds, *unspread)),
            f"{self.longest_task_seconds / self.task_seconds:.1%}" if self.tasks else "",
            f"{sum(unspread) / (self.task_seconds + self.coordinator_seconds):.1%}",
        ]


def serve_store(folder: Path) -> None:
    address = f"{_STORE}:{_STORE_PORT}"
    certificates = "--certs-dir", str(folder / "certificates")
    arguments = "server", "--quiet", *certificates, "--address", address, str(folder / "store")
    settings = {"MINIO_BROWSER": "off", "MINIO_UPDATE": "off"}
    os.execvpe("minio", ["minio", *arguments], os.environ | settings)


def serve_dask(server_type: type, *args: str, **options: object) -> None:
    async def serve() -> None:
        async with server_type(*args, dashboard_address="127.0.0.1:0", **options) as server:
            await server.finished()

    asyncio.run(serve())


def serve_scheduler() -> None:
    serve_dask(distributed.Scheduler, host=_SCHEDULER, port=_SCHEDULER_PORT)


def serve_worker(address: str, folder: Path, trace: Trace) -> None:
    trace_tasks(trace)
    # An idle worker's timers would take much of the cores that all the workers share.
    dask.config.set({"distributed.worker.profile.enabled": False})
    dask.config.set({"distributed.admin.tick.interval": "500ms"})
    wait_for_port(_SCHEDULER, _SCHEDULER_PORT)
    options = {"nthreads": 1, "memory_limit": 0, "local_directory": str(folder / address)}
    serve_dask(distributed.Worker, _SCHEDULER_URL, host=address, **options)


def coordinate(
    options: argparse.Namespace, flags: list[str], trace: Trace, scheduler: int, workers: list[int]
) -> None:
    """The scheduler and the workers are given by their process ids."""
    wait_for_port(_STORE, _STORE_PORT)
    corpus = f"{_BUCKET}/{options.corpus.name}"
    store = s3fs.S3FileSystem()
    store.mkdir(_BUCKET)
    store.put_file(str(options.corpus), corpus)
    with distributed.Client(_SCHEDULER_URL) as client:
        client.wait_for_workers(options.workers, _START_SECONDS)
    where = "--scheduler", _SCHEDULER_URL, "--memory", options.memory
    with tracing_coordinator(trace, scheduler, workers):
        train(corpus, "-o", f"{_BUCKET}/model", *where, *flags)


def wait_for_port(host: str, port: int) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection((host, port), timeout=1):
            return
        time.sleep(0.1)
    sys.exit(f"Nothing answers at {host}:{port}")


def train(*arguments: object) -> None:
    """Run the command in this process."""
    sys.argv = ["daskmaxent", "train", *map(str, arguments)]
    try:
        run()
    except SystemExit as ended:
        if ended.code:
            raise


def warm_up(corpus: Path, flags: list[str], folder: Path) -> None:
    """Import the modules and load the kernels once. The hosts are forked with them."""
    with open(corpus, "rb") as file:
        (folder / "head.txt").write_bytes(b"".join(islice(file, _WARM_UP_LINES)))
    train(folder / "head.txt", "-o", folder / "head", *flags)


def configure_hosts() -> None:
    """Set the environment that they inherit, with keys that are made for this store alone."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ["AWS_ENDPOINT_URL"] = f"http://{_STORE}:{_STORE_PORT}"
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    os.environ["AWS_ACCESS_KEY_ID"] = os.environ["MINIO_ROOT_USER"] = "benchmark"
    os.environ["AWS_SECRET_ACCESS_KEY"] = os.environ["MINIO_ROOT_PASSWORD"] = secrets.token_hex(16)
    logging.getLogger("distributed").setLevel("ERROR")


def run_cluster(
    options: argparse.Namespace, flags: list[str], folder: Path, trace: Trace
) -> list[Packet]:
    with closing(DelayedNetwork(options.delay / 1000)) as network:
        network.start_host(_STORE, serve_store, folder)
        scheduler = network.start_host(_SCHEDULER, serve_scheduler)
        workers = []
        for number in range(options.workers):
            address = f"10.0.{1 + number // 250}.{1 + number % 250}"
            workers.append(network.start_host(address, serve_worker, address, folder, trace).pid)
        arguments = options, flags, trace, scheduler.pid, workers
        coordinator = network.start_host(_COORDINATOR, coordinate, *arguments)
        network.start_relay()
        coordinator.join()
    if coordinator.exitcode:
        sys.exit("Training failed")
    return network.packets


def tasks_by_round(trace: Trace) -> list[list[TaskRun]]:
    starts = [start.time for start in trace.read(RoundStart)]
    rounds = defaultdict(list)
    for task in trace.read(TaskRun):
        rounds[bisect_right(starts, task.time)].append(task)
    return list(rounds.values())


def costs_by_stage(trace: Trace, packets: list[Packet]) -> dict[str, StageCosts]:
    starts = trace.read(StageStart)
    times = [start.time for start in starts]
    stages: dict[str, StageCosts] = defaultdict(StageCosts)

    def stage_at(moment: float) -> StageCosts:
        return stages[starts[bisect_right(times, moment) - 1].name]

    for start, end in pairwise(starts):
        stage = stages[start.name]
        stage.coordinator_seconds += end.coordinator_seconds - start.coordinator_seconds
        stage.scheduler_seconds += end.scheduler_seconds - start.scheduler_seconds
        stage.worker_seconds += end.worker_seconds - start.worker_seconds
    for tasks in tasks_by_round(trace):
        stage = stage_at(tasks[0].time)
        stage.rounds += 1
        stage.tasks += len(tasks)
        stage.task_seconds += sum(task.seconds for task in tasks)
        stage.longest_task_seconds += max(task.seconds for task in tasks)
    for packet in packets:
        if times[0] <= packet.time < times[-1]:
            stage = stage_at(packet.time)
            ends = packet.source, packet.target
            stage.store_requests += packet.begins_request and packet.target == _STORE
            stage.store_bytes += packet.size * (_STORE in ends)
            stage.coordinator_bytes += packet.size * (_COORDINATOR in ends)
    return stages


def print_costs(stages: dict[str, StageCosts]) -> None:
    total = sum((costs for name, costs in stages.items() if name != START_UP), StageCosts())
    rows = stages | {f"all but {START_UP}": total}
    print_table(["stage", *StageCosts.HEADER], [[name, *rows[name].cells()] for name in rows])


def print_rounds(trace: Trace) -> None:
    rows = []
    for tasks in tasks_by_round(trace):
        longest = max(tasks, key=lambda task: task.seconds)
        seconds = sum(task.seconds for task in tasks), longest.seconds
        rows.append([tasks[0].name, len(tasks), *(f"{cpu:.2f}" for cpu in seconds), longest.name])
    print_table(["round", "tasks", "tasks, s", "longest task, s", "which is"], rows)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.allow_abbrev = False
    parser.add_argument("corpus", type=Path, help="a plain text file")
    parser.add_argument("--workers", type=int, default=16)
    parser.add_argument("--delay", type=float, default=10, help="of a round trip, in ms")
    parser.add_argument("--memory", default="12G", help="of all the workers together")
    parser.add_argument("--rounds", action="store_true", help="also list each round of tasks")
    options, flags = parser.parse_known_args()
    if not shutil.which("minio"):
        sys.exit("Put `minio` on PATH; conda-forge has it as minio-server.")
    with interrupted_by_termination(), tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trace = Trace(folder / "trace.jsonl")
        warm_up(options.corpus, flags, folder)
        configure_hosts()
        packets = run_cluster(options, flags, folder, trace)
        print(f"{options.workers} workers, {options.delay:g} ms, {' '.join(flags)}\n")
        print_costs(costs_by_stage(trace, packets))
        if options.rounds:
            print_rounds(trace)


if __name__ == "__main__":
    main()
