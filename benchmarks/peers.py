"""daskmaxent beside SRILM's `ngram-count -maxent` and KenLM's `lmplz`, from text to saved model.

    python benchmarks/peers.py train.tsv.gz test.tsv.gz --order 5 --srilm-repeats 1

The peers come from PATH; build SRILM with OpenMP and libLBFGS. Our models have n-grams alone, with
SRILM's penalties. The programs take turns, and each figure is a median.
"""

import argparse
import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from measuring import (
    DASKMAXENT,
    argument_parser,
    evaluate,
    measure,
    output_of,
    plain_text,
    print_table,
    warm_up,
)

SRILM, KENLM = "SRILM maxent", "KenLM lmplz"
_SRILMS_PENALTIES = ["--topic-words", 0, "--l1", 0.5, "--sigma2", 6]


class Entrant(NamedTuple):
    command: list[Any]
    perplexity: Callable[[], float]


def _number(pattern: str, text: str) -> float:
    return float(re.findall(pattern + r"\s*([\d.]+)", text)[-1])


def srilm_perplexity(model: Path, order: int, test: Path) -> float:
    summary = output_of(["ngram", "-order", order, "-maxent", "-lm", model, "-ppl", test])
    return _number(" ppl=", summary)


def kenlm_perplexity(arpa: Path, test: Path) -> float:
    summary = output_of(["query", "-v", "summary", arpa], input=test.read_text("utf-8"))
    return _number("excluding OOVs:", summary)


def _peers(order: int, train: Path, test: Path, folder: Path) -> dict[str, Entrant]:
    srilm, arpa = folder / "srilm", folder / "kenlm.arpa"
    peers = {
        SRILM: Entrant(
            ["ngram-count", "-order", order, "-text", train, "-maxent", "-lm", srilm],
            lambda: srilm_perplexity(srilm, order, test),
        ),
        KENLM: Entrant(
            ["lmplz", "-o", order, "-S", "500M", "-T", folder, "--text", train, "--arpa", arpa],
            lambda: kenlm_perplexity(arpa, test),
        ),
    }
    for name, programs in {SRILM: ("ngram-count", "ngram"), KENLM: ("lmplz", "query")}.items():
        if absent := [program for program in programs if shutil.which(program) is None]:
            print(f"{name} is absent: {' and '.join(absent)} not on PATH\n")
            del peers[name]
    return peers


def _daskmaxent(train: Path, test: Path, model: Path, *flags: Any) -> Entrant:
    command = [*DASKMAXENT, "train", train, "-o", model, *_SRILMS_PENALTIES, *flags]
    return Entrant(command, lambda: evaluate(model, test)["perplexity"])


def compare(arguments: argparse.Namespace, folder: Path) -> None:
    train = plain_text(arguments.train, folder / "train.txt")
    test = plain_text(arguments.test, folder / "test.txt")
    entrants = _peers(arguments.order, train, test, folder)
    flags = ["--order", arguments.order]
    entrants["daskmaxent"] = _daskmaxent(train, test, folder / "threads", *flags)
    flags += ["--workers", 2]
    entrants["daskmaxent, `--workers 2`"] = _daskmaxent(train, test, folder / "workers", *flags)

    runs: dict[str, list[Any]] = {name: [] for name in entrants}
    for repeat in range(arguments.repeats):
        for name, entrant in entrants.items():
            if name != SRILM or repeat < (arguments.srilm_repeats or arguments.repeats):
                runs[name].append(measure(entrant.command))
    seconds = {name: median(run.seconds for run in runs[name]) for name in runs}
    rows = [
        [
            name,
            f"{seconds[name]:.2f}",
            f"{seconds[SRILM] / seconds[name]:.1f}" if SRILM in runs else "",
            f"{seconds[name] / seconds[KENLM]:.2f}" if KENLM in runs else "",
            f"{median(run.peak for run in runs[name]) / 1e6:,.0f}",
            f"{entrant.perplexity():.2f}",
        ]
        for name, entrant in entrants.items()
    ]
    header = ["seconds", "times SRILM's speed", "times KenLM's time", "peak MB", "perplexity"]
    print_table([f"order {arguments.order}", *header], rows)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--order", type=int, default=3)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--srilm-repeats", type=int, help="fewer, where it takes minutes")
    with tempfile.TemporaryDirectory() as name:
        options = parser.parse_args()
        warm_up(Path(name))
        compare(options, Path(name))
