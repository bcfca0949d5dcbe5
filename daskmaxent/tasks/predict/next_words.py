"""The likeliest next words after a context: any at all, or those that begin with a prefix."""

from functools import cached_property
from heapq import heapify, heappop, heapreplace

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.interface import State
from daskmaxent.lm.kernels.word_list import WordList
from daskmaxent.tasks.predict.beam_search import WordSearch
from daskmaxent.tasks.predict.prefix_index import PrefixIndex
from daskmaxent.text.vocabulary import END, MARKERS
from daskmaxent.util.array_types import Floats, Ints
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.option_spec import valid_text

_MIN_KEPT_SHARE = 0.02
"""The list of a prefix is kept if it has this share of the vocabulary. Each list takes 4 bytes for
every word of the model, but only a few dozen prefixes can be so common."""


class Predictor:
    """It keeps what one call has learnt of the vocabulary for the next. Threads may share it."""

    def __init__(self, model: CompiledModel) -> None:
        self._model = model
        self._written: list[str] = model.stored.vocabulary.written().to_pylist()
        """The words as the user spells them. The vocabulary's `symbols` are normalised."""
        self._lists_by_prefix: dict[bytes, WordList] = {}

    def predict(
        self, context: str, prefix: str | None, topic: str | None, count: int
    ) -> list[tuple[str, float]]:
        """Return (word, probability), likeliest first. The context is the start of a document.

        Any prefix, even an empty one, gives whole words. None gives tokens, with the markers.
        """
        model = self._model
        start = model.start(topic)
        if prefix is None:
            probabilities = model.distribution(model.read_context(start, context))
            # Only <s>, which is never predicted, has an id below END.
            return self._likeliest(model.every_word.words[END:], probabilities[END:], count)
        valid_text("--prefix", prefix)
        if prefix and model.normalizer.split(prefix) != [prefix]:
            raise InputError(
                f"--prefix is {prefix!r}; give the first letters of one word, and put any earlier "
                "words in the context"
            )
        if model.normalizer.tokenizer:
            return self._word_search.complete(start, context, prefix, count)
        return self._complete(model.read_context(start, context), prefix, count)

    @cached_property
    def _word_search(self) -> WordSearch:
        return WordSearch(self._model)

    @cached_property
    def _index(self) -> PrefixIndex:
        words = self._model.stored.vocabulary.symbols[len(MARKERS) :].to_pylist()
        return PrefixIndex(list(map(str.encode, words)), first_id=len(MARKERS))

    def _complete(self, state: State, prefix: str, count: int) -> list[tuple[str, float]]:
        """Score only the words that begin with the prefix."""
        model = self._model
        listed = self._words_starting_with(model.normalizer.normalize(prefix).encode())
        if not len(listed.words):
            return []
        results = model.probabilities(model.rows_of(state, 1), listed)
        probabilities = results[0, :-1]  # The last place is spare.
        if not (model.source.is_verified or 0 < probabilities.sum() < 1):
            model.verify()  # Such a sum is a sign that the file is damaged.
        return self._likeliest(listed.words, probabilities, count)

    def _words_starting_with(self, prefix: bytes) -> WordList:
        if prefix in self._lists_by_prefix:
            return self._lists_by_prefix[prefix]
        word_count = len(self._written)
        listed = WordList.of_distinct(self._index.starting_with(prefix), word_count)
        if len(listed.words) >= _MIN_KEPT_SHARE * word_count:
            self._lists_by_prefix[prefix] = listed
        return listed

    def _likeliest(self, ids: Ints, probabilities: Floats, count: int) -> list[tuple[str, float]]:
        ranked = _rank_likeliest(ids, probabilities, min(count, len(ids)))
        return [(self._written[word], probability) for word, probability in ranked]


@kernel(KernelUse.ON_DEMAND, keeps_gil=True)
def _rank_likeliest(ids: Ints, probabilities: Floats, count: int) -> list[tuple[int, float]]:
    """Return so many (id, probability), likeliest first. Of equals, the lower id comes first."""
    heap = [(probabilities[place], -np.int64(ids[place])) for place in range(count)]
    heapify(heap)
    for place in range(count, len(ids)):
        entry = probabilities[place], -np.int64(ids[place])
        if entry > heap[0]:
            heapreplace(heap, entry)
    ranked = [heappop(heap) for _ in range(count)]
    return [(-int(negated_id), probability) for probability, negated_id in ranked[::-1]]
