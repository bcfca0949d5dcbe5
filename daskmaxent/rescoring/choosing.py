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
from daskmaxent.model.unknown_words import UnknownWords
from daskmaxent.rescoring.interpolation import Mix
from daskmaxent.rescoring.utterances import Utterance
from daskmaxent.rescoring.word_error import WordErrors
from daskmaxent.storage.buffers import from_strings
from daskmaxent.symbols.alphabet import END, MARKERS, symbol_array, unique_symbols
from daskmaxent.symbols.tokenizer import TokenBlock

# End-to-end recognisers want weights near 0.3, and Gaussian mixtures near 15.
_LM_WEIGHTS = np.geomspace(0.01, 100, 65)
_PENALTIES_PER_LM_WEIGHT = np.linspace(-4, 4, 33)
_TUNING_ROUNDS = 3


class Weights(NamedTuple):
    lm_weight: float
    word_penalty: float


_States = tuple[State | None, ...]
"""Ours, and then the outside models'. One that forgets at `</s>` has None."""


class _Scored(NamedTuple):
    """One list, after one history."""

    states: _States
    terms: FloatRows
    """[acoustic, language model and graph, negated length; hypothesis]"""
    unknown: UnknownWords


class Rescorer:
    """Scores are kept, and reused under other weights as long as the history is the same."""

    def __init__(self, scorer: Scorer, utterances: list[Utterance], mix: Mix | None = None) -> None:
        self._scorer, self._utterances, self._mix = scorer, utterances, mix
        self._scored: dict[int, _Scored] = {}
        self._outsides = mix.components if mix else []
        scorers = [scorer, *(outside.scorer for outside in self._outsides)]
        self._start = tuple(
            model.start() if model and model.reads_document else None for model in scorers
        )

    def choose(self, weights: Weights) -> list[int]:
        """The index of each utterance's winner; of equals, the first."""
        choices = []
        document = ""
        states = self._start
        for number, utterance in enumerate(self._utterances):
            if not utterance.document or utterance.document != document:
                document = utterance.document
                states = self._start
            if number not in self._scored or self._scored[number].states != states:
                self._scored[number] = self._score(utterance, states)
            choices.append(int((np.array([1, *weights]) @ self._scored[number].terms).argmax()))
            states = self._after(states, utterance.texts[choices[-1]])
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
        if any(self._start) and has_none:
            warn(
                f"{name}: no documents are given, so the model sees only one utterance at a "
                "time. Add a doc column, or --documents FILE."
            )

    def _score(self, utterance: Utterance, states: _States) -> _Scored:
        sentences = list(map(self._scorer.stored.normalizer.words, utterance.texts))
        tokens = [word for words in sentences for word in (*words, MARKERS[END])]
        ours, *theirs = states
        if ours:
            scores = Scores.joined(self._scorer.sentence(ours, words)[0] for words in sentences)
        else:  # One call scores the whole list.
            scores, _ = self._scorer.words(self._scorer.start(), tokens)
        if self._mix:
            block = self._block(utterance.texts)
            pairs = zip(self._outsides, theirs, strict=True)
            by_model = [outside.hypotheses(state, block) for outside, state in pairs]
            scores = self._mix.combine([scores, *by_model])
        lengths = np.array(list(map(len, sentences)))
        log10 = sentence_totals(scores.log10, lengths)
        terms = np.stack([utterance.acoustic, math.log(10) * log10 + utterance.graph, -lengths])
        unknown = Counter(tokens[place] for place in np.flatnonzero(~scores.known))
        return _Scored(states, terms, UnknownWords(int(lengths.sum()), unknown.total(), unknown))

    def _after(self, states: _States, winner: str) -> _States:
        words = self._scorer.stored.normalizer.words(winner)
        if not words:  # Silence is no sentence in a corpus, so it is no evidence here.
            return states
        ours, *theirs = states
        after = [ours and self._scorer.sentence(ours, words)[1]]
        for outside, state in zip(self._outsides, theirs, strict=True):
            after.append(state and outside.after(state, self._block([winner])))
        return tuple(after)

    def _block(self, texts: list[str]) -> TokenBlock:
        """A sentence for each text, though it may have no words."""
        rules = self._scorer.stored.normalizer
        sentences = list(map(rules.words, texts))
        wide = {w for text in texts if not text.isascii() for w in rules.split(text)}
        respelled = Counter((rules.normalize(w), rules.spelling(w)) for w in wide if rules.words(w))
        words, [tokens] = unique_symbols([from_strings([w for words in sentences for w in words])])
        lengths = np.array(list(map(len, sentences)), np.int32)
        starts = np.zeros(len(lengths), np.bool_)
        no_topics = np.full_like(lengths, -1)
        return TokenBlock(
            symbol_array(words), tokens, lengths, starts, [], no_topics, None, respelled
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
