"""The likeliest next words after a context: any at all, or those that begin with a prefix."""

from functools import cached_property

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.interface import State
from daskmaxent.lm.kernels.word_list import WordList
from daskmaxent.tasks.predict.beam_search import WordSearch
from daskmaxent.tasks.predict.prefix_index import PrefixIndex
from daskmaxent.text.vocabulary import END, MARKERS
from daskmaxent.util.array_types import Floats, Ints
from daskmaxent.util.option_spec import valid_text


class Predictor:
    """It keeps what one call has learnt of the vocabulary for the next. Threads may share it."""

    def __init__(self, model: CompiledModel) -> None:
        self._model = model
        self._written: list[str] = model.stored.vocabulary.written().to_pylist()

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
        """Score only the words that begin so."""
        model = self._model
        normal_prefix = model.normalizer.normalize(prefix).encode()
        ids = self._index.starting_with(normal_prefix)
        if not len(ids):
            return []
        listed = WordList.of_distinct(ids, len(self._written))
        probabilities = model.probabilities(model.rows_of(state, 1), listed)[0, : len(ids)]
        if not (model.source.is_verified or 0 < probabilities.sum() < 1):
            model.verify()  # Such a sum is a sign that the file is damaged.
        return self._likeliest(ids, probabilities, count)

    def _likeliest(self, ids: Ints, probabilities: Floats, count: int) -> list[tuple[str, float]]:
        """Of two equally likely words, the commoner has the lower id and comes first."""
        if count < len(ids):
            least = np.partition(probabilities, -count)[-count]
            [high] = (probabilities >= least).nonzero()
            ids, probabilities = ids[high], probabilities[high]
        best = np.lexsort([ids, -probabilities])[:count]
        words = [self._written[word] for word in ids[best].tolist()]
        return list(zip(words, probabilities[best].tolist(), strict=True))
