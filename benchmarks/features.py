"""What each feature template gains and costs, beside SRILM's maximum entropy trigram if on PATH.

    python benchmarks/features.py train.tsv.gz dev.tsv.gz test.tsv.gz --turns 3
    python benchmarks/features.py train-10m.txt dev.txt test.txt --large

The Treebank takes the first command, without --turns. The flags take turns, and training's time and
memory are medians. `eval` runs once, on the compiled file, and predicts the topic.
"""

import re
import shutil
import tempfile
import time
from pathlib import Path
from statistics import median

from measuring import (
    DASKMAXENT,
    Run,
    argument_parser,
    evaluate,
    measure,
    plain_text,
    print_table,
    run_daskmaxent,
    warm_up,
)

PLAIN = "--topic-words 0"
FLAGS = (
    PLAIN,
    "--order 5 --topic-words 0",
    "--classes 150 --topic-words 0",
    "--order 4 --skips --topic-words 0",
    "--topics 64",
    "--triggers",
    "--cache 500",
    "--order 4 --cache 500",
    "--order 5 --cache 500",
    "--order 4 --skips --cache 500",
)
FOR_SMALL_TEXTS = (
    "",
    "--tune DEV",
    "--order 4 --trigger-window 5,20,100,400",
    "--order 5 --skips --cache 500 --topics 64",
)


def scored(model: Path, test: Path, file: Path) -> tuple[float, float, int]:
    """Return the perplexity, the seconds that `eval` takes, and the compiled file's bytes."""
    run_daskmaxent("compile", model, "-o", file)
    started = time.perf_counter()
    result = evaluate(file, test)
    return result["perplexity"], time.perf_counter() - started, file.stat().st_size


def main() -> None:
    parser = argument_parser(__doc__)
    for split in ("train", "dev", "test"):
        parser.add_argument(split, type=Path)
    parser.add_argument("--turns", type=int, default=1)
    parser.add_argument("--large", action="store_true", help="leave out SRILM and the slowest")
    parser.add_argument("--only", default="", help="the trigram, and the flags that match this")
    options = parser.parse_args()
    cases = FLAGS if options.large else FLAGS + FOR_SMALL_TEXTS
    cases = tuple(flags for flags in cases if re.search(options.only, flags) or flags == PLAIN)
    runs: dict[str, list[Run]] = {flags: [] for flags in cases}
    scores = {}
    srilm = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warm_up(folder)
        model = folder / "model"
        text = plain_text(options.dev, folder / "dev.txt")
        for flags in ("--triggers", "--cache 9", "--skips --cache 9"):  # Compiles their kernels.
            run_daskmaxent("train", text, "-o", model, "--max-vocab", 99, *flags.split())
            scored(model, folder / "tiny.txt", folder / "file")
        for _ in range(options.turns):
            for flags in cases:
                words = [options.dev if word == "DEV" else word for word in flags.split()]
                command = [*DASKMAXENT, "train", options.train, "-o", model, *words]
                runs[flags].append(measure(command))
                scores[flags] = scores.get(flags) or scored(model, options.test, folder / "file")
            if shutil.which("ngram-count") and not options.large:
                text = plain_text(options.train, folder / "train.txt")
                command = ["ngram-count", "-text", text, "-maxent", "-lm", folder / "srilm"]
                srilm.append(measure(command))
    seconds = {flags: median(run.seconds for run in runs[flags]) for flags in runs}
    rows = [
        [
            f"`{flags}`" if flags else "none",
            f"{scores[flags][0]:.2f}",
            f"{seconds[flags]:.1f}",
            f"{seconds[flags] / seconds[PLAIN]:.1f}",
            f"{median(run.peak for run in runs[flags]) / 1e6:.0f}",
            f"{scores[flags][1]:.1f}",
            f"{scores[flags][2] / 1e6:.0f}",
        ]
        for flags in cases
    ]
    costs = ["seconds", "times the trigram's", "peak MB", "`eval`, s", "file, MB"]
    print_table(["flags", "perplexity", *costs], rows)
    if srilm:
        print(f"SRILM's trigram: {median(run.seconds for run in srilm):.1f} s")


if __name__ == "__main__":
    main()
