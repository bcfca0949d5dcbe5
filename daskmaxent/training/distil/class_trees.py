"""Building a subproblem whose features are those of a stored model with classes, the teacher.

A *subproblem* is one choice: of the class after a class, or of the word within a class. A *chain*
is a list of contexts that each extend the one before, and a subproblem's features in one chain form
a *tree*. A model stores its trees in *forests*. `objective/classes/levels.py` says how a subproblem
numbers its contexts and features.

Training finds the features in the rows. Here they come from the teacher's trees, and each one's
count is what the teacher expects after the rows' histories.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskmaxent.features.feature_set import TemplateFeatures
from daskmaxent.formats.compiled.write_ngrams import map_parts
from daskmaxent.formats.folder.class_forests import ClassForest, ClassWeights, StoredForest
from daskmaxent.objective.classes.factorization import CLASS, WORD, Chain, ClassFactorization
from daskmaxent.objective.classes.levels import FeatureSelection, Level, root_level
from daskmaxent.objective.classes.matching import find_pairs, match_rows
from daskmaxent.objective.classes.subproblem import Subproblem, SubproblemFeatures, assemble
from daskmaxent.objective.terms import Pairs
from daskmaxent.optim.classes.solver import NO_SPANNING_VALUES
from daskmaxent.optim.classes.subproblems import SubproblemResult, solve_subproblem
from daskmaxent.optim.penalties import NO_PENALTY, Penalties
from daskmaxent.optim.solver import SweepRequest
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.shuffle_file import ShuffleFile, ShufflePiece, read_pieces
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Floats, Ints

_NO_ROWS = np.empty(0, np.int32)
_EMPTY_LEVEL = ClassForest(
    dict.fromkeys(["value", "children", "features"], _NO_ROWS),
    {"outcome": _NO_ROWS, "weight": np.empty(0)},
)

StoredTrees = dict[int, list[ShufflePiece]]
"""For each tree's number, the two tables of a forest that has that tree alone."""


def store_trees(forests: list[StoredForest], folder: str, runtime: ThreadRuntime) -> StoredTrees:
    """Write the forests so that a task can read any one tree."""

    def store(number: int) -> StoredTrees:
        trees = list(forests[number].read().trees())
        tables = (table for tree in trees for table in tree)
        file = ShuffleFile.write(files.join(folder, f"trees-{number}"), tables)
        numbers = [int(tree.contexts["value"][0]) for tree in trees]
        pieces = [[file.piece(2 * at), file.piece(2 * at + 1)] for at in range(len(trees))]
        return dict(zip(numbers, pieces, strict=True))

    by_forest = map_parts(store, range(len(forests)), runtime, lambda _: None)
    return {tree: pieces for trees in by_forest for tree, pieces in trees.items()}


