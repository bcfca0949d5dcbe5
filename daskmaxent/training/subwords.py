"""`--subwords`: a pass over the corpus that counts its words, from which the pieces are learnt.

Only the commonest words are used. Text from a pipe is copied to `TMPDIR`, to be read again.
"""

import pickle
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import IO

import numpy as np

from daskmaxent.corpus.blocks import TextBlock, pack_blocks
from daskmaxent.corpus.source import BLOCK_BYTES, CorpusPass
from daskmaxent.errors import InputError, InputWarning, warn
from daskmaxent.storage.arrow import take_strings
from daskmaxent.storage.scratch import explain_full_disk
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.subwords.base import LibraryTokenizer, import_library
from daskmaxent.text.subwords.sentence_piece import SentencePieceModel, learn_pieces
from daskmaxent.text.tokenizer import tokenize
from daskmaxent.text.vocab_selection import WordCounts

_MAX_WORDS = 200_000
"""The pieces are learnt from so many of the commonest words, which bounds the time and memory."""
_MAX_WORD_CHARACTERS = 1000
"""The library skips longer lines, and a text without spaces has a word for each line."""


def learn_subwords(
    open_corpus: Callable[[], CorpusPass], normalizer: Normalizer, size: int
) -> tuple[LibraryTokenizer, CorpusPass]:
    """Return the tokeniser, and a pass over the corpus that starts from its beginning."""
    import_library(SentencePieceModel.kind)  # It is refused before the wait.
    corpus = open_corpus()
    if corpus.files and all(file.size is not None for file in corpus.files):
        with warnings.catch_warnings():  # The second pass gives the same warnings.
            warnings.simplefilter("ignore", InputWarning)
            totals = _count_words(corpus.raw_blocks, normalizer)
        corpus = open_corpus()
    else:  # A pipe or an iterator can be read only once, so its text is kept on disk.
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        with explain_full_disk():
            totals = _count_words(_copied(corpus.raw_blocks, copy), normalizer)
        corpus = corpus._replace(files=[], raw_blocks=_read_copy(copy))

    word_counts = zip(totals.words.to_pylist(), totals.counts.tolist(), strict=True)
    seen = sorted((word[:_MAX_WORD_CHARACTERS], count) for word, count in word_counts if count)
    if not seen:
        raise InputError("The corpus has no sentences. Check the input and --text-column.")
    tokenizer = learn_pieces(seen, size)
    if len(tokenizer.tokens) < size:
        warn(f"The text has only {len(tokenizer.tokens):,} pieces to learn, not {size:,}.")
    return tokenizer, corpus


def _count_words(pieces: Iterable[TextBlock], normalizer: Normalizer) -> WordCounts:
    totals = WordCounts.none()
    for text in pack_blocks(pieces, BLOCK_BYTES, normalizer.verbatim):
        block = tokenize(text, normalizer)
        counts = np.bincount(block.tokens, minlength=len(block.words))
        totals = WordCounts.total([totals, WordCounts(block.words, counts)])
        if len(totals.counts) > 2 * _MAX_WORDS:
            totals = _commonest(totals)
    return _commonest(totals)


def _commonest(totals: WordCounts) -> WordCounts:
    kept = np.argsort(-totals.counts, kind="stable")[:_MAX_WORDS]
    return WordCounts(take_strings(totals.words, kept), totals.counts[kept])


def _copied(pieces: Iterable[TextBlock], copy: IO[bytes]) -> Iterator[TextBlock]:
    for piece in pieces:
        pickle.dump(piece, copy)
        yield piece


def _read_copy(copy: IO[bytes]) -> Iterator[TextBlock]:
    with copy:
        end = copy.tell()
        copy.seek(0)
        while copy.tell() < end:
            yield pickle.load(copy)
