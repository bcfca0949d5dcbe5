"""What each kind of feature gains and costs, on a topic-labelled corpus."""

import argparse
import json
import tempfile
from pathlib import Path

from measuring import DASKMAXENT, measure, output_of, print_table, warm_up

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
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for split in ("train", "dev", "test"):
        parser.add_argument(split, type=Path)
    options, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name:
        warm_up(Path(name))
        model = Path(name, "model")
        for flags in FLAGS:
            words = [options.dev if word == "DEV" else word for word in flags.split()]
            run = measure([*DASKMAXENT, "train", options.train, "-o", model, *words])
            result = json.loads(output_of([*DASKMAXENT, "eval", model, options.test, "--json"]))
            figures = f"{result['perplexity']:.2f}", f"{run.seconds:.1f}", f"{run.peak / 1e6:.0f}"
            rows.append([f"`{flags}`" if flags else "none", *figures])
    print_table(["flags", "perplexity", "seconds", "peak MB"], rows)
