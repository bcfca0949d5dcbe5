"""The calls that a decoder makes: a step beside the kenlm module's, and a batch of 32.

    python benchmarks/stepping.py steps test.txt kenlm.bin MODEL...
    python benchmarks/stepping.py batches test.txt MODEL...

Every step follows a new state, which is the slowest case. A batch is scored over the model's 1,024
commonest tokens, and each of its rows follows its own part of the text. For a model of subwords,
give the text cut into those. Times are medians of five turns.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from measuring import argument_parser, in_turns, print_table, timed

import daskmaxent

STEPS = 200_000
ROWS = 32
LABELS = 1024
BATCHES = 300
WARM_UP_TOKENS = 1000  # These fill any cache.


def read_tokens(path: Path) -> list[str]:
    lines = filter(None, map(str.split, path.read_text("utf-8").splitlines()))
    return [word for words in lines for word in [*words, "</s>"]]


def our_steps(model: daskmaxent.Model, words: list[str]) -> None:
    state = model.start()
    for word in words:
        _, state = model.step(state, word)


def kenlm_steps(model: Any, words: list[str]) -> None:
    import kenlm

    state, after = kenlm.State(), kenlm.State()
    for word in words:
        model.BaseScore(state, word, after)
        state, after = after, state


def steps(options: argparse.Namespace) -> None:
    import kenlm

    words = read_tokens(options.text)[:STEPS]
    contenders = [timed(kenlm_steps, kenlm.Model(str(options.kenlm)), words)]
    contenders += [timed(our_steps, daskmaxent.load(path), words) for path in options.models]
    seconds = in_turns(contenders)
    rows = [
        [path.name, f"{1e6 * taken / len(words):.2f}", f"{taken / seconds[0]:.1f}"]
        for path, taken in zip([options.kenlm, *options.models], seconds, strict=True)
    ]
    print_table(["model", "a step, µs", "ratio"], rows)


def batch_milliseconds(model: daskmaxent.Model, words: list[str]) -> list[float]:
    """Return the time of `log_probs`, and that of `advance`."""
    id_of = {word: word_id for word_id, word in enumerate(model.vocabulary)}
    ids = np.array([id_of.get(word, id_of["<unk>"]) for word in words])
    ids = ids[ids < LABELS]
    columns = ids[: len(ids) // ROWS * ROWS].reshape(ROWS, -1).T[: WARM_UP_TOKENS + BATCHES].copy()
    batches = [model.batch(ROWS, model.vocabulary[:LABELS])]
    for column in columns:
        batches.append(batches[-1].advance(column))
    pairs = list(zip(batches, columns, strict=False))[WARM_UP_TOKENS:]
    parents = np.arange(ROWS)

    def score() -> None:
        for batch, _ in pairs:
            batch.log_probs()

    def advance() -> None:
        for batch, column in pairs:
            batch.advance(column, parents)

    return [1e3 * seconds / len(pairs) for seconds in in_turns([timed(score), timed(advance)])]


def batches(options: argparse.Namespace) -> None:
    words = read_tokens(options.text)
    rows = []
    for path in options.models:
        model = daskmaxent.load(path)
        times = (f"{each:.3f}" for each in batch_milliseconds(model, words))
        rows.append([path.name, f"{len(model.vocabulary):,}", *times])
    print_table(["model", "vocabulary", "log_probs, ms", "advance, ms"], rows)


def main() -> None:
    parser = argument_parser(__doc__)
    commands = parser.add_subparsers(required=True)
    for command, files in {steps: ["text", "kenlm"], batches: ["text"]}.items():
        subparser = commands.add_parser(command.__name__)
        subparser.set_defaults(command=command)
        for name in files:
            subparser.add_argument(name, type=Path)
        subparser.add_argument("models", type=Path, nargs="+")
    options = parser.parse_args()
    options.command(options)


if __name__ == "__main__":
    main()
