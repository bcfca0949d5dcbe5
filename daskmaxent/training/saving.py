"""Writing a model: each shard writes its own features, the coordinator the shared ones."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from daskmaxent.arrays import Floats
from daskmaxent.kinds.kind import FactorKind
from daskmaxent.model.stored import StoredModel
from daskmaxent.solvers.solver import Shard, Solver
from daskmaxent.storage.folder import Draft, Json, Receipt
from daskmaxent.symbols.alphabet import vocabulary_tables
from daskmaxent.training.plan import Plan
from daskmaxent.training.sweeps import Sweeps


def _write_own(
    shard: Shard, weights: Floats, kinds: Sequence[FactorKind], draft: Draft
) -> list[Receipt]:
    tree, weights = shard.expansion.tree_in_alphabet(), shard.layout.feature_weights(weights)
    own = shard.number, tree, shard.expansion.trunk, weights
    return [draft.write(*table) for kind in kinds for table in kind.shard_tables(*own).items()]


def write_factor(
    plan: Plan, solver: Solver, sweeps: Sweeps, draft: Draft
) -> tuple[list[Receipt], Json]:
    factor, weights = plan.factor, solver.layout.feature_weights(solver.weights)
    receipts, description = list[Receipt](), Json()
    for (kind, terms, _), span in zip(factor.parts, factor.shared.spans, strict=True):
        tables, entries = kind.stored(terms, weights[span])
        receipts += draft.write_all(tables)
        description |= entries
    for own in sweeps.write(_write_own, plan.shards.kinds, draft):
        receipts += own
    return receipts, description


def written_model(draft: Draft, plan: Plan, receipts: list[Receipt], entries: Json) -> StoredModel:
    """Add what every model has. It can be read before it is published."""
    words = plan.factor.alphabets.outcome
    description = asdict(plan.recipe.rules) | {
        "drop_unknown": plan.recipe.drop_unknown,
        "lacks_prefixes": plan.lacks_prefixes,
        "vocabulary_size": len(words),
        "corpus": plan.prepared.description["corpus"],
        "coverage": plan.prepared.description.get("coverage"),
    }
    folder = draft.unpublished(draft.write_all(vocabulary_tables(words)) + receipts)
    return StoredModel(replace(folder, description=description | entries))
