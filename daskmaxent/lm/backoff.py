"""A model of n-grams alone, scored as an ARPA file is:

    log p(w | h) = log p(w | longest context of h that lists w) + Σ back-offs of the longer contexts

For a sentence or a word from Python, the time goes in the call. So `score_text`, `full_scores` and
`step` are each one call of a kernel, and leave unusual cases to the general methods.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from daskmaxent.corpus.words import white_space
from daskmaxent.formats.compiled import lookup
from daskmaxent.formats.compiled.lookup import score_text, score_word
from daskmaxent.formats.compiled.word_hash import make_separator_mask
from daskmaxent.lm.compiled_model import LOWEST_SCORE, CompiledModel, DrawWords, remember
from daskmaxent.lm.interface import State
from daskmaxent.lm.kernels.ngram_sums import NgramReader
from daskmaxent.lm.kernels.sampling.ngrams import NgramProposals, draw_words
from daskmaxent.lm.kernels.word_list import WordList, backoff_log_probs
from daskmaxent.lm.source import ModelSource
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import ABSENT, END, UNKNOWN
from daskmaxent.util.array_types import FloatRows, Floats, IntRows, Ints
from daskmaxent.util.pinning import Pinned

_ID_BYTES = 4
_ABSENT_BYTE = b"\xff"  # `ABSENT` is four of these.
_LOWEST_TOTAL = 1000 * LOWEST_SCORE  # A sentence that scores lower is scored again, with checks.
_NO_DETAILS = np.empty(0)


class BackoffModel(CompiledModel):
    """A state is (model id, history). The history is the bytes of its ids, last word first.

    A row is a history too, but `ABSENT` fills it up to the longest that the order allows.
    """

    def __init__(self, source: ModelSource) -> None:
        self._ngrams = source.stored.templates[0]
        super().__init__(source, [self._ngrams])
        self._cells = source.compiled.cells
        self._pinned_file = Pinned(lookup.TrieFile(self._cells))
        self._file_at = self._pinned_file.address
        self._separators = make_separator_mask(white_space(self.normalizer.for_symbols.verbatim))
        order = self.stored.order
        # A step puts the word before the history, and cuts that by one of these slices. The kernel
        # says how many words are usable, which is the index.
        self._cuts_to_usable = tuple(slice(_ID_BYTES * length) for length in range(order))
        self._cuts_to_order = self._cuts_to_usable[-1:] * order
        self._steps: dict[str, tuple[int, bytes, tuple[slice, ...]]] = {}
        """A written word maps to its id, the bytes to put before the history, and its cuts."""

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        if topic is not None:
            self.stored.topic_id(topic)  # Refuses a topic that the model lacks.
        return self._state_of(self._ngrams.initial_state(bos))

    def match(self, tokens: Tokens, state: State) -> tuple[Floats, Ints, State]:
        columns, history = self._ngrams.read(tokens, self._padded(state))
        histories = np.array(list(columns.values()), np.int32)
        histories = histories.reshape(len(columns), len(tokens.words))
        log10, lengths = lookup.score_ngrams(self._cells, tokens.words, histories)
        return log10, lengths, self._state_of(history)

    def rows_of(self, state: State, count: int) -> IntRows:
        return np.frombuffer(self._padded(state), np.int32)[np.newaxis].repeat(count, axis=0)

    def advance(self, rows: IntRows, tokens: Tokens) -> IntRows:
        after = np.column_stack([tokens.words, rows])[:, :-1].copy()
        after[tokens.words == END] = np.frombuffer(self._padded(self.start()), np.int32)
        return after

    def probabilities(self, rows: IntRows, listed: WordList) -> FloatRows:
        return np.exp(self.log_probs(rows, listed))

    def log_probs(self, rows: IntRows, listed: WordList) -> FloatRows:
        log_probs = listed.allocate_results(len(rows))
        backoff_log_probs(self._cells, rows, listed, log_probs)
        return log_probs

    def word_drawer(self, power: float) -> DrawWords:
        order = self.stored.order
        unigrams = 10 ** lookup.unigram_scores(self._cells)
        ngrams = NgramReader.allocate(self._cells, unigrams, order)
        proposals = NgramProposals.allocate(power, np.ones(len(unigrams)), order)
        return partial(draw_words, ngrams, proposals)

    def backoff_source(self) -> ModelSource:
        return self.source

    def score_text(self, text: str, bos: bool, eos: bool, topic: str | None) -> float:
        if topic is None:
            total = self._score_in_kernel(self._for_kernel(text), bos, eos, _NO_DETAILS)
            if _LOWEST_TOTAL < total < 0.0:
                return total
        return super().score_text(text, bos, eos, topic)

    def full_scores(self, text: str, bos: bool, eos: bool) -> Iterator[tuple[float, int, bool]]:
        # The kernel writes the number of tokens, and then each one's score, length and id.
        data = self._for_kernel(text)
        details = np.empty(3 * (len(data) // 2 + 3))
        if not _LOWEST_TOTAL < self._score_in_kernel(data, bos, eos, details) < 0.0:
            return super().full_scores(text, bos, eos)
        token_count = int(details[0])
        numbers = iter(details[1 : 1 + 3 * token_count].tolist())
        triples = zip(numbers, numbers, numbers, strict=True)
        return ((log10, int(length), word == UNKNOWN) for log10, length, word in triples)

    def step(self, state: State, word: str) -> tuple[float, State]:
        if type(state) is not State or state[0] != self.model_id:
            self.check_state(state)
        word_id, first_bytes, cuts = self._steps.get(word) or self._look_up(word)
        history = state[1]
        log10, usable_length = score_word.fast_call(self._file_at, history, word_id)
        if not LOWEST_SCORE < log10 < 0.0:
            self.verify()
        after = (first_bytes + history)[cuts[usable_length]]
        return log10, State((self.model_id, after))

    def _padded(self, state: State) -> bytes:
        return state[1].ljust(_ID_BYTES * (self.stored.order - 1), _ABSENT_BYTE)

    def _state_of(self, padded: Any) -> State:
        history = np.frombuffer(padded, np.int32)
        return State((self.model_id, history[history != ABSENT].tobytes()))

    def _for_kernel(self, text: str) -> bytes:
        """Return the text with normalised tokens, and only ASCII spaces between them."""
        normalizer = self.normalizer
        if normalizer.tokenizer:
            text = normalizer.tokenizer.cut(normalizer.for_tokenizer(text))
        elif normalizer.lowercase or not (text.isascii() or normalizer.verbatim):
            text = normalizer.normalize(text)
            if not (normalizer.verbatim or text.isprintable()):
                text = " ".join(text.split())
        return text.encode("utf-8", "surrogatepass")

    def _score_in_kernel(self, data: bytes, bos: bool, eos: bool, details: Floats) -> float:
        """The kernel splits and hashes the words itself. It gives NaN if a marker is written."""
        return score_text.fast_call(
            self._cells, data, self._separators, bool(bos), bool(eos), details
        )

    def _look_up(self, word: str) -> tuple[int, bytes, tuple[slice, ...]]:
        ids = self.single_token(word).words
        word_id = int(ids[0])
        if word_id == END:
            first_bytes = self.start()[1]
            cuts = (slice(len(first_bytes)),) * self.stored.order
        else:
            first_bytes = ids.tobytes()
            cuts = self._cuts_to_usable if self.may_shorten[word_id] else self._cuts_to_order
        return remember(self._steps, word, (word_id, first_bytes, cuts))
