"""The lines that `daskmaxent score` prints: a log10 probability, a tab, and a sentence or word."""

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.lm.interface import Scores
from daskmaxent.storage.arrow import (
    EMPTY,
    SPACE,
    format_floats,
    from_numpy,
    from_strings,
    join_runs,
    strings_to_bytes,
    take_strings,
    tsv_lines,
)
from daskmaxent.tasks.score_corpus import sum_by_sentence
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.text.vocabulary import END, MARKERS

_DECIMALS = 8


def format_scores(per_word: bool, _: TextBlock, block: TokenBlock, scores: Scores) -> bytes:
    """Return a block's lines in the order of the input. Given `per_word`, this is a `Finish`."""
    if not len(block.lengths):
        return b""
    lines = _word_lines(block, scores) if per_word else _sentence_lines(block, scores)
    if block.input_order is not None:
        lines = lines.take(from_numpy(np.argsort(block.input_order)))
    return strings_to_bytes(lines)[0]


def _sentence_lines(block: TokenBlock, scores: Scores) -> pa.Array:
    log10 = sum_by_sentence(scores.log10, block.lengths)
    distinct_words = block.words.cast(pa.large_string())
    sentences = join_runs(take_strings(distinct_words, block.tokens), block.lengths, SPACE)
    return tsv_lines(format_floats(log10.round(_DECIMALS)), sentences)


def _word_lines(block: TokenBlock, scores: Scores) -> pa.Array:
    """Return a string for each sentence: a line for each word and `</s>`, then a blank line."""
    end_marker = from_strings([MARKERS[END]])
    words = pa.concat_arrays([block.words.cast(pa.large_string()), end_marker])
    tokens = np.insert(block.tokens, np.cumsum(block.lengths), len(block.words))
    lines = tsv_lines(format_floats(scores.log10.round(_DECIMALS)), take_strings(words, tokens))
    return tsv_lines(join_runs(lines, block.lengths + 1, EMPTY))
