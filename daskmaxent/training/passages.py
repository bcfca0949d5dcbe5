"""Held-out text in passages, each of which a task scores with the whole model, compiled."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Bools, Ints
from daskmaxent.counting.prepared import PreparedCorpus
from daskmaxent.model.compiling import SINGLE, CompileTarget, compile_weights
from daskmaxent.model.handles import Handle
from daskmaxent.model.memory_needs import MemoryBudget
from daskmaxent.model.opening import OpenOptions
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import StoredModel
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.columns import concatenate
from daskmaxent.symbols.alphabet import END, UNKNOWN, Alphabets
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.symbols.tokens import Tokens

USUAL_TOKENS = 12_500


class HeldoutChunk(NamedTuple):
    words: Ints
    starts_document: Bools
    counted: Bools
    """The tokens that the model is meant to predict."""

    def tokens(self, scorer: Scorer) -> tuple[Tokens, Ints]:
        """With -1 for each, since no topic is given."""
        symbols, words = scorer.stored.alphabets.outcome.symbols, self.words
        return Tokens(words, words, self.starts_document, symbols, words), np.full_like(words, -1)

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


def of_blocks(blocks: list[TokenBlock], alphabets: Alphabets) -> HeldoutChunk:
    each = [Tokens.of(block, alphabets) for block in blocks]
    words = np.concatenate([tokens.words for tokens in each])
    return HeldoutChunk(words, np.concatenate([t.starts_document for t in each]), words != UNKNOWN)


def held_out_of(rest: PreparedCorpus) -> HeldoutChunk:
    """A word that the rest of the text lacks is unknown, as it would be in a new text."""
    tables = [rest.read(name) for name in sorted(rest.file_infos) if name.startswith("held_text-")]
    (words, starts), counts = concatenate(tables).values(), Alphabets.read(rest).outcome.counts
    words = np.where(counts.take(words) > 0, words, np.int32(UNKNOWN))
    return HeldoutChunk(words, starts.view(np.bool_), words != UNKNOWN)


@contextmanager
def compiled_for_tasks(stored: StoredModel, runtime: Runtime, scratch: str) -> Iterator[Handle]:
    """In a file of the scratch folder, which the workers see."""
    path = files.join(scratch, f"{stored.folder.data}.compiled")
    with files.atomic_writer(path) as file:
        compile_weights(
            stored, CompileTarget(file, SINGLE, MemoryBudget(runtime.memory), Progress(shown=False))
        )
    try:
        yield Handle("", path, stored.folder.data, SINGLE, None, OpenOptions(), is_kept=False)
    finally:
        files.remove(path)


def _log10(handle: Handle, passage: HeldoutChunk) -> float:
    scorer = handle.open()
    scores, _ = scorer.run(scorer.start(), *passage.tokens(scorer))
    return float(scores.log10[passage.counted].sum())


def loss(stored: StoredModel, text: HeldoutChunk, runtime: Runtime, scratch: str) -> float:
    """The logarithm of the perplexity."""
    with compiled_for_tasks(stored, runtime, scratch) as handle:
        total = sum(runtime.map(_log10, ((handle, each) for each in text.cut(4 * USUAL_TOKENS))))
    return -np.log(10) * total / int(text.counted.sum())  # type: ignore[no-any-return]
