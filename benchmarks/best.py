"""The best model in a fixed memory, beside KenLM's `lmplz -o 4` (from PATH) with the same memory.

    python benchmarks/best.py test.txt train-10m.txt train.txt

For each training text the two programs run one after the other. The compiled models then take turns
to score the test text on one core.
"""

import argparse
import os
import tempfile
from pathlib import Path
from typing import Any

from measuring import (
    DASKMAXENT,
    argument_parser,
    evaluate,
    in_turns,
    measure,
    model_info,
    plain_text,
    print_stages,
    print_table,
    timed,
)

import daskmaxent

_FLAGS = "--order", 4, "--skips", "--cache", 500


def train(text: Path, compiled: Path, options: argparse.Namespace) -> list[Any]:
    """Return the text's row of the table, all but the time of a word."""
    folder = compiled.parent
    model = folder / "model"
    memory = "--memory", options.memory
    plain = plain_text(text, folder / "plain.txt")
    in_and_out = "-T", folder, "--text", plain, "--arpa", folder / "kenlm.arpa"
    os.sync()  # Nobody waits for the disk to take what the one before has written.
    peer = measure(["lmplz", "-o", 4, "-S", options.memory, *in_and_out])
    (folder / "kenlm.arpa").unlink()
    os.sync()
    ours = measure([*DASKMAXENT, "train", text, "-o", model, *_FLAGS, *memory])
    print_stages(ours, model_info(model))
    compiling = measure([*DASKMAXENT, "compile", model, "-o", compiled, *memory])
    return [
        text.name,
        f"{peer.seconds:.1f}",
        f"{ours.seconds:.1f} ({ours.seconds / peer.seconds:.2f})",
        f"{ours.peak / 2**30:.2f}",
        f"{evaluate(compiled, options.test)['perplexity']:.2f}",
        f"{compiling.seconds:.1f}",
    ]


def compare(options: argparse.Namespace, folder: Path) -> None:
    (folder / "tiny.txt").write_text("a b\n" * 100)
    measure([*DASKMAXENT, "train", folder / "tiny.txt", "-o", folder / "tiny", *_FLAGS])
    files = [folder / f"{number}.bin" for number in range(len(options.train))]
    rows = [train(text, file, options) for text, file in zip(options.train, files, strict=True)]

    sentences = plain_text(options.test, folder / "test.txt").read_text("utf-8").splitlines()
    tokens = sum(len(sentence.split()) + 1 for sentence in sentences)
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    times = in_turns([timed(daskmaxent.load(file).evaluate, sentences) for file in files])
    for row, seconds in zip(rows, times, strict=True):
        row.append(f"{1e6 * seconds / tokens:.2f} ({seconds / times[0]:.2f})")
    header = ["`lmplz`, s", "ours, s (ratio)", "peak GiB", "perplexity", "`compile`, s"]
    print_table(["text", *header, "a word, µs (ratio)"], rows)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("test", type=Path)
    parser.add_argument("train", type=Path, nargs="+")
    parser.add_argument("--memory", default="2G")
    with tempfile.TemporaryDirectory() as name:
        compare(parser.parse_args(), Path(name))
