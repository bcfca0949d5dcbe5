"""Completing a word from subwords or characters, by a beam search.

A *hypothesis* is some tokens after the context that agree with the prefix. It becomes a word with
the probability that a space or `</s>` comes next. A word's probability is the sum over the ways of
cutting it that the search finds, given that the context's last word has ended.
"""

from collections import defaultdict
from contextlib import suppress
from heapq import nlargest
from itertools import compress
from typing import NamedTuple

import numpy as np

from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.interface import State
from daskmaxent.tasks.predict.prefix_index import PrefixIndex
from daskmaxent.text.subwords.token_bytes import token_bytes
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, MARKERS, UNKNOWN
from daskmaxent.util.array_types import FloatRows, Floats, IntRows, Longs

_MIN_BEAM = 32
_BEAM_PER_WORD = 3
_MAX_TOKENS_AFTER_PREFIX = 40
_NEGLIGIBLE_SHARE = 0.01
"""A hypothesis needs this share of the probability of the least likely word to be listed."""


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
        self._model = model
        self._tokenizer = model.normalizer.tokenizer
        self._symbols = model.stored.vocabulary.symbols.to_pylist()
        pieces = token_bytes(self._tokenizer, self._symbols[len(MARKERS) :])
        self._index = PrefixIndex(pieces, first_id=len(MARKERS))
        self._pieces = [b""] * len(MARKERS) + pieces
        """Each token's bytes. A marker has none."""
        has_text = np.array([bool(piece) for piece in self._pieces])
        begins_with_space = np.array([piece.startswith(b" ") for piece in self._pieces])
        self._has_leading_spaces = bool(begins_with_space.any())
        self._continuing_ids = np.flatnonzero(has_text & ~begins_with_space)
        self._boundary_ids = np.append(END, np.flatnonzero(begins_with_space))
        """If one of these comes next, the word before it has ended."""

    def complete(
        self, start: State, context: str, prefix: str, count: int
    ) -> list[tuple[str, float]]:
        letters = self._as_tokenizer_writes(prefix)
        beam, rows = self._first_beam(start, context, letters)
        width = max(_BEAM_PER_WORD * count, _MIN_BEAM)
        words = defaultdict[str, float](float)
        for _ in range(1 + len(letters) + _MAX_TOKENS_AFTER_PREFIX):
            probabilities = self._model.distributions(rows)
            probabilities *= np.array([[hypothesis.probability] for hypothesis in beam])
            for hypothesis, next_probs in zip(beam, probabilities, strict=True):
                _add_word(words, hypothesis, next_probs[self._boundary_ids].sum())

            least_wanted = nlargest(count, words.values())[-1] if len(words) >= count else 0.0
            floor = _NEGLIGIBLE_SHARE * least_wanted
            parents, ids = self._best_extensions(beam, probabilities, width, floor)
            extended = [
                beam[parent].then(self._pieces[token], probabilities[parent, token])
                for parent, token in zip(parents, ids, strict=True)
            ]
            goes_on = [not hypothesis.has_ended for hypothesis in extended]
            for hypothesis in extended:
                if hypothesis.has_ended:
                    _add_word(words, hypothesis, hypothesis.probability)
            beam = list(compress(extended, goes_on))
            if not beam:
                break
            tokens = Tokens.of_ids(ids[goes_on].astype(np.int32), self._symbols)
            rows = self._model.advance(rows[parents[goes_on]], tokens)
        return sorted(words.items(), key=lambda item: -item[1])[:count]

    def _first_beam(
        self, start: State, context: str, letters: bytes
    ) -> tuple[list[_Hypothesis], IntRows]:
        """Return the hypotheses that have no token yet, and the model's state for each."""
        model = self._model
        # Most tokenisers put a space with the word after it, which the search is to choose.
        earlier_lines, line_feed, last_line = context.rpartition("\n")
        last_line = last_line.rstrip()
        state = model.read_context(start, earlier_lines + line_feed + last_line)
        if not self._needs_space_after(last_line):
            beam = [_Hypothesis(b"", missing, 1.0) for missing in (letters, b" " + letters)]
            return beam, model.rows_of(state, len(beam))
        # It is known that the context's last word has ended, so its chance is divided out.
        boundary_prob = model.distribution(state)[self._boundary_ids].sum()
        return [_Hypothesis(b"", b" " + letters, 1 / boundary_prob)], model.rows_of(state, 1)

    def _needs_space_after(self, line: str) -> bool:
        ids = self._model.ids(self._model.split(line))
        ends_in_letter = len(ids) > 0 and not self._pieces[ids[-1]].endswith(b" ")
        return ends_in_letter and self._has_leading_spaces

    def _as_tokenizer_writes(self, prefix: str) -> bytes:
        """A tokeniser may fold case or accents, which shows in the text that it gives back."""
        normalizer = self._model.normalizer
        symbols = normalizer.symbols(prefix)
        rewritten = self._tokenizer.text_of(symbols).strip()
        is_one_known_word = len(rewritten.split()) == 1 and UNKNOWN not in self._model.ids(symbols)
        return (rewritten if is_one_known_word else normalizer.for_tokenizer(prefix)).encode()

    def _best_extensions(
        self, beam: list[_Hypothesis], probabilities: FloatRows, width: int, floor: float
    ) -> tuple[Longs, Longs]:
        """Return the hypothesis and the token of the likeliest that agree with the prefix."""
        allowed = [
            self._index.agreeing_with(missing) if missing else self._continuing_ids
            for _, missing, _ in beam
        ]
        parents = np.arange(len(beam)).repeat(list(map(len, allowed)))
        ids = np.concatenate(allowed)
        scores: Floats = probabilities[parents, ids]
        best = np.flatnonzero(scores > floor)
        if len(best) > width:
            best = best[np.argpartition(-scores[best], width)[:width]]
        return parents[best], ids[best]


def _add_word(words: dict[str, float], ended: _Hypothesis, probability: float) -> None:
    if ended.word and not ended.missing:
        # Parts of characters may make up bytes that are no text.
        with suppress(UnicodeDecodeError):
            words[ended.word.decode()] += float(probability)
