"""Held-out text in passages, each of which a task scores with the whole model, compiled."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import PreparedCorpus
from daskmaxent.formats.compile_model import DOUBLE, CompileTarget, compile_weights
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

USUAL_TOKENS = 12_500
_TOKENS_AT_ONCE = 4 * USUAL_TOKENS


class HeldoutChunk(NamedTuple):
    words: Ints
    starts_document: Bools
    counted: Bools
    """The tokens that the model is meant to predict."""

    def tokens(self, vocabulary: Vocabulary) -> Tokens:
        return Tokens(self.words, self.starts_document, vocabulary.symbols, self.words)

    def cut(self, size: int) -> list["HeldoutChunk"]:
        """Into about equal ones: where a document ends if that is near, or else a sentence."""
        tokens, documents = len(self.words), np.flatnonzero(self.starts_document)
        sentences, count = 1 + np.flatnonzero(self.words == END), -(-tokens // size)
        cuts = {0, tokens}
        for place in np.arange(1, count, dtype=np.int64) * tokens // max(count, 1):
            near = documents[np.abs(documents - place) < size // 4]
            near = near if len(near) else sentences
            cuts.add(int(near[np.abs(near - place).argmin()]))
        return [HeldoutChunk(*(each[a:b] for each in self)) for a, b in pairwise(sorted(cuts))]


def of_blocks(blocks: list[TokenBlock], vocabulary: Vocabulary) -> HeldoutChunk:
    each = [Tokens.of(block, vocabulary.ids(block.words)) for block in blocks]
    words = np.concatenate([tokens.words for tokens in each])
    return HeldoutChunk(words, np.concatenate([t.starts_document for t in each]), words != UNKNOWN)


def held_out_of(rest: PreparedCorpus) -> HeldoutChunk:
    """A word that the rest of the text lacks is unknown, as it would be in a new text."""
    tables = [rest.read(name) for name in sorted(rest.file_infos) if name.startswith("held_text-")]
    (words, starts), counts = concatenate(tables).values(), Vocabulary.read(rest).counts
    words = np.where(counts.take(words) > 0, words, np.int32(UNKNOWN))
    return HeldoutChunk(words, starts.view(np.bool_), words != UNKNOWN)


@contextmanager
def compiled_for_tasks(
    stored: StoredModel, bits: int, runtime: Runtime, scratch: str
) -> Iterator[str]:
    """Compile a model to a file in the scratch folder, which the workers see, and give its path."""
    path = files.join(scratch, f"{stored.folder.data}.compiled")
    with files.atomic_writer(path) as file:
        target = CompileTarget(file, bits, MemoryBudget(runtime.memory), Progress(shown=False))
        compile_weights(stored, target)
    try:
        yield path
    finally:
        files.remove(path)


def _log10_prob(model_path: str, chunks: list[HeldoutChunk]) -> float:
    model = language_model(ModelSource.open(model_path, OpenOptions()))
    state = model.start()
    total = 0.0
    for chunk in chunks:
        scores, state = model.score(chunk.tokens(model.stored.vocabulary), state)
        total += float(scores.log10[chunk.counted].sum())
    return total


def loss(stored: StoredModel, text: HeldoutChunk, runtime: Runtime, scratch: str) -> float:
    """Return the natural logarithm of the text's perplexity."""
    reads_document = any(template.outlasts_sentence for template in stored.used_templates)
    by_task: list[list[HeldoutChunk]] = []
    for chunk in text.cut(_TOKENS_AT_ONCE):
        if by_task and reads_document and not chunk.starts_document[0]:
            by_task[-1].append(chunk)
        else:
            by_task.append([chunk])
    with compiled_for_tasks(stored, DOUBLE, runtime, scratch) as model_path:
        log10_prob = sum(runtime.map(_log10_prob, ((model_path, chunks) for chunks in by_task)))
    return -LN_10 * log10_prob / int(text.counted.sum())
