"""Writing a model: each shard writes its own features, the coordinator the shared ones."""

from collections.abc import Sequence
from dataclasses import asdict

from daskmaxent.arrays import Floats
from daskmaxent.kinds.kind import Kind
from daskmaxent.model.stored import MODEL, StoredModel
from daskmaxent.solvers.solver import Shard, Solver
from daskmaxent.storage.folder import Draft, Json, Receipt, drafting
from daskmaxent.symbols.alphabet import vocabulary_tables
from daskmaxent.training.plan import Plan
from daskmaxent.training.sweeps import Sweeps


def _write_own(shard: Shard, weights: Floats, kinds: Sequence[Kind], draft: Draft) -> list[Receipt]:
    own = shard.number, shard.expansion.tree_in_alphabet(), shard.expansion.trunk, weights
    return [draft.write(*table) for kind in kinds for table in kind.shard_tables(*own).items()]


def save_model(
    path: str, plan: Plan, solver: Solver, sweeps: Sweeps, record: Json, durable: bool = True
) -> StoredModel:
    """`record` is what the manifest says of the training."""
    factor, weights = plan.factor, solver.layout.feature_weights(solver.weights)
    tables, description = vocabulary_tables(factor.alphabets.outcome), {}
    for (kind, terms, _), span in zip(factor.parts, factor.shared.spans, strict=True):
        more, entries = kind.stored(terms, weights[span])
        tables |= more
        description.update(entries)
    description |= asdict(plan.recipe.rules) | {
        "drop_unknown": plan.recipe.drop_unknown,
        "lacks_prefixes": plan.lacks_prefixes,
        "vocabulary_size": len(factor.alphabets.outcome),
        "corpus": plan.prepared.description["corpus"],
        "coverage": plan.prepared.description.get("coverage"),
    }
    with drafting(path, MODEL, durable) as draft:
        receipts = draft.write_all(tables)
        for own in sweeps.write(_write_own, plan.shards.kinds, draft):
            receipts += own
        draft.publish(receipts, description | record)
    return StoredModel.open(path)
