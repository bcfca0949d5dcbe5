"""The perplexity of a corpus, from the scores of its blocks."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError
from daskmaxent.formats.arpa.parse_lines import ZERO_BELOW
from daskmaxent.lm.interface import LanguageModel, Scores
from daskmaxent.runtime.base import Runtime
from daskmaxent.tasks.score_corpus import score_corpus
from daskmaxent.text.tokenizer import TokenBlock, line_starts


@dataclass(frozen=True)
class Evaluation:
    """The perplexity of a text, and the counts behind it, as `Model.evaluate` returns them.

    As in SRILM, `log10_prob` and `perplexity` count each `</s>`, and leave out the `oovs` and the
    `zeroprobs`.

    Attributes:
        sentences: The number of sentences.
        words: The number of words, with the unknown ones and without `<s>` and `</s>`. For a model
            with a tokeniser, it is the number of tokens.
        oovs: The number of those words that are unknown to the model.
        log10_prob: The sum of the counted tokens' log10 probabilities.
        perplexity: `10 ** (-log10_prob / (words + sentences - oovs - zeroprobs))`.
        zeroprobs: The number of tokens to which an ARPA file gives probability 0, written as -99.
        bits_per_byte: The bits of all the tokens, with unknown ones as `<unk>`, for each UTF-8 byte
            of the sentences' lines and their line feeds. It leaves out unknown words' spelling.

    Example:
        >>> result = model.evaluate(["the cat sat", "the zebra ran"])
        >>> result.sentences, result.words, result.oovs
        (2, 6, 1)
    """

    sentences: int
    words: int
    oovs: int
    log10_prob: float
    perplexity: float
    zeroprobs: int = 0
    bits_per_byte: float = field(default=math.nan, compare=False)


def evaluate_corpus(
    model: LanguageModel, corpus: Corpus, topic_mode: str, runtime: Runtime
) -> Evaluation:
    blocks = list(score_corpus(model, corpus, topic_mode, _sum_block, runtime))
    if not any(sentences for sentences, *_ in blocks):
        raise InputError("The text has no sentences. Check the input and --text-column.")
    sentences, words, oovs, zeroprobs, log10_prob, log10_unknown, size = map(
        sum, zip(*blocks, strict=True)
    )
    tokens = words + sentences - oovs - zeroprobs
    if not tokens:
        raise InputError(
            "Every token of the text is unknown or has a probability of 0, so there is no "
            "perplexity. Check the model and the text."
        )
    perplexity = float(np.power(10.0, -log10_prob / tokens))
    bits_per_byte = -(log10_prob + log10_unknown) * math.log2(10) / size
    return Evaluation(sentences, words, oovs, log10_prob, perplexity, zeroprobs, bits_per_byte)


def _sum_block(text: TextBlock, block: TokenBlock, scores: Scores) -> tuple[Any, ...]:
    is_zero = scores.known & (scores.log10 < ZERO_BELOW)
    oovs = int(np.count_nonzero(~scores.known))
    zeroprobs = int(np.count_nonzero(is_zero))
    log10_prob = float(scores.log10[scores.known & ~is_zero].sum())
    log10_unknown = float(scores.log10[~scores.known].sum())
    size = _sentence_bytes(text, block)
    return len(block.lengths), len(block.tokens), oovs, zeroprobs, log10_prob, log10_unknown, size


def _sentence_bytes(text: TextBlock, block: TokenBlock) -> int:
    assert block.offsets is not None
    starts = line_starts(text.text)
    has_sentence = np.zeros(len(starts) - 1, np.bool_)
    has_sentence[starts.searchsorted(block.offsets, side="right") - 1] = True
    # An utterance id leaves the space after it, which is no part of the sentence.
    is_indented = np.isin(np.frombuffer(text.text, np.uint8)[starts[:-1]], list(b" \t"))
    return int((np.diff(starts) - is_indented)[has_sentence].sum())
