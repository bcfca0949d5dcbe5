"""The histories that a prior was trained on, guessed from the model alone.

A fitted context leaves about as much of its count to unseen words as it has n-grams, so the share
that it leaves them tells how often it occurred. docs/method.md has the formula.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.features.template import PriorMapping
from daskmaxent.formats.folder.partitions import Partition, linked_tree, shared_rows
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.objective.ngram import ngram_sums
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import history_columns
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import ABSENT, END, UNKNOWN
from daskmaxent.util.array_types import Floats

_DISCOUNT = 0.8
_LEAST_UNSEEN = 0.02
"""Of the parent's mass. Where nearly every word was seen, what is left says little."""


class _Job(NamedTuple):
    shared: Columns
    names: list[str]
    into: PriorMapping
    """Without its runtime and its alphabets."""


def _reach(tree: NgramTree, weights: Floats) -> tuple[Floats, Floats]:
    """Of each context: the sum of count / Z over the histories that end in it, and its own Z."""
    strength, partition = np.exp(weights, out=weights), np.empty(len(tree.context_parent))
    ngram_sums.partition_functions(tree, strength, partition)
    longer = slice(tree.feature_levels[1], None)
    contexts, above = tree.feature_context[longer], partition[tree.context_parent]
    seen = np.bincount(contexts, strength[tree.feature_parent[longer]], len(partition))
    unseen = np.maximum(above - seen, _LEAST_UNSEEN * above)
    return np.nan_to_num(_DISCOUNT * np.bincount(contexts, None, len(unseen)) / unseen), partition


def _send(job: _Job, tree: NgramTree, tokens: Floats, name: str) -> ShuffleFile:
    """A row for each context with tokens of its own. Its word is one that has a feature there."""
    words = np.full(len(tokens), ABSENT, np.int32)
    outcomes = job.into.word_ids[tree.feature_word]
    carried = outcomes != job.into.dropped_word
    words[tree.feature_context[carried]] = outcomes[carried]
    words[0], ids = END, np.append(job.into.word_ids, np.int32(ABSENT))
    sent = np.flatnonzero((tokens > 0) & (words != ABSENT))
    absent = np.full(len(sent), ABSENT, np.int32)
    rows = {"before_1": absent, "before_2": absent, "word": words[sent], "imagined": tokens[sent]}
    rows |= zip(job.names, (ids[each[sent]] for each in tree.context_words()), strict=True)
    path = files.join(job.into.scratch, f"histories-{name}")
    return ShuffleFile.write(path, job.into.routing.partition(rows))


def _of_partition(
    job: _Job, partition: Partition, number: int
) -> tuple[ShuffleFile, Floats, float]:
    """Its histories, the reach that they add to each shared context, and their tokens."""
    rows = concatenate([job.shared, *partition.batches()])
    tree = linked_tree(rows, job.names)
    reach, normalisers = _reach(tree, rows.pop("weight"))
    own = int(tree.feature_context[len(job.shared["word"]) - 1]) + 1
    below = np.bincount(tree.context_parent[own:], reach[own:], len(reach))
    tokens = np.nan_to_num(normalisers * np.maximum(reach - below, 0))
    tokens[:own] = 0
    return _send(job, tree, tokens, str(number)), below[:own].copy(), float(tokens.sum())


class PriorCounts(NamedTuple):
    histories: Sequence[ShuffleFile]
    """With a piece for each shard. A row's tokens are in its column `imagined`."""
    tokens: float


def estimate_prior_counts(prior: StoredModel, into: PriorMapping) -> PriorCounts:
    first, *own = prior.partitions()
    travelling = into._replace(runtime=None, vocabulary=None)  # type: ignore[arg-type]
    job = _Job(shared_rows(first), history_columns(prior.order), travelling)
    tree = linked_tree(rows := dict(job.shared), job.names)
    reach, normalisers = _reach(tree, rows["weight"].copy())
    shared = into.runtime.broadcast(job, files.join(into.scratch, "evidence"))
    arguments = ((shared, each, number) for number, each in enumerate(own) if prior.order > 1)
    pieces, total = [], 0.0
    for piece, below, tokens in into.runtime.map(_of_partition, arguments):
        pieces.append(piece)
        reach, total = reach - below, total + tokens
    left = normalisers * np.maximum(reach, 0)
    # Only where a model has few contexts do its unigrams tell of more tokens than those do.
    left[0] = max(_tokens_of_unigrams(rows["weight"], normalisers[0]) - total - left[1:].sum(), 0)
    return PriorCounts([*pieces, _send(job, tree, left, "shared")], total + float(left.sum()))


def _tokens_of_unigrams(weights: Floats, normaliser: float) -> float:
    """About half of all words occur once."""
    words = weights[UNKNOWN + 1 :]
    return float(normaliser / np.exp(np.quantile(words, 0.25))) if len(words) else 1.0
