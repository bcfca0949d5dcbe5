"""Drawing whole sentences from a model, many side by side and a word at a time.

Each sentence has a *row*, which is the model's state as integers, and a random seed.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.kernels.sampling.draws import choose_by_power
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import ABSENT, END, START
from daskmaxent.util.array_types import IntRows, Ints, Longs

_MAX_KERNEL_POWER = 30
"""At a lower temperature the kernels' weights could underflow, and they would reject most words."""


class Sentences(NamedTuple):
    words: Ints
    """The sentences one after another. Each ends with `</s>`, even one that was cut short."""
    lengths: Longs
    """Each one's tokens, with its `</s>`."""
    cut_count: int
    """How many were cut short."""


def new_seeds(generator: np.random.Generator, count: int) -> Longs:
    return generator.bit_generator.random_raw(count).view(np.int64)


class SentenceSampler:
    """It serves one thread, and gets quicker as it meets the model's common contexts."""

    def __init__(self, model: CompiledModel, temperature: float = 1.0) -> None:
        self._model = model
        self._power = 1 / temperature
        self._draw_words = model.word_drawer(self._power)

    def draw(self, rows: IntRows, seeds: Longs, max_tokens: int) -> Sentences:
        """Go on from each row to the end of its sentence, or for `max_tokens`, as its seed says."""
        sentence_count = len(rows)
        unfinished = np.arange(sentence_count)
        rows = rows.copy()
        seeds = seeds.copy()
        by_position: list[tuple[Longs, Ints]] = []
        while len(unfinished) and len(by_position) < max_tokens:
            words = self._next_words(rows, seeds)
            goes_on = np.flatnonzero(words != END)
            unfinished = unfinished.take(goes_on)
            rows = rows.take(goes_on, axis=0)
            seeds = seeds.take(goes_on)
            by_position.append((unfinished, words.take(goes_on)))

        owners = np.concatenate([sentences for sentences, _ in by_position])
        lengths = 1 + np.bincount(owners, minlength=sentence_count)
        starts = np.cumsum(lengths) - lengths
        all_words = np.full(lengths.sum(), END, np.int32)
        for position, (sentences, words) in enumerate(by_position):
            all_words[starts.take(sentences) + position] = words
        return Sentences(all_words, lengths, len(unfinished))

    def _next_words(self, rows: IntRows, seeds: Longs) -> Ints:
        """Draw a word for each row, and move the rows past them."""
        words = np.full(len(rows), ABSENT, np.int32)
        if self._power <= _MAX_KERNEL_POWER:
            self._draw_words(rows, seeds, words)
        undrawn = np.flatnonzero(words == ABSENT)
        if len(undrawn):
            for row in undrawn.tolist():
                words[row] = self._draw_from_distribution(rows, seeds, row)
            written = self._model.stored.vocabulary.symbols.take(words[undrawn]).to_pylist()
            tokens = Tokens.of_words(written, words[undrawn])
            rows[undrawn] = self._model.advance(rows[undrawn], tokens)
        return words

    def _draw_from_distribution(self, rows: IntRows, seeds: Longs, row: int) -> int:
        [probabilities] = self._model.distributions(rows[row : row + 1])
        probabilities[START] = 0
        return choose_by_power(probabilities, self._power, seeds, row)
