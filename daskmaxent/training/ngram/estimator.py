"""The estimator of a model that predicts words directly."""

import math
from collections.abc import Sequence

import numpy as np

from daskmaxent.features.template import WordTemplate
from daskmaxent.optim.penalties import Penalties, Penalty, override_penalties
from daskmaxent.optim.solver import NgramShard
from daskmaxent.options import FitOptions
from daskmaxent.storage.folder import Draft, FileInfo, Folder, Json
from daskmaxent.training.estimator import DevLoss, Estimator, PruningResult, ShardSize
from daskmaxent.training.ngram.fitter import NgramFitter, new_solver
from daskmaxent.training.ngram.memory import ShardMemory, survey_shard
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.prune.loop import prune_to_size
from daskmaxent.training.prune.ngrams import NgramPruner
from daskmaxent.training.sweeps import ShardSums, Sweeps
from daskmaxent.training.workspace import DiskBytesPerFeature
from daskmaxent.util.array_types import Floats

_DISK_BYTES = DiskBytesPerFeature(state=12, model=6)
_PRUNING_SCRATCH_BYTES = 20
_PSEUDO_COUNT_SCRATCH_BYTES = 60
_MILD_PRUNING_RATIO = 2.0
_HEAVY_PRUNING_RATIO = 6.0
"""A refit's penalties grow as the ratio of the unpruned size to the pruned goes from the mild to
the heavy."""


class NgramEstimator(Estimator):
    fitter: NgramFitter

    def __init__(
        self, plan: TrainingPlan, options: FitOptions, sweeps: Sweeps, resumed: Folder | None
    ) -> None:
        self._memory = ShardMemory(plan, options, sweeps.runtime)
        self._memory.check_before_loading()
        with sweeps.progress.stage("load", "Building the features"):
            sweeps.keeps_shards = self._memory.can_keep_unpruned_shards()
            sweeps.use_plan(plan.shards)
            survey, sizes = sweeps.survey(survey_shard, ShardSums.join)
        self._memory.check_before_training(sizes)
        ngrams = sum(size.features for size in sizes)
        sweeps.workspace.check_disk_space(ngrams, "n-grams", _disk_bytes(options), bool(resumed))

        features = _count_features(plan, sizes)
        listing = ", ".join(f"{count:,} {group}" for group, count in features.items())
        sweeps.progress.note(f"Features: {listing}")
        solver = new_solver(plan, options.solver, survey, sweeps)
        self.fitter = NgramFitter(plan, solver, sweeps, options)
        self.default_penalties = plan.default_penalties
        self.tuned_together = _tuned_together(plan)
        self.shard_sizes = sizes
        self.description = {"features": features}

    def start(self, penalties: Penalties, dev_loss: DevLoss | None) -> Penalties:
        fitter = self.fitter
        if fitter.plan.feature_set.shared.window.size and not fitter.convergence.history:
            fitter.solver.warm_up(penalties)
        return penalties

    def prune(self, penalties: Penalties, max_ngrams: int) -> PruningResult:
        unpruned_size = self._arpa_size()
        stronger = self._stronger_penalties(penalties, unpruned_size / max_ngrams)
        round_sizes = self._prune_and_recount(stronger, max_ngrams)
        return PruningResult(unpruned_size, round_sizes, stronger if round_sizes else penalties)

    def write_weights(self, draft: Draft) -> tuple[list[FileInfo], Json]:
        plan = self.fitter.plan
        weights = self.fitter.shared_feature_weights()
        spans = plan.feature_set.shared.spans
        file_infos = []
        entries = Json()
        for (template, terms, _), span in zip(plan.feature_set.parts, spans, strict=True):
            tables, template_entries = template.stored(terms, weights[span])
            file_infos += draft.write_all(tables)
            entries |= template_entries
        for written in self.fitter.sweeps.write(_write_local_weights, plan.shards.templates, draft):
            file_infos += written
        return file_infos, entries

    def _arpa_size(self) -> int:
        """Return the number of n-grams, with the unigram of `<s>` that an ARPA file has."""
        order = self.fitter.plan.feature_set.shared.ngrams.order
        return 1 + sum(list(self.description["features"].values())[:order])

    def _stronger_penalties(self, penalties: Penalties, pruning_ratio: float) -> Penalties:
        """The n-grams that survive were chosen for their counts, so a smaller model discounts them
        more. Penalties that the user gave stay as they are."""
        full_range = _HEAVY_PRUNING_RATIO / _MILD_PRUNING_RATIO
        heaviness = min(max(math.log(pruning_ratio / _MILD_PRUNING_RATIO, full_range), 0), 1)
        groups = self.fitter.plan.feature_set.groups
        stronger = {}
        for name, penalty in penalties.items():
            factors = np.power(groups[name].when_pruned, heaviness)
            l1, sigma2 = np.multiply(penalty, factors).tolist()
            stronger[name] = Penalty(l1, sigma2)
        return override_penalties(stronger, self.fitter.options.l1, self.fitter.options.sigma2)

    def _prune_and_recount(self, refit_penalties: Penalties, max_ngrams: int) -> list[int]:
        """Return the size after each round."""
        fitter = self.fitter
        pruner = NgramPruner(fitter, self._memory.can_keep_shards)
        _, round_sizes = prune_to_size(pruner, fitter, refit_penalties, max_ngrams)
        if round_sizes:
            _, sizes = fitter.sweeps.survey(survey_shard, ShardSums.join)
            self.description["features"] = _count_features(fitter.plan, sizes)
        return round_sizes


def _disk_bytes(options: FitOptions) -> DiskBytesPerFeature:
    if options.needs_prior_counts:
        return _DISK_BYTES._replace(scratch=_PSEUDO_COUNT_SCRATCH_BYTES)
    if options.max_ngrams is not None:
        return _DISK_BYTES._replace(scratch=_PRUNING_SCRATCH_BYTES)
    return _DISK_BYTES


def _count_features(plan: TrainingPlan, sizes: Sequence[ShardSize]) -> dict[str, int]:
    return {
        name: group.size - group.unused + sum(size.groups.get(name, 0) for size in sizes)
        for name, group in plan.feature_set.groups.items()
    }


def _tuned_together(plan: TrainingPlan) -> list[list[str]]:
    """The n-grams are tuned last, from the longest down."""
    groups = list(plan.feature_set.groups.values())
    order = plan.feature_set.shared.ngrams.order
    sets: dict[str, list[str]] = {}
    for group in (*groups[order:], *reversed(groups[:order])):
        sets.setdefault(group.tuned_with or group.name, []).append(group.name)
    return list(sets.values())


def _write_local_weights(
    shard: NgramShard, weights: Floats, templates: Sequence[WordTemplate], draft: Draft
) -> list[FileInfo]:
    tree = shard.expansion.tree_in_vocabulary()
    weights = shard.layout.feature_weights(weights)
    first = shard.expansion.shared_ngram_count
    file_infos = []
    for template in templates:
        file_infos += draft.write_all(template.shard_tables(shard.number, tree, first, weights))
    return file_infos
