"""The one interface through which every model is scored."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.lm.source import ModelSource
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, Symbols
from daskmaxent.util.array_types import Bools, FloatRows, Floats, Ints


class State(tuple):
    """All that a model remembers of a document so far.

    `daskmaxent.Model`'s `start` and `step` return states. A state is immutable and hashable. Equal
    states give equal scores from then on, so a decoder can merge them. Its contents are not public.
    """

    # Nothing is quicker to make, hash and compare than a tuple. Each model chooses its contents.
    __slots__ = ()

    def __repr__(self) -> str:
        return f"<daskmaxent.State {hash(self) & 0xFFFFFFFF:08x}>"


class Scores(NamedTuple):
    log10: Floats  # An unknown word has the score of `<unk>`.
    known: Bools
    by_component: FloatRows = np.empty((0, 0))
    """An interpolation adds the probabilities that it mixed, as [component, token]."""

    @classmethod
    def joined(cls, parts: Iterable["Scores"]) -> "Scores":
        return cls._make(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))

    def part(self, span: slice) -> "Scores":
        return Scores._make(field[..., span] for field in self)


def longest_lookback(lookbacks: Sequence[int | None]) -> int | None:
    """None stands for no limit, so it is longer than any number."""
    return None if None in lookbacks else max(filter(None, lookbacks), default=0)


class LanguageModel(ABC):
    """A model scores tokens after a state, and returns the state that follows them.

    Tokens are numbered with the model's `ids`. A model can be pickled, and is then opened
    again from its path; `handles.Handle` does that once for each process.
    """

    path: str
    identity: str  # Models with one identity give the same scores.
    normalizer: Normalizer  # Text must be split and normalised by this before it is scored.
    reads_document: bool = False  # Whether a score can depend on earlier sentences.
    lookback: int | None = 0
    """The most tokens of earlier sentences on which a score depends, or None for no limit."""
    has_topics: bool = False
    token_bytes: int  # The memory that scoring takes for each token.
    block_bytes: int = 2 << 20  # How much text one task should score. A slower model takes less.

    @abstractmethod
    def ids(self, words: Symbols) -> Ints:
        """Look up normalised words. One that the model lacks gets `UNKNOWN`."""

    @abstractmethod
    def start(self, topic: str | None = None, bos: bool = True) -> State:
        """Return the state at the start of a document, after `<s>` if `bos`.

        If no topic is given, a model that has topics infers it from the words.
        """

    @abstractmethod
    def score(self, tokens: Tokens, state: State) -> tuple[Scores, State]:
        """Score consecutive tokens, and return the state after the last."""

    def score_hypotheses(self, tokens: Tokens, state: State) -> Scores:
        """Score several whole sentences, each as if it came next. The state must end a sentence."""
        if not self.reads_document:
            return self.score(tokens, state)[0]
        bounds = np.append(0, 1 + np.flatnonzero(tokens.words == END))
        sentences = (tokens.part(slice(start, end)) for start, end in pairwise(bounds))
        return Scores.joined(self.score(sentence, state)[0] for sentence in sentences)

    def knows_topic(self, label: str) -> bool:
        return False

    def common_words(self, count: int) -> list[str]:
        """List the commonest words, if the model can."""
        return []

    def verify(self) -> None:  # noqa: B027
        """Raise an `InputError` if the model's file is damaged."""

    def backoff_source(self) -> ModelSource:
        """Return the model as back-off n-grams, to be merged into an ARPA file."""
        raise InputError(
            f"{self.path} has more than n-grams, so it has no place in an ARPA file. If it has "
            "topics, export one with --topic NAME, and give that file to --mix."
        )
