"""Perplexity against size, without topics: `--max-ngrams` beside SRILM's entropy pruning.

    python benchmarks/pruning.py train.tsv.gz test.tsv.gz 1000000 500000 250000 125000 60000 \\
        --thresholds 1e-8 1e-7 2e-7 3e-7 5e-7 1e-6 2e-6 --plot docs/pruning.png
    python benchmarks/pruning.py train-10m.txt test.txt 2000000 1000000 --thresholds 1e-7 2.3e-7
    python benchmarks/pruning.py train.txt test.txt 10000000 --order 5 --memory 2G --skip-whole

Sizes are the entries of the ARPA files. SRILM, if it is on PATH, prunes its Kneser-Ney model.
pocolm is run apart on the same texts, and `--also pocolm SIZE PERPLEXITY` plots each of its points.
"""

import argparse
import re
import shutil
import tempfile
from pathlib import Path

from measuring import (
    DASKMAXENT,
    argument_parser,
    evaluate,
    measure,
    output_of,
    plain_text,
    print_table,
    run_daskmaxent,
    warm_up,
)

Point = tuple[int, float]


def point(arpa: Path, test: Path) -> Point:
    with open(arpa, "rb") as file:
        entries = sum(map(int, re.findall(rb"ngram \d+=(\d+)", file.read(500))))
    return entries, evaluate(arpa, test)["perplexity"]


def by_size(options: argparse.Namespace, train: Path, test: Path, folder: Path) -> list[Point]:
    points = []
    rows = []
    whole = 0.0
    for size in None, *options.sizes:
        flags = ["--order", options.order]
        flags += ["--max-ngrams", size] if size else []
        flags += ["--memory", options.memory] if options.memory else []
        run = measure([*DASKMAXENT, "train", train, "-o", folder / "model", *flags])
        whole = whole or run.seconds
        costs = f"{run.seconds:.1f}", f"{run.seconds / whole:.2f}", f"{run.peak / 2**30:.2f}"
        if size or not options.skip_whole:
            run_daskmaxent("export", folder / "model", "-o", folder / "ours.arpa")
            points.append(point(folder / "ours.arpa", test))
        quality = [f"{points[-1][0]:,}", f"{points[-1][1]:.2f}"] if points else ["", ""]
        rows.append([size or "whole", *quality, *costs])
    print_table(["--max-ngrams", "entries", "perplexity", "seconds", "of whole", "peak GiB"], rows)
    return points


def by_srilm(options: argparse.Namespace, train: Path, test: Path, folder: Path) -> list[Point]:
    """A Good-Turing model gives the histories' probabilities, which Kneser-Ney's would distort."""
    whole, histories, pruned = folder / "kn", folder / "gt", folder / "srilm.arpa"
    order = options.order
    count = ["ngram-count", "-text", train, *(x for n in range(3, 7) for x in (f"-gt{n}min", 1))]
    output_of([*count, "-order", order, "-kndiscount", "-interpolate", "-lm", whole])
    output_of([*count, "-order", order - 1, "-lm", histories])
    points = []
    for threshold in options.thresholds:
        pruning = ["-prune", threshold, "-prune-history-lm", histories, "-write-lm", pruned]
        output_of(["ngram", "-order", order, "-lm", whole, *pruning])
        points.append(point(pruned, test))
    return points


def plot(curves: dict[str, list[Point]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        axes.semilogx(*zip(*sorted(points), strict=True), "o-", label=name, markersize=4)
    axes.set(xlabel="n-grams in the ARPA file", ylabel="test perplexity")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path, dpi=110)


def compare(options: argparse.Namespace, folder: Path) -> None:
    warm_up(folder)
    train = plain_text(options.train, folder / "train")
    test = plain_text(options.test, folder / "test")
    curves = {"daskmaxent": by_size(options, train, test, folder)}
    for name, size, perplexity in options.also:
        curves.setdefault(name, []).append((int(size), float(perplexity)))
    if options.thresholds and shutil.which("ngram-count") is None:
        print("SRILM is absent: ngram-count not on PATH\n")
    elif options.thresholds:
        curves["SRILM"] = by_srilm(options, train, test, folder)
        pairs = zip(options.thresholds, curves["SRILM"], strict=True)
        rows = [[threshold, f"{size:,}", f"{ppl:.2f}"] for threshold, (size, ppl) in pairs]
        print_table(["SRILM's -prune", "entries", "perplexity"], rows)
    if options.plot:
        plot(curves, options.plot)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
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
