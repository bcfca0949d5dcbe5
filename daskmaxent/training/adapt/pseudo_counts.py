"""Pseudo-counts: the counts of the features that a model expects after some histories.

A prior's pseudo-counts are those after the histories that it was trained on. Alone they would leave
it as it is. Added to the data, times the trust, they hold each weight in proportion to the text
behind it. Each shard stores the parts of its counts apart, so that any `CountMix` can be tried.

To prune a model whose text is not at hand, its own pseudo-counts replace the data. This is called
*distilling*.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from daskmaxent.counting.heldout_chunks import HELDOUT_SHARE
from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.objective.ngram.expansion import ClusterExpansion
from daskmaxent.objective.ngram.ngram_sums import add_to_ancestors
from daskmaxent.objective.ngram.shared_ngrams import SharedWeights
from daskmaxent.objective.terms import ConditionTerms
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, Folder
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import END, START
from daskmaxent.training.ngram.fitter import NgramFitter
from daskmaxent.training.ngram.plan import ShardPlan
from daskmaxent.training.ngram.shard_tree import TEXT_ONLY, CountMix, ShardTree
from daskmaxent.training.prune.closure import ngram_keys
from daskmaxent.training.sweeps import ShardSums
from daskmaxent.util.array_types import FloatRows, Floats, Ints
from daskmaxent.util.hashing import mix

_NEGLIGIBLE_COUNT = 1e-300
"""This is the count of a row that repeats one of the data's. With a count of 0, `build_tree` would
keep its features even if they are below the cutoff."""
_MAX_TEXT_TO_PRIOR = 5.0
"""In distilling, the new text's histories count at most this many times the prior's, in all."""


class _PartsRequest(NamedTuple):
    prior_weights: SharedWeights
    prior_histories: Sequence[ShuffleFile]
    held_out_rows: ShuffleFile | None
    condition_values: list[Ints]
    """For each template of conditions, the values among which the prior's histories are spread."""
    l1_by_level: Floats
    folder: str


class _DistilRequest(NamedTuple):
    weights: SharedWeights
    folder: str
    draft: Draft


def store_count_parts(fitter: NgramFitter) -> FloatRows:
    """Store each shard with the parts of its counts that `CountMix` names. Return those parts for
    the shared features, as rows."""
    plan = fitter.plan
    sweeps = fitter.sweeps
    shared = fitter.solver.shared_ngrams
    centre = fitter.solver.layout.centre
    assert centre is not None and plan.prior_counts is not None
    folder = sweeps.new_folder("trees")
    held_out_rows = None
    if "held_out" in plan.prepared.file_infos:
        pieces = plan.routing.partition(plan.prepared.read("held_out"))
        held_out_rows = ShuffleFile.write(files.join(folder, "held-out"), pieces)
    conditions = [
        _values_in_prior(terms, weights)
        for _, terms, weights in plan.feature_set.used
        if isinstance(terms, ConditionTerms)
    ]
    by_level = list(plan.default_penalties.values())[: plan.feature_set.shared.ngrams.order]
    l1_by_level = np.array([penalty.l1 for penalty in by_level], np.float64)
    l1_by_level[0] = 0  # Unigrams get no refund.
    histories = plan.prior_counts.histories
    request = _PartsRequest(
        shared.shared_weights(centre), histories, held_out_rows, conditions, l1_by_level, folder
    )
    title = "Weighing the prior"
    sums, trees = sweeps.reduce_from_plan(title, _store_parts, request, ShardSums.join)
    fitter.plan = replace(plan, trees=trees)

    pseudo = shared.expectations(centre, sums._replace(values=sums.values[:, :1]))[:, 0]
    l1_refund = np.zeros(len(centre))
    for level, l1 in zip(shared.levels, l1_by_level[1:], strict=False):
        l1_refund[level] = l1 * (centre[level] > 0)
    held_out = sums.dense(len(centre))[:, 1]
    return np.stack([fitter.solver.layout.counts, held_out, np.maximum(pseudo, 0), l1_refund])


