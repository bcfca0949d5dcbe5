"""Linear interpolation, word by word, with outside models.

The mixture's vocabulary is the union of theirs. A model gives nothing to a word that only
others know, and a word that none knows gets the mixture of their `<unk>` probabilities. So the
mixture sums to 1 over the union and `<unk>`.
"""

from collections.abc import Iterable, Sequence
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Bools, FloatRows, Floats, Ints
from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.errors import InputError, warn
from daskmaxent.model.arpa.parsing import ZERO_BELOW
from daskmaxent.model.block_scores import Tail, score_tail
from daskmaxent.model.evaluation import ScoredBlock
from daskmaxent.model.handles import Handle
from daskmaxent.model.listing import sentence_texts
from daskmaxent.model.opening import OpenOptions, locate_model, open_model
from daskmaxent.model.scorer import Scorer, Scores, State
from daskmaxent.model.stored import StoredModel
from daskmaxent.rescoring.kenlm_binary import is_kenlm_binary, kenlm_model, kenlm_scores
from daskmaxent.storage.buffers import from_strings
from daskmaxent.symbols.alphabet import UNKNOWN, Vocabulary, symbol_array
from daskmaxent.symbols.coverage import COMMON_WORDS, warn_if_few_known
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.symbols.tokens import Tokens

_WEIGHT_DECIMALS = 4
_FEW_TOKENS = 200
_SMALLEST_PROBABILITY = np.finfo(float).tiny
"""Several back-offs of -99 come to less."""


