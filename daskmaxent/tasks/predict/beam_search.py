"""Completing a word from subwords or characters, by a beam search.

A *hypothesis* is some tokens after the context that agree with the prefix. It becomes a word with
the probability that a space or `</s>` comes next. A word's probability is the sum over the ways of
cutting it that the search finds, given that the context's last word has ended.
"""

from collections import defaultdict
from contextlib import suppress
from heapq import nlargest
from typing import NamedTuple

import numpy as np

from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.interface import State
from daskmaxent.tasks.predict.prefix_index import PrefixIndex
from daskmaxent.text.subwords.token_bytes import token_bytes
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, MARKERS, UNKNOWN
from daskmaxent.util.array_types import FloatRows, Floats, Longs

_MIN_BEAM = 32
_BEAM_PER_WORD = 3
_MAX_TOKENS_AFTER_PREFIX = 40
_NEGLIGIBLE_SHARE = 0.01
"""The search ends when no hypothesis has this share of the last wanted word's probability."""


class _Hypothesis(NamedTuple):
    text: bytes
    missing: bytes
    """What it still lacks of the prefix, or of the space before that."""
    probability: float

    def then(self, piece: bytes, probability: float) -> "_Hypothesis":
        return _Hypothesis(self.text + piece, self.missing[len(piece) :], probability)

    @property
    def word(self) -> bytes:
        return self.text.lstrip(b" ").partition(b" ")[0]

    @property
    def has_ended(self) -> bool:
        """Some tokens have the space that ends a word after their letters."""
        return b" " in self.text.lstrip(b" ")


class WordSearch:
    def __init__(self, model: CompiledModel) -> None:
        assert model.normalizer.tokenizer is not None
        model.verify()  # A search has no score by which damage would show.
        self._model = model
        self._tokenizer = model.normalizer.tokenizer
        self._symbols = model.stored.vocabulary.symbols.to_pylist()
        pieces = token_bytes(self._tokenizer, self._symbols[len(MARKERS) :])
        self._index = PrefixIndex(pieces, first_id=len(MARKERS))
        self._pieces = [b""] * len(MARKERS) + pieces
        """Each token's bytes. A marker has none."""
        self._ends_word = np.array([piece.startswith(b" ") for piece in self._pieces])
        self._ends_word[END] = True
        self._continuing = np.flatnonzero(
            np.array(list(map(bool, self._pieces))) & ~self._ends_word
        )

    def complete(
        self, start: State, context: str, prefix: str, count: int
    ) -> list[tuple[str, float]]:
        model = self._model
        # Most tokenisers put a space with the word after it, which the search is to choose.
        earlier_lines, line_feed, last_line = context.rpartition("\n")
        state = model.read_context(start, earlier_lines + line_feed + last_line.rstrip())
        rows = model.rows_of(state, 1)
        letters = self._as_tokenizer_writes(prefix)
        beam = [_Hypothesis(b"", b" " + letters, 1.0)]
        if self._ends_in_word(last_line):
            [after_context] = self._next_probabilities(rows)
            beam = [beam[0]._replace(probability=1 / after_context[self._ends_word].sum())]
        else:
            beam.append(_Hypothesis(b"", letters, 1.0))
            rows = rows.repeat(2, axis=0)

        words = defaultdict[str, float](float)
        for _ in range(1 + len(letters) + _MAX_TOKENS_AFTER_PREFIX):
            probabilities = self._next_probabilities(rows)
            probabilities *= np.array([[hypothesis.probability] for hypothesis in beam])
            for hypothesis, after in zip(beam, probabilities, strict=True):
                if not hypothesis.missing:
                    _add_word(words, hypothesis.word, after[self._ends_word].sum())
            width = max(_BEAM_PER_WORD * count, _MIN_BEAM)
            floor = _NEGLIGIBLE_SHARE * nlargest(count, [*words.values(), *[0.0] * count])[-1]
            parents, ids = self._best_extensions(beam, probabilities, width, floor)
            extended = [
                beam[parent].then(self._pieces[token], probabilities[parent, token])
                for parent, token in zip(parents, ids, strict=True)
            ]
            for hypothesis in extended:
                if hypothesis.has_ended:
                    _add_word(words, hypothesis.word, hypothesis.probability)
            goes_on = [not hypothesis.has_ended for hypothesis in extended]
            beam = [hypothesis for hypothesis in extended if not hypothesis.has_ended]
            if not beam:
                break
            tokens = Tokens.of_ids(ids[goes_on].astype(np.int32), self._symbols)
            rows = model.advance(rows[parents[goes_on]], tokens)
        return sorted(words.items(), key=lambda item: -item[1])[:count]

    def _as_tokenizer_writes(self, prefix: str) -> bytes:
        """A tokeniser may fold case or accents, which shows in the text that it gives back."""
        normalizer = self._model.normalizer
        symbols = normalizer.symbols(prefix)
        is_known = bool(symbols) and UNKNOWN not in self._model.ids(symbols)
        text = self._tokenizer.text_of(symbols) if is_known else normalizer.for_tokenizer(prefix)
        return text.strip().encode(errors="surrogatepass")

    def _ends_in_word(self, line: str) -> bool:
        """Return whether a space must come before the next word."""
        ids = self._model.ids(self._model.split(line.rstrip()))
        return len(ids) > 0 and not self._pieces[ids[-1]].endswith(b" ")

    def _next_probabilities(self, rows: np.ndarray) -> FloatRows:
        return self._model.probabilities(rows, self._model.every_word)[:, :-1]

    def _best_extensions(
        self, beam: list[_Hypothesis], probabilities: FloatRows, width: int, floor: float
    ) -> tuple[Longs, Longs]:
        """Return the hypothesis and the token of the likeliest that agree with the prefix."""
        allowed = [
            self._index.agreeing_with(hypothesis.missing)
            if hypothesis.missing
            else self._continuing
            for hypothesis in beam
        ]
        parents = np.arange(len(beam)).repeat(list(map(len, allowed)))
        ids = np.concatenate(allowed)
        scores: Floats = probabilities[parents, ids]
        best = np.flatnonzero(scores > floor)
        if len(best) > width:
            best = best[np.argpartition(-scores[best], width)[:width]]
        return parents[best], ids[best]


def _add_word(words: dict[str, float], word: bytes, probability: float) -> None:
    """Tokens that are parts of characters may make up bytes that are no text."""
    if word:
        with suppress(UnicodeDecodeError):
            words[word.decode()] += float(probability)
