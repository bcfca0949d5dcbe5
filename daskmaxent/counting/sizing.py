"""How many shards to make, and whether the workers can take them."""

import errno
import heapq
import math
import uuid

import numpy as np

from daskmaxent.arrays import Longs
from daskmaxent.counting.recipe import Recipe
from daskmaxent.errors import ClusterError, InputError
from daskmaxent.expansion.routing import Routing
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.folder import SHARE_IT
from daskmaxent.symbols.alphabet import END, START

_TOKENS_A_SHARD = 1_000_000
_TOKENS_A_WORD = 20
"""Every shard repeats the work on unigrams, so it should hold several times as many tokens."""
_WORK_EXPONENT = 0.85
"""The n-grams after a word grow about as this power of its count."""
_START_EXPONENT = 0.65
"""Less for `<s>`, which ends no context longer than itself."""


def _most_tokens(order: int, runtime: Runtime) -> float:
    """The tokens of the largest shard that a worker can count and train on, with some room."""
    return runtime.task_bytes / (40 + 50 * (order - 1))


def choose_routing(
    word_counts: Longs, recipe: Recipe, shards: int | None, runtime: Runtime
) -> Routing:
    tokens, by_token = int(word_counts.sum()), recipe.keeps_every_token
    shards = shards or default_shards(tokens, len(word_counts), recipe.order, runtime)
    check_shards_fit(tokens, shards, recipe.order, runtime)
    histories = word_counts.astype(np.float64)
    histories[START], histories[END] = histories[END], 0
    work = histories.copy()
    if not by_token:
        work **= _WORK_EXPONENT
        work[START] = histories[START] ** _START_EXPONENT
    heavy = histories > 2e6
    split_words = int(np.flatnonzero(heavy).max(initial=-1)) + 1
    work[:split_words] = 0

    # Rare words are dealt in turn; common ones go, heaviest first, to the lightest shard.
    shard_of_word = (np.arange(len(work)) % shards).astype(np.int32)
    common = 1000 + 20 * shards
    dealt = np.bincount(shard_of_word[common:], work[common:], shards)
    loads = sorted(zip(dealt.tolist(), range(shards), strict=True))
    for word in np.argsort(-work[:common], kind="stable").tolist():
        load, shard_of_word[word] = lightest = loads[0]
        heapq.heapreplace(loads, (load + work[word], lightest[1]))
    return Routing(shards, split_words, shard_of_word)


def default_shards(tokens: int, vocabulary_size: int, order: int, runtime: Runtime) -> int:
    """Small shards bound the memory that a pass needs. Each thread gets the same power of two,
    so that a worker's shards add up to one subtotal and not several."""
    threads = max(runtime.threads, 1)
    preferred = tokens / threads / max(_TOKENS_A_SHARD, _TOKENS_A_WORD * vocabulary_size)
    needed = tokens / threads / _most_tokens(order, runtime)
    return threads << max(round(math.log2(preferred)), math.ceil(math.log2(max(needed, 1))))


def check_shards_fit(tokens: int, shards: int, order: int, runtime: Runtime) -> None:
    most = _most_tokens(order, runtime)
    if tokens / shards > most:
        raise ClusterError(
            f"A shard of {tokens // shards:,} tokens is too large for a worker with "
            f"{(runtime.task_bytes) / 1e6:,.0f} MB of memory. Prepare the corpus with "
            f"--shards {math.ceil(tokens / most)} or more, or give the workers more memory."
        )


def _can_use(token: str) -> str | None:
    try:
        files.read(token)
        files.write(f"{token}.{uuid.uuid4().hex}")
    except (OSError, InputError) as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            raise
        return str(error)
    return None


def check_workers_see(folder: str, what: str, runtime: Runtime) -> None:
    """Have every worker read from and write to a folder that exists."""
    probe = files.join(folder, f"probe-{uuid.uuid4().hex}")
    try:
        files.make_folder(probe)
        files.write(files.join(probe, "token"), b"token")
        failures = runtime.on_each_worker(_can_use, files.join(probe, "token"))
    finally:
        files.remove(probe)
    for worker, failure in failures.items():
        if failure is not None:
            raise ClusterError(f"The worker {worker} cannot see the {what} ({failure}). {SHARE_IT}")
