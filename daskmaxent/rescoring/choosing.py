"""Choosing among hypotheses by

    acoustic + lm weight * (ln p(words) + graph) - word penalty * number of words

The chosen hypothesis is the history for the document's next utterance.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import FloatRows
from daskmaxent.errors import warn
from daskmaxent.model.listing import sentence_totals
from daskmaxent.model.scorer import Scorer, Scores, State
from daskmaxent.rescoring.interpolation import Mix
from daskmaxent.rescoring.utterances import Utterance
from daskmaxent.rescoring.word_error import WordErrors
from daskmaxent.storage.buffers import from_strings
from daskmaxent.symbols.alphabet import END, MARKERS, numbered, symbol_array
from daskmaxent.symbols.tokenizer import TokenBlock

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
    words: int
    unknown: int


class Rescorer:
    """Scores are kept, and reused under other weights as long as the history is the same."""

    def __init__(self, scorer: Scorer, utterances: list[Utterance], mix: Mix | None = None) -> None:
        self._scorer, self._utterances, self._mix = scorer, utterances, mix
        self._scored: dict[int, _Scored] = {}
        self._words = scorer.stored.rules.words
        self._reads_document = scorer.reads_document

    def choose(self, weights: Weights) -> list[int]:
        """The index of each utterance's winner; of equals, the first."""
        choices = []
        document, state = "", self._scorer.start()
        for number, utterance in enumerate(self._utterances):
            if not utterance.document or utterance.document != document:
                document, state = utterance.document, self._scorer.start()
            if number not in self._scored or self._scored[number].state != state:
                self._scored[number] = self._score(utterance, state)
            choices.append(int((np.array([1, *weights]) @ self._scored[number].terms).argmax()))
            # Silence is no sentence in a corpus, so it is no evidence here.
            if words := self._words(utterance.texts[choices[-1]]):
                _, state = self._scorer.sentence(state, words)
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

    def warn_of_misuse(self, name: str) -> None:
        """After `choose`: mistakes that give plausible winners and no error."""
        words = sum(scored.words for scored in self._scored.values())
        unknown = sum(scored.unknown for scored in self._scored.values())
        if unknown > words / 2:
            warn(
                f"{name}: the model does not know {unknown / words:.0%} of the words. Check their "
                "case, and that they are words and not Kaldi's integer ids."
            )
        if self._reads_document and len(self._utterances) > 1 and not self._utterances[0].document:
            warn(
                f"{name}: no documents are given, so the model sees only one utterance at a "
                "time. Add a doc column, or --documents FILE."
            )

    def _score(self, utterance: Utterance, state: State) -> _Scored:
        sentences = list(map(self._words, utterance.texts))
        if self._reads_document:
            each = [self._scorer.sentence(state, words)[0] for words in sentences]
            scores = Scores(*map(np.concatenate, zip(*each, strict=True)))
        else:  # The model forgets at `</s>`, so one call scores the whole list.
            tokens = [word for words in sentences for word in (*words, MARKERS[END])]
            scores, _ = self._scorer.words(state, tokens)
        if self._mix:
            scores = self._mix.scores(scores, self._block(utterance, sentences))
        lengths = np.array(list(map(len, sentences)))
        log10 = sentence_totals(scores.log10, lengths)
        terms = np.stack([utterance.acoustic, math.log(10) * log10 + utterance.graph, -lengths])
        return _Scored(state, terms, int(lengths.sum()), int((~scores.known).sum()))

    def _block(self, utterance: Utterance, sentences: list[list[str]]) -> TokenBlock:
        rules = self._scorer.stored.rules
        wide = {w for text in utterance.texts if not text.isascii() for w in rules.split(text)}
        respelled = Counter((rules.normalize(w), rules.spelling(w)) for w in wide if rules.words(w))
        words, [tokens] = numbered([from_strings([w for words in sentences for w in words])])
        lengths = np.array(list(map(len, sentences)), np.int32)
        apart, no_topics = np.ones(len(lengths), np.bool_), np.full_like(lengths, -1)
        return TokenBlock(
            symbol_array(words), tokens, lengths, apart, [], no_topics, None, respelled
        )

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
