"""The kernels that score a run of tokens, or one step, in a model with classes.

`contexts.py` finds a history's features, `strengths.py` makes probabilities of them,
and `cache.py` rescales those if the model has a cache.
"""

from typing import NamedTuple

import numpy as np

from daskmaxent.lm.kernels.cache_sums import CacheSums, is_recording
from daskmaxent.lm.kernels.cache_window import (
    clear_index,
    factor_of_word,
    fill_patterns,
    index_window,
    slide_window,
)
from daskmaxent.lm.kernels.classes.cache import (
    ClassCache,
    record_sums,
    rescale_classes,
    rescale_words,
)
from daskmaxent.lm.kernels.classes.contexts import find_contexts, read_history
from daskmaxent.lm.kernels.classes.strengths import (
    ClassStrengths,
    close_class,
    open_class,
    weigh_classes,
)
from daskmaxent.lm.kernels.state_memo import StateMemo, hash_of, recall, remember
from daskmaxent.lm.kernels.state_row import (
    StateRow,
    TokenBatch,
    clear_window,
    copy_cells,
    push_history,
    push_window,
    tokens_of_row,
    topic_given_for,
)
from daskmaxent.lm.kernels.topic_posterior import observe_word, prepare_scales, reset_posterior
from daskmaxent.util.array_types import Ints
from daskmaxent.util.fastmath import LN_10
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
from daskmaxent.util.pinning import unpin


class ClassScorer(NamedTuple):
    """A model's tables, with one thread's buffers."""

    state: StateRow
    strengths: ClassStrengths
    cache: ClassCache
    memo: StateMemo
    class_ids: Ints  # 0, 1, 2 and so on.


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def score_tokens(scorer_at: int, batch_at: int, sums_at: int) -> None:
    """Fill in the batch's scores, and advance its rows."""
    state, strengths, cache, _, class_ids = unpin(ClassScorer, scorer_at)
    batch = unpin(TokenBatch, batch_at)
    sums = unpin(CacheSums, sums_at)
    class_of, window = strengths.dense.class_of, cache.window
    for row in range(len(batch.rows)):
        copy_cells(batch.rows[row], state.cells)
        index_window(window, state)
        for token in tokens_of_row(batch, row):
            if batch.starts_document[token]:
                reset_posterior(strengths.posterior)
                clear_window(state)
                clear_index(window)
                index_window(window, state)
            word = batch.words[token]
            k = class_of[word]
            given_topic = topic_given_for(state, batch, token)
            find_contexts_for(state, strengths, cache, class_ids, class_ids[k : k + 1], True)
            class_order = summarize(state, strengths, cache, given_topic, k)
            batch.log10[token], word_order = _score_word(strengths, cache, given_topic, word)
            batch.match_lengths[token] = max(class_order, word_order)
            if is_recording(sums, token):
                record_sums(sums, cache, class_of, word)
            if window.is_used:
                slide_window(window, state, word)
            push_history(state.history, word)
        clear_index(window)
        copy_cells(state.cells, batch.rows[row])


@kernel(KernelUse.ON_DEMAND, reorder_sums=True)
def step(scorer_at: int, word: int) -> float:
    """Return the word's score after the scorer's own state, and advance that."""
    state, strengths, cache, memo, class_ids = unpin(ClassScorer, scorer_at)
    k = strengths.dense.class_of[word]
    given_topic = state.given_topic[0]
    key = hash_of(memo, state)
    is_new = not recall(memo, key, state)
    find_contexts_for(state, strengths, cache, class_ids, class_ids[k : k + 1], is_new)
    if is_new:
        index_window(cache.window, state)
        summarize(state, strengths, cache, given_topic, k)
        clear_index(cache.window)
        remember(memo, key, state)
    log10, _ = _score_word(strengths, cache, given_topic, word)
    push_window(state, word)
    push_history(state.history, word)
    return log10


@jit_helper
def find_contexts_for(
    state: StateRow,
    strengths: ClassStrengths,
    cache: ClassCache,
    class_ids: Ints,
    classes: Ints,
    for_summary: bool,
) -> None:
    """Find the contexts that are needed to open these classes, and maybe to summarise the state."""
    opens_all = for_summary and not cache.is_factored
    opened = class_ids if opens_all else classes
    read_history(strengths.matched, state.history, strengths.dense.class_of)
    find_contexts(strengths.chains, strengths.matched, opened, for_summary)


@jit_helper
def summarize(
    state: StateRow, strengths: ClassStrengths, cache: ClassCache, given_topic: int, k: int
) -> int:
    """Work out all that is the same for any next word. Return what `weigh_classes` does for k."""
    order = weigh_classes(strengths, k)
    if cache.window.is_used:
        fill_patterns(cache.window, state)
        rescale_classes(cache, strengths, given_topic)
    return order


@jit_helper
def _score_word(
    strengths: ClassStrengths, cache: ClassCache, given_topic: int, word: int
) -> tuple[float, int]:
    """Return the word's score and its features' highest n-gram order, and update the posterior."""
    k = strengths.dense.class_of[word]
    changed_count, order = open_class(strengths, k, word)
    mass = strengths.of_classes[k] * strengths.of_words[word]
    if cache.window.is_used:
        z = rescale_words(cache, strengths, k, prepare_scales(given_topic, strengths.posterior))
        mass *= cache.class_factors[k] * factor_of_word(cache.window, word) / z
    close_class(strengths, changed_count)
    scale = observe_word(strengths.dense.topic_words, word, given_topic, strengths.posterior)
    return np.log(mass * scale) / LN_10, order
