"""Counts that no text gave: those that a model expects after some histories.

Added to the data, a prior's hold each of its weights in proportion to the evidence behind it. In
place of the data, an adapted model's let a smaller one be fitted to it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.counting.shuffle import HELDOUT_SHARE
from daskmaxent.objective.ngram.expansion import ClusterExpansion
from daskmaxent.objective.ngram.ngram_sums import add_to_ancestors
from daskmaxent.objective.ngram.shared_ngrams import SharedWeights
from daskmaxent.objective.partial_sums import PartialSums, add_sums
from daskmaxent.objective.terms import ConditionTerms
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, FileInfo, Folder
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import END, START
from daskmaxent.training.fitting import Fitting
from daskmaxent.training.ngram.plan import ShardPlan
from daskmaxent.training.ngram.shard_tree import AS_STORED, CountMix, ShardTree
from daskmaxent.training.prune.scores import keys_of
from daskmaxent.util.array_types import FloatRows, Floats, Ints
from daskmaxent.util.hashing import mix

_NO_COUNT = 1e-300
"""Of a row that repeats one of the data's. With 0 it would bring features below the cutoff."""
_TEXT_OVER_PRIOR = 5.0
"""In distilling: how much more the text's histories count in all, if the prior is not trusted."""


class _Study(NamedTuple):
    weights: SharedWeights
    histories: Sequence[ShuffleFile]
    held_out: ShuffleFile | None
    values: list[Ints]
    """For each conditioned kind: those that the prior's histories are dealt among."""
    bonus: Floats
    """By level: the default l1."""
    folder: str


class _Stored(NamedTuple):
    sums: PartialSums
    trees: list[ShuffleFile]
    states: list[FileInfo]

    def joined(self, later: "_Stored") -> "_Stored":
        lists = self.trees + later.trees, self.states + later.states
        return _Stored(add_sums(self.sums, later.sums), *lists)


def _expansion(plan: ShardPlan, whole: ShardTree, counts: Floats) -> ClusterExpansion:
    rows = whole.rows | plan.beside_rows() | {"count": counts}
    return ClusterExpansion(plan.shared, whole.in_trunk, whole.tree, rows)


def _chances(columns: Sequence[Ints], seed: int) -> Floats:
    """From 0 to 1, as if at random; but a row has the same in whichever shard it is."""
    mixed = np.full(len(columns[0]), seed + 1, np.uint64)
    for column in (*columns, np.zeros(1)):
        mixed = mix(mixed, column.astype(np.uint64))
    return (mixed >> np.uint64(11)) / 2.0**53


def _thinned(plan: ShardPlan, whole: ShardTree) -> Floats:
    """A part of each row's count, with about the mean and the variance of drawing its tokens."""
    tree, rows = whole.tree, whole.rows
    keys = keys_of(tree._replace(feature_word=whole.in_trunk[tree.feature_word]))
    others = ["position", *(terms.column for terms in plan.shared.conditions)]
    columns = [keys[rows["feature"]], *(rows[name] for name in others if name in rows)]
    tokens = np.maximum(np.ceil(rows["count"]), 1)
    spread = np.sqrt(12 * HELDOUT_SHARE * (1 - HELDOUT_SHARE) * (tokens - 1)) * (
        _chances(columns, 0) - 0.5
    )
    drawn = np.floor(HELDOUT_SHARE * tokens + spread + _chances(columns, 1)).clip(0, tokens)
    is_leftover = rows["word"] == START  # They come in pairs, which must still cancel.
    return np.where(is_leftover, HELDOUT_SHARE, drawn / tokens) * rows["count"]


def _with_more_rows(plan: ShardPlan, number: int, job: _Study) -> ShardTree:
    """Its rows have the columns `held` and `imagined`."""
    more = [file.piece(number).read() for file in job.histories]
    for rows in more:
        history = [rows[name] for name in rows if name.startswith("before_")]
        for seed, terms in enumerate(plan.shared.conditions):
            values = job.values[seed]
            rows[terms.column] = values[(_chances(history, seed) * len(values)).astype(np.intp)]
    held, by_token = job.held_out and job.held_out.piece(number).read(), plan.shared.window.size
    if held and not by_token:
        counts = held.get("count", np.ones(len(held["word"])))
        more.append(held | {"held": counts, "count": np.full(len(counts), _NO_COUNT)})
    whole = plan.tree(number, more, ("held", "imagined"))
    rows = whole.rows
    if not held:
        rows["held"] = _thinned(plan, whole)
    elif by_token:
        rows["held"] = rows["count"] * np.isin(_token_numbers(rows), _token_numbers(held))
    return whole


def _token_numbers(rows: Columns) -> Ints:
    """The end of a sentence has the position of the next word."""
    return 2 * rows["position"] + (rows["word"] == END)


