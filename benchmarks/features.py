"""What each kind of feature gains and costs, on a topic-labelled corpus."""

import argparse
import json
import tempfile
from pathlib import Path
from statistics import median

from measuring import DASKMAXENT, Run, measure, output_of, print_table, warm_up

FLAGS = (
    "--order 2 --topic-words 0",
    "--topic-words 0",
    "--order 5 --topic-words 0",
    "--order 2",
    "",
    "--topics 64",
    "--tune DEV",
    "--triggers --topic-words 0",
    "--triggers",
    "--trigger-window 5,20,100",
    "--order 4 --trigger-window 5,20,100,400",
)

_PLAIN, _TURNS = "--topic-words 0", 3

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for split in ("train", "dev", "test"):
        parser.add_argument(split, type=Path)
    options = parser.parse_args()
    runs: dict[str, list[Run]] = {flags: [] for flags in FLAGS}
    perplexities = {}
    with tempfile.TemporaryDirectory() as name:
        warm_up(Path(name))
        model = Path(name, "model")
        for flags in FLAGS * _TURNS:
            words = [options.dev if word == "DEV" else word for word in flags.split()]
            runs[flags].append(measure([*DASKMAXENT, "train", options.train, "-o", model, *words]))
            if flags not in perplexities:
                result = output_of([*DASKMAXENT, "eval", model, options.test, "--json"])
                perplexities[flags] = json.loads(result)["perplexity"]
    seconds = {flags: median(run.seconds for run in each) for flags, each in runs.items()}
    rows = [
        [
            f"`{flags}`" if flags else "none",
            f"{perplexities[flags]:.2f}",
            f"{seconds[flags] / seconds[_PLAIN]:.1f}",
            f"{median(run.peak for run in runs[flags]) / 1e6:.0f}",
        ]
        for flags in FLAGS
    ]
    print_table(["flags", "perplexity", "times the trigram's time", "peak MB"], rows)
