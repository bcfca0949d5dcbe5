"""Shallow fusion of our models in transformers' `generate`. Install `daskmaxent[transformers]`."""

import re
from typing import Any

import numpy as np

from daskmaxent import Batch, InputError, Model
from daskmaxent.adapters._shared import END_WORD, UNKNOWN_WORD, as_model, importing_extra
from daskmaxent.errors import warn
from daskmaxent.lm.batch import no_match_error
from daskmaxent.storage.files import PathLike
from daskmaxent.text.vocabulary import MARKERS, START, UNKNOWN
from daskmaxent.util.array_types import IntRows

with importing_extra("transformers"):
    import torch
    import transformers

__all__ = ["LogitsProcessor"]

_SKIPPED = MARKERS[START]  # A batch's state stays as it is after this.
_CONTROL_TOKEN = re.compile(r"<\|.+\|>")  # Whisper does not list its timestamps as special.
_MIN_SHARE_OF_WORDS = 0.5
_MIN_LOG_PROB = -1e4  # Minus infinity would make NaN of a weight of 0.


class LogitsProcessor(transformers.LogitsProcessor):
    """Adds `weight` times the model's natural logarithm to each next token's score.

    Give it to `generate` in `logits_processor`, for greedy search, beam search or sampling. The
    tokenizer's end of text is the model's `</s>`. The model skips other special tokens, such as
    Whisper's task and timestamps, and their scores stay as they are.

    Args:
        model: A `Model`, or the path of one. Train it with this tokenizer's `tokenizer.json` as
            `--tokenizer`.
        tokenizer: The generating model's tokenizer.
        weight: The weight of our model's scores.
        topic: As for `Model.start`.
        context: As for `Model.start`.

    Raises:
        InputError: The model has none of the tokenizer's tokens.
    """

    def __init__(
        self,
        model: Model | PathLike,
        tokenizer: Any,
        weight: float,
        *,
        topic: str | None = None,
        context: str = "",
    ) -> None:
        model = as_model(model)
        tokens = _tokens_for_model(tokenizer)
        _check_tokens_match(model, tokens)
        self.weight = weight
        self._is_skipped = np.array(tokens) == _SKIPPED
        self._end_id = tokenizer.eos_token_id
        self._start = model.batch(1, [*tokens, _SKIPPED], topic=topic, context=context)
        self._last_call: tuple[Batch, dict[bytes, int]] = self._start, {}
        """Its batch, and each sequence's row there. One tuple is safe for threads to replace."""

    def __call__(self, input_ids: Any, scores: Any) -> Any:
        sequences = input_ids.cpu().numpy()
        if sequences.size and not 0 <= sequences.min() <= sequences.max() < scores.shape[-1]:
            raise InputError(f"An input id is out of range: there are {scores.shape[-1]:,} scores.")
        # A network may have more outputs than its tokenizer has tokens. The model skips those.
        token_count = len(self._is_skipped)
        log_probs = self._batch_after(np.minimum(sequences, token_count)).log_probs()
        log_probs[:, :token_count][:, self._is_skipped] = 0.0
        np.maximum(log_probs, _MIN_LOG_PROB, out=log_probs)
        width = min(token_count, scores.shape[-1])
        fused = scores.clone()
        fused[:, :width] += self.weight * torch.from_numpy(log_probs[:, :width]).to(scores)
        return fused

    def _batch_after(self, sequences: IntRows) -> Batch:
        """A beam search reorders its rows, so each one's parent is found by its tokens."""
        batch, row_of_sequence = self._last_call
        parents = [row_of_sequence.get(sequence[:-1].tobytes()) for sequence in sequences]
        if None in parents or sequences.shape[1] == 0:
            batch = self._read_prompts(sequences)
        else:
            batch = batch.advance(sequences[:, -1], parents)
        self._last_call = batch, {sequence.tobytes(): row for row, sequence in enumerate(sequences)}
        return batch

    def _read_prompts(self, prompts: IntRows) -> Batch:
        skipped_id = len(self._is_skipped)
        # Many tokenizers also pad and begin a text with their end of text.
        is_leading_end = np.logical_and.accumulate(prompts == self._end_id, axis=1)
        batch = self._start.advance([skipped_id] * len(prompts), [0] * len(prompts))
        for ids in np.where(is_leading_end, skipped_id, prompts).T:
            batch = batch.advance(ids)
        return batch


def _tokens_for_model(tokenizer: Any) -> list[str]:
    """List the tokens by id, with the model's markers in place of the special ones."""
    tokens = tokenizer.convert_ids_to_tokens(list(range(len(tokenizer))))
    special = set(tokenizer.all_special_tokens)
    markers = {tokenizer.unk_token: UNKNOWN_WORD, tokenizer.eos_token: END_WORD, None: _SKIPPED}
    for index, token in enumerate(tokens):
        if token in markers:
            tokens[index] = markers[token]
        elif token in special or _CONTROL_TOKEN.fullmatch(token):
            tokens[index] = _SKIPPED
    return tokens


def _check_tokens_match(model: Model, tokens: list[str]) -> None:
    lm = model._lm
    pieces = [token for token in tokens if token not in MARKERS]
    ids = lm.ids(list(filter(None, map(lm.symbol_of, pieces))))
    matched_words = len(np.unique(ids[ids > UNKNOWN]))
    word_count = len(model.vocabulary) - len(MARKERS)
    if not matched_words:
        raise no_match_error(lm, "tokenizer's tokens", pieces)
    if matched_words < _MIN_SHARE_OF_WORDS * word_count:
        warn(
            f"Only {matched_words:,} of the {word_count:,} words of {lm.path} are tokens of this "
            "tokenizer. Train the model on text that the tokenizer has cut, as --tokenizer does."
        )
