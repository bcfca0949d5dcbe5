"""What the benchmarks share. It measures a whole command: time, and memory over all its processes.

In the scripts' commands, train.txt is the large corpus and train-10m.txt its sample, with dev.txt
and test.txt. The .tsv.gz files are Switchboard's, with the columns doc, topic and text. All the
texts are lower-cased and without punctuation, and none comes with the project. In the Treebank,
<unk> is respelt, so that it counts as an ordinary word.

A command's time is that of the whole process, with cached kernels. Its memory is the peak over all
its processes, without mapped files. docs/benchmarks.md has the results for Debian 12, Python 3.11,
numba 0.68 and Dask 2026.11.
"""

import argparse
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
from statistics import median
from typing import Any

import psutil

from daskmaxent.corpus.source import Corpus
from daskmaxent.options import ReadOptions

DASKMAXENT = (sys.executable, "-m", "daskmaxent")
_SAMPLE_SECONDS = 0.05
TURNS = 5


@dataclass
class Run:
    seconds: float = 0.0
    peak: int = 0
    """The largest sum of resident bytes, without mapped files. A shared page counts in each."""
    log: list[tuple[str, Any]] = field(default_factory=list)
    """Each line of standard error, and what `probe` gave when it came."""


def _held(process: psutil.Process) -> int:
    memory = process.memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def _watch(root: psutil.Process, run: Run, ended: threading.Event) -> None:
    family = [root]
    samples = 0
    while not ended.wait(_SAMPLE_SECONDS):
        with suppress(psutil.Error):
            if samples % 10 == 0:  # Listing children costs more than reading their memory.
                family = [root, *root.children(recursive=True)]
            samples += 1
            run.peak = max(run.peak, sum(map(_held, family)))


def measure(command: Sequence[Any], probe: Callable[[int], Any] = lambda _: None) -> Run:
    """`probe` takes the command's process id."""
    run = Run()
    ended = threading.Event()
    started = time.perf_counter()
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


def in_turns(contenders: list[Callable[[], float]]) -> list[float]:
    """Return each one's median."""
    turns = [[contender() for contender in contenders] for _ in range(TURNS)]
    return list(map(median, zip(*turns, strict=True)))


def timed(work: Callable[..., Any], *arguments: Any) -> Callable[[], float]:
    def run() -> float:
        started = time.perf_counter()
        work(*arguments)
        return time.perf_counter() - started

    return run


def output_of(command: Sequence[Any], **options: Any) -> str:
    arguments = list(map(str, command))
    return subprocess.run(arguments, capture_output=True, text=True, check=True, **options).stdout


def run_daskmaxent(*arguments: Any) -> str:
    return output_of([*DASKMAXENT, *arguments])


def model_info(model: Path) -> dict[str, Any]:
    return json.loads(run_daskmaxent("info", model, "--json"))


def evaluate(model: Path, text: Path, *flags: Any) -> dict[str, Any]:
    return json.loads(run_daskmaxent("eval", model, text, "--json", *flags))


def argument_parser(docstring: str | None) -> argparse.ArgumentParser:
    """The help keeps the docstring's lines, so that its commands can be copied."""
    formatter = argparse.RawDescriptionHelpFormatter
    return argparse.ArgumentParser(description=docstring, formatter_class=formatter)


def plain_text(corpus: Path, path: Path) -> Path:
    """Write one sentence a line and nothing else, which every program reads."""
    with open(path, "wb") as file:
        for block in Corpus(corpus, ReadOptions()).blocks(topics_matter=False):
            file.writelines(line + b"\n" for line in block.text.splitlines() if line.strip())
    return path


def ngram_count(info: dict[str, Any]) -> int:
    return sum(count for group, count in info["features"].items() if group.endswith("-gram"))


def warm_up(folder: Path) -> None:
    """Fill the kernel cache and the operating system's."""
    (folder / "tiny.txt").write_text("a b\n")
    run_daskmaxent("train", folder / "tiny.txt", "-o", folder / "tiny")
    run_daskmaxent("export", folder / "tiny", "-o", folder / "tiny.arpa")
    run_daskmaxent("eval", folder / "tiny", folder / "tiny.txt")
    print(f"{os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB\n")


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def print_stages(run: Run, info: dict[str, Any]) -> None:
    """Print a training run's stages. The model cannot record its own saving, but the log does."""
    *_, total = re.findall(r"^\[ *([\d.]+)s", "".join(line for line, _ in run.log), re.MULTILINE)
    training = info["training"]
    stages = dict(training["stage_seconds"])
    stages["save"] = float(total) - sum(stages.values())
    print(
        f"{info['corpus']['words']:,} words, a vocabulary of {info['vocabulary_size']:,}, "
        f"{sum(info['features'].values()):,} features, {len(training['shards'])} shards, "
        f"{training['iterations']} sweeps\n"
    )
    print_table(list(stages), [[f"{seconds:.1f}" for seconds in stages.values()]])
