"""A small corpus, its undisturbed result, and training commands to watch and disturb."""

import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from processes import environment

import daskmaxent

SHARDS, ITERATIONS = 6, 12
ENDLESS = 1_000_000


@functools.cache
def table(seed, documents):
    """Zipfian words that depend on the word before and on the document's topic."""
    random = np.random.default_rng(seed)
    lines = ["doc\ttopic\ttext"]
    for document in range(documents):
        topic = document % 3
        for _ in range(20):
            steps = random.zipf(1.5, random.integers(2, 14))
            words = np.where(steps % 4 == 0, 400 + 20 * topic + steps % 19, np.cumsum(steps) % 400)
            lines.append(f"{document}\tt{topic}\t{' '.join(f'w{word}' for word in words)}")
    return "\n".join(lines) + "\n"


def sentences(seed, documents):
    return [line.split("\t")[2] for line in table(seed, documents).splitlines()[1:]]


def write_corpus(folder):
    """Write train.tsv and test.tsv, and return the path of the first."""
    Path(folder, "test.tsv").write_text(table(1, 12))
    Path(folder, "train.tsv").write_text(table(0, 90))
    return Path(folder, "train.tsv")


def train(source, output, **options):
    usual = {"shards": SHARDS, "max_iterations": ITERATIONS, "tolerance": 0}
    return daskmaxent.train(source, output, **usual | options)


def perplexity(model):
    with tempfile.TemporaryDirectory() as folder:
        write_corpus(folder)
        return daskmaxent.load(model).evaluate(Path(folder, "test.tsv")).perplexity


@functools.cache
def undisturbed(iterations=ITERATIONS, **options):
    """The perplexity from this process's threads."""
    with tempfile.TemporaryDirectory() as folder:
        train(write_corpus(folder), Path(folder, "model"), max_iterations=iterations, **options)
        return perplexity(Path(folder, "model"))


def checkpointed_iterations(work):
    manifest = json.loads(Path(work, "checkpoint", "manifest.json").read_text())
    return manifest["description"]["course"]["history"][-1]["iteration"]


def flags(iterations=ITERATIONS):
    return ["--shards", str(SHARDS), "--max-iterations", str(iterations), "--tolerance", "0"]


class Run:
    """A command whose messages are read as they come."""

    def __init__(self, command, **options):
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
            **options,
        )
        self.log = ""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self.process.stdout.close()

    def wait_for(self, text):
        for line in self.process.stdout:
            self.log += line
            if text in line:
                return line
        raise AssertionError(f"the run ended without {text!r}:\n{self.log[-3000:]}")

    def finish(self):
        self.log += self.process.stdout.read()
        assert "Traceback" not in self.log, self.log[-5000:]
        return self.process.wait()


def start_training(folder, *options, iterations=ITERATIONS, **env):
    """`daskmaxent train` in the folder, from train.tsv to model."""
    write_corpus(folder)
    command = [sys.executable, "-m", "daskmaxent", "train", "train.tsv", "-o", "model"]
    return Run([*command, *flags(iterations), *options], cwd=folder, env=environment(**env))
