"""What all of our own models share: the vocabulary, checks for damage, and scoring plain text."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.words import END_MARKERS, NOT_WORDS, START_MARKERS
from daskmaxent.errors import InputError
from daskmaxent.features.template import FeatureTemplate
from daskmaxent.formats.compiled.container import damaged_error
from daskmaxent.formats.compiled.usable_history import find_shortening_words
from daskmaxent.formats.compiled.word_hash import as_lines, lookup_ids
from daskmaxent.formats.open_model import score_bits
from daskmaxent.lm.interface import LanguageModel, Scores, State, longest_lookback
from daskmaxent.lm.kernels.word_list import WordList, take_logs
from daskmaxent.lm.source import ModelSource
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, MARKERS, UNKNOWN, Symbols
from daskmaxent.util.array_types import Bools, FloatRows, Floats, IntRows, Ints, Longs

LOWEST_SCORE = -1000.0  # A token's score that does not lie between this and 0 is a sign of damage.
_MAX_REMEMBERED = 1 << 18
_MAX_SEARCHED_BYTES = 512 << 20
"""Searching a larger file for missing prefixes would hold its first step up for many seconds."""
_TOKEN_BYTES = 50
_TOKEN_BYTES_PER_ORDER = 6

K = TypeVar("K")
V = TypeVar("V")
DrawWords = Callable[[IntRows, Longs, Ints], None]
"""It takes rows and their seeds, and fills in a word for each, as `kernels/sampling/` describes."""


class CompiledModel(LanguageModel):
    """A model that is scored from our compiled form, whether it came as that, a folder or ARPA.

    The first item of each of its states is `model_id`.
    """

    def __init__(self, source: ModelSource, templates: Sequence[FeatureTemplate]) -> None:
        self.source = source
        self.stored = source.stored
        self.path = self.stored.folder.path
        self.model_id = self.stored.folder.data_folder
        self.identity = f"{self.model_id}-{score_bits(self.stored)}"
        self.normalizer = self.stored.normalizer
        self.has_topics = bool(self.stored.topics)
        self.token_bytes = _TOKEN_BYTES + _TOKEN_BYTES_PER_ORDER * self.stored.order
        lookbacks = [template.lookback for template in templates if template.outlasts_sentence]
        self.reads_document = bool(lookbacks)
        self.lookback = longest_lookback(lookbacks)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.source,)

    @abstractmethod
    def match(self, tokens: Tokens, state: State) -> tuple[Floats, Ints, State]:
        """Score consecutive tokens, without the check for damage.

        Return each one's score, the length of its longest n-gram, and the state after the last.
        """

    @abstractmethod
    def step(self, state: State, word: str) -> tuple[float, State]:
        """Score one word in one call of a kernel. The new state keeps only the usable history."""

    @abstractmethod
    def rows_of(self, state: State, count: int) -> IntRows:
        """Return a matrix with so many rows, each of which is this state."""

    @abstractmethod
    def advance(self, rows: IntRows, tokens: Tokens) -> IntRows:
        """Return, for each i, the row that follows row i after token i."""

    @abstractmethod
    def probabilities(self, rows: IntRows, listed: WordList) -> FloatRows:
        """Return p(word | state) as [row, place], without the check for damage."""

    @abstractmethod
    def word_drawer(self, power: float) -> DrawWords:
        """Return a function for one thread, which draws words by p(word | state)^power."""

    def log_probs(self, rows: IntRows, listed: WordList) -> FloatRows:
        """Return the natural logarithms of `probabilities`."""
        results = self.probabilities(rows, listed)
        take_logs(results.reshape(-1))
        return results

    @cached_property
    def every_word(self) -> WordList:
        word_count = self.source.compiled.layout.words
        return WordList.of(np.arange(word_count), word_count)

    @cached_property
    def may_shorten(self) -> Bools:
        """For each word, whether a history that ends in it may be cut to its usable part."""
        compiled = self.source.compiled
        if self.stored.has_every_prefix or compiled.cells.nbytes > _MAX_SEARCHED_BYTES:
            return np.full(compiled.layout.words, self.stored.has_every_prefix)
        self.verify()
        return find_shortening_words(compiled)

    def ids(self, words: Symbols) -> Ints:
        """No word may be empty or have a line break."""
        if isinstance(words, pa.Array):
            lines = as_lines(words)
        else:
            lines = "\n".join([*words, ""]).encode(errors="surrogatepass")
        return lookup_ids(self.source.compiled.word_hash, lines, UNKNOWN)

    def score(self, tokens: Tokens, state: State) -> tuple[Scores, State]:
        log10, _, after = self.match(tokens, state)
        self._check_scores(log10)
        return Scores(log10, tokens.words != UNKNOWN), after

    def knows_topic(self, label: str) -> bool:
        return self.stored.find_topic(label) is not None

    def common_words(self, count: int) -> list[str]:
        return self.stored.first_words(count).symbols[len(MARKERS) :].to_pylist()

    def verify(self) -> None:
        self.source.verify()

    # A sentence or a word at a time, as `daskmaxent.Model` offers them

    def score_text(self, text: str, bos: bool, eos: bool, topic: str | None) -> float:
        scores, _ = self.score(*self._as_document(text, bos, eos, topic))
        return float(scores.log10.sum())

    def full_scores(self, text: str, bos: bool, eos: bool) -> Iterator[tuple[float, int, bool]]:
        tokens, state = self._as_document(text, bos, eos, None)
        log10, lengths, _ = self.match(tokens, state)
        self._check_scores(log10)
        is_unknown = tokens.words == UNKNOWN
        return zip(log10.tolist(), lengths.tolist(), is_unknown.tolist(), strict=True)

    def perplexity(self, text: str) -> float:
        may_have_markers = "<" in text or not text.isascii()  # A byte-order mark is no word either.
        if may_have_markers or self.normalizer.tokenizer:
            token_count = len(with_end(self.split(text)))
        else:
            token_count = len(self.normalizer.split(text)) + 1
        return float(np.power(10.0, -self.score_text(text, True, True, None) / token_count))

    def read_context(self, state: State, context: str) -> State:
        """Return the state after a text. Each line feed ends a sentence, if that has words."""
        *lines, last_line = context.split("\n")
        sentences = map(self.split, lines)
        unfinished = self.split(last_line, is_finished=False)
        words = [word for sentence in sentences if sentence for word in with_end(sentence)]
        words += unfinished
        first_stepped = max(len(words) - self.stored.order, 0)  # Only steps shorten a history.
        if first_stepped:
            _, state = self.score(self.encode(words[:first_stepped]), state)
        for word in words[first_stepped:]:
            _, state = self.step(state, word)
        return state

    def distribution(self, state: State) -> Floats:
        """Return p(w | state) for every word w of the vocabulary."""
        self.check_state(state)
        [probabilities] = self.distributions(self.rows_of(state, 1))
        return probabilities  # type: ignore[no-any-return]

    def distributions(self, rows: IntRows) -> FloatRows:
        """Return p(word | state) as [row, word]."""
        probabilities = self.probabilities(rows, self.every_word)[:, :-1]  # The last is spare.
        if not (self.source.is_verified or 0.5 < probabilities.sum() / len(rows) < 1.5):
            self.verify()
        return np.maximum(probabilities, 0.0)

    def knows(self, word: str) -> bool:
        word = self.normalizer.symbol(word)
        is_one_word = bool(word) and "\n" not in word
        return word in MARKERS or (is_one_word and bool(self.ids([word])[0] > UNKNOWN))

    def check_state(self, state: State) -> None:
        """Another model's ids could take the kernels outside their arrays."""
        if not isinstance(state, State):
            raise TypeError(f"Expected a State from start() or step(), not {type(state).__name__}")
        if state[0] != self.model_id:
            raise InputError("This state belongs to another model. Begin with this one's start().")

    def split(self, text: str, is_finished: bool = True) -> list[str]:
        """Return a sentence's tokens. Among words, each `</s>` that is written is one too."""
        if self.normalizer.tokenizer:
            return self.normalizer.symbols(text, is_finished)
        words = self.normalizer.split(self.normalizer.normalize(text))
        return [
            MARKERS[END] if word in END_MARKERS else word
            for word in words
            if word in END_MARKERS or word not in NOT_WORDS
        ]

    def encode(self, words: list[str]) -> Tokens:
        return Tokens.of_words(words, self.ids(words))

    def symbol_of(self, token: str) -> str | None:
        """Return a token as the vocabulary would have it, or None if it cannot be predicted."""
        symbol = self.normalizer.symbol(token)
        if symbol in END_MARKERS:
            return MARKERS[END]
        is_one_token = self.normalizer.for_symbols.split(symbol) == [symbol]
        return symbol if is_one_token and symbol not in NOT_WORDS else None

    def single_token(self, word: str) -> Tokens:
        symbol = self.symbol_of(word)
        if symbol is None:
            noun = "token" if self.normalizer.tokenizer else "word"
            raise InputError(f"{word!r} cannot be predicted; give one {noun}, or </s>")
        return self.encode([symbol])

    def _as_document(
        self, text: str, bos: bool, eos: bool, topic: str | None
    ) -> tuple[Tokens, State]:
        if not (bos or self.normalizer.tokenizer):  # A `<s>` that is written first stands for it.
            bos = self.normalizer.split(f"{text} .")[0] in START_MARKERS
        state = self.start(topic, bos)
        words = self.split(text)
        return self.encode(with_end(words) if eos else words), state

    def _check_scores(self, log10: Floats) -> None:
        is_unchecked = len(log10) and not self.source.is_verified
        if is_unchecked and not LOWEST_SCORE < log10.min() <= log10.max() < 0:
            self.verify()

    def _check_tables(self, do_fit: bool) -> None:
        """The kernels trust the tables, and a compiled file is input."""
        if not do_fit:
            raise damaged_error(self.source.compiled.name, "its tables do not fit one another")


def with_end(words: list[str]) -> list[str]:
    return words if words[-1:] == [MARKERS[END]] else [*words, MARKERS[END]]


def remember(memo: dict[K, V], key: K, value: V) -> V:
    """Store what a step found for a written word, and return it. A full memo starts afresh."""
    if len(memo) >= _MAX_REMEMBERED:
        memo.clear()
    memo[key] = value
    return value
