"""The estimator of a model with classes."""

from dataclasses import replace

import numpy as np

from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.objective.classes.factorization import ClassFactorization
from daskmaxent.objective.classes.levels import FeatureSelection
from daskmaxent.objective.terms import history_columns
from daskmaxent.optim.classes.solver import ClassSolver
from daskmaxent.optim.penalties import Penalties
from daskmaxent.options import FitOptions
from daskmaxent.runtime.budget import ensure_task_memory
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, FileInfo, Folder, Json
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.training.classes.building import ShardBuilder
from daskmaxent.training.classes.chains import factorize
from daskmaxent.training.classes.clustering import cluster_words
from daskmaxent.training.classes.shuffle import (
    ClassShuffle,
    RowFiles,
    ShuffledRows,
    row_type,
    shared_counts,
    shuffle_shard,
)
from daskmaxent.training.classes.splitting import read_splits, split_tables
from daskmaxent.training.classes.sweeper import ClassSweeper
from daskmaxent.training.classes.tables import write_class_tables
from daskmaxent.training.estimator import Estimator, PruningResult
from daskmaxent.training.fitter import Fitter
from daskmaxent.training.memory import check_coordinator_memory
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.prune.classes import ClassPruner
from daskmaxent.training.prune.loop import prune_to_size
from daskmaxent.training.sweeps import Sweeps, add_fields
from daskmaxent.training.workspace import WORK_DISK_HINT, DiskBytesPerFeature
from daskmaxent.util.array_types import Ints

_SHUFFLING_PER_FILE_BYTE = 24
"""Shuffling a prepared shard takes this much memory for each byte of its file."""
_MAX_FILE_BYTES_PER_ROW = 24
_MIN_BUILT_BYTES_PER_ROW = 20
_DISK_BYTES = DiskBytesPerFeature(state=8, model=3)


class ClassEstimator(Estimator):
    fitter: Fitter[ClassSolver]

    def __init__(
        self,
        plan: TrainingPlan,
        options: FitOptions,
        sweeps: Sweeps,
        resumed: Folder | None,
        train_split: PreparedCorpus | None,
    ) -> None:
        """`train_split` is the corpus without the rows on which a cache is to be fitted. If it is
        given, the shards withhold those rows until `restore_rows`."""
        progress = sweeps.progress
        if resumed:
            self.withholds = _began_with(resumed, "withheld")
        else:  # A cache must be fitted over the pruned model, and pruning needs all the rows.
            self.withholds = train_split is not None and options.max_ngrams is None
        withheld_rows = _held_out_rows(plan.prepared) if self.withholds else None
        corpus = train_split if train_split and self.withholds else plan.prepared
        with progress.stage("classes", f"Finding {plan.config.classes:,} word classes"):
            class_of = _word_classes(plan, corpus, sweeps, resumed)
            factorization, self.default_penalties = factorize(plan, class_of)
            advice = ", or fewer --classes"
            check_coordinator_memory(sweeps.runtime, plan, factorization.shared_size, advice)
        with progress.stage("load", "Building the features"):
            rows, shuffled = shuffle_by_class(plan, factorization, sweeps)
            selection = _feature_selection(plan, resumed)
            splits = read_splits(factorization, resumed) if resumed else None
            self._builder = ShardBuilder(
                factorization, rows, selection, withheld_rows, sweeps, splits
            )
            self.shard_sizes = self._builder.build()
        if options.max_ngrams is None:
            self._builder.remove_rows()
        if self._builder.splits:
            progress.note(f"Split {len(self._builder.splits):,} of the classes' subproblems")
        features = sum(size.features for size in self.shard_sizes)
        sweeps.workspace.check_disk_space(features, "features", _DISK_BYTES, bool(resumed))

        progress.note(f"Features: {features + factorization.shared_size:,}")
        self._sweeper = ClassSweeper(sweeps, self._builder.shards)
        counts = self._shared_counts = shuffled.shared_counts
        if withheld_rows:
            counts = counts - shared_counts(factorization, withheld_rows)
        solver = ClassSolver(factorization, counts, shuffled.tokens, self._sweeper)
        if withheld_rows:
            solver.tables["withheld"] = {"tokens": np.array([len(withheld_rows["word"])], np.int64)}
        solver.tables |= split_tables(self._builder.splits or [])
        solver.tables["cutoffs"] = {"c1": np.array([selection.last_class_cutoff], np.int64)}
        self.fitter = Fitter(solver, sweeps, options)
        self.tuned_together = _tuned_together(factorization)
        self.description = {}
        if plan.config.cache:
            # A run that began before caches were factored lacks this table, and ends as it began.
            solver.tables["cache"] = {"factored": np.ones(1, np.int8)}
            self.description["factored_cache"] = _began_with(resumed, "cache")
        self._feature_set = plan.feature_set

    def prune(self, penalties: Penalties, max_ngrams: int) -> PruningResult:
        pruner = ClassPruner(self.fitter, self._builder, self._sweeper, penalties)
        unpruned_size, round_sizes = prune_to_size(pruner, self.fitter, penalties, max_ngrams)
        return PruningResult(unpruned_size, round_sizes, penalties)

    def restore_rows(self, penalties: Penalties) -> None:
        self.fitter.sweeps.use_plan(replace(self._builder.shards, restores_rows=True))
        self.fitter.solver.add_rows(self._shared_counts, penalties)
        self._builder.withheld_rows = None
        self.withholds = False

    def write_weights(self, draft: Draft) -> tuple[list[FileInfo], Json]:
        return write_class_tables(self._feature_set, self.fitter, draft, None)

    def write_weights_for(self, draft: Draft, words: Ints) -> tuple[list[FileInfo], Json]:
        if self.description.get("factored_cache") is False:  # Such a cache reads every class.
            return self.write_weights(draft)
        ngrams = self._feature_set.parts[0].template
        tokens = Tokens.of_ids(words, self._feature_set.vocabulary.symbols)
        histories, _ = ngrams.read(tokens, ngrams.initial_state(bos=True))
        rows = histories | {"word": words}
        return write_class_tables(self._feature_set, self.fitter, draft, rows)


