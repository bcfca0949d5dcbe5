"""Linear interpolation, word by word, with an outside model.

The mixture's vocabulary is the union of the two. A model gives nothing to a word that only the
other knows, and a word that neither knows gets the mixture of their `<unk>` probabilities. So the
mixture sums to 1 over the union and `<unk>`.
"""

from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Flags, FloatRows, Floats, Ints
from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.errors import InputError, warn
from daskmaxent.model.evaluation import Finish, ScoredBlock
from daskmaxent.model.handles import Handle
from daskmaxent.model.listing import sentence_texts
from daskmaxent.model.opening import Opening, open_model
from daskmaxent.model.scorer import Scorer, Scores
from daskmaxent.model.stored import StoredModel
from daskmaxent.rescoring.kenlm_binary import is_kenlm_binary, kenlm_model, kenlm_scores
from daskmaxent.runtime.base import T
from daskmaxent.storage import files
from daskmaxent.storage.buffers import from_strings
from daskmaxent.symbols.alphabet import MARKERS, UNKNOWN, Alphabet, symbol_array
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.symbols.tokens import Tokens

_COMMON_WORDS = 100
_WEIGHT_DECIMALS = 4


class OutsideModel:
    """It sees one sentence at a time. Tasks get it without the model, and open that once."""

    def __init__(self, path: str, how: Opening) -> None:
        self.path, self._spellings = files.locate(path), dict[str, str]()
        self._scorer = None if is_kenlm_binary(self.path) else Scorer(open_model(path, how), how)
        self._handle = Handle.of(self._scorer) if self._scorer else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scorer": None}

    def match_words(self, stored: StoredModel) -> None:
        words = stored.alphabets.outcome
        self._spellings = self._needed(words.spellings.items())
        common = words.symbols[len(MARKERS) :][:_COMMON_WORDS].to_pylist()
        known = int(self._knows([self._spellings.get(word, word) for word in common]).sum())
        if known < len(common) / 2:
            warn(
                f"{self.path} knows {known} of the model's {len(common)} commonest words. Check "
                "that both use the same case, encoding and tokenisation."
            )

    def scores(self, block: TokenBlock) -> Scores:
        """Each sentence's words and its `</s>`."""
        if spellings := self._spellings | self._needed(block.respelled or ()):
            words = Alphabet(block.words, np.empty(0), spellings).written()
            block = block._replace(words=symbol_array(words))
        if self._handle is None:
            return kenlm_scores(self.path, sentence_texts(block).to_pylist())
        scorer, apart = self._handle.open(), np.ones(len(block.lengths), np.bool_)
        tokens = Tokens.numbered(block._replace(starts_document=apart), _ids(scorer, block.words))
        return scorer.run(scorer.start(), tokens, np.full_like(tokens.words, -1))[0]

    def _needed(self, pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
        """Our words are normalised, and this model may know them only as they were written."""
        pairs = sorted(pairs)
        known = self._knows([each for pair in pairs for each in pair]).reshape(-1, 2)
        return dict(compress(pairs, known[:, 1] & ~known[:, 0]))

    def _knows(self, words: list[str]) -> Flags:
        if self._handle is None:
            return np.array(list(map(kenlm_model(self.path).__contains__, words)), np.bool_)
        return _ids(self._handle.open(), from_strings(words)) > UNKNOWN


def _ids(scorer: Scorer, words: pa.Array) -> Ints:
    rules = scorer.stored.rules
    if rules.verbatim:
        return scorer.ids(words)
    return scorer.ids([rules.normalize(word) or word for word in words.to_pylist()])


def _probabilities(ours: Scores, theirs: Scores) -> tuple[Floats, Floats]:
    return (
        np.where(ours.known | ~theirs.known, 10.0**ours.log10, 0.0),
        np.where(theirs.known | ~ours.known, 10.0**theirs.log10, 0.0),
    )


class Mix(NamedTuple):
    outside: OutsideModel
    weight: float
    """The outside model's share. At 0 or 1 the other model is left out, with its vocabulary."""

    def scores(self, ours: Scores, theirs: Scores) -> Scores:
        if self.weight == 0:
            return ours
        if self.weight == 1:
            return theirs
        own, other = _probabilities(ours, theirs)
        mixed = (1 - self.weight) * own + self.weight * other
        return Scores(np.log10(mixed), ours.known | theirs.known)

    def before(self, finish: Finish[T], text: TextBlock, scored: ScoredBlock) -> T:
        """With its first argument, a `Finish`."""
        block, log10, known = scored
        if len(block.lengths):
            scored = ScoredBlock(
                block, *self.scores(Scores(log10, known), self.outside.scores(block))
            )
        return finish(text, scored)


def both_probabilities(outside: OutsideModel, _: TextBlock, scored: ScoredBlock) -> FloatRows:
    """[ours or theirs, token that either knows]"""
    block, log10, known = scored
    if not len(block.lengths):
        return np.empty((2, 0))
    theirs = outside.scores(block)
    return np.stack(_probabilities(Scores(log10, known), theirs))[:, known | theirs.known]


def tune_weight(dev: Iterable[FloatRows]) -> float:
    """From `both_probabilities`: the weight of lowest perplexity, strictly between 0 and 1."""
    from scipy.optimize import minimize_scalar

    own, other = np.concatenate([np.empty((2, 0)), *dev], axis=1)
    if not len(own):
        raise InputError("The text for --mix-tune has no sentences. Check it and --text-column.")
    least = 10.0**-_WEIGHT_DECIMALS
    best = minimize_scalar(
        lambda weight: -np.log((1 - weight) * own + weight * other).sum(),
        bounds=(least, 1 - least),
        method="bounded",
    )
    return round(float(best.x), _WEIGHT_DECIMALS)
