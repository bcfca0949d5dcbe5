"""Writing a model with classes: each shard writes its forest, and sends the rest of its weights to
the coordinator. Weights of 0 are left out."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Floats, Longs
from daskmaxent.expansion.chains import CLASS, WORD, Crossed
from daskmaxent.expansion.problem import Problem
from daskmaxent.kinds.factor import Factor
from daskmaxent.model.chains.forests import ClassWeights, Forest
from daskmaxent.solvers.crossing import CrossedSolver, Problems
from daskmaxent.storage.columns import concatenate
from daskmaxent.storage.folder import Draft, Json, Receipt
from daskmaxent.storage.lines import spelled
from daskmaxent.symbols.alphabet import END
from daskmaxent.training.sweeps import Sweeps


class _Written(NamedTuple):
    receipts: list[Receipt]
    features: Counter[str]
    roots: dict[int, Floats]
    """By problem."""
    hidden: list[tuple[Longs, Floats]]
    """The keys of the hidden kind's pairs, and their weights."""


def _stored(crossed: Crossed) -> Crossed:
    """Without the hidden kind's chain of words, which that kind stores."""
    kept = (c for c in crossed.chains if c.predicts == CLASS or not c.is_conditioned)
    return replace(crossed, chains=list(kept))


def _levels(problem: Problem, levels: range, weights: Floats, outcomes: Longs) -> Iterator[Forest]:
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
        outcome = outcomes.take(problem.tour.outcome[fires])
        yield Forest(own, {"outcome": outcome, "weight": weights[fires]})
        children = contexts.parent[first + kept]


def _write_shard(shard: Problems, weights: Floats, draft: Draft) -> _Written:
    crossed, stored = shard.crossed, _stored(shard.crossed).chains
    written, by_length = _Written([], Counter(), {}, []), defaultdict(list)
    for problem, own in shard.each_with(weights):
        outcomes, roots = crossed.outcomes(problem.number), slice(*problem.levels[:2])
        size = len(outcomes)
        written.roots[problem.number] = np.bincount(problem.tour.outcome[roots], own[roots], size)
        end = 1
        for chain in crossed.own(crossed.predicted_by(problem.number))[1:]:
            levels = range(end, end := end + len(chain.columns))
            parts = list(_levels(problem, levels, own, outcomes))[::-1]
            contexts, features = parts[0]
            if chain not in stored:
                values = contexts["value"].astype(np.int64).repeat(contexts["features"])
                written.hidden.append((values << 32 | features["outcome"], features["weight"]))
            elif len(contexts["value"]):
                top = [
                    problem.number * len(stored) + stored.index(chain),
                    len(contexts["value"]),
                    0,
                ]
                above = dict(zip(contexts, np.array(top)[:, None], strict=True))
                by_length[0].append(Forest(above, {n: c[:0] for n, c in features.items()}))
                for length, (group, part) in enumerate(zip(chain.groups, parts, strict=True), 1):
                    by_length[length].append(part)
                    written.features[group] += len(part.features["weight"])
    if parts := [part for length in sorted(by_length) for part in by_length[length]]:
        contexts, features = (concatenate(list(each)) for each in zip(*parts, strict=True))
        forest = Forest({name: each.astype(np.int32) for name, each in contexts.items()}, features)
        written.receipts.extend(draft.write_all(forest.tables(shard.number)))
    return written


def write_classes(
    factor: Factor, solver: CrossedSolver, sweeps: Sweeps, draft: Draft
) -> tuple[list[Receipt], Json]:
    crossed = _stored(solver.crossed)
    words = factor.alphabets.outcome
    classes = solver.crossed.classes
    arrays = np.zeros(len(words)), np.zeros((classes, classes)), solver.weights.reshape(-1, classes)
    weights = ClassWeights(crossed, *arrays)
    receipts = []
    features = Counter({"1-gram": len(words) - 1})
    parts = {
        part.kind: part._replace(weights=np.zeros(part.terms.size)) for part in factor.parts[1:]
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
            assert factor.hidden is not None
            _, terms, of_pairs = parts[factor.hidden.kind]
            of_pairs[terms.pairs.keys().searchsorted(keys)] = own
    for number, dense in weights.by_chain():
        features[crossed.chains[number].groups[0]] = int(np.count_nonzero(dense))
    tables, entries = weights.stored()
    counts = {group: features[group] for chain in crossed.chains for group in chain.groups}
    for kind, terms, own in parts.values():
        more_tables, more = kind.stored(terms, own)
        tables, entries = tables | more_tables, entries | more
        counts |= {kind.name: terms.size} if terms.size else {}
    commonest = END + np.argsort(-words.counts[END:], kind="stable")
    firsts = commonest[np.unique(crossed.class_of[commonest], return_index=True)[1]]
    entries["word_classes"] = spelled(words.symbols, firsts[1:]).to_pylist()
    entries |= {"order": factor.shared.nested.order, "features": counts}
    return receipts + draft.write_all(tables), entries
