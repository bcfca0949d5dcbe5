"""Kneser-Ney with a tuned document cache: the fair rival for a model that reads the document.

    python benchmarks/cache_rival.py SWITCHBOARD_FOLDER

The folder holds train, dev and test.tsv.gz, with the columns doc and text. This needs KenLM's
`lmplz` on PATH, and the `kenlm` module. Perplexity counts `</s>` and leaves out unknown words.

The caches are the relative frequencies of the document's earlier unigrams, bigrams and trigrams,
each at several rates of exponential decay. EM sets their weights on dev, separately for classes
of history, so that a cache counts for more where it has more evidence or Kneser-Ney has less.
"""

import csv
import gzip
import itertools
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import kenlm
import numpy as np
from measuring import argument_parser

HALF_LIVES = np.array([8, 32, 128, 512, np.inf])  # in tokens
DECAY = 0.5 ** (1 / HALF_LIVES)
CACHE_ORDER = 3
EM_STEPS = 300


class Tokens(NamedTuple):
    """A row for each scored token."""

    probabilities: np.ndarray  # Kneser-Ney's, then each cache's by order and half-life
    history_class: np.ndarray


class Cache:
    """Decayed counts of one document's n-grams of one order."""

    def __init__(self) -> None:
        self.counts: dict[tuple[str, ...], tuple[np.ndarray, int, int]] = {}

    def occurrences(self, key: tuple[str, ...]) -> int:
        return self.counts[key][2] if key in self.counts else 0

    def decayed(self, key: tuple[str, ...], now: int) -> np.ndarray:
        if key not in self.counts:
            return np.zeros_like(DECAY)
        count, then, _ = self.counts[key]
        # The floor keeps a ratio of two very old counts defined.
        return np.maximum(count * DECAY ** (now - then), 1e-300)

    def add(self, context: tuple[str, ...], word: str, now: int) -> None:
        for key in context, (*context, word):
            self.counts[key] = self.decayed(key, now) + 1, now, self.occurrences(key) + 1


def documents(path: Path) -> Iterator[list[str]]:
    with gzip.open(path, "rt", encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        for _, turns in itertools.groupby(rows, key=lambda row: row["doc"]):
            yield [row["text"] for row in turns]


def kneser_ney(train: Path, order: int) -> kenlm.Model:
    text = "".join(f"{sentence}\n" for document in documents(train) for sentence in document)
    config = kenlm.Config()
    config.show_progress = False
    config.arpa_complain = kenlm.ARPALoadComplain.NONE
    with tempfile.TemporaryDirectory() as folder:
        arpa = f"{folder}/model.arpa"
        command = ["lmplz", "--order", str(order), "--memory", "1G", "--arpa", arpa]
        subprocess.run(command, input=text.encode(), capture_output=True, check=True)
        return kenlm.Model(arpa, config)


def score_document(model: kenlm.Model, sentences: list[str]) -> Iterator[tuple[np.ndarray, int]]:
    caches = [Cache() for _ in range(CACHE_ORDER)]
    now = 0
    for sentence in sentences:
        history = ("<s>",) * CACHE_ORDER
        matched = 0  # the length of the n-gram that Kneser-Ney found for the previous word
        words = [*sentence.split(), "</s>"]
        for word, (log10, length, unknown) in zip(words, model.full_scores(sentence), strict=True):
            if not unknown:
                contexts = [history[CACHE_ORDER - n :] for n in range(CACHE_ORDER)]
                columns = [np.array([10**log10])]
                estimate = np.full_like(DECAY, 10**log10)
                for cache, context in zip(caches, contexts, strict=True):
                    # A cache that has not seen the context repeats the shorter one's estimate.
                    if cache.occurrences(context):
                        joint = cache.decayed((*context, word), now)
                        estimate = joint / cache.decayed(context, now)
                    columns.append(estimate)
                evidence = min(caches[1].occurrences(contexts[1]).bit_length(), 4)
                longest_seen = caches[-1].occurrences(contexts[-1]) > 0
                yield np.concatenate(columns), (evidence * 2 + longest_seen) * 4 + min(matched, 3)
                for cache, context in zip(caches, contexts, strict=True):
                    cache.add(context, word, now)
            history = (*history[1:], word)
            matched = length
            now += 1


def score(model: kenlm.Model, path: Path) -> Tokens:
    rows = (row for document in documents(path) for row in score_document(model, document))
    probabilities, classes = zip(*rows, strict=True)
    return Tokens(np.array(probabilities), np.array(classes))


def mixture_weights(probabilities: np.ndarray) -> np.ndarray:
    weights = np.full(probabilities.shape[1], 1 / probabilities.shape[1])
    for _ in range(EM_STEPS):
        weights *= (1 / (probabilities @ weights)) @ probabilities / len(probabilities)
    return weights


def mixed(dev: Tokens, tokens: Tokens, columns: int, by_class: bool) -> np.ndarray:
    """Return each token's probability under the first `columns` components, weighted on dev."""
    tuning, scored = dev.probabilities[:, :columns], tokens.probabilities[:, :columns]
    result = scored @ mixture_weights(tuning)
    if by_class:
        for name in np.flatnonzero(np.bincount(dev.history_class) >= 200):
            members = tokens.history_class == name
            result[members] = scored[members] @ mixture_weights(tuning[dev.history_class == name])
    return result


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("corpus", type=Path, help="a folder with train, dev and test.tsv.gz")
    parser.add_argument("--orders", type=int, nargs="+", default=[3, 5])
    arguments = parser.parse_args()
    if not shutil.which("lmplz"):
        sys.exit("lmplz is not on PATH: build KenLM and add its build/bin")

    all_columns = 1 + CACHE_ORDER * len(HALF_LIVES)
    systems = {
        "Kneser-Ney": (1, False),
        "+ unigram cache": (1 + len(HALF_LIVES), False),
        "+ bigram and trigram caches": (all_columns, False),
        "+ weights by class of history": (all_columns, True),
    }
    print("| order | system | dev | test |\n|---|---|---|---|")
    for order in arguments.orders:
        model = kneser_ney(arguments.corpus / "train.tsv.gz", order)
        dev, test = (score(model, arguments.corpus / f"{part}.tsv.gz") for part in ("dev", "test"))
        for name, system in systems.items():
            figures = (np.exp(-np.log(mixed(dev, part, *system)).mean()) for part in (dev, test))
            print(f"| {order} | {name} |", " | ".join(f"{x:.2f}" for x in figures), "|", flush=True)


if __name__ == "__main__":
    main()
