"""How training grows with the corpus and the workers, on generated text."""

import argparse
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from generate import generate
from measuring import DASKMAXENT, Run, measure, model_info, ngram_count, print_table, warm_up

from daskmaxent.runtime.threads import available_cores

_ITERATIONS = 12


def _train(text: Path, *flags: Any) -> tuple[Run, dict[str, Any]]:
    model = text.with_name("model")
    run = measure([*DASKMAXENT, "train", text, "-o", model, *flags])
    return run, model_info(model)


def _iteration_seconds(info: dict[str, Any]) -> float:
    """The median, once the solver's memory is full."""
    return float(np.median(np.diff([each["seconds"] for each in info["training"]["history"]])[6:]))


def growth(small: Path, large: Path) -> None:
    rows, points = [], []
    for text in (small, large):
        run, info = _train(text)
        ngrams = ngram_count(info)
        points.append((ngrams, run.peak))
        rows.append(
            [
                f"{info['corpus']['words']:,}",
                f"{ngrams:,}",
                f"{run.seconds:.1f}",
                f"{run.seconds / ngrams * 1e6:.2f}",
                f"{_iteration_seconds(info) / ngrams * 1e9:.0f}",
                f"{run.peak / 1e6:,.0f}",
                f"{run.peak / ngrams:.0f}",
            ]
        )
    header = ["words", "n-grams", "seconds", "µs an n-gram", "ns an n-gram and iteration"]
    print_table([*header, "peak MB", "bytes an n-gram"], rows)
    added_ngrams, added_bytes = np.diff(points, axis=0)[0]
    print(f"Each added n-gram costs {added_bytes / added_ngrams:.0f} bytes.\n")


def workers(text: Path, repeats: int) -> None:
    fixed = ["--max-iterations", _ITERATIONS, "--tolerance", 0, "--checkpoint-seconds", 1e6]
    seconds: dict[tuple[int, int], list[float]] = {}
    columns = {}
    for order, count in [(3, 1), (3, 2)] * repeats + [(2, 2), (4, 2)]:
        run, info = _train(text, "--order", order, "--workers", count, *fixed)
        seconds.setdefault((order, count), []).append(_iteration_seconds(info))
        sent = np.median(np.diff([sent for line, sent in run.log if "Iteration" in line]))
        columns[order, count] = [
            f"{ngram_count(info):,}",
            f"{info['vocabulary_size']:,}",
            f"{sent / 1e6:.1f}",
            f"{next(iter(run.process_peaks.values())) / 1e6:,.0f}",
        ]
    medians = {key: statistics.median(times) for key, times in seconds.items()}
    rows = [[*key, *columns[key], f"{medians[key]:.3f}"] for key in sorted(medians)]
    header = ["order", "workers", "n-grams", "vocabulary", "MB moved an iteration"]
    print_table([*header, "coordinator's peak MB", "seconds an iteration"], rows)
    print(f"Two workers are {medians[3, 1] / medians[3, 2]:.2f} times as fast as one.\n")


def bandwidth() -> None:
    """STREAM's `add`, counting two arrays read and one written."""
    for threads in (1, available_cores()):
        arrays, best = np.ones((threads, 3, 20_000_000)), np.inf
        with ThreadPoolExecutor(threads) as executor:
            for _ in range(5):
                started = time.perf_counter()
                list(executor.map(lambda three: np.add(*three), arrays))
                best = min(best, time.perf_counter() - started)
        print(f"Memory bandwidth on {threads} threads: {arrays.nbytes / best / 1e9:.1f} GB/s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--words", type=int, default=12_500_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        warm_up(Path(name))
        whole = generate(Path(name, "whole.txt"), options.words)
        growth(generate(Path(name, "tenth.txt"), options.words // 10), whole)
        workers(whole, options.repeats)
        bandwidth()
