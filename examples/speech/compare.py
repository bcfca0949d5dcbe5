"""Rescore the test lists with several models, each with its weights tuned on the dev lists.

Each system is a name, `=`, and a model with any options of `daskmaxent rescore`. The folder holds
dev/ and test/, as decode.py writes them. Differences are from the first system, and their intervals
come from a paired bootstrap over blocks of ten utterances. They ignore the error of tuning.

These commands gave the word error rates of docs/benchmarks.md, on Switchboard. They need flite,
the pocketsphinx module and SRILM; without SRILM, decode with an exported trigram.

    zcat train.tsv.gz | tail -n +2 | cut -f 3 |
        ngram-count -text - -order 3 -unk -kndiscount -interpolate -gt3min 1 -lm kn.arpa
    python examples/speech/decode.py dev.tsv.gz kn.arpa lists/dev --utterances 700
    python examples/speech/decode.py test.tsv.gz kn.arpa lists/test --utterances 700
    daskmaxent train train.tsv.gz -o trigram --topic-words 0
    daskmaxent train train.tsv.gz -o best --order 4 --skips --cache 500
    python examples/speech/compare.py lists \\
        "Kneser-Ney=trigram --mix kn.arpa --mix-weight 1" trigram best
"""

import argparse
import csv
import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

RESAMPLES = 10_000
# Neighbouring utterances share words and history, so they are resampled together.
BLOCK = 10


def rescore(lists: Path, system: str) -> dict:
    model, *options = shlex.split(system)
    command = [
        *(sys.executable, "-m", "daskmaxent", "rescore", model, lists / "test/nbest.tsv"),
        *("--references", lists / "test/references.tsv", "--tune", lists / "dev/nbest.tsv"),
        *("--tune-references", lists / "dev/references.tsv", "--json", *options),
    ]
    result = subprocess.run(command, stdout=subprocess.PIPE)
    return sys.exit(result.returncode) if result.returncode else json.loads(result.stdout)


def interval(errors: np.ndarray, words: np.ndarray) -> tuple[float, float]:
    """Return the 95% interval of errors per 100 words, by the block bootstrap."""
    starts = np.arange(0, len(words), BLOCK)
    draws = np.random.default_rng(0).integers(len(starts), size=(RESAMPLES, len(starts)))
    errors, words = (np.add.reduceat(row, starts)[draws].sum(axis=1) for row in (errors, words))
    low, high = np.percentile(100 * errors / words, [2.5, 97.5])
    return low, high


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("lists", type=Path)
    parser.add_argument("systems", nargs="+", metavar="NAME=MODEL")
    arguments = parser.parse_args()
    with open(arguments.lists / "test/references.tsv", encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        words = np.array([len(row["text"].split()) for row in rows])

    print("| model | weight, penalty | dev | test (95% interval) | difference (95% interval) |")
    print("|---|---|---|---|---|")
    baseline = None
    for name, _, system in (text.partition("=") for text in arguments.systems):
        result = rescore(arguments.lists, system or name)
        errors = np.array([winner["errors"] for winner in result["winners"]])
        difference = ""
        if baseline is None:
            baseline = errors
        else:
            change = 100 * (errors - baseline).sum() / words.sum()
            low, high = interval(errors - baseline, words)
            difference = f"{change:+.2f} ({low:+.2f} to {high:+.2f})"
        cells = (
            name,
            "{lm_weight:.1f}, {word_penalty:.1f}".format(**result),
            f"{result['dev_wer']:.2%}",
            "{:.2%} ({:.1f} to {:.1f})".format(result["wer"], *interval(errors, words)),
            difference,
        )
        print("|", " | ".join(cells), "|", flush=True)
    print(
        "\n{utterances:,} utterances of synthetic speech, {reference_words:,} words. The decoder's "
        "own choices: {first_wer:.2%}. The oracle: {oracle_wer:.2%}.".format(**result)
    )


if __name__ == "__main__":
    main()
