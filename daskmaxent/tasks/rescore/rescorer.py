"""Choosing among hypotheses by

    acoustic + lm weight * (ln p(words) + graph) - word penalty * number of words

The chosen hypothesis is the history for the document's next utterance.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.lm.interface import LanguageModel, State
from daskmaxent.tasks.listing import sentence_totals
from daskmaxent.tasks.rescore.utterances import Utterance
from daskmaxent.tasks.rescore.word_error import WordErrors
from daskmaxent.tasks.unknown_words import UnknownWords
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, MARKERS
from daskmaxent.util.array_types import FloatRows

# End-to-end recognisers want weights near 0.3, and Gaussian mixtures near 15.
_LM_WEIGHTS = np.geomspace(0.01, 100, 65)
_PENALTIES_PER_LM_WEIGHT = np.linspace(-4, 4, 33)
_TUNING_ROUNDS = 3


class Weights(NamedTuple):
    lm_weight: float
    word_penalty: float


class _Scored(NamedTuple):
    """One list, after one history."""

    state: State
    terms: FloatRows
    """[acoustic, language model and graph, negated length; hypothesis]"""
    unknown: UnknownWords


class Rescorer:
    """Scores are kept, and reused under other weights as long as the history is the same."""

    def __init__(self, model: LanguageModel, utterances: list[Utterance]) -> None:
        self._model = model
        self._utterances = utterances
        self._scored: dict[int, _Scored] = {}
        self._start = model.start()

    def choose(self, weights: Weights) -> list[int]:
        """The index of each utterance's winner; of equals, the first."""
        choices = []
        document = ""
        state = self._start
        for number, utterance in enumerate(self._utterances):
            if not utterance.document or utterance.document != document:
                document = utterance.document
                state = self._start
            if number not in self._scored or self._scored[number].state != state:
                self._scored[number] = self._score(utterance, state)
            choices.append(int((np.array([1, *weights]) @ self._scored[number].terms).argmax()))
            state = self._after(state, utterance.texts[choices[-1]])
        return choices

    def tune(self, errors: WordErrors, start: Weights) -> tuple[Weights, list[int]]:
        """The weights with the fewest errors, and their choices.

        Weights change the history and so the scores: a search with the scores held still
        alternates with scoring anew.
        """
        tried, weights = {start: self.choose(start)}, start
        for _ in range(_TUNING_ROUNDS):
            if (weights := self._search(errors)) in tried:
                break
            tried[weights] = self.choose(weights)
        return min(tried.items(), key=lambda trial: errors.total(trial[1]))

    @property
    def unknown_words(self) -> UnknownWords:
        """After `choose`."""
        total = UnknownWords()
        for scored in self._scored.values():
            total.add(scored.unknown)
        return total

    def warn_of_missing_documents(self, name: str) -> None:
        has_none = len(self._utterances) > 1 and not self._utterances[0].document
        if self._model.reads_document and has_none:
            warn(
                f"{name}: no documents are given, so the model sees only one utterance at a "
                "time. Add a doc column, or --documents FILE."
            )

    def _score(self, utterance: Utterance, state: State) -> _Scored:
        tokens = self._tokens(utterance.texts)
        scores = self._model.score_hypotheses(tokens, state)
        lengths = np.diff(np.flatnonzero(tokens.words == END), prepend=-1) - 1
        log10 = sentence_totals(scores.log10, lengths)
        terms = np.stack([utterance.acoustic, math.log(10) * log10 + utterance.graph, -lengths])
        unknown = Counter(tokens.written[index] for index in tokens.written_index[~scores.known])
        return _Scored(state, terms, UnknownWords(int(lengths.sum()), unknown.total(), unknown))

    def _after(self, state: State, winner: str) -> State:
        if not self._model.reads_document:
            return state
        tokens = self._tokens([winner])
        if len(tokens.words) == 1:  # Silence is no sentence in a corpus, so it is no evidence here.
            return state
        return self._model.score(tokens, state)[1]

    def _tokens(self, texts: list[str]) -> Tokens:
        """Make a sentence of each text, even of one that has no words."""
        normalizer = self._model.normalizer
        words = [word for text in texts for word in (*normalizer.words(text), MARKERS[END])]
        index_of = {word: index for index, word in enumerate(dict.fromkeys(words))}
        written = list(index_of)
        written_index = np.fromiter(map(index_of.get, words), np.int32, len(words))
        non_ascii = {
            word for text in texts if not text.isascii() for word in normalizer.split(text)
        }
        respelled = {
            (normalizer.normalize(word), normalizer.spelling(word))
            for word in non_ascii
            if normalizer.words(word)
        }
        ids = self._model.ids(written).take(written_index)
        return Tokens(ids, np.zeros(len(ids), np.bool_), written, written_index, respelled)

    def _search(self, errors: WordErrors) -> Weights:
        from scipy.ndimage import uniform_filter

        lm_weight, ratio = np.meshgrid(_LM_WEIGHTS, _PENALTIES_PER_LM_WEIGHT)
        grid = np.stack([np.ones_like(ratio), lm_weight, lm_weight * ratio], axis=-1).round(4)
        totals = np.zeros(ratio.shape)
        for number, of_hypotheses in enumerate(errors.errors):
            totals += of_hypotheses[(grid @ self._scored[number].terms).argmax(axis=-1)]
        # Of equals, take the one with the best neighbours: the middle of a plateau.
        nearby = uniform_filter(totals, size=5, mode="nearest")
        best = np.lexsort((np.abs(ratio).ravel(), nearby.round(6).ravel(), totals.ravel()))[0]
        return Weights(*grid.reshape(-1, 3)[best, 1:].tolist())