@dataclass(frozen=True)
class ClassTeacher:
    dense: ClassWeights
    trees: StoredTrees
    topics: TemplateFeatures | None
    """The features of topics for words, which a model stores apart from its forests."""

    @property
    def factorization(self) -> ClassFactorization:
        """The stored one, with the chain of the topics' words that training has."""
        stored = self.dense.factorization
        if self.topics is None:
            return stored
        return replace(stored, chains=[*stored.chains, Chain(WORD, (self.topics.terms.column,))])

    @property
    def penalties(self) -> Penalties:
        """Expected counts have no noise to smooth away."""
        groups = (group for chain in self.factorization.chains for group in chain.group_names)
        return dict.fromkeys(groups, NO_PENALTY)

    def build_subproblem(
        self,
        factorization: ClassFactorization,
        number: int,
        rows: Columns,
        selection: FeatureSelection,
        check_size: Callable[[int], None],
    ) -> Subproblem:
        """Do as `subproblem.build_subproblem` does."""
        levels, weights = self._levels(factorization, number)
        check_size(len(weights))
        features = SubproblemFeatures.of(levels, None)
        row_contexts = match_rows(factorization, number, features.contexts, rows)
        tokens = features.contexts.tokens
        for contexts in row_contexts:
            is_matched = contexts != ABSENT
            tokens += np.bincount(contexts[is_matched], rows["count"][is_matched], len(tokens))

        def with_traversal(chosen: SubproblemFeatures) -> Subproblem:
            bounds = chosen.contexts.bounds()
            by_level = list(row_contexts)
            return assemble(factorization, number, rows, chosen, by_level, bounds, chosen.outcome)

        whole = with_traversal(features)
        features.observed[:] = np.maximum(self.expectations(factorization, whole, weights).local, 0)
        if selection.kept is None:
            return whole
        del whole
        kept = SubproblemFeatures.of(levels, selection.kept)
        kept.observed[:] = features.observed[selection.kept]
        kept.contexts.tokens[:] = tokens
        return with_traversal(kept)

    def weights(self, factorization: ClassFactorization, number: int) -> Floats:
        """Return the weight of each of an unpruned subproblem's features."""
        return self._levels(factorization, number)[1]

    def expectations(
        self, factorization: ClassFactorization, whole: Subproblem, weights: Floats
    ) -> SubproblemResult:
        request = SweepRequest(np.exp(self.dense.shared), self.penalties, 0.0, None)
        # If a step must gain infinitely much, nothing moves and only the expectations are found.
        no_factors = NO_SPANNING_VALUES.factor
        return solve_subproblem(factorization, whole, weights, no_factors, request, np.inf)

    def _levels(self, factorization: ClassFactorization, number: int) -> tuple[list[Level], Floats]:
        """Return the levels, without any counts or rows, and the features' weights."""
        outcomes = factorization.outcomes(number)
        is_class = factorization.predicted_by(number) == CLASS
        root_weights = self.dense.after_class[number] if is_class else self.dense.unigrams[outcomes]
        roots = root_level({"word": _NO_ROWS, "count": np.empty(0)}, len(outcomes))
        levels = [roots._replace(context_tokens=np.zeros(1))]
        weights = [np.zeros(1), root_weights]  # Feature 0 never fires.
        for chain in factorization.chains_of(number)[1:]:
            stored_levels = self._stored_levels(number, chain)
            levels += _chain_levels(chain, stored_levels, outcomes, levels)
            weights += [level.features["weight"] for level in stored_levels]
        return levels, np.concatenate(weights)

    def _stored_levels(self, number: int, chain: Chain) -> list[ClassForest]:
        """Return the rows of a tree for each length of context from 1."""
        chains = self.dense.factorization.chains
        if chain not in chains:
            return [self._topic_level(number)]
        pieces = self.trees.get(number * len(chains) + chains.index(chain))
        levels = list(ClassForest(*read_pieces(pieces)).by_length())[1:] if pieces else []
        return [*levels, *[_EMPTY_LEVEL] * (len(chain.columns) - len(levels))]

    def _topic_level(self, number: int) -> ClassForest:
        assert self.topics is not None
        stored = self.dense.factorization
        topics, words = self.topics.terms.pairs
        is_own = np.isin(words, stored.outcomes(number))
        values, sizes = np.unique(topics[is_own], return_counts=True)
        contexts = {"value": values, "children": np.zeros_like(sizes), "features": sizes}
        features = {"outcome": words[is_own], "weight": self.topics.weights[is_own]}
        return ClassForest(contexts, features)


class _NumberedLevel(NamedTuple):
    level: Level
    first_context: int
    first_feature: int


def _chain_levels(
    chain: Chain, stored_levels: list[ClassForest], outcomes: Ints, earlier: list[Level]
) -> list[Level]:
    """Number a chain's contexts and features on from the earlier levels."""
    first_context = sum(len(level.context_value) for level in earlier)
    first_feature = sum(len(level.feature_parent) for level in earlier)
    is_first_chain = len(earlier) == 1
    shorter: list[_NumberedLevel] = []
    parents = np.zeros(len(stored_levels[0].contexts["value"]), np.int32)
    for column, (contexts, features) in zip(chain.columns, stored_levels, strict=True):
        numbers = first_context + np.arange(len(parents), dtype=np.int32)
        outcome = np.asarray(outcomes.searchsorted(features["outcome"]), np.int32)
        # The roots are the parents of the first chain's features, and feature 0 of the others'.
        feature_parent = outcome + 1 if is_first_chain else np.zeros_like(outcome)
        _link_to_ancestors(parents.repeat(contexts["features"]), outcome, shorter, feature_parent)
        level = Level(
            column=column,
            context_parent=parents,
            context_value=contexts["value"].astype(np.int32),
            context_tokens=np.zeros(len(parents)),
            feature_context=numbers.repeat(contexts["features"]),
            feature_parent=feature_parent,
            feature_outcome=outcome,
            feature_count=np.zeros(len(outcome)),
            row_context=_NO_ROWS,
        )
        shorter.append(_NumberedLevel(level, first_context, first_feature))
        first_context += len(numbers)
        first_feature += len(outcome)
        parents = numbers.repeat(contexts["children"])
    return [numbered.level for numbered in shorter]


def _link_to_ancestors(
    parent_contexts: Ints, outcome: Ints, shorter: list[_NumberedLevel], feature_parent: Ints
) -> None:
    """Set each feature's parent to the feature of its outcome in the longest shorter context that
    has one. The next shorter may lack it, since a weight of 0 is not stored."""
    unlinked = np.arange(len(outcome))
    contexts = parent_contexts
    for level, first_context, first_feature in reversed(shorter):
        known = Pairs(level.feature_context, level.feature_outcome)
        numbers = first_feature + np.arange(len(known.word), dtype=np.int32)
        found = find_pairs(known, numbers, Pairs(contexts, outcome[unlinked]))
        is_found = found != ABSENT
        feature_parent[unlinked[is_found]] = found[is_found]
        unlinked = unlinked[~is_found]
        contexts = level.context_parent[contexts[~is_found] - first_context]
