"""A model of n-grams alone, scored as an ARPA file is:

    log p(w | h) = log p(w | longest context of h that lists w) + Σ back-offs of the longer contexts

For a sentence or a word from Python, the time goes in the call. So `score_text`, `full_scores` and
`step` are each one call of a kernel, and leave unusual cases to the general methods.
"""

from collections.abc import Iterator

import numpy as np

from daskmaxent.corpus.words import white_space
from daskmaxent.formats.compiled import lookup
from daskmaxent.formats.compiled.lookup import score_text, score_word
from daskmaxent.formats.compiled.word_hash import make_separator_mask
from daskmaxent.lm.compiled_model import LOWEST_SCORE, CompiledModel
from daskmaxent.lm.interface import State
from daskmaxent.lm.source import ModelSource
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, UNKNOWN
from daskmaxent.util.array_types import Floats, Ints
from daskmaxent.util.fastmath import LN_10

_MAX_REMEMBERED_WORDS = 1 << 18
_LOWEST_TOTAL = 1000 * LOWEST_SCORE
_NO_DETAILS = np.empty(0)
_new_state = tuple.__new__  # This is quicker than calling `State`.


class BackoffModel(CompiledModel):
    """A state is (model id, history). The history is the bytes of its ids, last word first."""

    def __init__(self, source: ModelSource) -> None:
        self._ngrams = source.stored.templates[0]
        super().__init__(source, [self._ngrams])
        self._cells = source.compiled.cells
        self._separators = make_separator_mask(white_space(self.normalizer.verbatim))
        self._steps: dict[str, tuple[int, bytes, slice]] = {}
        """A written word maps to its id, the next history's start, and the old bytes to keep."""

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        if topic is not None:
            self.stored.topic_id(topic)  # Refuses a topic that the model lacks.
        return State((self.model_id, self._ngrams.initial_state(bos)))

    def log10_scores(self, tokens: Tokens, state: State) -> tuple[Floats, State]:
        log10, _, after = self._match(tokens, state)
        return log10, after

    def match_lengths(self, tokens: Tokens, state: State) -> Ints:
        return self._match(tokens, state)[1]

    def distribution(self, state: State) -> Floats:
        history = np.frombuffer(state[1], np.int32)
        word_count = self.source.compiled.layout.words
        log10, backoffs = lookup.log10_strengths(self._cells, history, word_count)
        return np.exp(LN_10 * (log10 + backoffs))

    def backoff_source(self) -> ModelSource:
        return self.source

    def score_text(self, text: str, bos: bool, eos: bool, topic: str | None) -> float:
        if topic is None:
            total = self._score_in_kernel(text, bos, eos, _NO_DETAILS)
            if _LOWEST_TOTAL < total < 0.0:
                return total
        return super().score_text(text, bos, eos, topic)

    def full_scores(self, text: str, bos: bool, eos: bool) -> Iterator[tuple[float, int, bool]]:
        # The kernel writes the number of tokens, and then each one's score, length and id.
        details = np.empty(3 * (len(text) // 2 + 3))
        if not _LOWEST_TOTAL < self._score_in_kernel(text, bos, eos, details) < 0.0:
            return super().full_scores(text, bos, eos)
        token_count = int(details[0])
        numbers = iter(details[1 : 1 + 3 * token_count].tolist())
        triples = zip(numbers, numbers, numbers, strict=True)
        return ((log10, int(length), word == UNKNOWN) for log10, length, word in triples)

    def step(self, state: State, word: str) -> tuple[float, State]:
        if type(state) is not State or state[0] != self.model_id:
            self.check_state(state)
        word_id, prefix, kept = self._steps.get(word) or self._remember(word)
        history = state[1]
        after = _new_state(State, (self.model_id, prefix + history[kept]))
        log10 = score_word.fast_call(self._cells, history, word_id)
        if not LOWEST_SCORE < log10 < 0.0:
            self.verify()
        return log10, after

    def _match(self, tokens: Tokens, state: State) -> tuple[Floats, Ints, State]:
        columns, history = self._ngrams.read(tokens, state[1])
        histories = np.array(list(columns.values()), np.int32)
        histories = histories.reshape(len(columns), len(tokens.words))
        log10, lengths = lookup.score_ngrams(self._cells, tokens.words, histories)
        return log10, lengths, State((self.model_id, history))

    def _score_in_kernel(self, text: str, bos: bool, eos: bool, details: Floats) -> float:
        """The kernel splits and hashes the words itself. It gives NaN if a marker is written."""
        normalizer = self.normalizer
        if normalizer.lowercase or not (text.isascii() or normalizer.verbatim):
            text = normalizer.normalize(text)
            if not (normalizer.verbatim or text.isprintable()):  # It knows only ASCII spaces.
                text = " ".join(text.split())
        data = text.encode("utf-8", "surrogatepass")
        return score_text.fast_call(
            self._cells, data, self._separators, bool(bos), bool(eos), details
        )

    def _remember(self, word: str) -> tuple[int, bytes, slice]:
        ids = self.single_token(word).words
        first_history = self.start()[1]
        prefix = first_history if ids[0] == END else ids.tobytes()[: len(first_history)]
        if len(self._steps) >= _MAX_REMEMBERED_WORDS:
            self._steps.clear()
        entry = int(ids[0]), prefix, slice(len(first_history) - len(prefix))
        self._steps[word] = entry
        return entry
