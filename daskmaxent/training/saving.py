"""Writing a model: each shard writes its own n-grams, the coordinator the shared features."""

from dataclasses import asdict
from typing import Any

import numpy as np

from daskmaxent.arrays import Floats
from daskmaxent.features.shared import SharedFeatures
from daskmaxent.markers import ABSENT, END, UNKNOWN
from daskmaxent.model.stored import MODEL, StoredModel, TriggerTable
from daskmaxent.scaling.block import Block, Shard, Solver
from daskmaxent.shards.routing import history_names
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, Receipt, drafting
from daskmaxent.training.plan import Plan


def _write_own(shard: Shard[Block], draft: Draft) -> Receipt:
    tree, shared = shard.expansion.tree, shard.expansion.shared
    own = slice(shared.trunk, None)
    histories = tree.context_words().take(tree.feature_context[own], axis=1)
    table: Columns = dict(zip(history_names(shared.order), histories, strict=True))
    table |= {"word": tree.feature_word[own], "weight": shard.block.feature_weights()}
    return draft.write(f"ngrams-{shard.number:05}", table)


def _shared_ngrams(shared: SharedFeatures, weights: Floats) -> Columns:
    names, size = history_names(shared.order), shared.vocabulary_size
    table = {name: np.full(shared.trunk, ABSENT, np.int32) for name in names}
    if names:
        table[names[0]][size:] = shared.bigrams.cause
    table["word"] = np.concatenate([np.arange(size, dtype=np.int32), shared.bigrams.word])
    # `<s>` is never predicted, so its place among the unigrams holds no feature.
    return {name: column[END:] for name, column in (table | {"weight": weights}).items()}


def _triggers(shared: SharedFeatures, weights: Floats) -> Columns:
    size, windows, pairs = shared.vocabulary_size, shared.trigger_windows, shared.trigger_pairs
    own = np.tile(np.arange(size, dtype=np.int32), len(windows))
    edges = np.array([0, *windows], np.int32)
    band = np.repeat(np.arange(len(windows)), size)
    table = TriggerTable(
        trigger=np.concatenate([own, pairs.cause]),
        word=np.concatenate([own, pairs.word]),
        nearest=np.concatenate([edges[band] + 1, np.ones_like(pairs.word)]),
        farthest=np.concatenate(
            [edges[band + 1], np.full_like(pairs.word, edges[shared.triggers.pair_bands])]
        ),
        weight=weights,
    )
    return {name: column[table.word >= UNKNOWN] for name, column in table._asdict().items()}


def feature_counts(plan: Plan, own_groups: list[dict[str, int]]) -> dict[str, int]:
    shared = plan.shards.shared
    counts = {name: span.stop - span.start for name, span in shared.spans.items()}
    counts["1-gram"] -= END
    counts["self-trigger"] -= UNKNOWN * len(shared.trigger_windows)
    return {
        name: counts.get(name, 0) + sum(groups.get(name, 0) for groups in own_groups)
        for name in plan.groups
    }


def save_model(
    path: str, plan: Plan, solver: Solver[Any], record: dict[str, Any], durable: bool = True
) -> StoredModel:
    """`record` is what the manifest says of the training."""
    shared, weights = plan.shards.shared, solver.shared.feature_weights()
    recipe = plan.shards.prepared.recipe
    tables = {
        **plan.vocabulary.tables(),
        "ngrams-shared": _shared_ngrams(shared, weights[: shared.trunk]),
        "triggers": _triggers(shared, weights[shared.trigger_span]),
    }
    for cause, pairs in (("topic", shared.topic_words), ("state", shared.state_words)):
        table = {cause: pairs.cause, "word": pairs.word, "weight": weights[shared.spans[cause]]}
        tables[f"{cause}_words"] = table
    description = {
        "order": shared.order,
        **asdict(recipe.rules),
        "drop_unknown": recipe.drop_unknown,
        "vocabulary_size": shared.vocabulary_size,
        "topics": plan.topics,
        "topic_prior": plan.topic_prior.tolist(),
        "automaton": recipe.automaton,
        "states": list(recipe.parsed_automaton.states) if recipe.parsed_automaton else [],
        "trigger_windows": list(shared.trigger_windows),
        "corpus": plan.shards.prepared.description["corpus"],
        "coverage": plan.shards.prepared.description.get("coverage"),
    }
    with drafting(path, MODEL, durable) as draft:
        receipts = [draft.write(name, table) for name, table in tables.items()]
        receipts += solver.pool.each(_write_own, draft)
        return StoredModel(draft.publish(receipts, description | record))
