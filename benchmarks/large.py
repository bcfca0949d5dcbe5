"""One trigram on a large generated corpus: time by stage, memory by process, and shard balance."""

import argparse
import re
import tempfile
from pathlib import Path

import numpy as np
from generate import generate
from measuring import DASKMAXENT, measure, model_info, ngram_count, print_table, warm_up

from daskmaxent.expansion.routing import Routing
from daskmaxent.model.stored import StoredModel


def train(text: Path, model: Path, workers: int) -> None:
    run = measure([*DASKMAXENT, "train", text, "-o", model, "--workers", workers])
    info = model_info(model)
    training = info["training"]
    print(
        f"{info['corpus']['words']:,} words, vocabulary {info['vocabulary_size']:,}, "
        f"{ngram_count(info):,} n-grams, {len(training['shards'])} shards, "
        f"{training['iterations']} iterations, {run.seconds:.0f} s\n"
    )
    started, done = (
        float(re.findall(r"[\d.]+", line)[0])
        for line, _ in run.log
        if re.search(r"\] (Writing the model|Done)", line)
    )
    stages = training["stage_seconds"] | {"save": done - started}
    print_table(list(stages), [[f"{seconds:.1f}" for seconds in stages.values()]])
    iterations = np.diff([each["seconds"] for each in training["history"]])
    sent = np.median(np.diff([sent for line, sent in run.log if "Iteration" in line]))
    print(f"An iteration: {np.median(iterations):.2f} s, {sent / 1e6:.0f} MB moved")
    coordinator, *others = (f"{peak / 1e6:,.0f}" for peak in run.process_peaks.values())
    print(f"Peak MB: coordinator {coordinator}; other processes {' and '.join(others)}\n")


def compare_workers(text: Path, model: Path, workers: int) -> None:
    """The same iterations again, on the same shards, with one worker."""
    many = model_info(model)["training"]
    same = ["--shards", len(many["shards"]), "--workers", 1, "--checkpoint-seconds", 1e6]
    measure([*DASKMAXENT, "train", text, "-o", model, *same])
    one = model_info(model)["training"]
    alone, together = (np.diff([each["seconds"] for each in t["history"]]) for t in (one, many))
    print(f"An iteration on one worker: {np.median(alone):.2f} s")
    print(f"{workers} workers are {np.median(alone / together):.2f} times as fast as one.\n")


def balance(model: Path, shard_counts: list[int]) -> None:
    """Route the model's n-grams as a run with more shards would have."""
    stored = StoredModel.open(model)
    counts, rows = stored.folder.read("vocabulary")["count"], []
    for shards in shard_counts:
        routing, own, shared = Routing.balanced(counts, shards, False), np.zeros(shards), 0
        for table in (read() for read in stored.factor.shared.nested.stored):
            last, before, words = table["before_1"], table["before_2"], table["word"]
            is_own = (last >= routing.split_words) | (before >= 0)
            shared += np.count_nonzero(~is_own)
            table = {"before_1": last[is_own], "before_2": before[is_own], "word": words[is_own]}
            own += [len(part["word"]) for part in routing.partition(table)]
        rows.append([shards, routing.split_words, f"{shared:,}", f"{own.max() / own.mean():.2f}"])
    print_table(["shards", "split words", "shared n-grams", "largest shard / mean"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--words", type=int, default=100_000_000)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        warm_up(Path(name))
        text, model = generate(Path(name, "text.txt"), options.words), Path(name, "model")
        train(text, model, options.workers)
        compare_workers(text, model, options.workers)
        balance(model, [100, 1000])