def _values_in_prior(terms: ConditionTerms, centre: Floats) -> Ints:
    """If the prior has none of the values, return a new one, which has no features."""
    values = np.unique(terms.pairs.context[centre != 0])
    return values if len(values) else np.array([len(terms.values)], np.int32)


def _store_parts(
    plan: ShardPlan, number: int, _: Folder | None, request: _PartsRequest
) -> ShardSums:
    """Return the shared features' pseudo-counts and held-out counts, and the shard's file."""
    shard = _tree_with_parts(plan, number, request)
    tree = shard.tree
    rows = shard.rows
    first_local = len(shard.shared_ids)
    centre = cast(Floats, shard.centre)

    size = len(tree.feature_word)
    held_out = np.bincount(rows.pop("feature"), rows["held_out"], size).astype(float)
    add_to_ancestors(tree.feature_parent, held_out)
    held_out_shard = shard._replace(tree=tree._replace(feature_count=held_out))
    shared_held_out = _expansion(plan, held_out_shard, rows["held_out"]).shared_counts
    shard = shard.with_merged_rows()
    del rows, held_out_shard

    expansion = _expansion(plan, shard, shard.rows["pseudo"])
    expected = expansion.expectations(request.prior_weights, centre)
    sums = expansion.partial_sums(
        [], [expected.shared_reach], np.stack([expected.shared, shared_held_out], axis=1)
    )
    pseudo = np.append(np.zeros(first_local), np.maximum(expected.local, 0))
    del expansion, expected

    l1_refund = request.l1_by_level[tree.level_lengths].repeat(np.diff(tree.feature_levels))
    l1_refund[first_local:] *= centre > 0
    parts = [
        (held_out, shard.rows.pop("held_out")),
        (pseudo, shard.rows.pop("pseudo")),
        (l1_refund, None),
    ]
    return ShardSums(sums, [shard.write(files.join(request.folder, shard_name(number)), parts)])


def _tree_with_parts(plan: ShardPlan, number: int, request: _PartsRequest) -> ShardTree:
    """Return the shard with the prior's histories, and with the columns `held_out` and `pseudo`."""
    extra_rows = [file.piece(number).read() for file in request.prior_histories]
    for rows in extra_rows:
        history = [rows[name] for name in rows if name.startswith("before_")]
        for seed, terms in enumerate(plan.shared.conditions):
            values = request.condition_values[seed]
            rows[terms.column] = values[(_uniform(history, seed) * len(values)).astype(np.intp)]
    held_out = request.held_out_rows and request.held_out_rows.piece(number).read()
    has_row_per_token = bool(plan.shared.window.size)
    if held_out and not has_row_per_token:
        counts = held_out.get("count", np.ones(len(held_out["word"])))
        negligible = np.full(len(counts), _NEGLIGIBLE_COUNT)
        extra_rows.append(held_out | {"held_out": counts, "count": negligible})
    shard = plan.tree(number, extra_rows, ("held_out", "pseudo"))
    rows = shard.rows
    if not held_out:
        rows["held_out"] = _sample_counts(plan, shard)
    elif has_row_per_token:
        rows["held_out"] = rows["count"] * np.isin(_token_numbers(rows), _token_numbers(held_out))
    return shard


def _token_numbers(rows: Columns) -> Ints:
    """The end of a sentence has the position of the next word, so the two must be told apart."""
    return 2 * rows["position"] + (rows["word"] == END)


