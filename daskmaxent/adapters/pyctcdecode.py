"""Our models in pyctcdecode's beam search for CTC. Install `daskmaxent[pyctcdecode]`."""

import functools
import json
import sys
from bisect import bisect_left
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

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
from daskmaxent.util.fastmath import LN_10

with importing_extra("pyctcdecode"):
    import pyctcdecode
    from pyctcdecode.constants import AVG_TOKEN_LEN
    from pyctcdecode.language_model import AbstractLanguageModel

__all__ = ["BeamSearchDecoderCTC", "build_ctcdecoder"]

_PARAMETERS = ("alpha", "beta", "unk_score_offset", "score_boundary", "look_ahead")
_SETTINGS_FILE = "daskmaxent.json"
_MODEL_FILE = "model.bin"
_MAX_REMEMBERED_WORDS = 1 << 16


def build_ctcdecoder(
    labels: Sequence[str],
    model: Model | PathLike,
    alpha: float = 0.5,
    beta: float = 1.5,
    *,
    unigrams: Collection[str] | None = None,
    unk_score_offset: float = -10.0,
    lm_score_boundary: bool = True,
    look_ahead: bool | None = None,
) -> "BeamSearchDecoderCTC":
    """Return a decoder, as `pyctcdecode.build_ctcdecoder` does for a KenLM model.

    The `lm_start_state` of its `decode` and `decode_beams` takes a `daskmaxent.State`, such as
    `model.start(context=...)`.

    Args:
        labels: The acoustic model's labels, in its order. Their case need not be the model's.
        model: A `Model`, or the path of one.
        alpha: The weight of the model's natural logarithms.
        beta: What each word adds to a hypothesis's score. For both, start from KenLM's values.
        unigrams: The only words to treat as known. By default these are all of the model's.
        unk_score_offset: What an unknown word adds to its log10 probability.
        lm_score_boundary: Whether an utterance comes after `<s>` and is followed by `</s>`.
        look_ahead: Whether to prune by the frequency of an unfinished word's likeliest completion.
            That makes fewer errors in less time. It is on by default, except that a model of
            n-grams alone is searched just as pyctcdecode searches KenLM's.

    Raises:
        InputError: The labels can spell none of the model's words, or it has no unigram.
    """
    alphabet = pyctcdecode.Alphabet.build_alphabet(list(labels))
    model = as_model(model)
    if model._stored.normalizer.tokenizer:
        raise InputError(
            f"pyctcdecode scores whole words, whatever its labels are, and {model._lm.path} "
            "has a tokeniser. Train a model without --tokenizer, --subwords and --characters."
        )
    if look_ahead is None:
        look_ahead = not model._stored.has_only_ngrams
    language_model = _LanguageModel(model, list(labels), unigrams)
    language_model.reset_params(
        alpha=alpha,
        beta=beta,
        unk_score_offset=unk_score_offset,
        score_boundary=lm_score_boundary,
        look_ahead=look_ahead,
    )
    return BeamSearchDecoderCTC(alphabet, language_model)


class BeamSearchDecoderCTC(pyctcdecode.BeamSearchDecoderCTC):
    """This is pyctcdecode's decoder, but its `load_from_dir` reads a model of ours."""

    def decode_beams(self, *args: Any, **options: Any) -> Any:
        """Hot words may have any case. The other ways to decode all come through here."""
        if options.get("hotwords"):
            matcher = self._language_model.matcher
            options["hotwords"] = [matcher.in_labels_case(word) for word in options["hotwords"]]
        return super().decode_beams(*args, **options)

    @classmethod
    def load_from_dir(
        cls, filepath: PathLike, unigram_encoding: str | None = None
    ) -> "BeamSearchDecoderCTC":
        """Return the decoder that `save_to_dir` wrote, with its model and its weights."""
        paths = cls.parse_directory_contents(str(filepath))
        alphabet = pyctcdecode.Alphabet.loads(Path(paths["alphabet"]).read_text("utf-8"))
        return cls(alphabet, _LanguageModel.load_from_dir(paths["language_model"] or filepath))


