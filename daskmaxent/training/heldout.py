"""Held-out text, and a model's loss on it. Tasks score it in chunks with the compiled model."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import PreparedCorpus
from daskmaxent.formats.compile_model import DOUBLE_BITS, CompileTarget, compile_weights
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.storage import files
from daskmaxent.storage.columns import concatenate
from daskmaxent.text.tokenizer import TokenBlock, Tokens
from daskmaxent.text.vocabulary import END, UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Bools, Ints
from daskmaxent.util.fastmath import LN_10
from daskmaxent.util.progress import Progress

_TOKENS_PER_CHUNK = 50_000


class HeldoutChunk(NamedTuple):
    words: Ints
    starts_document: Bools
    counted: Bools
    """Whether the model is meant to predict each token."""

    def split(self, size: int) -> list["HeldoutChunk"]:
        spans = _even_spans(self.words, self.starts_document, size)
        return [HeldoutChunk._make(column[span] for column in self) for span in spans]


class CacheText(NamedTuple):
    """The text on which a cache is fitted."""

    chunk: HeldoutChunk
    train_split: PreparedCorpus | None
    """The corpus without it, unless it is the text of --tune."""


def _even_spans(words: Ints, starts_document: Bools, size: int) -> list[slice]:
    """Each span ends with a document if one ends nearby, and otherwise with a sentence."""
    count = math.ceil(len(words) / size)
    document_starts = np.flatnonzero(starts_document)
    sentence_starts = 1 + np.flatnonzero(words == END)
    cuts = {0, len(words)}
    for even_cut in np.arange(1, count, dtype=np.int64) * len(words) // max(count, 1):
        nearby = document_starts[np.abs(document_starts - even_cut) < size // 4]
        choices = nearby if len(nearby) else sentence_starts
        cuts.add(int(choices[np.abs(choices - even_cut).argmin()]))
    return [slice(first, end) for first, end in pairwise(sorted(cuts))]


def from_blocks(blocks: list[TokenBlock], vocabulary: Vocabulary) -> HeldoutChunk:
    by_block = [Tokens.of(block, vocabulary.ids(block.words)) for block in blocks]
    words = np.concatenate([tokens.words for tokens in by_block])
    starts_document = np.concatenate([tokens.starts_document for tokens in by_block])
    return HeldoutChunk(words, starts_document, words != UNKNOWN)


def from_corpus(train_split: PreparedCorpus) -> HeldoutChunk:
    """Return the text that the split holds out. A word that occurs only there is unknown, as it
    would be in a new text."""
    names = sorted(name for name in train_split.file_infos if name.startswith("held_text-"))
    words, starts_document = concatenate([train_split.read(name) for name in names]).values()
    counts = Vocabulary.read(train_split).counts
    words = np.where(counts.take(words) > 0, words, np.int32(UNKNOWN))
    return HeldoutChunk(words, starts_document.view(np.bool_), words != UNKNOWN)


@contextmanager
def compiled_for_tasks(
    stored: StoredModel, bits: int, runtime: Runtime, scratch: str
) -> Iterator[str]:
    """Compile a model to a file in the scratch folder, which the workers see, and give its path."""
    path = files.join(scratch, f"{stored.folder.data_folder}.compiled")
    with files.atomic_writer(path) as file:
        target = CompileTarget(file, bits, MemoryBudget(runtime.memory), Progress(shown=False))
        compile_weights(stored, target)
    try:
        yield path
    finally:
        files.remove(path)


def _log10_prob(model_path: str, chunks: list[Tokens]) -> float:
    model = language_model(ModelSource.open(model_path, OpenOptions()))
    state = model.start()
    total = 0.0
    for tokens in chunks:
        scores, state = model.score(tokens, state)
        total += float(scores.log10[scores.known].sum())
    return total


def loss(stored: StoredModel, blocks: list[TokenBlock], runtime: Runtime, scratch: str) -> float:
    """Return the natural logarithm of the perplexity that `eval` would give."""
    reads_document = any(template.outlasts_sentence for template in stored.used_templates)
    by_task: list[list[Tokens]] = []
    known_count = 0
    for block in blocks:
        tokens = Tokens.of(block, stored.vocabulary.ids(block.words))
        known_count += int(np.count_nonzero(tokens.words != UNKNOWN))
        for span in _even_spans(tokens.words, tokens.starts_document, _TOKENS_PER_CHUNK):
            continues_document = reads_document and not tokens.starts_document[span.start]
            if not (by_task and continues_document):
                by_task.append([])
            by_task[-1].append(tokens.part(span))
    with compiled_for_tasks(stored, DOUBLE_BITS, runtime, scratch) as model_path:
        log10_prob = sum(runtime.map(_log10_prob, ((model_path, chunks) for chunks in by_task)))
    return -LN_10 * log10_prob / known_count
