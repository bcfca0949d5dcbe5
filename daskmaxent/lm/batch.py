"""Many states that are scored together, for a beam search with shallow fusion."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.corpus.words import START_MARKERS
from daskmaxent.errors import InputError
from daskmaxent.formats.stored_model import format_first_few
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.kernels.word_list import WordList, copy_to_columns
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import MARKERS, START, UNKNOWN
from daskmaxent.util.array_types import Float32Rows, IntRows, Ints, Longs
from daskmaxent.util.borrowing import borrowed


class Labels(NamedTuple):
    """A caller's tokens, in the caller's order."""

    words: Sequence[str]  # These are normalised.
    ids: Ints
    listed: WordList
    idle_lists: list[WordList]  # Each thread that scores takes a copy of `listed`.

    @classmethod
    def of(cls, model: CompiledModel, tokens: Sequence[str]) -> "Labels":
        words = [_as_word(model, token) for token in tokens]
        ids = model.ids(words)
        are_all_markers = len(tokens) > 0 and set(tokens) <= set(MARKERS)
        if not (are_all_markers or (ids > UNKNOWN).any()):
            raise no_match_error(model, "tokens", tokens)
        return cls(words, ids, WordList.of(ids, model.source.compiled.layout.words), [])

    @classmethod
    def of_vocabulary(cls, model: CompiledModel, vocabulary: Sequence[str]) -> "Labels":
        return cls(vocabulary, model.every_word.words, model.every_word, [])


def _as_word(model: CompiledModel, token: str) -> str:
    """A token that is blank or has a space in it can be in no vocabulary."""
    if token in START_MARKERS:
        return MARKERS[START]
    return model.symbol_of(token) or MARKERS[UNKNOWN]


def no_match_error(model: CompiledModel, noun: str, labels: Sequence[str]) -> InputError:
    shown = format_first_few([repr(label) for label in labels[:9]])
    examples = format_first_few([repr(word) for word in model.common_words(5)])
    return InputError(
        f"The {noun} ({shown}) match no word of {model.path}, whose words are like {examples}. "
        "Train the model on text that is cut and written as the decoder's output is."
    )


class Batch:
    """Many states of one model, as `Model.batch` returns them. `len(batch)` is their number.

    A batch never changes, so threads may share one, and a search may go back to an earlier one.
    """

    def __init__(self, model: CompiledModel, labels: Labels, rows: IntRows) -> None:
        self._model = model
        self._labels = labels
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<daskmaxent.Batch of {len(self)} states over {len(self._labels.ids)} tokens>"

    def log_probs(self) -> Float32Rows:
        """Return the natural logarithm of each token's probability after each state.

        The numpy array is float32, with a row for each state and a column for each token. Every
        token that the model lacks has the whole probability of `<unk>`, and `<s>` has none.

        Example:
            >>> batch = model.batch(2, tokens=["the", "cat", "dog"])
            >>> batch.log_probs().shape, batch.log_probs().argmax(axis=1).tolist()
            ((2, 3), [0, 0])
        """
        listed = self._labels.listed
        with borrowed(self._labels.idle_lists, listed.for_one_thread) as own_list:
            by_place = self._model.log_probs(self._rows, own_list)
        log_probs = np.empty((len(self), len(self._labels.ids)), np.float32)
        copy_to_columns(by_place, listed.place_of_column, log_probs)
        if not (self._model.source.is_verified or log_probs.max(initial=-1) < 0):
            self._model.verify()  # A probability of 1 or more is a sign of damage.
        return log_probs

    def advance(self, ids: Any, parents: Any = None) -> "Batch":
        """Return a new batch, whose state i is state `parents[i]` after the token `ids[i]`.

        Args:
            ids: Positions in the batch's tokens, as a list or an array. `</s>` ends a sentence
                but not the document, and `<s>` leaves a state as it is.
            parents: Rows of this batch, as many as there are ids. Each may be used any number of
                times. By default, every row is used once, in order.

        Raises:
            InputError: An id or a parent is out of range, or their numbers differ.

        Example:
            >>> batch = model.batch(1, tokens=["the", "cat", "sat"]).advance([0])
            >>> batch.advance([1, 0], parents=[0, 0]).log_probs().argmax(axis=1).tolist()
            [2, 1]
        """
        word_ids = self._labels.ids
        ids = _as_indices(ids, "ids", len(word_ids), "tokens")
        rows = self._rows
        if parents is not None:
            rows = rows[_as_indices(parents, "parents", len(self), "states")]
        if len(ids) != len(rows):
            counted = "states in the batch" if parents is None else "parents"
            raise InputError(f"There are {len(ids)} ids for {len(rows)} {counted}; give one each.")
        is_start = word_ids[ids] == START
        if not is_start.any():
            return Batch(self._model, self._labels, self._advanced(rows, ids))
        after = rows.copy()
        after[~is_start] = self._advanced(rows[~is_start], ids[~is_start])
        return Batch(self._model, self._labels, after)

    def _advanced(self, rows: IntRows, ids: Longs) -> IntRows:
        labels = self._labels
        tokens = Tokens(labels.ids[ids], np.zeros(len(ids), np.bool_), labels.words, ids)
        return self._model.advance(rows, tokens)


def _as_indices(values: Any, name: str, count: int, noun: str) -> Longs:
    indices = np.asarray(values)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(f"The {name} must be a list or a one-dimensional array of integers")
    if indices.size and not 0 <= indices.min() <= indices.max() < count:
        wrong = indices[(indices < 0) | (indices >= count)][0]
        raise InputError(f"{wrong} in {name} is out of range: the batch has {count:,} {noun}.")
    return indices.astype(np.int64, copy=False)
