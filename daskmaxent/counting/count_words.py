"""The second stage of counting: adding up the blocks' word counts, and choosing the vocabulary."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.count_files.rows import CountFiles
from daskmaxent.counting.stored_block import StoredBlock, read_word_counts
from daskmaxent.counting.tokenize import TokenizedText
from daskmaxent.errors import warn
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import TaskBudget, balanced_slices, retry_with_memory
from daskmaxent.storage.folder import FolderContent
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.text.vocab_selection import (
    VocabLimits,
    WordCounts,
    check_coverage,
    choose_vocabulary,
)
from daskmaxent.text.vocabulary import END, START, UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Floats
from daskmaxent.util.progress import Progress

_Measure = Callable[[TokenBlock], Floats]
"""It gives a number for each of a block's distinct words, to be added up in place of its count."""


class CorpusWords(NamedTuple):
    vocabulary: Vocabulary
    unweighted: Vocabulary
    """The same words, counted by the rows that they give. Memory and disk space depend on those."""
    count_files: CountFiles | None
    """It is None if the input is text."""


def count_words(
    text: TokenizedText,
    config: CorpusConfig,
    limits: VocabLimits,
    runtime: Runtime,
    progress: Progress,
) -> tuple[CorpusWords, FolderContent]:
    """Return the words, and what the prepared corpus is to store of the corpus as a whole."""
    count_files = None
    documents = text.documents
    if config.counts:
        count_files = CountFiles.of(text.length_stats, config.order, text.has_fractions)
        longest = max(text.length_stats.lines)
        if longest != config.order:
            progress.note(f"The counts go up to order {longest}; --order is {config.order}")
        totals = _add_up_words(text.blocks, count_files.tokens_by_word, runtime)
        # The shortest n-grams count every token, unless the files lack some of them.
        totals = totals._replace(counts=totals.counts.max(axis=1))
        sentence_starts = max(text.sentence_weight, float(totals.counts[END]))
        count_files = count_files._replace(sentence_starts=sentence_starts)
        sentences = math.ceil(totals.counts[END])
        documents = 0
    elif config.weight_column:
        totals = _add_up_words(text.blocks, _weights_by_word, runtime)
        sentences = math.ceil(text.sentence_weight)
    else:
        totals = _add_up_words(text.blocks, None, runtime)
        sentences = text.sentences

    vocabulary, left_out = choose_vocabulary(totals, text.respelled, sentences, limits)
    if config.counts or config.weight_column:
        words = round(totals.counts[UNKNOWN:].sum())
        unweighted = _unweighted_vocabulary(vocabulary, text, count_files, runtime)
    else:
        words = sum(block.words for block in text.blocks)
        unweighted = vocabulary
    if not sentences and limits.prior_words is None:  # A prior knows how sentences end.
        warn("The counts have no </s>, so the model will hardly ever end a sentence.")
    covered = check_coverage(vocabulary, left_out, limits.word_list)
    if count_files and covered < 1:
        is_cut = text.length_stats.shows_cutoff(count_files.lengths[-1], sentence_starts)
        count_files = count_files._replace(omits_unknown=is_cut)
    has_unknown = config.limits_vocabulary or vocabulary.counts[UNKNOWN] or limits.prior_words
    if config.drop_unknown and not has_unknown:
        warn("--drop-unknown does nothing: every word is known. Add --vocab or --max-vocab.")

    covers = f", which covers {covered:.1%} of the tokens" if config.limits_vocabulary else ""
    noun = "tokens" if config.normalizer.tokenizer else "words"
    progress.note(
        f"{words:,} {noun} in {sentences:,} sentences and {documents:,} documents; "
        f"a vocabulary of {len(vocabulary):,}{covers}"
    )
    tables = {"left_out": {"word": left_out.symbols}}
    entries = {
        "coverage": covered,
        "digest": str(text.digest),
        "corpus": {"sentences": sentences, "words": words, "documents": documents},
    }
    return CorpusWords(vocabulary, unweighted, count_files), (tables, entries)


def _unweighted_vocabulary(
    vocabulary: Vocabulary, text: TokenizedText, count_files: CountFiles | None, runtime: Runtime
) -> Vocabulary:
    measure = count_files.rows_by_word if count_files else None
    words, counts = _add_up_words(text.blocks, measure, runtime)
    counts = np.ceil(np.bincount(vocabulary.ids(words), counts, len(vocabulary)))
    # The count of `</s>` stands for the rows after `<s>`, as it does in a text.
    counts[END] = max(counts[START], 1) if count_files else text.sentences
    counts[START] = 0
    return replace(vocabulary, counts=counts.astype(np.int64))


def _add_up_words(
    blocks: list[StoredBlock], measure: _Measure | None, runtime: Runtime
) -> WordCounts:
    def run(budget: TaskBudget) -> WordCounts:
        sizes = [block.hashing_bytes for block in blocks]
        spans = balanced_slices(sizes, budget.task_bytes / 2, runtime.threads)
        arguments = [(blocks[span], measure) for span in spans]
        return runtime.reduce(_count_block_words, arguments, partial(_add_counts, budget=budget))

    return retry_with_memory(runtime, run)


def _count_block_words(blocks: list[StoredBlock], measure: _Measure | None) -> WordCounts:
    parts = list(read_word_counts(blocks))
    if measure is not None:
        parts = [
            WordCounts(words, measure(block.read(words)))
            for block, (words, _) in zip(blocks, parts, strict=True)
        ]
    return WordCounts.total(parts)


def _add_counts(left: WordCounts, right: WordCounts, budget: TaskBudget) -> WordCounts:
    what = f"Counting over {max(len(left.words), len(right.words)):,} distinct words"
    budget.check(left.bytes_to_add + right.bytes_to_add, what)
    return WordCounts.total([left, right])


def _weights_by_word(block: TokenBlock) -> Floats:
    return np.bincount(block.tokens, np.repeat(cast(Floats, block.weights), block.lengths))