class _LanguageModel(AbstractLanguageModel):
    """It weighs words as pyctcdecode's own class for KenLM does, so tuned weights carry over."""

    alpha: float
    beta: float
    unk_score_offset: float
    score_boundary: bool
    look_ahead: bool

    def __init__(self, model: Model, labels: list[str], unigrams: Collection[str] | None) -> None:
        self._model = model
        self._labels = labels
        self._unigrams = None if unigrams is None else sorted(unigrams)
        self.matcher = WordMatcher(model, labels)
        self._known = set(self.matcher.folded_frequencies)
        if not any(map(self.matcher.folded_letters.issuperset, self._known)):
            raise no_match_error(model._lm, "labels", labels)
        if self._unigrams is not None:
            self._known &= set(map(self.matcher.fold, self._unigrams))
            if not self._known:
                raise no_match_error(model._lm, "unigrams", self._unigrams)
        self._sorted_known = sorted(self._known)
        frequencies = np.array([self.matcher.folded_frequencies[w] for w in self._sorted_known])
        self._log_ratios = np.log(frequencies / frequencies.max())
        self._lowest_log_ratio = float(self._log_ratios.min())
        self._log_ratio_of = functools.lru_cache(_MAX_REMEMBERED_WORDS)(self._best_completion)
        self._look_up = functools.lru_cache(_MAX_REMEMBERED_WORDS)(self._find)
        self._step = model._step
        self._step(model.start(), END_WORD)  # A pool's forked processes then have the kernel.

    @property
    def order(self) -> int:
        return self._model.order

    def reset_params(self, **params: Any) -> None:
        for name in _PARAMETERS:
            if params.get(name) is not None:
                convert = bool if name in ("score_boundary", "look_ahead") else float
                setattr(self, name, convert(params[name]))

    def get_start_state(self) -> State:
        return self._model.start(bos=self.score_boundary)

    def score_partial_token(self, partial_token: str) -> float:
        """Guess an unfinished word's score. This steers the pruning, and is in no final score.

        If no known word begins so, it is penalised, and more if it is long. Without looking ahead,
        hypotheses in the middle of a rare word crowd out those that have paid for a finished one.
        """
        weight = self.alpha if self.look_ahead else 0.0
        log_ratio = self._log_ratio_of(partial_token)
        if log_ratio is not None:
            return weight * log_ratio
        penalty = self.unk_score_offset * max(len(partial_token) / AVG_TOKEN_LEN, 1.0)
        return weight * self._lowest_log_ratio + penalty

    def _best_completion(self, partial_token: str) -> float | None:
        """Return ln(frequency / the highest of all) for the commonest word that begins so."""
        prefix = self.matcher.fold(partial_token)
        first = bisect_left(self._sorted_known, prefix)
        end = bisect_left(self._sorted_known, prefix + chr(sys.maxunicode))
        return float(self._log_ratios[first:end].max()) if first < end else None

    def score(
        self, prev_state: State, word: str, is_last_word: bool = False
    ) -> tuple[float, State]:
        """The state that it returns is the one before any `</s>`, so that a sentence can go on."""
        log10 = bonus = 0.0
        state = prev_state
        if word:  # The word is empty when an utterance ends on a space.
            model_word, is_known = self._look_up(word)
            log10, state = self._step(state, model_word)
            log10 += 0.0 if is_known else self.unk_score_offset
            bonus = self.beta
        if is_last_word and self.score_boundary:
            log10 += self._step(state, END_WORD)[0]
        return self.alpha * LN_10 * log10 + bonus, state

    def _find(self, word: str) -> tuple[str, bool]:
        model_word = self.matcher.find(word)
        return model_word, model_word != UNKNOWN_WORD and model_word.casefold() in self._known

    def save_to_dir(self, filepath: str) -> None:
        settings = {"labels": self._labels, "unigrams": self._unigrams}
        settings |= {name: getattr(self, name) for name in _PARAMETERS}
        self._model._source.verify()
        Path(filepath, _MODEL_FILE).write_bytes(self._model._source.compiled.cells.data)
        Path(filepath, _SETTINGS_FILE).write_text(json.dumps(settings), "utf-8")

    @classmethod
    def load_from_dir(cls, filepath: PathLike) -> "_LanguageModel":
        path = Path(filepath, _SETTINGS_FILE)
        try:
            settings = json.loads(path.read_text("utf-8"))
            labels = settings["labels"]
            unigrams = settings["unigrams"]
            parameters = {name: settings[name] for name in _PARAMETERS}
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"Cannot read {path} ({error!r}). Give a folder that a decoder of daskmaxent's "
                "wrote with save_to_dir."
            ) from error
        language_model = cls(as_model(Path(filepath, _MODEL_FILE)), labels, unigrams)
        language_model.reset_params(**parameters)
        return language_model
