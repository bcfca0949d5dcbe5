"""Writing a model: each shard writes its own features, the coordinator the shared ones."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from daskmaxent.features.template import WordTemplate
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.optim.solver import NgramShard, Solver
from daskmaxent.storage.folder import Draft, FileInfo, Json
from daskmaxent.text.vocabulary import vocabulary_tables
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.sweeps import Sweeps
from daskmaxent.util.array_types import Floats


def _write_own(
    shard: NgramShard, weights: Floats, kinds: Sequence[WordTemplate], draft: Draft
) -> list[FileInfo]:
    tree, weights = shard.expansion.tree_in_alphabet(), shard.layout.feature_weights(weights)
    own = shard.number, tree, shard.expansion.shared_ngram_count, weights
    return [draft.write(*table) for kind in kinds for table in kind.shard_tables(*own).items()]


def write_factor(
    plan: TrainingPlan, solver: Solver, sweeps: Sweeps, draft: Draft
) -> tuple[list[FileInfo], Json]:
    factor, weights = plan.feature_set, solver.layout.feature_weights(solver.weights)
    receipts, description = list[FileInfo](), Json()
    for (kind, terms, _), span in zip(factor.parts, factor.shared.spans, strict=True):
        tables, entries = kind.stored(terms, weights[span])
        receipts += draft.write_all(tables)
        description |= entries
    for own in sweeps.write(_write_own, plan.shards.templates, draft):
        receipts += own
    return receipts, description


def written_model(
    draft: Draft, plan: TrainingPlan, receipts: list[FileInfo], entries: Json
) -> StoredModel:
    """Add what every model has. It can be read before it is published."""
    words = plan.feature_set.vocabulary
    description = asdict(plan.config.normalizer) | {
        "drop_unknown": plan.config.drop_unknown,
        "lacks_prefixes": plan.lacks_prefixes,
        "vocabulary_size": len(words),
        "corpus": plan.prepared.description["corpus"],
        "coverage": plan.prepared.description.get("coverage"),
    }
    folder = draft.unpublished(draft.write_all(vocabulary_tables(words)) + receipts)
    return StoredModel(replace(folder, description=description | entries))
