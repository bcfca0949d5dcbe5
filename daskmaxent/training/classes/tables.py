"""The tables of a model with classes. Weights of 0 are left out.

Each shard writes its contexts as a forest, which `formats/folder/class_forests.py` describes. It
sends its other weights to the coordinator: those of the roots, and those of the latent template.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmaxent.features.feature_set import FeatureSet
from daskmaxent.formats.folder.class_forests import ClassForest, ClassWeights
from daskmaxent.objective.classes.factorization import CLASS, WORD, Chain, ClassFactorization
from daskmaxent.objective.classes.matching import match_rows
from daskmaxent.objective.classes.subproblem import SubproblemFeatures
from daskmaxent.objective.terms import Pairs
from daskmaxent.optim.classes.shard import ClassShard
from daskmaxent.optim.classes.solver import ClassSolver
from daskmaxent.storage.arrow import take_strings
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.folder import Draft, FileInfo, Json
from daskmaxent.text.vocabulary import END, Vocabulary
from daskmaxent.training.classes.shuffle import rows_of_subproblem
from daskmaxent.training.fitter import Fitter
from daskmaxent.util.array_types import Bools, Floats, Longs


class _SavedClassShard(NamedTuple):
    file_infos: list[FileInfo]
    group_sizes: Counter[str]
    roots: dict[int, Floats]
    """The weights of each subproblem's roots."""
    latent: list[tuple[Longs, Floats]]
    """The keys of the latent template's pairs, and their weights."""


def write_class_tables(
    feature_set: FeatureSet, fitter: Fitter[ClassSolver], draft: Draft, text: Columns | None
) -> tuple[list[FileInfo], Json]:
    """Given the rows of a text, leave out the local contexts that scoring it would not read."""
    solver, sweeps = fitter.solver, fitter.sweeps
    factorization = _without_latent_words(solver.factorization)
    vocabulary = feature_set.vocabulary
    classes = factorization.classes
    unigrams = np.zeros(len(vocabulary))
    after_class = np.zeros((classes, classes))
    other_parts = feature_set.parts[1:]
    pair_weights = {part.template: np.zeros(part.terms.size) for part in other_parts}
    file_infos = []
    group_sizes = Counter({"1-gram": len(vocabulary) - 1})
    shared_text = text and sweeps.broadcast(text, sweeps.workspace.scratch)
    for shard in sweeps.write(_write_forest, draft, shared_text):
        file_infos += shard.file_infos
        group_sizes += shard.group_sizes
        for subproblem, roots in shard.roots.items():
            if factorization.predicted_by(subproblem) == WORD:
                unigrams[factorization.outcomes(subproblem)] = roots
            else:
                after_class[subproblem] = roots
        for keys, latent_weights in shard.latent:
            assert feature_set.latent is not None
            template, terms, _ = feature_set.latent
            pair_weights[template][terms.pairs.keys().searchsorted(keys)] = latent_weights
    shared = solver.weights.reshape(-1, classes)
    weights = ClassWeights(factorization, unigrams, after_class, shared)
    for number, dense in weights.by_chain():
        group_sizes[factorization.chains[number].group_names[0]] = int(np.count_nonzero(dense))

    tables, entries = weights.folder_content()
    features = {
        group: group_sizes[group] for chain in factorization.chains for group in chain.group_names
    }
    for template, terms, _ in other_parts:
        template_tables, template_entries = template.stored(terms, pair_weights[template])
        tables |= template_tables
        entries |= template_entries
        if terms.size:
            features[template.name] = terms.size
    entries["word_classes"] = _class_names(factorization, vocabulary)
    entries["order"] = feature_set.shared.ngrams.order
    entries["features"] = features
    return file_infos + draft.write_all(tables), entries


def _without_latent_words(factorization: ClassFactorization) -> ClassFactorization:
    """The latent template stores the weights of its own chain of words."""
    chains = [c for c in factorization.chains if c.predicts == CLASS or not c.is_conditioned]
    return replace(factorization, chains=chains)


def _class_names(factorization: ClassFactorization, vocabulary: Vocabulary) -> list[str]:
    """Return the commonest word of each class but that of `</s>`."""
    by_count = END + np.argsort(-vocabulary.counts[END:], kind="stable")
    _, firsts = np.unique(factorization.class_of[by_count], return_index=True)
    return take_strings(vocabulary.symbols, by_count[firsts[1:]]).to_pylist()  # type: ignore[no-any-return]


