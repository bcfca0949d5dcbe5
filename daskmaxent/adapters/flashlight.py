"""Our models in flashlight-text's decoders. Install `daskmaxent[flashlight]`."""

import threading
from typing import Any

from daskmaxent import InputError, Model, State
from daskmaxent.adapters._shared import (
    END_WORD,
    UNKNOWN_WORD,
    WordMatcher,
    as_model,
    importing_extra,
)
from daskmaxent.lm.batch import no_match_error
from daskmaxent.storage.files import PathLike

with importing_extra("flashlight"):
    from flashlight.lib.text.decoder import LM, LMState
    from flashlight.lib.text.dictionary import Dictionary

__all__ = ["LanguageModel"]

_in_use: set["LanguageModel"] = set()
"""A decoder holds only the C++ half of its model, and would fail once Python freed the other."""


class _Hypothesis(LMState):
    """flashlight tells hypotheses apart by this object's address, so each has just one.

    Few are ever extended, and a state with a cache is large. So until then, `state` is that before
    `pending_word`, which its siblings share.
    """

    __slots__ = ("next", "pending_word", "state")
    state: State
    pending_word: str | None
    next: dict[int | None, tuple["_Hypothesis", float]]  # The key of `</s>` is None.


class LanguageModel(LM):
    """A language model for `LexiconDecoder` and `LexiconFreeDecoder`, in place of `KenLM`.

    Its scores are log10 probabilities, as that class's are. In each thread it serves one utterance
    at a time, and forgets that when the next begins. It stays in memory until `cleanup` is called.

    Args:
        model: A `Model`, or the path of one.
        dictionary: The decoder's words, or its tokens if the model is one of tokens. Their case
            need not be the model's, and an entry that the model lacks scores as `<unk>`.

    Attributes:
        start_state: The state from which each utterance is decoded. Set it to
            `model.start(context=...)` to continue a document.

    Raises:
        InputError: The model has none of the dictionary's entries.
    """

    def __init__(self, model: Model | PathLike, dictionary: Dictionary) -> None:
        super().__init__()
        self._model = as_model(model)
        entries = [dictionary.get_entry(index) for index in range(dictionary.index_size())]
        words = map(WordMatcher(self._model, entries).find, entries)
        self._words: dict[int | None, str] = dict(enumerate(words))
        if set(self._words.values()) <= {UNKNOWN_WORD}:
            raise no_match_error(self._model._lm, "dictionary's entries", entries)
        self._words |= {index: END_WORD for index, entry in enumerate(entries) if entry == END_WORD}
        self._words[None] = END_WORD
        self._step = self._model._step
        self._utterance = threading.local()
        self.start_state = self._model.start()
        _in_use.add(self)

    def cleanup(self) -> None:
        """Let Python free it like any other object. Call this once no decoder will use it again."""
        _in_use.discard(self)

    def start(self, start_with_nothing: bool) -> LMState:
        """Begin an utterance: from `start_state`, or else with no history at all."""
        self._model._lm.check_state(self.start_state)
        root = _Hypothesis()
        root.state = self._model.start(bos=False) if start_with_nothing else self.start_state
        root.pending_word = None
        root.next = {}
        self._utterance.root = root  # flashlight keeps no Python object alive.
        return root

    def score(self, state: Any, index: int | None) -> tuple[LMState, float]:
        """Return the state after the dictionary's entry of this index, and the entry's score."""
        try:
            return state.next.get(index) or self._extend(state, index)
        except AttributeError:
            raise InputError(
                "This state is not from the utterance that the model is decoding. Give each "
                "decoder that runs at the same time a LanguageModel of its own."
            ) from None

    def finish(self, state: LMState) -> tuple[LMState, float]:
        """Return the state after `</s>`, and its score."""
        return self.score(state, None)

    def _extend(self, parent: _Hypothesis, index: int | None) -> tuple[LMState, float]:
        word = self._words.get(index)
        if word is None:
            count = len(self._words) - 1
            raise InputError(f"{index} is out of range: the dictionary has {count:,} entries.")
        if parent.pending_word:
            _, parent.state = self._step(parent.state, parent.pending_word)
            parent.pending_word = None
        log10, _ = self._step(parent.state, word)
        child = _Hypothesis()
        child.state = parent.state
        child.pending_word = word
        child.next = {}
        result = parent.next[index] = child, log10
        return result
