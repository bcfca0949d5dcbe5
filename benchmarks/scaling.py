"""How training grows: with the corpus (generated), and with the workers (on a text of yours).

    python benchmarks/scaling.py corpus
    python benchmarks/scaling.py workers train.txt
    python benchmarks/scaling.py traffic train-10m.txt --order 3

Each case is run once. The workers are local, with one thread each.
"""

import argparse
import os
import re
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean

import numpy as np
import psutil
from distributed import LocalCluster
from generate import generate
from measuring import (
    DASKMAXENT,
    argument_parser,
    measure,
    model_info,
    ngram_count,
    output_of,
    print_stages,
    print_table,
    run_daskmaxent,
    warm_up,
)


def corpus(options: argparse.Namespace, folder: Path) -> None:
    """The same trigram on a tenth of the words, and on all."""
    rows, costs = [], []
    model = folder / "model"
    for words in (options.words // 10, options.words):
        text = generate(folder / "text.txt", words)
        os.sync()
        run = measure([*DASKMAXENT, "train", text, "-o", model, "--memory", options.memory])
        info = model_info(model)
        print_stages(run, info)
        costs.append(run.seconds / words * 1e6)
        sizes = f"{words:,}", f"{ngram_count(info):,}"
        times = f"{run.seconds:.1f}", f"{costs[-1]:.3f}", f"{costs[-1] / costs[0]:.2f}"
        rows.append([*sizes, *times, f"{run.peak / 2**30:.2f}"])
    print_table(["words", "n-grams", "seconds", "µs a word", "times the first", "peak GiB"], rows)


def workers(options: argparse.Namespace, folder: Path) -> None:
    """One local worker of one thread, and two. Two separate runs at once, which share nothing but
    the machine, show the most that its second core can give."""
    flags = ["--order", options.order, *(["--memory", options.memory] if options.memory else [])]
    cases = {"one worker": [1], "two workers": [2], "two runs of one worker, at once": [1, 1]}
    rows, costs = [], []
    models = [folder / "first", folder / "second"]
    for name, counts in cases.items():
        for model in models:
            shutil.rmtree(model, ignore_errors=True)
        os.sync()
        commands = [
            [*DASKMAXENT, "train", options.text, "-o", model, *flags, "--workers", count]
            for model, count in zip(models, counts, strict=False)
        ]
        with ThreadPoolExecutor() as threads:
            runs = list(threads.map(measure, commands))
        print_stages(runs[0], model_info(models[0]))
        seconds = mean(run.seconds for run in runs)
        peak = sum(run.peak for run in runs)
        costs.append(seconds / len(runs))
        rows.append([name, f"{seconds:.1f}", f"{costs[0] / costs[-1]:.2f}", f"{peak / 2**30:.2f}"])
    print_table(["", "seconds", "times one worker's throughput", "peak GiB"], rows)


def traffic(options: argparse.Namespace, folder: Path) -> None:
    """The bytes that the coordinator moves in a sweep over the same shards."""
    prepared = folder / "prepared"
    counting = ["--order", options.order, "--shards", 32]
    run_daskmaxent("prepare", options.text, "-o", prepared, *counting)
    sweeps = ["--max-iterations", 5, "--tolerance", 0, "--checkpoint-seconds", 1e6]
    rows = []
    for count in (1, 2, 4, 8):
        with _cluster(count) as cluster:
            flags = *sweeps, "--scheduler", cluster.scheduler_address
            run = measure([*DASKMAXENT, "train", prepared, "-o", folder / "model", *flags], _moved)
        totals = [moved for line, moved in run.log if "] Iteration" in line]
        per_sweep = np.median(np.diff(totals, axis=0), axis=0)
        rows.append([count, *(f"{size / 1e6:.2f}" for size in per_sweep)])
    print_table(["workers", "MB sent", "MB received", "MB written to files"], rows)


def _cluster(count: int) -> LocalCluster:
    """The scheduler runs apart from the command, so its traffic is not the coordinator's."""
    where = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    return LocalCluster(n_workers=count, threads_per_worker=1, memory_limit=0, **where)


def _moved(pid: int) -> tuple[int, int, int]:
    """Return the bytes sent, received and written. Linux's `ss` prints the sockets' counters."""
    sockets = [line for line in output_of(["ss", "-tinpO"]).splitlines() if f"pid={pid}," in line]
    sent, received = (
        sum(map(int, re.findall(rf"bytes_{name}:(\d+)", " ".join(sockets))))
        for name in ("acked", "received")
    )
    return sent, received, psutil.Process(pid).io_counters().write_chars


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    commands = parser.add_subparsers(required=True)
    for function in (corpus, workers, traffic):
        command = commands.add_parser(function.__name__, help=function.__doc__)
        command.set_defaults(run=function)
        if function is corpus:
            command.add_argument("--words", type=int, default=1_000_000_000)
        else:
            command.add_argument("text", type=Path)
            command.add_argument("--order", type=int, default=5)
        if function is not traffic:
            command.add_argument("--memory", default="4G" if function is corpus else None)
    with tempfile.TemporaryDirectory() as name:
        arguments = parser.parse_args()
        warm_up(Path(name))
        arguments.run(arguments, Path(name))
