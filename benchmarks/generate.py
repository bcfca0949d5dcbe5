"""Write seeded text whose vocabulary and n-grams keep growing, as those of real text do.

Words are Zipfian. Most are one of a Zipfian list of successors of the word or two before them.
`scaling.py corpus` trains on this text. Real text of the same size has more n-grams.
"""

import argparse
from pathlib import Path

import numba
import numpy as np

_SENTENCE_WORDS, _DOCUMENT_SENTENCES, _CHUNK_WORDS = 12, 100, 2_000_000


@numba.njit
def _zipf(uniform: float, exponent: float, flat_head: float) -> int:
    return int(min(flat_head * ((1 - uniform) ** (-1 / (exponent - 1)) - 1), 1e12))


@numba.njit
def _hashed(*numbers: int) -> float:
    mixed = np.uint64(0)
    for number in numbers:
        mixed = (mixed + np.uint64(number) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(11)) / 2.0**53


@numba.njit
def _text(words: int, random: np.random.Generator) -> np.ndarray:
    text = np.empty(12 * words + 1, np.uint8)
    size = 0
    last = before = -1
    for _ in range(words):
        choice, uniform = random.random(), random.random()
        if choice < 0.75:
            uniform = _hashed(before if choice < 0.2 else -2, last, _zipf(uniform, 1.6, 1.5))
        letters = word = _zipf(uniform, 1.55, 12.0)
        while letters >= 0:
            text[size] = ord("a") + letters % 26
            size += 1
            letters = letters // 26 - 1
        text[size] = ord(" ")
        size += 1
        last, before = word, last
        if random.random() < 1 / _SENTENCE_WORDS:
            text[size - 1] = ord("\n")
            last = before = -1
            if random.random() < 1 / _DOCUMENT_SENTENCES:
                text[size] = ord("\n")
                size += 1
    return text[:size]


def generate(path: Path, words: int, seed: int = 0) -> Path:
    random = np.random.default_rng(seed)
    with open(path, "wb") as file:
        for done in range(0, words, _CHUNK_WORDS):
            file.write(_text(min(_CHUNK_WORDS, words - done), random).data)
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("words", type=int)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    generate(arguments.output, arguments.words, arguments.seed)