def _study(plan: ShardPlan, number: int, _: Folder | None, job: _Study) -> _Stored:
    """The sums' columns are the imagined counts, and the held-out ones."""
    whole = _with_more_rows(plan, number, job)
    tree, rows, trunk = whole.tree, whole.rows, len(whole.in_trunk)
    centre = cast(Floats, whole.centre)
    held = np.bincount(rows.pop("feature"), rows["held"], len(tree.feature_word)).astype(float)
    add_to_ancestors(tree.feature_parent, held)
    recounted = whole._replace(tree=tree._replace(feature_count=held))
    shared = _expansion(plan, recounted, rows["held"]).shared_counts
    whole = whole.merged()
    del rows, recounted
    expansion = _expansion(plan, whole, whole.rows["imagined"])
    expected = expansion.expectations(job.weights, centre)
    sums = expansion.partial_sums(
        [], [expected.shared_reach], np.stack([expected.shared, shared], 1)
    )
    imagined = np.append(np.zeros(trunk), np.maximum(expected.local, 0))
    del expansion, expected
    known = job.bonus.repeat(np.diff(tree.feature_levels))
    known[trunk:] *= centre > 0
    parts = [(held, whole.rows.pop("held")), (imagined, whole.rows.pop("imagined")), (known, None)]
    return _Stored(sums, [whole.write(files.join(job.folder, shard_name(number)), parts)], [])


def _values_in_prior(terms: ConditionTerms, centre: Floats) -> Ints:
    """If it has none, then one more than there are, which has no features."""
    values = np.unique(terms.pairs.cause[centre != 0])
    return values if len(values) else np.array([len(terms.values)], np.int32)


def study(fitting: Fitting) -> FloatRows:
    """Store each shard with the parts of its counts that `CountMix` names. Returns those parts for
    the shared features, as rows."""
    plan, solver, sweeps = fitting.plan, fitting.solver, fitting.sweeps
    shared, trunk, centre = plan.feature_set.shared, solver.shared_ngrams, solver.layout.centre
    assert centre is not None and plan.prior_counts is not None
    folder, held_out = sweeps.new_folder("trees"), None
    if "held_out" in plan.prepared.file_infos:
        pieces = plan.routing.partition(plan.prepared.read("held_out"))
        held_out = ShuffleFile.write(files.join(folder, "held-out"), pieces)
    parts = (part for part in plan.feature_set.used if isinstance(part.terms, ConditionTerms))
    values = [_values_in_prior(terms, weights) for _, terms, weights in parts]
    levels = [each.l1 for each in plan.default_penalties.values()][1 : shared.ngrams.order]
    bonus = np.array([0.0, *levels])
    job = _Study(
        trunk.shared_weights(centre), plan.prior_counts.histories, held_out, values, bonus, folder
    )
    sums, trees, _ = sweeps.each_tree("Weighing the prior", _study, job, _Stored.joined)
    fitting.plan = replace(plan, trees=trees)
    imagined = trunk.expectations(centre, sums._replace(values=sums.values[:, :1]))[:, 0]
    known = np.zeros(shared.size)
    known[trunk.outcomes : trunk.size] = bonus[1:2] * (centre[trunk.outcomes : trunk.size] > 0)
    held = sums.dense(shared.size)[:, 1]
    return np.stack([solver.layout.counts, held, np.maximum(imagined, 0), known])


class _Distilling(NamedTuple):
    weights: SharedWeights
    folder: str
    draft: Draft


def _distil(plan: ShardPlan, number: int, states: Folder, job: _Distilling) -> _Stored:
    whole = plan.tree(number)
    weights = states.read(shard_name(number))["weight"] + whole.centre
    expansion = _expansion(plan, whole, whole.rows["count"])
    expected = expansion.expectations(job.weights, weights)
    whole.tree.feature_count[expansion.shared_ngram_count :] = np.maximum(expected.local, 0)
    sums = expansion.partial_sums([], [expected.shared_reach], expected.shared[:, None])
    file = whole._replace(centre=weights).write(files.join(job.folder, shard_name(number)))
    return _Stored(sums, [file], [job.draft.write(shard_name(number), {"weight": 0 * weights})])


def distil(fitting: Fitting, evidence: float, trust: float) -> None:
    """From now on the data are what the fitted model expects after the text's histories and the
    prior's, and its weights are the centre. The prior had `evidence` times the text's tokens."""
    text = min(_TEXT_OVER_PRIOR * evidence, 1 / trust if trust else np.inf)
    histories = CountMix(text=max(text, 1), imagined=1)
    solver, sweeps = fitting.solver, fitting.sweeps
    weights = solver.layout.feature_weights(solver.weights)
    sweeps.follow(replace(fitting.plan, blend=histories).shards)
    job = _Distilling(
        solver.shared_ngrams.shared_weights(weights),
        sweeps.new_folder("trees"),
        sweeps.new_states(),
    )
    sums, trees, states = sweeps.each_tree("Distilling", _distil, job, _Stored.joined)
    sweeps.keep_states(job.draft.unpublished(states))
    plan = replace(fitting.plan.centred_on(weights), trees=trees, blend=AS_STORED)
    counts = np.maximum(solver.shared_ngrams.expectations(weights, sums)[:, 0], 0)
    fitting.restart(plan, counts, 0 * solver.weights)