class OutsideModel:
    """A `Component`. Tasks get it without the model, and open that once."""

    def __init__(self, path: str, how: OpenOptions) -> None:
        self.path = locate_model(path)
        self._spellings: dict[str, str] = {}
        self._original = None if is_kenlm_binary(self.path) else Scorer(open_model(path, how), how)
        self._handle = Handle.of(self._original) if self._original else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_original": None}

    @property
    def scorer(self) -> Scorer | None:
        return self._handle.open() if self._handle else None

    def match_words(self, stored: StoredModel) -> None:
        if "spellings" in stored.folder.file_infos:  # Format version 1 has none.
            normal, written = stored.folder.read("spellings").values()
            self._spellings = self._needed(
                zip(normal.to_pylist(), written.to_pylist(), strict=True)
            )

        def knows(common: list[str]) -> Bools:
            return self._knows([self._spellings.get(word, word) for word in common])

        warn_if_few_known(stored.first_words(COMMON_WORDS), "model", self.path, knows)

    def tokens(self, block: TokenBlock) -> Tokens:
        scorer = self.scorer
        assert scorer is not None
        block = self._respelled(block)
        return Tokens.from_ids(block, _ids(scorer, block.words))

    def tail(self, block: TokenBlock, given: bool) -> Tail:
        if scorer := self.scorer:
            return score_tail(scorer, block, self.tokens(block), given)
        sentences = sentence_texts(self._respelled(block)).to_pylist()
        return Tail(kenlm_scores(self.path, sentences))

    def hypotheses(self, state: State | None, block: TokenBlock) -> Scores:
        """Each sentence as the next after the state, if the model reads the document."""
        scorer = self.scorer
        if scorer is None or state is None:
            return self.tail(block, given=False).scores
        tokens = self.tokens(block)
        bounds = np.append(0, np.cumsum(block.lengths + 1))
        sentences = (tokens.part(slice(start, end)) for start, end in pairwise(bounds))
        return Scores.joined(scorer.follow(state, sentence)[0] for sentence in sentences)

    def after(self, state: State, block: TokenBlock) -> State:
        scorer = self.scorer
        return scorer.follow(state, self.tokens(block))[1] if scorer else state

    def _respelled(self, block: TokenBlock) -> TokenBlock:
        spellings = self._spellings | self._needed(block.respelled or ())
        if not spellings:
            return block
        words = Vocabulary(block.words, np.empty(0), spellings).written()
        return block._replace(words=symbol_array(words))

    def _needed(self, pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
        """Our words are normalised, and this model may know them only as they were written."""
        pairs = sorted(pairs)
        known = self._knows([each for pair in pairs for each in pair]).reshape(-1, 2)
        return dict(compress(pairs, known[:, 1] & ~known[:, 0]))

    def _knows(self, words: list[str]) -> Bools:
        if self._handle is None:
            return np.array(list(map(kenlm_model(self.path).__contains__, words)), np.bool_)
        return _ids(self._handle.open(), from_strings(words)) > UNKNOWN


def _ids(scorer: Scorer, words: pa.Array) -> Ints:
    rules = scorer.stored.normalizer
    if rules.verbatim:
        return scorer.ids(words)
    return scorer.ids([rules.normalize(word) or word for word in words.to_pylist()])


def _probabilities(models: Sequence[Scores]) -> tuple[FloatRows, Bools]:
    """[model, token], and the tokens that any of them knows."""
    log10, known = map(np.stack, zip(*models, strict=True))
    is_known: Bools = np.logical_or.reduce(known)
    return np.where(known | ~is_known, 10.0**log10, 0.0), is_known


class Mix(NamedTuple):
    outsides: Sequence[OutsideModel]
    weights: Sequence[float]
    """Their shares. A model with none is left out, with its vocabulary."""

    @property
    def shares(self) -> list[float]:
        """Ours first."""
        return [max(round(1 - sum(self.weights), 15), 0.0), *self.weights]

    @property
    def figure(self) -> float | list[float]:
        """For JSON."""
        return self.weights[0] if len(self.weights) == 1 else list(self.weights)

    @property
    def components(self) -> list[OutsideModel]:
        return list(compress(self.outsides, self.weights))

    def combine(self, by_model: Sequence[Scores]) -> Scores:
        """Of our scores, and then the components'."""
        models = by_model if self.shares[0] else by_model[1:]
        if len(models) == 1:
            return models[0]
        probabilities, known = _probabilities(models)
        rows = zip(filter(None, self.shares), probabilities, strict=True)
        mixed = sum(share * row for share, row in rows)
        return Scores(np.log10(np.maximum(mixed, _SMALLEST_PROBABILITY)), known)


def all_probabilities(_: TextBlock, scored: ScoredBlock) -> FloatRows:
    """[ours and then theirs, token that counts in the mixture's perplexity]"""
    probabilities, known = _probabilities(scored.by_model)
    return probabilities[:, known & (scored.log10 >= ZERO_BELOW)]


def tune_weights(dev: Iterable[FloatRows]) -> list[float]:
    """From `all_probabilities`: the outside models' shares of lowest perplexity. None is 0."""
    from scipy.optimize import minimize

    if not (blocks := [each for each in dev if each.size]):
        raise InputError("The text for --mix-tune has no sentences. Check it and --text-column.")
    models, least = np.concatenate(blocks, axis=1), 10.0**-_WEIGHT_DECIMALS
    if (tokens := models.shape[1]) < _FEW_TOKENS:
        warn(
            f"The text of --mix-tune has only {tokens} tokens, so its weights may do worse than "
            "equal ones. Give some thousands, or --mix-weight."
        )

    def loss(shares: Floats) -> tuple[float, Floats]:
        """Its minimum has shares that sum to 1, so no constraint is needed."""
        mixed = np.einsum("m,mt", shares, models)
        return shares.sum() - np.log(mixed).mean(), 1 - (models / mixed).mean(axis=1)

    even, bounds = np.full(len(models), 1 / len(models)), [(least, 1)] * len(models)
    best = minimize(loss, even, jac=True, bounds=bounds, options={"ftol": 1e-14, "gtol": 1e-8}).x
    shares = np.maximum(np.round(best / best.sum(), _WEIGHT_DECIMALS), least)
    shares[shares.argmax()] += 1 - shares.sum()
    return [round(each, _WEIGHT_DECIMALS) for each in shares[1:].tolist()]
