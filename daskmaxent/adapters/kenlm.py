"""The kenlm module's interface, for any of our models. It needs no other library.

A program that was written for that module changes only its import:

    from daskmaxent.adapters import kenlm
"""

import functools
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import daskmaxent
from daskmaxent.adapters._shared import UNKNOWN_WORD
from daskmaxent.corpus.words import START_MARKERS
from daskmaxent.errors import InputError
from daskmaxent.util.arguments import as_text

__all__ = [
    "ARPALoadComplain",
    "Config",
    "FullScoreReturn",
    "LanguageModel",
    "LoadMethod",
    "Model",
    "State",
]

_LOG10_OF_START = -99.0  # This is how an ARPA file writes a probability of 0.


class LoadMethod:
    LAZY, POPULATE_OR_LAZY, POPULATE_OR_READ, READ, PARALLEL_READ = range(5)


class ARPALoadComplain:
    ALL, EXPENSIVE, NONE = range(3)


class Config:
    """`Model` accepts these settings and has no use for them: a compiled file is always mapped."""

    load_method = LoadMethod.POPULATE_OR_READ
    show_progress = True
    arpa_complain = ARPALoadComplain.ALL


class FullScoreReturn(NamedTuple):
    log_prob: float
    ngram_length: int
    oov: bool


class _UnreadableModelError(InputError, OSError):
    """The kenlm module raises `OSError`, so its users catch that."""


@functools.total_ordering
class State:
    """A place into which a model writes a state. A new one has no history.

    Attributes:
        value: The `daskmaxent.State` that it holds. Set it to `start(context=...)` of the same
            model to continue a document.
    """

    __slots__ = ("value",)

    def __init__(self) -> None:
        self.value: Any = ()

    def __eq__(self, other: object) -> bool:
        return self.value == other.value if isinstance(other, State) else NotImplemented

    def __lt__(self, other: "State") -> bool:
        return self.value < other.value if isinstance(other, State) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.value)


class Model:
    """Any model that `daskmaxent.load` opens, with the methods of `kenlm.Model`."""

    def __init__(self, path: str | bytes | os.PathLike, config: Config | None = None) -> None:
        name = os.fsdecode(path)
        try:
            model = daskmaxent.load(name)
        except InputError as error:
            raise _UnreadableModelError(str(error)) from error
        self.path = os.fsencode(name if "://" in name else os.path.abspath(name))
        self.order = model.order
        self._model = model
        self._step = model._step
        self._sentence_start = model.start()
        self._no_history = model.start(bos=False)

    def __repr__(self) -> str:
        return f"<Model from {os.path.basename(self.path)!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path,)

    def __contains__(self, word: str | bytes) -> bool:
        normal = self._model._lm.normalizer.symbol(as_text(word, "word"))
        return normal != UNKNOWN_WORD and normal in self._model

    def score(self, sentence: str | bytes, bos: bool = True, eos: bool = True) -> float:
        """Return the sentence's log10 probability, as a document of its own."""
        return self._model.score(sentence, bos, eos)

    def full_scores(
        self, sentence: str | bytes, bos: bool = True, eos: bool = True
    ) -> Iterator[tuple[float, int, bool]]:
        """Yield each token's log10 probability, its n-gram's length, and whether it is unknown."""
        return self._model.full_scores(sentence, bos, eos)

    def perplexity(self, sentence: str | bytes) -> float:
        return self._model.perplexity(sentence)

    def BeginSentenceWrite(self, state: State) -> None:
        """Make the state that of a document's start, after `<s>`."""
        state.value = self._sentence_start

    def NullContextWrite(self, state: State) -> None:
        """Make the state one with no history."""
        state.value = self._no_history

    def BaseScore(self, in_state: State, word: str, out_state: State) -> float:
        """Return log10 p(word | in_state), and write the state that follows into `out_state`."""
        state = in_state.value or self._no_history
        try:
            log10, out_state.value = self._step(state, word)
        except InputError:
            # The kenlm module scores any string, even one that is blank or has a space in it.
            self._model._lm.check_state(state)
            if word in START_MARKERS:
                out_state.value = self._sentence_start
                return _LOG10_OF_START
            if word in self._model:  # Then the file is damaged.
                raise
            log10, out_state.value = self._step(state, UNKNOWN_WORD)
        return log10

    def BaseFullScore(self, in_state: State, word: str, out_state: State) -> FullScoreReturn:
        """Do what `BaseScore` does, and also say what `full_scores` says of the word."""
        state = in_state.value or self._no_history
        log10 = self.BaseScore(in_state, word, out_state)
        if word in START_MARKERS:
            return FullScoreReturn(log10, 1, False)
        is_known = word in self
        lm = self._model._lm
        _, lengths, _ = lm.match(lm.single_token(word if is_known else UNKNOWN_WORD), state)
        return FullScoreReturn(log10, int(lengths[0]), not is_known)


class LanguageModel(Model):
    """This is the kenlm module's older name for `Model`."""
