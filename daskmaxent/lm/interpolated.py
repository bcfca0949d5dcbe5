"""Linear interpolation of any models, word by word:

    p(w | h) = Σ share(m) · p_m(w | h), over the models m

The vocabulary is the union of theirs. A model gives nothing to a word that only others know, and a
word that none knows gets the mixture of their `<unk>` probabilities. So p sums to 1 over the union
and `<unk>`.
"""

import uuid
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.lm.handles import Handle
from daskmaxent.lm.interface import LanguageModel, Scores, State, longest_lookback
from daskmaxent.storage.arrow import from_strings
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import UNKNOWN, Symbols, Vocabulary, symbol_array
from daskmaxent.util.array_types import Bools, Ints

_MIN_PROBABILITY = np.finfo(float).tiny
"""Several back-offs of -99 would underflow to 0, which has no logarithm."""


class Component(NamedTuple):
    """A model in an interpolation. It gets words that the first model has normalised."""

    model: LanguageModel
    spellings: dict[str, str]
    """Maps a normalised word to the user's spelling, if this model knows only that. An ARPA file
    may have "é" as e and a combining accent, for example."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _open_component, (Handle.of(self.model), self.spellings)

    def with_spellings(self, pairs: Iterable[tuple[str, str]]) -> "Component":
        """Take those of the (normalised, written) pairs that this model needs."""
        pairs = sorted(pairs)
        if not pairs:
            return self
        known = self.knows([word for pair in pairs for word in pair]).reshape(-1, 2)
        needed = dict(compress(pairs, known[:, 1] & ~known[:, 0]))
        return Component(self.model, self.spellings | needed)

    def knows(self, words: list[str]) -> Bools:
        """The markers do not count as words."""
        return self._ids(from_strings(words)) > UNKNOWN

    def renumbered(self, tokens: Tokens) -> Tokens:
        """Give the first model's tokens the ids and spellings of this one."""
        written = symbol_array(tokens.written)
        spellings = self.with_spellings(tokens.respelled).spellings
        if spellings:
            written = symbol_array(Vocabulary(written, np.empty(0), spellings).written())
        words = self._ids(written).take(tokens.written_index)
        return tokens._replace(words=words, written=written)

    def _ids(self, words: pa.Array) -> Ints:
        normalizer = self.model.normalizer.for_symbols
        if normalizer.verbatim:
            return self.model.ids(words)
        return self.model.ids([normalizer.normalize(word) or word for word in words.to_pylist()])


def _open_component(handle: Handle, spellings: dict[str, str]) -> Component:
    return Component(handle.open(), spellings)


class InterpolatedModel(LanguageModel):
    """The first model splits and numbers the text. A state holds that of each model with a share.

    A model whose share is 0 is left out, with its vocabulary.
    """

    def __init__(self, components: Sequence[Component], shares: Sequence[float]) -> None:
        self.components = components
        self.shares = shares
        self._first = components[0].model
        self._used = list(compress(components, shares))
        self._models = [component.model for component in self._used]
        self.path = self._first.path
        self.identity = uuid.uuid4().hex
        self.normalizer = self._first.normalizer
        self.reads_document = any(model.reads_document for model in self._models)
        lookbacks = [model.lookback for model in self._models]
        self.lookback = longest_lookback(lookbacks)
        self.has_topics = any(model.has_topics for model in self._models)
        self.token_bytes = sum(model.token_bytes for model in self._models)
        self.block_bytes = min(model.block_bytes for model in self._models)

    def __reduce__(self) -> tuple[Any, ...]:
        return InterpolatedModel, (self.components, self.shares)

    def ids(self, words: Symbols) -> Ints:
        """The other models look the words up for themselves, from `Tokens.written`."""
        return self._first.ids(words)

    def start(self, topic: str | None = None, bos: bool = True) -> State:
        return State(
            model.start(topic if model.has_topics else None, bos) for model in self._models
        )

    def score(self, tokens: Tokens, state: State) -> tuple[Scores, State]:
        inputs = zip(self._models, self._tokens_by_model(tokens), state, strict=True)
        results = [model.score(numbered, before) for model, numbered, before in inputs]
        scores, states = zip(*results, strict=True)
        return self._mixed(scores), State(states)

    def score_hypotheses(self, tokens: Tokens, state: State) -> Scores:
        inputs = zip(self._models, self._tokens_by_model(tokens), state, strict=True)
        scores = [model.score_hypotheses(numbered, before) for model, numbered, before in inputs]
        return self._mixed(scores)

    def knows_topic(self, label: str) -> bool:
        return all(model.knows_topic(label) for model in self._models if model.has_topics)

    def common_words(self, count: int) -> list[str]:
        return self._first.common_words(count)

    def verify(self) -> None:
        for component in self.components:
            component.model.verify()

    def _tokens_by_model(self, tokens: Tokens) -> list[Tokens]:
        return [
            tokens if component is self.components[0] else component.renumbered(tokens)
            for component in self._used
        ]

    def _mixed(self, by_model: Sequence[Scores]) -> Scores:
        if len(by_model) == 1:
            return by_model[0]
        log10 = np.stack([scores.log10 for scores in by_model])
        known = np.stack([scores.known for scores in by_model])
        is_known_to_any = np.logical_or.reduce(known)
        probabilities = np.where(known | ~is_known_to_any, 10.0**log10, 0.0)
        weighted = zip(filter(None, self.shares), probabilities, strict=True)
        mixed = sum(share * row for share, row in weighted)
        return Scores(np.log10(np.maximum(mixed, _MIN_PROBABILITY)), is_known_to_any, probabilities)