def _began_with(resumed: Folder | None, table: str) -> bool:
    """A new run begins with every table, and a resumed one with those of its checkpoint."""
    return resumed is None or table in resumed.description["tables"]


def _held_out_rows(prepared: PreparedCorpus) -> Columns:
    rows = prepared.read("held_out")
    return rows | {"count": np.ones(len(rows["word"]))}


def _file_sizes(prepared: PreparedCorpus) -> list[int]:
    return [prepared.file_infos[shard_name(number)].size for number in range(prepared.shards)]


def _word_classes(
    plan: TrainingPlan, corpus: PreparedCorpus, sweeps: Sweeps, resumed: Folder | None
) -> Ints:
    # The shuffle comes later, but there is no point in clustering if it would be refused.
    needed = _SHUFFLING_PER_FILE_BYTE * max(_file_sizes(plan.prepared))
    ensure_task_memory(sweeps.runtime, needed, "Reading the largest shard", ", or more --shards")
    if resumed:
        return resumed.read(resumed.description["tables"]["classes"])["class"]  # type: ignore[no-any-return]
    vocabulary = Vocabulary.read(corpus)
    scratch = sweeps.new_folder("classes")
    return cluster_words(corpus, vocabulary, plan.config.classes, sweeps.runtime, scratch)


def shuffle_by_class(
    plan: TrainingPlan, factorization: ClassFactorization, sweeps: Sweeps
) -> tuple[RowFiles, ShuffledRows]:
    conditions = [part.terms.column for part in plan.feature_set.used[1:]]
    dtype = row_type(history_columns(plan.config.order) + conditions)
    folder = sweeps.new_folder("rows")
    min_rows = sum(_file_sizes(plan.prepared)) // _MAX_FILE_BYTES_PER_ROW
    min_bytes = min_rows * (dtype.itemsize + _MIN_BUILT_BYTES_PER_ROW)
    files.check_disk_space(folder, min_bytes, "sorting by class", WORK_DISK_HINT)
    shared = sweeps.broadcast(ClassShuffle(plan.prepared, factorization, dtype, folder), folder)
    arguments = [(shared, number) for number in range(plan.prepared.shards)]
    shuffled = sweeps.reduce("Sorting by class", shuffle_shard, arguments, add_fields)
    return RowFiles(folder, dtype, np.array(shuffled.starts)), shuffled


def _feature_selection(plan: TrainingPlan, resumed: Folder | None) -> FeatureSelection:
    cutoffs = plan.feature_set.shared.ngrams.cutoffs
    pairs = {part.terms.column: part.terms.pairs.keys() for part in plan.feature_set.used[1:]}
    if resumed is None:
        return FeatureSelection(cutoffs, pairs)
    # A checkpoint's weights are for the features that its run chose.
    table = resumed.description["tables"].get("cutoffs")
    last_class_cutoff = int(resumed.read(table)["c1"][0]) if table else cutoffs[0]
    return FeatureSelection(cutoffs, pairs, last_class_cutoff)


def _tuned_together(factorization: ClassFactorization) -> list[list[str]]:
    sets: dict[tuple, list[str]] = {}
    for chain in reversed(factorization.chains):
        role = chain.predicts, bool(chain.columns), bool(chain.shared), chain.is_conditioned
        sets.setdefault(role, []).extend(chain.group_names)
    return list(sets.values())