def _write_forest(
    shard: ClassShard, shard_weights: Floats, draft: Draft, text: Columns | None
) -> _SavedClassShard:
    factorization = shard.factorization
    stored_chains = _without_latent_words(factorization).chains
    saved = _SavedClassShard([], Counter(), {}, [])
    by_depth = defaultdict(list)
    for member, weights in shard.with_weights(shard_weights):
        number, all_features = member.number, member.features
        roots = slice(*all_features.levels[:2])
        if shard.split is None or shard.number == shard.split.heads.start:
            outcome_count = len(factorization.outcomes(number))
            saved.roots[number] = np.bincount(
                all_features.outcome[roots], weights[roots], outcome_count
            )
        if text is not None:
            weights = weights * _is_reached(factorization, number, all_features, text)
        for chain, levels in _nonzero_chains(factorization, number, all_features, weights):
            if chain not in stored_chains:
                [(contexts, features)] = levels
                pairs = Pairs(contexts["value"].repeat(contexts["features"]), features["outcome"])
                saved.latent.append((pairs.keys(), features["weight"]))
                continue
            tree_number = number * len(stored_chains) + stored_chains.index(chain)
            by_depth[0].append(_tree_top(tree_number, levels[0]))
            for depth, (group, level) in enumerate(zip(chain.group_names, levels, strict=True), 1):
                by_depth[depth].append(level)
                saved.group_sizes[group] += len(level.features["weight"])
    levels = [level for depth in sorted(by_depth) for level in by_depth[depth]]
    if levels:
        contexts = concatenate([level.contexts for level in levels])
        features = concatenate([level.features for level in levels])
        contexts = {name: column.astype(np.int32) for name, column in contexts.items()}
        first_shard = shard.split and shard.split.numbers.start
        tables = ClassForest(contexts, features).tables(shard.number, first_shard)
        saved.file_infos.extend(draft.write_all(tables))
    return saved


def _is_reached(
    factorization: ClassFactorization, number: int, features: SubproblemFeatures, text: Columns
) -> Bools:
    """Return, for each feature, whether its context is a condition or occurs in the text."""
    contexts = features.contexts
    rows = rows_of_subproblem(factorization, number, text)
    matched = match_rows(_without_latent_words(factorization), number, contexts, rows)
    is_reached = np.zeros(len(contexts.parent) + 1, np.bool_)  # The last place is for `ABSENT`.
    is_reached[matched] = True
    is_reached[contexts.levels[len(matched)] :] = True
    return is_reached.take(contexts.of_features())


def _nonzero_chains(
    factorization: ClassFactorization, number: int, features: SubproblemFeatures, weights: Floats
) -> Iterator[tuple[Chain, list[ClassForest]]]:
    """Yield each chain that has weights, but for that of the roots, with its levels."""
    outcomes = factorization.outcomes(number)
    first = 1
    for chain in factorization.chains_of(number)[1:]:
        end = first + len(chain.columns)
        levels = _nonzero_levels(features, range(first, end), weights, outcomes)
        if len(levels[0].contexts["value"]):
            yield chain, levels
        first = end


def _nonzero_levels(
    features: SubproblemFeatures, chain_levels: range, weights: Floats, outcomes: Longs
) -> list[ClassForest]:
    """Return a chain's levels, without the contexts that have no weight at or below them."""
    contexts = features.contexts
    levels = []
    parents_of_kept = np.zeros(0, np.int64)
    for level in reversed(chain_levels):
        first_feature, end_feature = features.levels[level : level + 2]
        nonzero = first_feature + np.flatnonzero(weights[first_feature:end_feature])
        first, end = contexts.levels[level : level + 2]
        feature_counts = np.diff(nonzero.searchsorted(contexts.starts[first : end + 1]))
        child_counts = np.bincount(parents_of_kept - first, minlength=end - first)
        kept = np.flatnonzero(feature_counts + child_counts)
        kept_contexts = {
            "value": contexts.value[first + kept],
            "children": child_counts[kept],
            "features": feature_counts[kept],
        }
        outcome = outcomes.take(features.outcome[nonzero])
        levels.append(ClassForest(kept_contexts, {"outcome": outcome, "weight": weights[nonzero]}))
        parents_of_kept = contexts.parent[first + kept]
    return levels[::-1]


def _tree_top(tree_number: int, first_level: ClassForest) -> ClassForest:
    top = {"value": tree_number, "children": len(first_level.contexts["value"]), "features": 0}
    contexts = {name: np.array([value], np.int64) for name, value in top.items()}
    no_features = {name: column[:0] for name, column in first_level.features.items()}
    return ClassForest(contexts, no_features)
