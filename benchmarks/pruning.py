"""Perplexity against size, without topics: `--max-ngrams` beside SRILM's entropy pruning of its
Kneser-Ney model, if that is on PATH. Sizes are the entries of the ARPA files."""

import argparse
import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from measuring import DASKMAXENT, measure, output_of, print_table, warm_up
from peers import plain_text

Point = tuple[int, float]


def point(arpa: Path, test: Path) -> Point:
    with open(arpa, "rb") as file:
        entries = sum(map(int, re.findall(rb"ngram \d+=(\d+)", file.read(500))))
    result = json.loads(output_of([*DASKMAXENT, "eval", arpa, test, "--json"]))
    return entries, result["perplexity"]


def ours(options: argparse.Namespace, train: Path, test: Path, folder: Path) -> list[Point]:
    points, rows, whole = [], [], 0.0
    for size in None, *options.sizes:
        flags = ["--order", options.order, *["--max-ngrams", size] * bool(size)]
        flags += ["--memory", options.memory] * bool(options.memory)
        run = measure([*DASKMAXENT, "train", train, "-o", folder / "model", *flags])
        whole = whole or run.seconds
        costs = f"{run.seconds:.1f}", f"{run.seconds / whole:.2f}", f"{run.peak / 2**30:.2f}"
        if size or not options.skip_whole:
            output_of([*DASKMAXENT, "export", folder / "model", "-o", folder / "ours.arpa"])
            points.append(point(folder / "ours.arpa", test))
        quality = [f"{points[-1][0]:,}", f"{points[-1][1]:.2f}"] if points else ["", ""]
        rows.append([size or "whole", *quality, *costs])
    print_table(["--max-ngrams", "entries", "perplexity", "seconds", "of whole", "peak GiB"], rows)
    return points


def srilms(options: argparse.Namespace, train: Path, test: Path, folder: Path) -> Iterator[Point]:
    """A Good-Turing model gives the histories' probabilities, which Kneser-Ney's would distort."""
    whole, histories, pruned = folder / "kn", folder / "gt", folder / "srilm.arpa"
    order = options.order
    count = ["ngram-count", "-text", train, *(x for n in range(3, 7) for x in (f"-gt{n}min", 1))]
    output_of([*count, "-order", order, "-kndiscount", "-interpolate", "-lm", whole])
    output_of([*count, "-order", order - 1, "-lm", histories])
    for threshold in options.thresholds:
        pruning = ["-prune", threshold, "-prune-history-lm", histories, "-write-lm", pruned]
        output_of(["ngram", "-order", order, "-lm", whole, *pruning])
        yield point(pruned, test)


def plot(curves: dict[str, list[Point]], path: Path) -> None:
    from matplotlib.figure import Figure

    axes = (figure := Figure((6.5, 3.6), layout="constrained")).subplots()
    for name, points in curves.items():
        axes.semilogx(*zip(*sorted(points), strict=True), "o-", label=name, markersize=4)
    axes.set(xlabel="n-grams in the ARPA file", ylabel="test perplexity")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path, dpi=110)


def compare(options: argparse.Namespace, folder: Path) -> None:
    warm_up(folder)
    texts = [plain_text(getattr(options, name), folder / name) for name in ("train", "test")]
    curves: dict[str, Any] = {"daskmaxent": ours(options, texts[0], texts[1], folder)}
    for name, size, perplexity in options.also:
        curves.setdefault(name, []).append((int(size), float(perplexity)))
    if options.thresholds and shutil.which("ngram-count") is None:
        print("SRILM is absent: ngram-count not on PATH\n")
    elif options.thresholds:
        curves["SRILM"] = points = list(srilms(options, texts[0], texts[1], folder))
        rows = [
            [t, f"{n:,}", f"{x:.2f}"] for t, (n, x) in zip(options.thresholds, points, strict=True)
        ]
        print_table(["SRILM's -prune", "entries", "perplexity"], rows)
    if options.plot:
        plot(curves, options.plot)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("sizes", type=int, nargs="+")
    parser.add_argument("--order", type=int, default=4)
    parser.add_argument("--memory")
    parser.add_argument("--skip-whole", action="store_true", help="only time the whole model")
    parser.add_argument("--thresholds", type=float, nargs="*", default=[], help="SRILM's")
    parser.add_argument(
        "--also", nargs=3, action="append", default=[], metavar=("TOOL", "SIZE", "PERPLEXITY")
    )
    parser.add_argument("--plot", type=Path)
    with tempfile.TemporaryDirectory() as name:
        compare(parser.parse_args(), Path(name))
