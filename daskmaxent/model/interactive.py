"""A sentence or a word at a time, where time goes in the call from Python.

With n-grams alone, that is one call of a kernel that splits and hashes the words itself. Other
models, sentences with markers written in them, and totals that may come of damage go through
`Scorer.run`.
"""

from collections.abc import Iterator

import numpy as np

from daskmaxent.arrays import Floats
from daskmaxent.corpus.words import START_MARKERS, white_space
from daskmaxent.errors import InputError
from daskmaxent.model.scorer import LOWEST_SCORE, Scorer, State, with_end
from daskmaxent.model.trie.lexicon import separators
from daskmaxent.model.trie.lookup import score_text, score_word
from daskmaxent.symbols.alphabet import END, MARKERS, UNKNOWN

_REMEMBERED_WORDS = 1 << 18
_LOWEST_TOTAL = 1000 * LOWEST_SCORE
_NOTHING = np.empty(0)
_new_state = tuple.__new__


class Interactive:
    def __init__(self, scorer: Scorer) -> None:
        self._scorer, stored = scorer, scorer.stored
        self._cells, self._rules, self._model = (
            scorer.compiled.cells,
            stored.normalizer,
            stored.folder.data,
        )
        self._is_plain, self._between = (
            stored.has_only_ngrams,
            separators(white_space(stored.normalizer.verbatim)),
        )
        self._after_end: bytes = scorer.first_memories()[0]  # type: ignore[assignment]
        self._steps: dict[str, tuple[int, bytes, slice]] = {}
        """By written word: its id, the start of the next history, and the old bytes that follow."""

    def score(self, text: str, bos: bool, eos: bool, topic: str | None) -> float:
        if topic is None:
            total = self._plain_score(text, bos, eos, _NOTHING)
            if _LOWEST_TOTAL < total < 0.0:
                return total
        return float(self._scorer.words(*self._request(text, bos, eos, topic))[0].log10.sum())

    def full_scores(self, text: str, bos: bool, eos: bool) -> Iterator[tuple[float, int, bool]]:
        each = np.empty(3 * (len(text) // 2 + 3))
        if _LOWEST_TOTAL < self._plain_score(text, bos, eos, each) < 0.0:
            numbers = iter(each[1 : 1 + 3 * int(each[0])].tolist())
            found = zip(numbers, numbers, numbers, strict=True)
            return ((log10, int(length), word == UNKNOWN) for log10, length, word in found)
        request = self._request(text, bos, eos, None)
        (scores, _), lengths = self._scorer.words(*request), self._scorer.match_lengths(*request)
        return zip(scores.log10.tolist(), lengths.tolist(), (~scores.known).tolist(), strict=True)

    def perplexity(self, text: str) -> float:
        has_markers = "<" in text or not text.isascii()  # A byte-order mark is no word either.
        if has_markers:
            tokens = len(with_end(self._scorer.tokens_of(text)))
        else:
            tokens = len(self._rules.split(text)) + 1
        return float(np.power(10.0, -self.score(text, True, True, None) / tokens))

    def step(self, state: State, word: str) -> tuple[float, State]:
        if type(state) is not State or state[0] != self._model:
            self._scorer.check(state)
        if not self._is_plain:
            scores, after = self._scorer.words(state, self._token(word))
            return float(scores.log10[0]), after
        number, start, kept = self._steps.get(word) or self._learn(word)
        model, (history,), topic, belief = state[:]  # A plain tuple unpacks faster.
        after = _new_state(State, (model, (start + history[kept],), topic, belief))
        log10 = score_word.fast_call(self._cells, history, number)
        if not LOWEST_SCORE < log10 < 0.0:
            self._scorer.verify()
        return log10, after

    def knows(self, word: str) -> bool:
        word = self._rules.normalize(word)
        is_one_word = bool(word) and "\n" not in word
        return word in MARKERS or (is_one_word and bool(self._scorer.ids([word])[0] > UNKNOWN))

    def _plain_score(self, text: str, bos: bool, eos: bool, each: Floats) -> float:
        """NaN where that will not do."""
        if not self._is_plain:
            return np.nan
        rules = self._rules
        if rules.lowercase or not (text.isascii() or rules.verbatim):
            text = rules.normalize(text)
            if not (rules.verbatim or text.isprintable()):  # The kernel knows only ASCII spaces.
                text = " ".join(text.split())
        data = text.encode("utf-8", "surrogatepass")
        return score_text.fast_call(self._cells, data, self._between, bool(bos), bool(eos), each)

    def _request(
        self, text: str, bos: bool, eos: bool, topic: str | None
    ) -> tuple[State, list[str]]:
        bos = bos or self._rules.split(f"{text} .")[0] in START_MARKERS
        words = self._scorer.tokens_of(text)
        return self._scorer.start(topic, bos), with_end(words) if eos else words

    def _token(self, word: str) -> list[str]:
        tokens = self._scorer.tokens_of(word)
        if not tokens or self._rules.split(word) != [word]:
            raise InputError(f"{word!r} cannot be predicted; give one word, or </s>")
        return tokens

    def _learn(self, word: str) -> tuple[int, bytes, slice]:
        ids, size = self._scorer.ids(self._token(word)), len(self._after_end)
        start = self._after_end if ids[0] == END else ids.tobytes()[:size]
        if len(self._steps) >= _REMEMBERED_WORDS:
            self._steps.clear()
        found = self._steps[word] = int(ids[0]), start, slice(size - len(start))
        return found
