"""Scoring and cutting n-grams. A model's size is the number of entries in its ARPA file.

Each step is a task for each shard:

1. Score its n-grams, raise the scores of their suffixes, and send constraints to their prefixes.
2. Meet the constraints that it was sent, and return a histogram of the scores.
3. Cut what is below the threshold, and store only the tree that is left, so that later sweeps are
   as small as the model.

Each n-gram of a split context is routed to one shard, which raises its score for the coordinator.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.objective.ngram.shared_ngrams import SharedWeights
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.routing import Routing
from daskmaxent.optim.solver import NgramShard
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.folder import Draft, FileInfo, Folder
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.training.ngram.fitter import NgramFitter
from daskmaxent.training.ngram.plan import ShardPlan
from daskmaxent.training.prune import closure
from daskmaxent.training.prune.loop import Pruner, ScoredFeatures, remaining_sizes
from daskmaxent.training.prune.scores import SCORE_LEVELS, pruning_scores
from daskmaxent.training.sweeps import ShardSums, add_fields, load_shard, read_state
from daskmaxent.util.array_types import Bools, Ints, Longs


class _ScoreRequest(NamedTuple):
    weights: SharedWeights
    routing: Routing
    folder: str


class _RaisedScores(NamedTuple):
    histogram: Longs
    local_scores: list[ShuffleFile]
    shared_scores: list[Ints]
    """The scores of the shared n-grams that were routed to each shard."""


class _CutRequest(NamedTuple):
    local_scores: Sequence[ShuffleFile]
    threshold: int
    kept_shared: Bools
    folder: str
    draft: Draft


class NgramPruner(Pruner):
    unit = "n-grams"

    def __init__(self, fitter: NgramFitter, can_keep_shards: Callable[[float], bool]) -> None:
        self._fitter = fitter
        self._can_keep_shards = can_keep_shards

    def score(self, folder: str) -> ScoredFeatures:
        """The shared scores that it returns are those of the n-grams longer than one word."""
        sweeps = self._fitter.sweeps
        routing = self._fitter.plan.routing
        shared = self._fitter.solver.shared_ngrams
        weights = self._fitter.shared_feature_weights()
        request = _ScoreRequest(shared.shared_weights(weights), routing, folder)
        sums, shard_files = sweeps.reduce_shards("Ranking", _score_shard, request, ShardSums.join)
        local_scores, shard_constraints = zip(*shard_files, strict=True)

        expected = shared.expectations(weights, sums)[: shared.size, 0]
        scores = pruning_scores(weights[: shared.size], expected)
        context_scores = np.zeros_like(shared.tree.context_word)
        closure.raise_suffixes(shared.tree, scores, context_scores)
        keys = closure.ngram_keys(shared.tree)
        listed = _shared_constraints(shared.tree, shared.size, routing, keys, scores)
        places = np.arange(len(listed["key"]))
        places = routing.sort_by_shard(listed | {"place": places})[0]["place"]
        prefixes = closure.prefix_constraints(shared.tree, context_scores, routing.split.depth)
        own_constraints = [
            _send_constraints([listed], request, "shared"),
            _send_constraints(prefixes, request, "shared-prefixes"),
        ]

        constraints = sweeps.broadcast([*own_constraints, *shard_constraints], folder)
        arguments = [(number, file, constraints) for number, file in enumerate(local_scores)]
        raised = sweeps.reduce("Finding prefixes", _raise_shard, arguments, add_fields)
        shared_scores = np.empty(len(places), np.int32)
        shared_scores[places] = np.concatenate(raised.shared_scores)
        remaining = remaining_sizes(raised.histogram, shared.outcomes)
        return ScoredFeatures(int(remaining[0]), remaining, shared_scores, raised.local_scores)

    def cut(self, scored: ScoredFeatures, threshold: int) -> None:
        fitter = self._fitter
        sweeps = fitter.sweeps
        shared = fitter.solver.shared_ngrams
        kept = np.append(np.ones(shared.outcomes, np.bool_), scored.shared_scores >= threshold)
        folder = sweeps.new_folder("trees")
        draft = sweeps.new_states()
        request = _CutRequest(scored.local_scores, threshold, kept, folder, draft)
        results = sweeps.reduce_from_plan("Cutting", _cut_shard, request, operator.add)
        trees, states = zip(*results, strict=True)
        sweeps.keep_states(draft.unpublished(list(states)))

        dropped = np.flatnonzero(~kept)  # The n-grams come first, and each has a weight to itself.
        counts = np.delete(fitter.solver.layout.counts, dropped)
        weights = np.delete(fitter.solver.weights, dropped)
        fitter.restart(replace(fitter.plan.pruned(kept), trees=trees), counts, weights)
        sweeps.keeps_shards = self._can_keep_shards(int(scored.remaining[threshold]))


def _score_shard(
    source: NgramShard | ShardPlan, number: int, states: Folder, request: _ScoreRequest
) -> ShardSums:
    """Return the shared features' expectations, with the files of scores and of constraints."""
    shard = load_shard(source, number)
    expansion = shard.expansion
    first_local = expansion.shared_ngram_count
    weights = shard.layout.feature_weights(read_state(shard, states)["weight"])
    expected = expansion.expectations(request.weights, weights)
    sums = expansion.partial_sums([], [expected.shared_reach], expected.shared[:, None])
    scores = np.append(np.zeros(first_local, np.int32), pruning_scores(weights, expected.local))
    tree = expansion.tree_in_vocabulary()._replace(feature_count=np.empty(0))
    del shard, expansion, weights, expected

    context_scores = np.zeros_like(tree.context_word)
    closure.raise_suffixes(tree, scores, context_scores)
    keys = closure.ngram_keys(tree)
    table = {"key": keys[first_local:], "score": scores[first_local:].astype(np.uint16)}
    local_scores = ShuffleFile.write(files.join(request.folder, f"scores-{number}"), [table])
    shared = _shared_constraints(tree, first_local, request.routing, keys, scores)
    prefixes = closure.prefix_constraints(tree, context_scores, request.routing.split.depth)
    constraints = chain([shared], prefixes)
    return ShardSums(sums, [(local_scores, _send_constraints(constraints, request, str(number)))])


