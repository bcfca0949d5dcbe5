"""Scoring held-out text while tuning, where no process has the whole model: a partition is in
each task.

A partition's task finds the mass and the normalisers of the tokens whose histories it has. A last
task does that for the tokens that need only the shared n-grams, and follows the belief through all.
"""

import io
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Bools, FloatRows, Floats, Ints, Longs
from daskmaxent.kinds.factor import FeatureSet
from daskmaxent.model.compiling import DOUBLE
from daskmaxent.model.normalising import NormalizedWeights
from daskmaxent.model.partitions import (
    Partition,
    count_keys,
    history_keys,
    shared_rows,
    split_word_count,
)
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.tables import FactorTables, chosen_rows
from daskmaxent.model.trie.building import write_trie
from daskmaxent.model.trie.container import CompiledWriter
from daskmaxent.model.trie.lexicon import build_word_hash
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage import files
from daskmaxent.storage.buffers import from_strings
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.alphabet import UNKNOWN
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.symbols.tokens import Tokens

_RUN_NORMALISERS = 1 << 20
_TOKEN_BYTES = 56
"""Besides its history and its normalisers."""
_ROUND_SHARE = 0.3
"""Of a task's memory, for the tokens of one round. More text takes more rounds."""


class _Run(NamedTuple):
    """Consecutive tokens."""

    rows: Columns
    outcomes: Ints
    starts_document: Bools


class _Trial(NamedTuple):
    factor: FeatureSet
    shared: Columns
    runs: list[_Run]

    def tables(self, own: list[Columns]) -> FactorTables:
        """It empties `own`."""
        order, words = self.factor.shared.ngrams.order, len(self.factor.alphabets.outcome)
        source = NormalizedWeights(
            order, words, self.shared, [lambda: _drained(own)] if own else []
        )
        writer, no_words = (
            CompiledWriter(file := io.BytesIO()),
            build_word_hash(words, from_strings([])),
        )
        layout = write_trie(
            writer.write, source, no_words, DOUBLE, ThreadRuntime(1), Progress(shown=False)
        )
        writer.finish(layout, {}, {})
        return FactorTables(self.factor, np.frombuffer(file.getbuffer(), np.int64))


def _drained(batches: list[Columns]) -> Iterator[Columns]:
    while batches:
        yield batches.pop(0)


class _Found(NamedTuple):
    places: Longs
    """In a run."""
    mass: Floats
    normalisers: FloatRows


def _runs(stored: StoredModel, blocks: list[TokenBlock], size: int) -> Iterator[_Run]:
    scorer = Scorer(stored)
    memories = scorer.first_memories()
    for tokens in (Tokens.of(block, stored.alphabets) for block in blocks):
        rows, memories = scorer.read(memories, tokens)
        for start in range(0, len(tokens.outcomes), size):
            run = slice(start, start + size)
            yield _Run(chosen_rows(rows, run), tokens.outcomes[run], tokens.starts_document[run])


def _rounds(runs: Iterator[_Run], most_tokens: float) -> Iterator[list[_Run]]:
    held: list[_Run] = []
    tokens = 0
    for run in runs:
        if held and tokens + len(run.outcomes) > most_tokens:
            yield held
            held, tokens = [], 0
        held.append(run)
        tokens += len(run.outcomes)
    if held:
        yield held


def _find(tables: FactorTables, run: _Run, chosen: Bools) -> _Found:
    places = np.flatnonzero(chosen)
    return _Found(places, *tables.unmixed(chosen_rows(run.rows, places), run.outcomes[places]))


def _score_partition(trial: _Trial, partition: Partition) -> list[_Found]:
    own, split = list(partition.batches()), split_word_count(trial.shared)
    keys, _ = count_keys(iter(own), split)
    tables = trial.tables(own)
    return [_find(tables, run, np.isin(history_keys(run.rows, split), keys)) for run in trial.runs]


def _mix(trial: _Trial, belief: Floats, *found: list[_Found]) -> tuple[float, Floats]:
    """The log likelihood of the known words, and the belief after the last."""
    tables, likelihood, belief = trial.tables([]), 0.0, belief.copy()
    for run, *parts in zip(trial.runs, *found, strict=True):
        size = len(run.outcomes)
        left, mass, normalisers = np.ones(size, bool), np.empty(size), np.empty((size, len(belief)))
        for part in parts:
            left[part.places] = False
        for part in (*parts, _find(tables, run, left)):
            mass[part.places], normalisers[part.places] = part.mass, part.normalisers
        mass *= tables.mixed(normalisers, run.outcomes, run.starts_document, belief)
        likelihood += float(np.log(mass[run.outcomes != UNKNOWN]).sum())
    return likelihood, belief


def held_out_loss(
    stored: StoredModel, blocks: list[TokenBlock], runtime: Runtime, scratch: str
) -> float:
    """The logarithm of the perplexity. `scratch` is a folder that the workers see."""
    shared, *own = stored.partitions()
    own, rows = own if stored.order > 1 else [], shared_rows(shared)
    belief = stored.feature_set.initial_posterior
    runs = _runs(stored, blocks, math.ceil(_RUN_NORMALISERS / len(belief)))
    token_bytes = 8 * len(belief) + 4 * stored.order + _TOKEN_BYTES
    loss, tokens = 0.0, 0
    for number, some in enumerate(_rounds(runs, _ROUND_SHARE * runtime.task_bytes / token_bytes)):
        path = files.join(scratch, f"held-out-{stored.folder.data}-{number}")
        try:
            trial = runtime.broadcast(_Trial(stored.feature_set, rows, some), path)
            found = runtime.persist(_score_partition, [(trial, each) for each in own])
            [(likelihood, belief)] = runtime.map(_mix, [(trial, belief, *found)])
            del trial, found
        finally:
            files.remove(path)
        loss -= likelihood
        tokens += sum(int(np.count_nonzero(run.outcomes != UNKNOWN)) for run in some)
    return loss / tokens
