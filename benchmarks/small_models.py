"""Small 4-grams: `prune` beside SRILM's `-prune`, and our file sizes beside KenLM's.

    python benchmarks/small_models.py arpa train.tsv.gz test.tsv.gz 2e-7 1e-6 3e-6 1e-5
    python benchmarks/small_models.py files train-10m.txt test.txt docs/file-size.png

`arpa` prunes KenLM's model with SRILM at each threshold, and then with `prune` to as many n-grams.
`files` compares files of 8 bits a score. KenLM's is its trie with compressed pointers, from `lmplz
--prune`, and its perplexity is that of `query`. Ours are trained with --max-ngrams and compiled.
"""

import argparse
import re
import tempfile
from pathlib import Path

from measuring import (
    argument_parser,
    evaluate,
    output_of,
    plain_text,
    print_table,
    run_daskmaxent,
    timed,
    warm_up,
)
from pruning import point

_KENLM_CUTOFFS = ["0", "0 0 0 1", "0 0 1", "0 1", "0 2", "0 5", "0 15"]
_OUR_MODELS = {
    "our n-grams": ([], [None, 4_000_000, 2_000_000, 1_000_000, 500_000, 250_000]),
    "--skips --cache 500": (["--skips", "--cache", 500], [None, 4_000_000, 1_000_000, 250_000]),
}
Curve = list[tuple[float, float]]


def lmplz(train: Path, arpa: Path, *flags: str) -> Path:
    output_of(["lmplz", "-o", 4, "-S", "2G", "--text", train, "--arpa", arpa, *flags])
    return arpa


def compare_arpa(options: argparse.Namespace, train: Path, test: Path, folder: Path) -> None:
    whole, theirs, ours = (
        lmplz(train, folder / "whole.arpa"),
        folder / "srilm.arpa",
        folder / "ours",
    )
    size, perplexity = point(whole, test)
    rows = [[f"{size:,}", f"{perplexity:.2f}", "", ""]]
    for threshold in options.thresholds:
        srilm = "ngram", "-order", 4, "-unk", "-lm", whole, "-prune", threshold, "-write-lm", theirs
        their_seconds = timed(output_of, srilm)()
        size, their_perplexity = point(theirs, test)
        seconds = timed(run_daskmaxent, "prune", whole, "-o", ours, "--max-ngrams", size)()
        perplexity = evaluate(ours, test)["perplexity"]
        quality = f"{perplexity:.2f} ({perplexity / their_perplexity - 1:+.1%})"
        rows.append(
            [f"{size:,}", f"{their_perplexity:.2f}", quality, f"{seconds / their_seconds:.1f}"]
        )
    print_table(["n-grams", "SRILM", "prune", "time, as a multiple of SRILM's"], rows)


def kenlm_curve(train: Path, test: Path, folder: Path) -> Curve:
    curve = []
    binary = folder / "kenlm.bin"
    for cutoffs in _KENLM_CUTOFFS:
        arpa = lmplz(train, folder / "kenlm.arpa", "--prune", *cutoffs.split())
        output_of(["build_binary", "-q", 8, "-b", 8, "-a", 255, "trie", arpa, binary])
        with open(test) as text:
            summary = output_of(["query", "-v", "summary", binary], stdin=text)
        [perplexity] = re.findall(r"excluding OOVs:\s*(\S+)", summary)
        curve.append((binary.stat().st_size / 1e6, float(perplexity)))
    return curve


def our_curve(flags: list, sizes: list, train: Path, test: Path, folder: Path) -> Curve:
    curve = []
    model, compiled = folder / "model", folder / "model.bin"
    work = "--work-dir", folder / f"work-{len(flags)}", "--resume"
    for size in sizes:
        pruning = ["--max-ngrams", size] if size else []
        run_daskmaxent("train", train, "-o", model, "--order", 4, *flags, *pruning, *work)
        run_daskmaxent("compile", model, "-o", compiled, "--quantize", 8)
        curve.append((compiled.stat().st_size / 1e6, evaluate(compiled, test)["perplexity"]))
    return curve


def compare_files(options: argparse.Namespace, train: Path, test: Path, folder: Path) -> None:
    from matplotlib.figure import Figure

    curves = {"KenLM's trie": kenlm_curve(train, test, folder)}
    for name, (flags, sizes) in _OUR_MODELS.items():  # The cache needs the texts' documents.
        curves[name] = our_curve(flags, sizes, options.train, options.test, folder)
    figure = Figure((6.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.semilogx(*zip(*curve, strict=True), "o-", label=name, markersize=4)
        print_table([f"{name}, MB", "perplexity"], [[f"{x:.1f}", f"{y:.2f}"] for x, y in curve])
    axes.set(xlabel="MB, at 8 bits a score", ylabel="test perplexity")
    axes.set_xticks([3, 5, 10, 20, 50, 100])
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(options.plot, dpi=110)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    commands = parser.add_subparsers(required=True)
    arpa_command, files_command = commands.add_parser("arpa"), commands.add_parser("files")
    for command, compare in (arpa_command, compare_arpa), (files_command, compare_files):
        command.add_argument("train", type=Path)
        command.add_argument("test", type=Path)
        command.set_defaults(compare=compare)
    arpa_command.add_argument("thresholds", type=float, nargs="+")
    files_command.add_argument("plot", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        warm_up(scratch)
        texts = (plain_text(getattr(arguments, part), scratch / part) for part in ("train", "test"))
        arguments.compare(arguments, *texts, scratch)