def _shared_constraints(
    tree: NgramTree, first_local: int, routing: Routing, keys: Longs, scores: Ints
) -> Columns:
    """Return the tree's n-grams of split contexts as constraints."""
    span = slice(tree.feature_levels[1], first_local)
    split = routing.split
    histories = split.histories(split.depth + 1).take(tree.feature_context[span], axis=1)
    shared = closure.PrefixConstraints(histories, tree.feature_word[span], keys[span], scores[span])
    return shared.as_rows(len(shared.word))


def _send_constraints(
    batches: Iterable[Columns], request: _ScoreRequest, sender: str
) -> ShuffleFile:
    """Write a file with a piece for each shard."""
    shards = request.routing.shards
    routed = [(np.empty(0, np.int64), np.empty(0, np.uint16), [0] * (shards + 1))]
    for rows, starts in map(request.routing.sort_by_shard, batches):
        routed.append((rows["key"], rows["score"].astype(np.uint16), starts.tolist()))

    def piece(shard: int) -> Columns:
        parts = []
        for keys, scores, starts in routed:
            span = slice(starts[shard], starts[shard + 1])
            parts.append({"key": keys[span], "score": scores[span]})
        return concatenate(parts)

    path = files.join(request.folder, f"constraints-{sender}")
    return ShuffleFile.write(path, map(piece, range(shards)))


def _raise_shard(
    number: int, local_scores: ShuffleFile, constraints: list[ShuffleFile]
) -> _RaisedScores:
    """The first file of constraints is the coordinator's, and lists the shared n-grams."""
    tables: Iterator[Columns] = (file.piece(number).read() for file in constraints)
    shared = next(tables)
    local = local_scores.piece(0).read()
    keys = np.append(shared["key"], local.pop("key"))
    scores = np.concatenate([shared["score"], local.pop("score")], dtype=np.int32)
    missing_scores = closure.raise_prefixes(keys, scores, tables)
    histogram = np.bincount(np.append(scores, missing_scores), minlength=SCORE_LEVELS)
    first_local = len(shared["key"])
    table = {"score": scores[first_local:].astype(np.uint16)}
    raised = ShuffleFile.write(f"{local_scores.path}-raised", [table])
    return _RaisedScores(histogram, [raised], [scores[:first_local].copy()])


def _cut_shard(
    plan: ShardPlan, number: int, states: Folder, request: _CutRequest
) -> list[tuple[ShuffleFile, FileInfo]]:
    """Return the files of the shard's new tree and of its new state."""
    name = shard_name(number)
    unpruned = plan.tree(number)
    kept_local = request.local_scores[number].piece(0).read()["score"] >= request.threshold
    kept = np.append(request.kept_shared[unpruned.shared_ids], kept_local)
    pruned = unpruned.pruned(kept, request.kept_shared)
    del unpruned, kept
    tree_file = pruned.write(files.join(request.folder, name))
    weights = states.read(name)["weight"][kept_local]
    return [(tree_file, request.draft.write(name, {"weight": weights}))]
