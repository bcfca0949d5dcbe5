"""Scoring: a compiled n-gram model beside KenLM, or the words a second of any models.

    python benchmarks/scoring.py compiled MODEL test.txt long.txt
    python benchmarks/scoring.py words test.tsv.gz MODEL...

The first MODEL is the 5-gram of train-10m.txt. KenLM's `build_binary` and `query` come from PATH,
and its module must be installed. Times are medians of five turns, except for building. Those from
Python leave out the imports. `eval` uses every core, and `query` one.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

from measuring import (
    DASKMAXENT,
    TURNS,
    argument_parser,
    in_turns,
    measure,
    model_info,
    ngram_count,
    output_of,
    plain_text,
    print_table,
    run_daskmaxent,
    timed,
)

import daskmaxent

_OPEN = """
import sys, time
from {} as load
started = time.perf_counter()
load(sys.argv[1]).score(sys.argv[2])
print(time.perf_counter() - started)
"""


def _opening(loader: str, path: Path, sentence: str) -> Callable[[], float]:
    return lambda: float(output_of([sys.executable, "-c", _OPEN.format(loader), path, sentence]))


def _sentences(model: Any, sentences: list[str]) -> None:
    for sentence in sentences:
        model.score(sentence)


def _steps(model: Any, sentences: list[list[str]]) -> None:
    start = model.start()
    for words in sentences:
        state = start
        for word in words:
            _, state = model.step(state, word)


def _kenlm_steps(model: Any, sentences: list[list[str]]) -> None:
    import kenlm

    state, after = kenlm.State(), kenlm.State()
    for words in sentences:
        model.BeginSentenceWrite(state)
        for word in words:
            model.BaseScore(state, word, after)
            state, after = after, state


def _query(binary: Path, text: Path) -> Callable[[], float]:
    return lambda: measure(["sh", "-c", 'exec query -v summary "$0" < "$1"', binary, text]).seconds


def _eval(model: Path, text: Path) -> Callable[[], float]:
    return lambda: measure([*DASKMAXENT, "eval", model, text]).seconds


def compiled(options: argparse.Namespace, folder: Path) -> None:
    """Our files beside the probing table and the quantised trie that KenLM makes of our export."""
    import kenlm

    test = plain_text(options.test, folder / "test.txt")
    long = plain_text(options.long, folder / "long.txt")
    arpa, *files = (folder / name for name in ("arpa", "probing", "exact", "trie", "quantised"))
    run_daskmaxent("export", options.model, "-o", arpa)
    building = [
        measure(["build_binary", arpa, files[0]]),
        measure([*DASKMAXENT, "compile", options.model, "-o", files[1]]),
        measure(["build_binary", "-q", 8, "-b", 8, "-a", 22, "-T", folder, "trie", arpa, files[2]]),
        measure([*DASKMAXENT, "compile", options.model, "-o", files[3], "--quantize", 8]),
    ]
    lines = test.read_text("utf-8").splitlines()
    tokens = [[*line.split(), "</s>"] for line in lines]
    loaders = ["kenlm import Model", "daskmaxent import load"] * 2
    openers = [kenlm.Model, daskmaxent.load] * 2
    models = [load(str(file)) for load, file in zip(openers, files, strict=True)]
    steppers = [_kenlm_steps, _steps] * 2
    commands = [_query, _eval] * 2
    count = sum(map(len, tokens))
    ngrams = ngram_count(model_info(options.model))

    def race(make: Callable[[int], Callable[[], float]], scale: float) -> list[float]:
        return [scale * seconds for seconds in in_turns(list(map(make, range(len(files)))))]

    figures = {
        "building, s": [run.seconds for run in building],
        "open and first score, ms": race(lambda n: _opening(loaders[n], files[n], lines[0]), 1e3),
        "a sentence, µs": race(lambda n: timed(_sentences, models[n], lines), 1e6 / len(lines)),
        "a word from a state, µs": race(
            lambda n: timed(steppers[n], models[n], tokens), 1e6 / count
        ),
        "the long text, s": race(lambda n: commands[n](files[n], long), 1),
        "the test text, s": race(lambda n: commands[n](files[n], test), 1),
        "file, MB": [file.stat().st_size / 1e6 for file in files],
        "bytes an n-gram": [file.stat().st_size / ngrams for file in files],
        "perplexity with unknown words": [
            10 ** -(sum(map(m.score, lines)) / count) for m in models
        ],
    }
    rows = [
        [name, *(f"{x:.2f}" for x in (a, b, b / a, c, d, d / c))]
        for name, (a, b, c, d) in figures.items()
    ]
    header = ["KenLM probing", "compiled", "ratio", "KenLM trie, 8 bits", "`--quantize 8`", "ratio"]
    print_table(["", *header], rows)


def words(options: argparse.Namespace, folder: Path) -> None:
    """The words a second of `evaluate` on a model just loaded, reading the text included."""
    rows = []
    for path in options.models:
        result = daskmaxent.load(path).evaluate(options.text)
        seconds = [timed(daskmaxent.load(path).evaluate, options.text)() for _ in range(TURNS)]
        speed = result.words / median(seconds)
        rows.append([path.name, f"{speed:,.0f}", f"{result.perplexity:.2f}"])
    print_table(["model", "words a second", "perplexity"], rows)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    commands = parser.add_subparsers(required=True)
    for function, names in {compiled: ("model", "test", "long"), words: ("text", "models")}.items():
        command = commands.add_parser(function.__name__, help=function.__doc__)
        command.set_defaults(run=function)
        for name in names:
            command.add_argument(name, type=Path, nargs="+" if name == "models" else None)
    with tempfile.TemporaryDirectory() as name:
        arguments = parser.parse_args()
        arguments.run(arguments, Path(name))
