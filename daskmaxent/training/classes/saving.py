"""Writing a model with classes: each shard writes its forest, and sends the rest of its weights to
the coordinator. Weights of 0 are left out."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmaxent.features.feature_set import FeatureSet
from daskmaxent.formats.folder.class_forests import ClassWeights, Forest
from daskmaxent.objective.classes.factorization import CLASS, WORD, Chain, ClassFactorization
from daskmaxent.objective.classes.subproblem import Subproblem
from daskmaxent.objective.terms import Pairs
from daskmaxent.optim.class_solver import ClassShard, ClassSolver
from daskmaxent.storage.arrow import take_strings
from daskmaxent.storage.columns import concatenate
from daskmaxent.storage.folder import Draft, FileInfo, Json
from daskmaxent.text.vocabulary import END, Vocabulary
from daskmaxent.training.sweeps import Sweeps
from daskmaxent.util.array_types import Floats, Longs


class _Written(NamedTuple):
    receipts: list[FileInfo]
    features: Counter[str]
    roots: dict[int, Floats]
    """By problem."""
    hidden: list[tuple[Longs, Floats]]
    """The keys of the hidden kind's pairs, and their weights."""


def _stored(crossed: ClassFactorization) -> ClassFactorization:
    """Without the hidden kind's chain of words, which that kind stores."""
    kept = (c for c in crossed.chains if c.predicts == CLASS or not c.is_conditioned)
    return replace(crossed, chains=list(kept))


def _levels(
    problem: Subproblem, levels: range, weights: Floats, outcomes: Longs
) -> Iterator[Forest]:
    """Of one chain, longest first, without the contexts that have no weight at or below them."""
    contexts, children = problem.contexts, np.zeros(0, np.int64)
    for level in reversed(levels):
        first, end = contexts.levels[level : level + 2]
        fires = problem.levels[level] + np.flatnonzero(weights[slice(*problem.levels[level:][:2])])
        features = np.diff(fires.searchsorted(contexts.starts[first : end + 1]))
        children = np.bincount(children - first, minlength=end - first)
        kept = np.flatnonzero(features + children)
        own = {"value": contexts.value[first + kept], "children": children[kept]}
        own["features"] = features[kept]
        outcome = outcomes.take(problem.traversal.outcome[fires])
        yield Forest(own, {"outcome": outcome, "weight": weights[fires]})
        children = contexts.parent[first + kept]


def _chains(
    crossed: ClassFactorization, problem: Subproblem, weights: Floats
) -> Iterator[tuple[Chain, list[Forest]]]:
    """Those that have weights, but for the roots, each with its levels."""
    outcomes, end = crossed.outcomes(problem.number), 1
    for chain in crossed.local_chains(crossed.predicted_by(problem.number))[1:]:
        levels = range(end, end := end + len(chain.columns))
        parts = list(_levels(problem, levels, weights, outcomes))[::-1]
        if len(parts[0].contexts["value"]):
            yield chain, parts


def _top(number: int, below: Forest) -> Forest:
    top = {"value": number, "children": len(below.contexts["value"]), "features": 0}
    no_features = {name: column[:0] for name, column in below.features.items()}
    return Forest({name: np.array([value], np.int64) for name, value in top.items()}, no_features)


def _write_shard(shard: ClassShard, weights: Floats, draft: Draft) -> _Written:
    crossed, stored = shard.factorization, _stored(shard.factorization).chains
    written, by_length = _Written([], Counter(), {}, []), defaultdict(list)
    for problem, own in shard.with_weights(weights):
        roots, size = slice(*problem.levels[:2]), len(problem.base_strength)
        written.roots[problem.number] = np.bincount(
            problem.traversal.outcome[roots], own[roots], size
        )
        for chain, parts in _chains(crossed, problem, own):
            if chain not in stored:
                [(contexts, features)] = parts
                pairs = Pairs(contexts["value"].repeat(contexts["features"]), features["outcome"])
                written.hidden.append((pairs.keys(), features["weight"]))
                continue
            by_length[0].append(_top(problem.number * len(stored) + stored.index(chain), parts[0]))
            for length, (group, part) in enumerate(zip(chain.groups, parts, strict=True), 1):
                by_length[length].append(part)
                written.features[group] += len(part.features["weight"])
    if parts := [part for length in sorted(by_length) for part in by_length[length]]:
        contexts, features = (concatenate(list(each)) for each in zip(*parts, strict=True))
        forest = Forest({name: each.astype(np.int32) for name, each in contexts.items()}, features)
        written.receipts.extend(draft.write_all(forest.tables(shard.number)))
    return written


def _names(crossed: ClassFactorization, words: Vocabulary) -> list[str]:
    """The commonest word of each class but that of `</s>`."""
    commonest = END + np.argsort(-words.counts[END:], kind="stable")
    firsts = commonest[np.unique(crossed.class_of[commonest], return_index=True)[1]]
    return take_strings(words.symbols, firsts[1:]).to_pylist()  # type: ignore[no-any-return]


def write_classes(
    factor: FeatureSet, solver: ClassSolver, sweeps: Sweeps, draft: Draft
) -> tuple[list[FileInfo], Json]:
    crossed = _stored(solver.factorization)
    words = factor.vocabulary
    classes = solver.factorization.classes
    arrays = np.zeros(len(words)), np.zeros((classes, classes)), solver.weights.reshape(-1, classes)
    weights = ClassWeights(crossed, *arrays)
    receipts = []
    features = Counter({"1-gram": len(words) - 1})
    parts = {
        part.template: part._replace(weights=np.zeros(part.terms.size)) for part in factor.parts[1:]
    }
    for written in sweeps.write(_write_shard, draft):
        receipts += written.receipts
        features += written.features
        for problem, roots in written.roots.items():
            if crossed.predicted_by(problem) == WORD:
                weights.unigrams[crossed.outcomes(problem)] = roots
            else:
                weights.after_class[problem] = roots
        for keys, own in written.hidden:
            assert factor.latent is not None
            _, terms, of_pairs = parts[factor.latent.template]
            of_pairs[terms.pairs.keys().searchsorted(keys)] = own
    for number, dense in weights.by_chain():
        features[crossed.chains[number].groups[0]] = int(np.count_nonzero(dense))
    tables, entries = weights.stored()
    counts = {group: features[group] for chain in crossed.chains for group in chain.groups}
    for kind, terms, own in parts.values():
        more_tables, more = kind.stored(terms, own)
        tables, entries = tables | more_tables, entries | more
        counts |= {kind.name: terms.size} if terms.size else {}
    entries["word_classes"] = _names(crossed, words)
    entries |= {"order": factor.shared.ngrams.order, "features": counts}
    return receipts + draft.write_all(tables), entries
