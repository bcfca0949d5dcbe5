"""Scoring held-out text without loading the model: a partition is in each task.

A partition's task finds the mass and the normalisers of the tokens whose histories it has. A last
task does that for the tokens that need only the shared n-grams, and follows the belief through all.
"""

import math
from collections.abc import Iterable, Iterator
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
_TOKEN_BYTES = 56
"""Besides its history and its normalisers."""
_ROUND_SHARE = 0.3
"""Of a task's memory, for the tokens of one round. More text takes more rounds."""
Text = tuple[Tokens, Ints]
"""With each token's given topic, or -1 where it is to be predicted."""


class _Run(NamedTuple):
    """Consecutive tokens."""

    rows: Columns
    outcomes: Ints
    starts_document: Flags
    given: Ints
    ends_text: bool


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


def _runs(stored: StoredModel, texts: Iterable[Text], size: int) -> Iterator[_Run]:
    scorer = Scorer(stored)
    memories = scorer.first_memories()
    for tokens, given in texts:
        rows, memories = scorer.read(memories, tokens)
        for start in range(0, len(given), size):
            run = slice(start, start + size)
            own = tokens.outcomes[run], tokens.starts_document[run], given[run]
            yield _Run(chosen_rows(rows, run), *own, run.stop >= len(given))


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


def _find(tables: FactorTables, run: _Run, chosen: Flags) -> _Found:
    places = np.flatnonzero(chosen)
    return _Found(places, *tables.unmixed(chosen_rows(run.rows, places), run.outcomes[places]))


def _score_partition(trial: _Trial, partition: Partition) -> list[_Found]:
    own, split = list(partition.batches()), split_words(trial.shared)
    keys, _ = count_keys(iter(own), split)
    tables = trial.tables(own)
    return [_find(tables, run, np.isin(history_keys(run.rows, split), keys)) for run in trial.runs]


def _mix(trial: _Trial, belief: Floats, *found: list[_Found]) -> tuple[list[Floats], Floats]:
    """The probabilities of each run, and the belief after the last."""
    tables, probabilities, belief = trial.tables([]), [], belief.copy()
    for run, *parts in zip(trial.runs, *found, strict=True):
        size = len(run.outcomes)
        left, mass, normalisers = np.ones(size, bool), np.empty(size), np.empty((size, len(belief)))
        for part in parts:
            left[part.places] = False
        for part in (*parts, _find(tables, run, left)):
            mass[part.places], normalisers[part.places] = part.mass, part.normalisers
        mass *= tables.mixed(normalisers, run.outcomes, run.starts_document, run.given, belief)
        probabilities.append(mass)
    return probabilities, belief


def probabilities_in_rounds(
    stored: StoredModel, texts: Iterable[Text], runtime: Runtime, scratch: str
) -> Iterator[Floats]:
    """Of each text's tokens, in turn. `scratch` is a folder that the workers see."""
    shared, *own = stored_partitions(stored.folder)
    own, rows = own if stored.order > 1 else [], shared_rows(shared)
    belief = stored.factor.hidden.terms.prior if stored.factor.hidden else np.ones(1)
    runs = _runs(stored, texts, math.ceil(_RUN_NORMALISERS / len(belief)))
    token_bytes = 8 * len(belief) + 4 * stored.order + _TOKEN_BYTES
    of_text: list[Floats] = []
    for number, some in enumerate(_rounds(runs, _ROUND_SHARE * runtime.task_bytes / token_bytes)):
        path = files.join(scratch, f"held-out-{stored.folder.data}-{number}")
        try:
            trial = runtime.share(_Trial(stored.factor, rows, some), path)
            found = runtime.keep(_score_partition, [(trial, each) for each in own])
            [(probabilities, belief)] = runtime.map(_mix, [(trial, belief, *found)])
            del trial, found
        finally:
            files.remove(path)
        for run, of_run in zip(some, probabilities, strict=True):
            of_text.append(of_run)
            if run.ends_text:
                yield np.concatenate(of_text)
                of_text = []


def held_out_loss(
    stored: StoredModel, blocks: list[TokenBlock], runtime: Runtime, scratch: str
) -> float:
    """The logarithm of the perplexity."""
    tokens = [Tokens.of(block, stored.alphabets) for block in blocks]
    texts = ((each, np.full_like(each.outcomes, -1)) for each in tokens)
    found = np.concatenate(list(probabilities_in_rounds(stored, texts, runtime, scratch)))
    is_known = np.concatenate([each.outcomes for each in tokens]) != UNKNOWN
    return -float(np.log(found[is_known]).mean())