def _sample_counts(plan: ShardPlan, shard: ShardTree) -> Floats:
    """Return a part of each row's count, for a corpus that has no held-out rows. It has about the
    mean and the variance that drawing each token by chance would give. Such a part is more like the
    other tokens than a new text is, so it favours too weak a prior."""
    tree = shard.tree
    rows = shard.rows
    keys = ngram_keys(tree._replace(feature_word=shard.shared_ids[tree.feature_word]))
    other_names = ["position", *(terms.column for terms in plan.shared.conditions)]
    columns = [keys[rows["feature"]], *(rows[name] for name in other_names if name in rows)]
    tokens = np.maximum(np.ceil(rows["count"]), 1)
    # Uniform noise of this width has the binomial's variance, but for what rounding will add.
    noise = np.sqrt(12 * HELDOUT_SHARE * (1 - HELDOUT_SHARE) * (tokens - 1))
    noise *= _uniform(columns, 0) - 0.5
    drawn = np.floor(HELDOUT_SHARE * tokens + noise + _uniform(columns, 1)).clip(0, tokens)
    is_leftover = rows["word"] == START  # They come in pairs, which must still cancel.
    return np.where(is_leftover, HELDOUT_SHARE, drawn / tokens) * rows["count"]


def _uniform(columns: Sequence[Ints], seed: int) -> Floats:
    """Return a number from 0 to 1 for each row. It is a hash, so it is the same in any shard."""
    mixed = np.full(len(columns[0]), seed + 1, np.uint64)
    for column in (*columns, np.zeros(1)):
        mixed = mix(mixed, column.astype(np.uint64))
    return (mixed >> np.uint64(11)) / 2.0**53


def _expansion(plan: ShardPlan, shard: ShardTree, row_counts: Floats) -> ClusterExpansion:
    rows = shard.rows | plan.extra_columns() | {"count": row_counts}
    return ClusterExpansion(plan.shared, shard.shared_ids, shard.tree, rows)


def mix_for_distilling(prior_ratio: float, trust: float) -> CountMix:
    """Weigh the new text's histories against those of the prior's, `prior_ratio` times as long."""
    # A history of the new text counts as much as the trust says, within limits.
    text_weight = min(_MAX_TEXT_TO_PRIOR * prior_ratio, 1 / trust if trust else np.inf)
    return CountMix(text=max(text_weight, 1), pseudo=1)


def distil(fitter: NgramFitter, count_mix: CountMix) -> None:
    """Replace the data by what the model expects after this mix of the histories, and make its
    weights the centre."""
    sweeps = fitter.sweeps
    shared = fitter.solver.shared_ngrams
    weights = fitter.shared_feature_weights()
    sweeps.use_plan(replace(fitter.plan, count_mix=count_mix).shards)
    folder = sweeps.new_folder("trees")
    request = _DistilRequest(shared.shared_weights(weights), folder, sweeps.new_states())
    sums, results = sweeps.reduce_from_plan("Distilling", _distil_shard, request, ShardSums.join)
    trees, states = zip(*results, strict=True)
    sweeps.keep_states(request.draft.unpublished(list(states)))
    plan = replace(fitter.plan.centred_on(weights), trees=trees, count_mix=TEXT_ONLY)
    counts = np.maximum(shared.expectations(weights, sums)[:, 0], 0)
    fitter.restart(plan, counts, 0 * fitter.solver.weights)


def _distil_shard(
    plan: ShardPlan, number: int, states: Folder | None, request: _DistilRequest
) -> ShardSums:
    """Return the shared features' pseudo-counts, with the files of the new tree and state."""
    name = shard_name(number)
    shard = plan.tree(number)
    weights = cast(Floats, shard.centre)
    if states is not None:
        weights = weights + states.read(name)["weight"]
    expansion = _expansion(plan, shard, shard.rows["count"])
    expected = expansion.expectations(request.weights, weights)
    shard.tree.feature_count[expansion.shared_ngram_count :] = np.maximum(expected.local, 0)
    sums = expansion.partial_sums([], [expected.shared_reach], expected.shared[:, None])
    tree_file = shard._replace(centre=weights).write(files.join(request.folder, name))
    return ShardSums(sums, [(tree_file, request.draft.write(name, {"weight": 0 * weights}))])
