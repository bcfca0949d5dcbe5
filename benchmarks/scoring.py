"""Words a second of `evaluate`, reading the file included and loading the model not."""

import argparse
import statistics
import time
from pathlib import Path

from measuring import print_table

import daskmaxent

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("models", type=Path, nargs="+")
    options, rows = parser.parse_args(), []
    for path in options.models:
        model, speeds = daskmaxent.load(path), []
        for _ in range(5):
            started = time.perf_counter()
            result = model.evaluate(options.text)
            speeds.append(result.words / (time.perf_counter() - started))
        rows.append([path.name, f"{statistics.median(speeds):,.0f}", f"{result.perplexity:.2f}"])
    print_table(["model", "words a second", "perplexity"], rows)
