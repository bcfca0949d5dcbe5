"""daskmaxent beside SRILM's `ngram-count -maxent` and KenLM's `lmplz`, from text to saved model.

Peers are taken from PATH. The programs take turns, and each figure is a median.
"""

import argparse
import json
import re
import shutil
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from measuring import DASKMAXENT, measure, output_of, print_table, warm_up

from daskmaxent.corpus.source import Corpus
from daskmaxent.options import ReadOptions

SRILM, KENLM = "SRILM maxent", "KenLM lmplz"
_SRILMS_PENALTIES = ["--topic-words", 0, "--l1", 0.5, "--sigma2", 6]


class Entrant(NamedTuple):
    command: list[Any]
    perplexity: Callable[[], float]


def plain_text(corpus: Path, path: Path) -> Path:
    """One sentence a line and nothing else, which every program reads."""
    with open(path, "wb") as file:
        for block in Corpus(corpus, ReadOptions()).blocks(topics_matter=False):
            file.writelines(line + b"\n" for line in block.text.splitlines() if line.strip())
    return path


def _number(pattern: str, text: str) -> float:
    return float(re.findall(pattern + r"\s*([\d.]+)", text)[-1])


def srilm_perplexity(model: Path, order: int, test: Path) -> float:
    return _number(
        " ppl=", output_of(["ngram", "-order", order, "-maxent", "-lm", model, "-ppl", test])
    )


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


def _ours(train: Path, test: Path, model: Path, *flags: Any) -> Entrant:
    evaluate = [*DASKMAXENT, "eval", model, test, "--json"]
    return Entrant(
        [*DASKMAXENT, "train", train, "-o", model, *flags],
        lambda: json.loads(output_of(evaluate))["perplexity"],
    )


def compare(arguments: argparse.Namespace, folder: Path) -> None:
    train, test = (
        plain_text(getattr(arguments, n), folder / f"{n}.txt") for n in ("train", "test")
    )
    entrants = _peers(arguments.order, train, test, folder)
    for number, flags in enumerate(([], ["--workers", 2])):
        name = "daskmaxent" + ", `--workers 2`" * number
        model, order = folder / f"model-{number}", ["--order", arguments.order]
        entrants[name] = _ours(train, test, model, *order, *_SRILMS_PENALTIES, *flags)

    runs: dict[str, list[Any]] = {name: [] for name in entrants}
    for repeat in range(arguments.repeats):
        for name, entrant in entrants.items():
            if name != SRILM or repeat < (arguments.srilm_repeats or arguments.repeats):
                runs[name].append(measure(entrant.command))
    seconds = {name: statistics.median(run.seconds for run in each) for name, each in runs.items()}
    rows = [
        [
            name,
            f"{seconds[name]:.2f}",
            f"{seconds[SRILM] / seconds[name]:.1f}" if SRILM in runs else "",
            f"{seconds[name] / seconds[KENLM]:.2f}" if KENLM in runs else "",
            f"{statistics.median(run.peak for run in runs[name]) / 1e6:,.0f}",
            f"{entrant.perplexity():.2f}",
        ]
        for name, entrant in entrants.items()
    ]
    header = ["seconds", "times SRILM's speed", "times KenLM's time", "peak MB", "perplexity"]
    print_table([f"order {arguments.order}", *header], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--order", type=int, default=3)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--srilm-repeats", type=int, help="fewer, where it takes minutes")
    with tempfile.TemporaryDirectory() as name:
        options = parser.parse_args()
        warm_up(Path(name))
        compare(options, Path(name))
