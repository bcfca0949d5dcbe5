"""The loss of a stored model on held-out text, with one partition in each task.

A partition's task finds the mass and the normalisers of the tokens whose histories it has. A last
task does that for the tokens that need only the shared n-grams, and follows the belief through all.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, FloatRows, Floats, Ints, Longs
from daskmaxent.expansion.terms import history_names
from daskmaxent.kinds.factor import Factor
from daskmaxent.model.linking import linked_tree
from daskmaxent.model.partitions import (
    Partition,
    count_keys,
    history_keys,
    shared_rows,
    split_words,
    stored_partitions,
)
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.tables import FactorTables, chosen_rows
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.symbols.alphabet import UNKNOWN
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.symbols.tokens import Tokens

_RUN_NORMALISERS = 1 << 20
_ROUND_SHARE = 0.3
"""Of a task's memory, for the normalisers of one round. More text takes more rounds."""


class _Run(NamedTuple):
    """Consecutive tokens."""

    rows: Columns
    outcomes: Ints
    starts_document: Flags


class _Trial(NamedTuple):
    factor: Factor
    shared: Columns
    runs: list[_Run]

    def tables(self, own: list[Columns]) -> FactorTables:
        """It empties `own`."""
        rows = concatenate([self.shared, *own])
        own.clear()
        tree = linked_tree(rows, history_names(self.factor.shared.nested.order))
        return FactorTables(self.factor, tree, rows["weight"])


class _Found(NamedTuple):
    places: Longs
    """In a run."""
    mass: Floats
    normalisers: FloatRows


def _runs(stored: StoredModel, blocks: list[TokenBlock], size: int) -> Iterator[_Run]:
    scorer = Scorer(stored)
    memories = scorer.first_memories()
    for block in blocks:
        tokens = Tokens.of(block, stored.alphabets)
        rows, memories = scorer.read(memories, tokens)
        for start in range(0, len(tokens.outcomes), size):
            run = slice(start, start + size)
            yield _Run(chosen_rows(rows, run), tokens.outcomes[run], tokens.starts_document[run])


def _find(tables: FactorTables, run: _Run, chosen: Flags) -> _Found:
    places = np.flatnonzero(chosen)
    return _Found(places, *tables.unmixed(chosen_rows(run.rows, places), run.outcomes[places]))


def _score_partition(trial: _Trial, partition: Partition, runs: slice) -> list[_Found]:
    own, split = list(partition.batches()), split_words(trial.shared)
    keys, _ = count_keys(iter(own), split)
    tables, found = trial.tables(own), []
    for run in trial.runs[runs]:
        found.append(_find(tables, run, np.isin(history_keys(run.rows, split), keys)))
    return found


def _mix(trial: _Trial, runs: slice, belief: Floats, *found: list[_Found]) -> tuple[float, Floats]:
    """The log-probability of the known words, and the belief after the last."""
    tables, total, belief = trial.tables([]), 0.0, belief.copy()
    for run, *parts in zip(trial.runs[runs], *found, strict=True):
        size = len(run.outcomes)
        left, mass, normalisers = np.ones(size, bool), np.empty(size), np.empty((size, len(belief)))
        for part in parts:
            left[part.places] = False
        for part in (*parts, _find(tables, run, left)):
            mass[part.places], normalisers[part.places] = part.mass, part.normalisers
        mass *= tables.mixed(normalisers, run.outcomes, run.starts_document, belief)
        total += float(np.log(mass[run.outcomes != UNKNOWN]).sum())
    return total, belief


def held_out_loss(
    stored: StoredModel, blocks: list[TokenBlock], runtime: Runtime, scratch: str
) -> float:
    """The logarithm of the perplexity. `scratch` is a folder that the workers see."""
    shared, *own = stored_partitions(stored.folder)
    own = own if stored.order > 1 else []
    belief = stored.factor.hidden.terms.prior if stored.factor.hidden else np.ones(1)
    size = math.ceil(_RUN_NORMALISERS / len(belief))
    runs = list(_runs(stored, blocks, size))
    at_once = max(int(_ROUND_SHARE * runtime.task_bytes / (8 * size * (len(belief) + 2))), 1)
    path, total = files.join(scratch, f"held-out-{stored.folder.data}"), 0.0
    try:
        trial = runtime.share(_Trial(stored.factor, shared_rows(shared), runs), path)
        for start in range(0, len(runs), at_once):
            some = slice(start, start + at_once)
            found = runtime.keep(_score_partition, [(trial, each, some) for each in own])
            [(log_probability, belief)] = runtime.map(_mix, [(trial, some, belief, *found)])
            total += log_probability
            del found
    finally:
        files.remove(path)
    return -total / sum(int(np.count_nonzero(run.outcomes != UNKNOWN)) for run in runs)
