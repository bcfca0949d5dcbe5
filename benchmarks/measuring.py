"""Run a command and measure the whole of it: time, and memory over all its processes."""

import json
import os
import re
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

DASKMAXENT = (sys.executable, "-m", "daskmaxent")
_SAMPLE_SECONDS = 0.05


@dataclass
class Run:
    seconds: float = 0.0
    peak: int = 0
    """The largest sum of resident bytes, those that files back aside. Pages that processes share
    count in each."""
    log: list[tuple[str, Any]] = field(default_factory=list)
    """Each line of standard error, and what `probe` gave when it came."""


def _held(process: psutil.Process) -> int:
    memory = process.memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def _watch(root: psutil.Process, run: Run, ended: threading.Event) -> None:
    family, samples = [root], 0
    while not ended.wait(_SAMPLE_SECONDS):
        with suppress(psutil.Error):
            if samples % 10 == 0:  # Listing children costs more than reading their memory.
                family = [root, *root.children(recursive=True)]
            samples += 1
            run.peak = max(run.peak, sum(map(_held, family)))


def measure(command: Sequence[Any], probe: Callable[[int], Any] = lambda _: None) -> Run:
    """`probe` takes the command's process id."""
    run, ended, started = Run(), threading.Event(), time.perf_counter()
    process = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    watcher = threading.Thread(target=_watch, args=(psutil.Process(process.pid), run, ended))
    watcher.start()
    assert process.stderr is not None
    run.log = [(line, probe(process.pid)) for line in process.stderr]
    status = process.wait()
    run.seconds = time.perf_counter() - started
    ended.set()
    watcher.join()
    if status:
        sys.exit(f"{command[0]} failed:\n" + "".join(line for line, _ in run.log[-20:]))
    return run


def output_of(command: Sequence[Any], **options: Any) -> str:
    arguments = list(map(str, command))
    return subprocess.run(arguments, capture_output=True, text=True, check=True, **options).stdout


def model_info(model: Path) -> dict[str, Any]:
    return json.loads(output_of([*DASKMAXENT, "info", model, "--json"]))


def ngram_count(info: dict[str, Any]) -> int:
    return sum(count for group, count in info["features"].items() if group.endswith("-gram"))


def warm_up(folder: Path) -> None:
    """Fill the kernel cache and the operating system's."""
    (folder / "tiny.txt").write_text("a b\n")
    output_of([*DASKMAXENT, "train", folder / "tiny.txt", "-o", folder / "tiny"])
    output_of([*DASKMAXENT, "export", folder / "tiny", "-o", folder / "tiny.arpa"])
    output_of([*DASKMAXENT, "eval", folder / "tiny", folder / "tiny.txt"])
    print(f"{os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB\n")


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def print_stages(run: Run, info: dict[str, Any]) -> None:
    """Of a training run. The model is written after its own record is made."""
    times = [float(found[1]) for line, _ in run.log if (found := re.match(r"\[ *([\d.]+)s", line))]
    training, stages = info["training"], dict(info["training"]["stage_seconds"])
    stages["save"] = times[-1] - sum(stages.values())
    print(
        f"{info['corpus']['words']:,} words, a vocabulary of {info['vocabulary_size']:,}, "
        f"{ngram_count(info):,} n-grams, {len(training['shards'])} shards, "
        f"{training['iterations']} sweeps\n"
    )
    print_table(list(stages), [[f"{seconds:.1f}" for seconds in stages.values()]])
