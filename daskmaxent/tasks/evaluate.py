"""The perplexity of a corpus, from the scores of its blocks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.errors import InputError
from daskmaxent.formats.arpa.parse_lines import ZERO_BELOW
from daskmaxent.lm.interface import Scores
from daskmaxent.text.tokenizer import TokenBlock


@dataclass(frozen=True)
class Evaluation:
    """`log10_prob` and `perplexity` count `</s>`. They leave out the `oovs` unknown words, and the
    `zeroprobs` tokens to which an ARPA file gives a probability of 0, written as -99."""

    sentences: int
    words: int
    oovs: int
    log10_prob: float
    perplexity: float
    zeroprobs: int = 0


class Totals(NamedTuple):
    sentences: int = 0
    words: int = 0
    oovs: int = 0
    zeroprobs: int = 0
    log10_prob: float = 0.0


def totals_of(_: TextBlock, block: TokenBlock, scores: Scores) -> Totals:
    is_zero = scores.known & (scores.log10 < ZERO_BELOW)
    return Totals(
        sentences=len(block.lengths),
        words=len(block.tokens),
        oovs=int(np.count_nonzero(~scores.known)),
        zeroprobs=int(np.count_nonzero(is_zero)),
        log10_prob=float(scores.log10[scores.known & ~is_zero].sum()),
    )


def summarize(blocks: Iterable[Totals]) -> Evaluation:
    sentences, words, oovs, zeroprobs, log10_prob = map(sum, zip(Totals(), *blocks, strict=True))
    if not sentences:
        raise InputError("The text has no sentences. Check the input and --text-column.")
    tokens = words + sentences - oovs - zeroprobs
    if not tokens:
        raise InputError(
            "Every token of the text is unknown or has a probability of 0, so there is no "
            "perplexity. Check the model and the text."
        )
    perplexity = float(np.power(10.0, -log10_prob / tokens))
    return Evaluation(sentences, words, oovs, log10_prob, perplexity, zeroprobs)
