"""The tree of stored n-grams. They are in its order already, so feature i is row i."""

import numpy as np

from daskmaxent.arrays import IntRows, Ints
from daskmaxent.compiled import KernelUse, jit_helper, kernel
from daskmaxent.errors import InputError
from daskmaxent.expansion.suffix_tree import NgramTree
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.alphabet import ABSENT


@jit_helper
def _differ(histories: IntRows, length: int, one: int, other: int) -> bool:
    bits = 0
    for back in range(np.uint64(length)):
        bits |= histories[back, np.uint64(one)] ^ histories[back, np.uint64(other)]
    return bits != 0


@kernel(KernelUse.SCORING)
def _link(histories: IntRows, tree: NgramTree, shorter: Ints) -> bool:
    """Walk each level beside the one above it. `shorter` has, by word, the features of the
    context's parent. Returns whether every n-gram's suffix was found."""
    contexts, parent, levels = 1, 0, tree.feature_levels
    for length in range(1, len(levels) - 1):
        tree.context_levels[length] = contexts
        above, first, older = levels[length - 1], levels[length], histories[length - 1]
        for row in range(first, levels[length + 1]):
            is_new = row == first or _differ(histories, length - 1, row, row - 1)
            if is_new:
                while above < first and _differ(histories, length - 1, row, above):
                    above += 1
                if above == first:
                    return False
                parent = tree.feature_context[above]
                while above < first and tree.feature_context[above] == parent:
                    shorter[np.uint32(tree.feature_word[above])] = above
                    above += 1
            contexts += is_new | (older[row] != older[row - 1])
            tree.context_parent[contexts - 1], tree.context_word[contexts - 1] = parent, older[row]
            suffix = shorter[np.uint32(tree.feature_word[row])]
            tree.feature_context[row], tree.feature_parent[row] = contexts - 1, suffix
            if tree.feature_context[suffix] != parent:
                return False
    tree.context_levels[-1] = contexts
    return True


def linked_tree(rows: Columns, names: list[str]) -> NgramTree:
    """Of every word's unigram, and then levels sorted by history. It takes the columns of the
    histories, `names`, out of `rows`."""
    size = len(rows["word"])
    histories = np.empty((len(names), size), np.int32)
    for history, name in zip(histories, names, strict=True):
        history[:] = rows.pop(name)
    ends = [np.count_nonzero(history == ABSENT) for history in histories]
    levels = np.array([0, *ends, size], np.int64)
    room = size - levels[1] + 1
    tree = NgramTree(
        context_parent=np.empty(room, np.int32),
        context_word=np.empty(room, np.int32),
        context_levels=np.zeros_like(levels),
        feature_context=np.zeros(size, np.int32),
        feature_parent=np.full(size, ABSENT, np.int32),
        feature_word=rows["word"],
        feature_count=np.empty(0),
        feature_levels=levels,
    )
    tree.context_parent[0] = tree.context_word[0] = ABSENT
    if not _link(histories, tree, np.zeros(levels[1], np.int32)):
        raise InputError("The model's n-grams are out of order, or lack a suffix. Train it again.")
    used = slice(tree.context_levels[-1])
    return tree._replace(
        context_parent=tree.context_parent[used], context_word=tree.context_word[used]
    )
