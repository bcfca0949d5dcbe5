"""Trained n-gram weights as the probabilities and back-offs of a back-off model, exactly.

    p(w | c) = s(c, w) / Z(c)        back-off(c) = Z(c without its oldest word) / Z(c)

A feature's *strength* s is exp(the sum of its weight and its suffixes' weights). Extreme weights
give infinities or NaN here, which the callers look for.
"""

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.formats.compiled.write_ngrams import ScoredTree, SharedScores
from daskmaxent.formats.folder.partitions import link_tree
from daskmaxent.formats.folder.parts import ModelParts
from daskmaxent.objective.ngram import ngram_sums
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import Pairs, history_columns
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.text.vocabulary import START
from daskmaxent.util.array_types import Floats, Ints


def strengths_and_z(tree: NgramTree, weights: Floats) -> tuple[Floats, Floats]:
    """Return each feature's strength, which overwrites its weight, and each context's Z."""
    z = np.empty(len(tree.context_parent))
    with np.errstate(all="ignore"):
        strengths = np.exp(weights, out=weights)
        ngram_sums.fill_context_z(tree, strengths, z)
    return strengths, z


def log10_probabilities(strengths: Floats, contexts: Ints, z: Floats) -> Floats:
    """Return log10 p of features with these strengths and contexts. It overwrites `strengths`."""
    with np.errstate(all="ignore"):
        strengths /= z.take(contexts)
        return np.log10(strengths, out=strengths)


def log10_backoffs(tree: NgramTree, contexts: slice, z: Floats) -> Floats:
    backoffs = z.take(tree.context_parent[contexts])
    with np.errstate(all="ignore"):
        backoffs /= z[contexts]
        return np.log10(backoffs, out=backoffs)


class WeightsAsBackoffs:
    """The `NgramSource` of a trained model."""

    def __init__(self, order: int, word_count: int, model: ModelParts) -> None:
        self.order = order
        self.word_count = word_count
        self.split = model.branch_keys.split
        self._branch_keys = model.branch_keys
        self._shared = model.shared
        self._parts = model.parts[1:]
        self.part_count = len(self._parts)

    def score_part(self, part: int) -> ScoredTree:
        batches = self._parts[part].batches(self._branch_keys)
        return self._score(concatenate([self._shared, *batches]))

    def score_shared(self) -> SharedScores:
        tree, log10, backoffs, _ = self._score(concatenate([self._shared]))  # This makes a copy.
        longer = slice(self.word_count, None)
        pairs = Pairs(tree.feature_context[longer], tree.feature_word[longer])
        return SharedScores(log10[: self.word_count], backoffs, pairs, log10[longer])

    def _score(self, rows: Columns) -> ScoredTree:
        tree = link_tree(rows, history_columns(self.order), len(self._shared["word"]))
        strengths, z = strengths_and_z(tree, rows["weight"])
        log10 = log10_probabilities(strengths, tree.feature_context, z)
        if not np.isfinite(log10[START + 1 :].sum()):
            raise InputError(
                "Some weights are too extreme to normalise. Train again with a smaller --sigma2."
            )
        split_numbers = np.arange(tree.shared_contexts, dtype=np.int32)
        return ScoredTree(tree, log10, log10_backoffs(tree, slice(None), z), split_numbers)
