"""A large corpus in a fixed memory, beside KenLM's `lmplz` (from PATH) with the same memory.

    python benchmarks/large.py train.txt test.txt
    python benchmarks/large.py train-10m.txt test.txt --memory 1G --repeats 3

The models are unpruned, with default settings. The programs take turns, and each time is a median.
KenLM's `query` scores both ARPA files, leaving out unknown words.
"""

import argparse
import os
import tempfile
from pathlib import Path
from statistics import median

from measuring import (
    DASKMAXENT,
    Run,
    argument_parser,
    measure,
    model_info,
    plain_text,
    print_stages,
    print_table,
    warm_up,
)
from peers import kenlm_perplexity

_KENLM, _TRAIN, _EXPORT = "KenLM `lmplz`", "`daskmaxent train`", "and `export`"


def compare(options: argparse.Namespace, folder: Path) -> None:
    train = plain_text(options.train, folder / "train.txt")
    test = plain_text(options.test, folder / "test.txt")
    model = folder / "model"
    kenlm_arpa = folder / "kenlm.arpa"
    exported = folder / "exported.arpa"
    order, memory = options.order, options.memory
    in_and_out = "-T", folder, "--text", train, "--arpa", kenlm_arpa
    commands = {
        _KENLM: ["lmplz", "-o", order, "-S", memory, *in_and_out],
        _TRAIN: [*DASKMAXENT, "train", train, "-o", model, "--order", order, "--memory", memory],
        _EXPORT: [*DASKMAXENT, "export", model, "-o", exported, "--memory", memory],
    }
    runs: dict[str, list[Run]] = {name: [] for name in commands}
    for _ in range(options.repeats):
        for name, command in commands.items():
            os.sync()  # Nobody waits for the disk to take what the one before has written.
            runs[name].append(measure(command))
    print_stages(runs[_TRAIN][-1], model_info(model))

    seconds = {name: median(run.seconds for run in runs[name]) for name in runs}
    seconds[_EXPORT] += seconds[_TRAIN]
    perplexities = [kenlm_perplexity(kenlm_arpa, test), *[kenlm_perplexity(exported, test)] * 2]
    rows = [
        [
            name,
            f"{seconds[name]:.1f}",
            f"{seconds[name] / seconds[_KENLM]:.2f}",
            f"{max(run.peak for run in runs[name]) / 2**30:.2f}",
            f"{perplexity:.2f}",
        ]
        for name, perplexity in zip(commands, perplexities, strict=True)
    ]
    header = ["seconds", "times KenLM's time", "peak GiB", "perplexity"]
    print_table([f"order {order}, {memory}", *header], rows)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--order", type=int, default=5)
    parser.add_argument("--memory", default="2G")
    parser.add_argument("--repeats", type=int, default=1)
    with tempfile.TemporaryDirectory() as name:
        arguments = parser.parse_args()
        warm_up(Path(name))
        compare(arguments, Path(name))
