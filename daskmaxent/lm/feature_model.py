"""What the conditioned model and the class model share: they work out Z as they score.

Each has four kernels. They score a run of tokens, take a single step, score a list of words after
many states, and draw a word after each. A state is a row of integers, which `kernels/state_row.py`
lays out.

An *observed* condition, unlike a topic, follows from the words. Its template advances it in Python.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from daskmaxent.lm.compiled_model import LOWEST_SCORE, CompiledModel, DrawWords, remember
from daskmaxent.lm.interface import State
from daskmaxent.lm.kernels.cache_sums import MAX_SUMS_PER_TOKEN, CacheSums
from daskmaxent.lm.kernels.state_row import INFERRED, StateRow, TokenBatch, push_tokens
from daskmaxent.lm.kernels.word_list import WordList
from daskmaxent.lm.source import ModelSource
from daskmaxent.objective.terms import CacheTerms, ConditionTerms
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, FloatRows, Floats, IntRows, Ints, Longs
from daskmaxent.util.borrowing import borrowed
from daskmaxent.util.jit import Kernel
from daskmaxent.util.pinning import Pinned

_CELL_BYTES = 4
_MAX_TERMS_PER_RUN = 1 << 19  # A run of just one token may have more.
_NO_SUMS = Pinned(CacheSums.allocate(np.empty(0, np.bool_), 0))


class _Stepper(NamedTuple):
    """A scorer for steps. Python reaches its state through a view of the bytes, which is quick."""

    pinned: Pinned
    address: int
    row: memoryview


class FeatureModel(CompiledModel):
    """A state is (model id, the bytes of its row)."""

    block_bytes = 128 << 10
    score_tokens: ClassVar[Kernel[..., None]]
    step_kernel: ClassVar[Kernel[..., float]]
    score_words: ClassVar[Kernel[..., None]]
    draw_kernel: ClassVar[Kernel[..., None]]

    def __init__(self, source: ModelSource, new_cache: CacheTerms | None = None) -> None:
        """`new_cache` is a cache that is being fitted, and that the stored model lacks."""
        stored = source.stored
        super().__init__(source, stored.used_templates)
        self._features = features = stored.feature_set
        self._check_ranges()
        conditioned = (part for part in features.used if isinstance(part.terms, ConditionTerms))
        self._observed = [part for part in conditioned if part is not features.latent]
        self._cache = new_cache or self._stored_cache()
        self._idle_scorers: list[Pinned] = []
        self._idle_word_scorers: list[Pinned] = []
        self._idle_steppers: list[_Stepper] = []
        self._starts: dict[tuple[str | None, bool], State] = {}
        self._word_ids: dict[str, int] = {}
        self._next_conditions: dict[tuple[bytes, str], bytes] = {}

    @abstractmethod
    def new_scorer(self, state: StateRow) -> Any:
        """Return the record that `score_tokens` takes: the tables, and buffers for one thread."""

    def new_step_scorer(self, state: StateRow) -> Any:
        """Return the record that `step_kernel` takes."""
        return self.new_scorer(state)

    def new_word_scorer(self, state: StateRow) -> Any:
        """Return the record that `score_words` takes."""
        return self.new_scorer(state)

    @abstractmethod
    def new_sampler(self, power: float) -> Any:
        """Return the record that `draw_kernel` takes."""

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        key = topic, bool(bos)
        return self._starts.get(key) or remember(self._starts, key, self._new_start(topic, bos))

    def _new_start(self, topic: str | None, bos: bool) -> State:
        ngrams = self.stored.templates[0]
        row = self._new_row()
        row.conditions[:] = [part.template.initial_state(bos) for part in self._observed]
        row.history[:] = np.frombuffer(ngrams.initial_state(bos), np.int32)  # type: ignore[call-overload]
        row.given_topic[0] = INFERRED if topic is None else self.stored.topic_id(topic)
        row.posterior[:] = self._features.initial_posterior
        return State((self.model_id, row.cells.tobytes()))

    def match(self, tokens: Tokens, state: State) -> tuple[Floats, Ints, State]:
        batch = self._score_text(tokens, self.rows_of(state, 1), _NO_SUMS)
        return batch.log10, batch.match_lengths, State((self.model_id, batch.rows.tobytes()))

    def step(self, state: State, word: str) -> tuple[float, State]:
        if type(state) is not State or state[0] != self.model_id:
            self.check_state(state)
        word_id = self._word_ids.get(word) or self._look_up(word)
        try:  # This is what `borrowed` does, without a context manager's cost.
            stepper = self._idle_steppers.pop()
        except IndexError:
            stepper = self._new_stepper()
        _, address, row = stepper
        row[:] = state[1]
        log10 = self.step_kernel.fast_call(address, word_id)
        if self._observed:
            conditions = slice(_CELL_BYTES * len(self._observed))  # They are a row's first cells.
            row[conditions] = self._conditions_after(state[1][conditions], word)
        after = State((self.model_id, row.tobytes()))
        self._idle_steppers.append(stepper)
        if not LOWEST_SCORE < log10 < 0.0:
            self.verify()
        return log10, after

    def rows_of(self, state: State, count: int) -> IntRows:
        return np.frombuffer(state[1], np.int32)[np.newaxis].repeat(count, axis=0)

    def advance(self, rows: IntRows, tokens: Tokens) -> IntRows:
        conditions = self._advanced_conditions(rows, tokens)
        rows = rows.copy()
        if len(self._features.initial_posterior) > 1:  # The posterior needs the scores.
            self._score_batch(Pinned(TokenBatch.of(rows, tokens.words, conditions)), _NO_SUMS)
            return rows
        with self._scorer(self._idle_word_scorers, self.new_word_scorer) as scorer:
            push_tokens(scorer.record.state, rows, tokens.words, self._cache is not None)
        rows[:, : len(self._observed)] = conditions
        return rows

    def probabilities(self, rows: IntRows, listed: WordList) -> FloatRows:
        probabilities = listed.allocate_results(len(rows))
        with self._scorer(self._idle_word_scorers, self.new_word_scorer) as scorer:
            self.score_words(scorer.address, rows, listed, probabilities)
        return probabilities

    def word_drawer(self, power: float) -> DrawWords:
        sampler = Pinned(self.new_sampler(power))
        symbols = self.stored.vocabulary.symbols.to_pylist() if self._observed else []

        def draw_words(rows: IntRows, seeds: Longs, words: Ints) -> None:
            self.draw_kernel(sampler.address, rows, seeds, words)
            if self._observed:
                drawn = np.flatnonzero(words != ABSENT)
                tokens = Tokens.of_ids(words[drawn], symbols)
                rows[drawn, : len(self._observed)] = self._advanced_conditions(rows[drawn], tokens)

        return draw_words

    def cache_sums(self, tokens: Tokens, is_recorded: Bools) -> Iterator[CacheSums]:
        """Score a text from its start, and yield what fitting the cache needs, a run at a time."""
        rows = self.rows_of(self.start(), 1)
        max_candidates = min(self._window_size, len(np.unique(tokens.words)))
        run_length = max(_MAX_TERMS_PER_RUN // (MAX_SUMS_PER_TOKEN * max_candidates), 1)
        for first in range(0, len(tokens.words), run_length):
            run = slice(first, first + run_length)
            sums = CacheSums.allocate(is_recorded[run], max_candidates)
            self._score_text(tokens.part(run), rows, Pinned(sums))
            yield sums.filled()

    def _score_text(self, tokens: Tokens, rows: IntRows, sums: Pinned[CacheSums]) -> TokenBatch:
        """Score consecutive tokens after the one row, and advance it."""
        conditions = self._read_conditions(rows[0, : len(self._observed)], tokens)
        rows[0, : len(self._observed)] = conditions[0]  # A new document may have reset them.
        batch = TokenBatch.of(rows, tokens.words, conditions[1:])._replace(
            starts_document=np.ascontiguousarray(tokens.starts_document),
            given_topics=self._given_topics(tokens),
        )
        self._score_batch(Pinned(batch), sums)
        return batch

    def _score_batch(self, batch: Pinned[TokenBatch], sums: Pinned[CacheSums]) -> None:
        with self._scorer(self._idle_scorers, self.new_scorer) as scorer:
            self.score_tokens(scorer.address, batch.address, sums.address)

    def _read_conditions(self, before: Ints, tokens: Tokens) -> IntRows:
        """Return the observed conditions' values at each token, and then after the last."""
        values = np.empty((len(tokens.words) + 1, len(self._observed)), np.int32)
        for index, (template, terms, _) in enumerate(self._observed):
            columns, after = template.read(tokens, int(before[index]))
            values[:-1, index] = columns[terms.column]
            values[-1, index] = cast(int, after)
        return values

    def _advanced_conditions(self, rows: IntRows, tokens: Tokens) -> IntRows:
        """Return the observed conditions' values after each row's token."""
        conditions = rows[:, : len(self._observed)].copy()
        if self._observed:
            for values, index in zip(conditions, tokens.written_index, strict=True):
                after = self._conditions_after(values.tobytes(), tokens.written[index])
                values[:] = np.frombuffer(after, np.int32)
        return conditions

    def _conditions_after(self, before: bytes, word: str) -> bytes:
        after = self._next_conditions.get((before, word))
        if after is None:
            values = self._read_conditions(np.frombuffer(before, np.int32), self.single_token(word))
            after = remember(self._next_conditions, (before, word), values[1].tobytes())
        return after

    def _given_topics(self, tokens: Tokens) -> Ints:
        if tokens.topic_index is None:
            return np.empty(0, np.int32)
        # A token without a label has the index -1, which finds the last entry.
        ids = [*map(self.stored.find_topic, tokens.topics), None]
        table = np.array([INFERRED if topic is None else topic for topic in ids], np.int32)
        return table[tokens.topic_index]

    def _look_up(self, word: str) -> int:
        return remember(self._word_ids, word, int(self.single_token(word).words[0]))

    def _scorer(
        self, idle: list[Pinned], new_scorer: Callable[[StateRow], Any]
    ) -> AbstractContextManager[Pinned]:
        return borrowed(idle, lambda: Pinned(new_scorer(self._new_row())))

    def _new_stepper(self) -> _Stepper:
        self.step_kernel.load()  # A step is too much work to run uncompiled.
        state = self._new_row()
        pinned = Pinned(self.new_step_scorer(state))
        return _Stepper(pinned, pinned.address, state.cells.data.cast("B"))

    def _new_row(self) -> StateRow:
        topic_count = len(self._features.initial_posterior)
        # With classes all of this counts, since even an unseen context has its words' classes.
        history_length = self.stored.order - 1
        return StateRow.allocate(
            len(self._observed), history_length, self._window_size, topic_count
        )

    @property
    def _window_size(self) -> int:
        """A model has a cache or window features, but never both."""
        if self._cache:
            return self._cache.window
        return max(self._features.shared.window.windows, default=0)

    def _stored_cache(self) -> CacheTerms | None:
        cache = self.stored.cache
        if cache is None:
            return None
        weights = self.stored.folder.read(cache.name)["weight"]
        self._check_tables(len(weights) == cache.group.size)
        return cache.terms(weights, self.stored.has_factored_cache)

    def _check_ranges(self) -> None:
        feature_set = self._features
        word_count = self.source.compiled.layout.words
        bounded = []
        self._check_tables(len(feature_set.vocabulary) == word_count)
        for _, terms, weights in feature_set.parts[1:]:  # The n-grams are in the trie.
            contexts = len(terms.values) if isinstance(terms, ConditionTerms) else word_count
            bounded += [(terms.pairs.context, contexts), (terms.pairs.word, word_count)]
            self._check_tables(len(weights) == terms.size)
        if feature_set.latent:
            topics = feature_set.latent.terms
            bounded.append((topics.pairs.context, len(topics.initial_probs)))
        self._check_tables(all(((ids >= 0) & (ids < end)).all() for ids, end in bounded))
