"""Choosing the *winner* of each N-best list, and tuning the weights. The winner has the highest

    acoustic + lm weight * (ln p(words) + graph) - word penalty * number of words

It is then the history for the document's next utterance.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.lm.interface import LanguageModel, State
from daskmaxent.tasks.rescore.utterances import Utterance
from daskmaxent.tasks.rescore.word_error import WordErrors
from daskmaxent.tasks.score_corpus import sum_by_sentence
from daskmaxent.tasks.unknown_words import UnknownWords
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, MARKERS
from daskmaxent.util.array_types import FloatRows

# End-to-end recognisers want weights near 0.3, and Gaussian mixtures near 15.
_LM_WEIGHTS = np.geomspace(0.01, 100, 65)
_PENALTIES_PER_LM_WEIGHT = np.linspace(-4, 4, 33)
_MAX_TUNING_ROUNDS = 3


class RescoreWeights(NamedTuple):
    """The fields' names are keys of `rescore --json`."""

    lm_weight: float
    word_penalty: float


class _ScoredList(NamedTuple):
    """The scores of one list's hypotheses, after the history that led to `state`."""

    state: State
    terms: FloatRows
    """The rows are acoustic, ln p(words) + graph, and -(number of words)."""
    unknown: UnknownWords


class Rescorer:
    """Scores are kept, and reused under other weights as long as the history is the same."""

    def __init__(self, model: LanguageModel, utterances: list[Utterance]) -> None:
        self._model = model
        self._utterances = utterances
        self._scored: dict[int, _ScoredList] = {}

    def choose(self, weights: RescoreWeights) -> list[int]:
        """Return the index of each utterance's winner. A tie goes to the earlier hypothesis."""
        coefficients = np.array([1, weights.lm_weight, weights.word_penalty])
        choices = []
        document = ""
        state = start = self._model.start()
        for number, utterance in enumerate(self._utterances):
            if not utterance.document or utterance.document != document:
                document = utterance.document
                state = start
            if number not in self._scored or self._scored[number].state != state:
                self._scored[number] = self._score(utterance, state)
            winner = int((coefficients @ self._scored[number].terms).argmax())
            choices.append(winner)
            state = self._advance(state, utterance.hypotheses[winner])
        return choices

    def tune(self, errors: WordErrors, start: RescoreWeights) -> tuple[RescoreWeights, list[int]]:
        """Return the weights with the fewest errors, and their choices.

        Other weights choose other winners, which change the history and so the scores. So a grid
        search with the scores held fixed alternates with scoring anew.
        """
        tried = {start: self.choose(start)}
        for _ in range(_MAX_TUNING_ROUNDS):
            weights = self._search_grid(errors)
            if weights in tried:
                break
            tried[weights] = self.choose(weights)
        best = min(tried, key=lambda weights: errors.total(tried[weights]))
        return best, tried[best]

    @property
    def unknown_words(self) -> UnknownWords:
        """The count over all the hypotheses, once `choose` has scored them."""
        total = UnknownWords()
        for scored in self._scored.values():
            total.add(scored.unknown)
        return total

    def warn_of_missing_documents(self, name: str) -> None:
        lacks_documents = len(self._utterances) > 1 and not self._utterances[0].document
        if self._model.reads_document and lacks_documents:
            warn(
                f"{name}: no documents are given, so the model sees only one utterance at a "
                "time. Add a doc column, or --documents FILE."
            )

    def _score(self, utterance: Utterance, state: State) -> _ScoredList:
        tokens = self._tokenize(utterance.hypotheses)
        scores = self._model.score_hypotheses(tokens, state)
        lengths = np.diff(np.flatnonzero(tokens.words == END), prepend=-1) - 1
        lm_scores = math.log(10) * sum_by_sentence(scores.log10, lengths) + utterance.graph
        word_counts = lengths
        if (normalizer := self._model.normalizer).tokenizer:
            word_counts = np.array([len(normalizer.words(text)) for text in utterance.hypotheses])
        terms = np.stack([utterance.acoustic, lm_scores, -word_counts])
        unknown = Counter(tokens.written[index] for index in tokens.written_index[~scores.known])
        return _ScoredList(state, terms, UnknownWords(int(lengths.sum()), unknown.total(), unknown))

    def _advance(self, state: State, winner: str) -> State:
        if not self._model.reads_document:
            return state
        tokens = self._tokenize([winner])
        if len(tokens.words) == 1:  # A corpus has no empty sentences, so silence changes no state.
            return state
        return self._model.score(tokens, state)[1]

    def _tokenize(self, texts: list[str]) -> Tokens:
        """Make a sentence of each text, even of one that has no words."""
        normalizer = self._model.normalizer
        words = [word for text in texts for word in (*normalizer.symbols(text), MARKERS[END])]
        index_of = {word: index for index, word in enumerate(dict.fromkeys(words))}
        written = list(index_of)
        written_index = np.fromiter(map(index_of.get, words), np.int32, len(words))
        # A model of --mix may know a word as it was written, and not as it is normalised.
        non_ascii = " ".join(text for text in texts if not (text.isascii() or normalizer.tokenizer))
        respelled = {
            (normalizer.normalize(word), normalizer.spelling(word))
            for word in set(normalizer.split(non_ascii))
            if normalizer.words(word)
        }
        ids = self._model.ids(written).take(written_index)
        return Tokens(ids, np.zeros(len(ids), np.bool_), written, written_index, respelled)

    def _search_grid(self, errors: WordErrors) -> RescoreWeights:
        from scipy.ndimage import uniform_filter

        lm_weight, penalty_ratio = np.meshgrid(_LM_WEIGHTS, _PENALTIES_PER_LM_WEIGHT)
        coefficients = [np.ones_like(lm_weight), lm_weight, lm_weight * penalty_ratio]
        grid = np.stack(coefficients, axis=-1).round(4)
        total_errors = np.zeros(lm_weight.shape)
        for number, hypothesis_errors in enumerate(errors.errors):
            winners = (grid @ self._scored[number].terms).argmax(axis=-1)
            total_errors += hypothesis_errors[winners]
        # A tie goes to the point with the best neighbours, and then to the smallest penalty ratio.
        nearby_errors = uniform_filter(total_errors, size=5, mode="nearest").round(6)
        sort_keys = np.abs(penalty_ratio).ravel(), nearby_errors.ravel(), total_errors.ravel()
        best = np.lexsort(sort_keys)[0]
        _, best_lm_weight, best_penalty = grid.reshape(-1, 3)[best].tolist()
        return RescoreWeights(best_lm_weight, best_penalty)
