"""The histories that a prior was trained on, guessed from the model alone.

At the optimum, a context c with T(c) n-grams leaves about 0.8 · T(c) of its count to the words that
it has not seen. That gives its reach R(c), which is the sum of count / Z over the histories that
end in it, and so the tokens m(c) for which it was the longest context:

    R(c) = 0.8 · T(c) / (Z(c') - Σ s(c', w) over the words w of c)
    m(c) = Z(c) · max(R(c) - Σ R of c's children, 0)

Here c' is c without its oldest word, and s is a feature's strength.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskmaxent.features.template import PriorMapping
from daskmaxent.formats.folder.partitions import Partition, link_tree, read_shared_rows
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.objective.ngram import ngram_sums
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.terms import history_columns
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import ABSENT, END, UNKNOWN
from daskmaxent.util.array_types import Floats

_DISCOUNT = 0.8
_MIN_UNSEEN_SHARE = 0.02
"""The divisor of R is at least this share of Z(c'). Where nearly every word was seen, what is left
says little."""


class PriorCounts(NamedTuple):
    histories: Sequence[ShuffleFile]
    """Each file has a piece for each shard. A history's tokens are in the column `pseudo`."""
    tokens: float


class _PriorCountsRequest(NamedTuple):
    shared_rows: Columns
    history_names: list[str]
    mapping: PriorMapping
    """It lacks its runtime and its vocabulary, which tasks do not need."""


def estimate_prior_counts(prior: StoredModel, mapping: PriorMapping) -> PriorCounts:
    shared_partition, *local_partitions = prior.partitions()
    for_tasks = mapping._replace(runtime=None, vocabulary=None)  # type: ignore[arg-type]
    history_names = history_columns(prior.order)
    request = _PriorCountsRequest(read_shared_rows(shared_partition), history_names, for_tasks)
    rows = dict(request.shared_rows)
    tree = link_tree(rows, history_names, len(rows["word"]))
    reach, z = _reach_and_z(tree, rows["weight"].copy())
    reach = reach - np.bincount(tree.context_parent[1:], reach[1:], len(reach))

    shared = mapping.runtime.broadcast(request, files.join(mapping.scratch, "prior-counts"))
    if prior.order == 1:
        local_partitions = []
    arguments = ((shared, partition, number) for number, partition in enumerate(local_partitions))
    histories = []
    local_tokens = 0.0
    for file, child_reach, partition_tokens in mapping.runtime.map(_local_histories, arguments):
        histories.append(file)
        reach = reach - child_reach
        local_tokens += partition_tokens

    tokens = z * np.maximum(reach, 0)
    # Only where a model has few contexts do its unigrams tell of more tokens than those do.
    from_unigrams = _tokens_from_unigrams(rows["weight"], z[0])
    tokens[0] = max(from_unigrams - local_tokens - tokens[1:].sum(), 0)
    histories.append(_send_histories(request, tree, tokens, "shared"))
    return PriorCounts(histories, local_tokens + float(tokens.sum()))


def _local_histories(
    request: _PriorCountsRequest, partition: Partition, number: int
) -> tuple[ShuffleFile, Floats, float]:
    """Return a partition's histories, the reach that they give each shared context, and the sum of
    their tokens."""
    rows = concatenate([request.shared_rows, *partition.batches()])
    tree = link_tree(rows, request.history_names, len(request.shared_rows["word"]))
    reach, z = _reach_and_z(tree, rows.pop("weight"))
    first_local = tree.shared_contexts
    child_reach = np.bincount(tree.context_parent[first_local:], reach[first_local:], len(reach))
    tokens = np.nan_to_num(z * np.maximum(reach - child_reach, 0))
    tokens[:first_local] = 0
    file = _send_histories(request, tree, tokens, str(number))
    return file, child_reach[:first_local].copy(), float(tokens.sum())


def _reach_and_z(tree: NgramTree, weights: Floats) -> tuple[Floats, Floats]:
    """Return R and Z for each context. The weights are overwritten."""
    strength = np.exp(weights, out=weights)
    z = np.empty(len(tree.context_parent))
    ngram_sums.fill_context_z(tree, strength, z)
    above_unigrams = slice(tree.feature_levels[1], None)
    contexts = tree.feature_context[above_unigrams]
    parent_z = z[tree.context_parent]
    seen = np.bincount(contexts, strength[tree.feature_parent[above_unigrams]], len(z))
    unseen = np.maximum(parent_z - seen, _MIN_UNSEEN_SHARE * parent_z)
    return np.nan_to_num(_DISCOUNT * np.bincount(contexts, minlength=len(z)) / unseen), z


def _tokens_from_unigrams(weights: Floats, z: float) -> float:
    """About half of all words occur once, so the lower quartile's probability is 1 / tokens."""
    word_weights = weights[UNKNOWN + 1 :]
    return float(z / np.exp(np.quantile(word_weights, 0.25))) if len(word_weights) else 1.0


def _send_histories(
    request: _PriorCountsRequest, tree: NgramTree, tokens: Floats, sender: str
) -> ShuffleFile:
    """Write a row for each context that has tokens. Its word is any that has a feature there, so
    that the row adds no feature."""
    mapping = request.mapping
    words = np.full(len(tokens), ABSENT, np.int32)
    feature_words = mapping.word_ids[tree.feature_word]
    is_inherited = feature_words != mapping.dropped_word
    words[tree.feature_context[is_inherited]] = feature_words[is_inherited]
    words[0] = END
    sent = np.flatnonzero((tokens > 0) & (words != ABSENT))
    absent = np.full(len(sent), ABSENT, np.int32)
    rows = {"before_1": absent, "word": words[sent], "pseudo": tokens[sent]}
    new_ids = np.append(mapping.word_ids, np.int32(ABSENT))
    histories = (new_ids[column[sent]] for column in tree.context_words())
    rows |= zip(request.history_names, histories, strict=True)
    path = files.join(mapping.scratch, f"histories-{sender}")
    return ShuffleFile.write(path, mapping.routing.partition(rows))
