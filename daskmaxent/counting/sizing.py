"""How many shards to make and which words to split; and whether the workers see a folder."""

import errno
import heapq
import math
import uuid

import numpy as np

from daskmaxent.arrays import Floats, Ints, Longs
from daskmaxent.counting.footprint import Footprint
from daskmaxent.counting.recipe import Recipe
from daskmaxent.counting.room import make_room
from daskmaxent.errors import ClusterError, InputError
from daskmaxent.expansion.routing import Routing
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.folder import SHARE_IT
from daskmaxent.symbols.alphabet import END, START

FEWER_SHARED = ", or limit the vocabulary with --max-vocab"
_TOKENS_A_SHARD = 1_000_000
_TOKENS_A_WORD = 10
"""Every task reads the shared weights, so a shard should hold several times as many tokens."""
_MOST_SHARD_BYTES = 32 << 30
"""Far fewer n-grams fit in this than can be numbered in 32 bits."""
_SUCCESSOR_EXPONENT = 0.75
"""The distinct words after a word grow about as this power of its count."""
_PAIR_SHARE = 0.15
"""About the commonest pair's share of the commonest word. A pair cannot be split."""
_WORD_SHARE = 0.75
"""Of a task's memory, for one whole word. The rest is for the shard's part of the split words."""
_FULL = 0.9
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def choose_routing(
    word_counts: Longs,
    recipe: Recipe,
    shards: int | None,
    runtime: Runtime,
    is_conditioned: bool = False,
) -> Routing:
    """By the most n-grams that the words' counts allow, so that any text fits.

    Splitting a word costs sweeps, so only one that is too large for a task is split.
    """
    footprint = Footprint(order := recipe.order, is_conditioned, recipe.keeps_every_token)
    words, tokens = len(word_counts), word_counts.astype(np.float64)
    tokens[START], tokens[END] = tokens[END], 0  # By the word before, from here on.
    ngrams = np.minimum(tokens, words) + max(order - 2, 0) * tokens
    ngrams[START] = min(tokens[START], words)  # It ends no context longer than itself.
    if footprint.by_token:  # Every token then takes about the same time.
        ngrams = max(order - 1, 1) * tokens
    costs, branches = footprint.visit(ngrams, tokens), footprint.branch(ngrams)

    pair = _PAIR_SHARE * (costs + branches).max() * (order > 3)
    runtime.widen(2 * footprint.of_shared(words, runtime.threads) + pair)
    needed = footprint.of_shared(words, runtime.threads) / _FULL
    make_room(runtime, needed, f"A vocabulary of {words:,} words", FEWER_SHARED)

    # For each number of split words: what their bigrams leave of a task, and whether the rest fit.
    shared = words + np.append(0, np.cumsum(tokens[:-1] ** _SUCCESSOR_EXPONENT))
    left = runtime.task_bytes - footprint.of_shared(shared, threads := runtime.threads)
    left = np.clip(left, (1 - _FULL) * runtime.task_bytes, _MOST_SHARD_BYTES)
    a_turn = max(2 * _TOKENS_A_SHARD, tokens.sum() / threads / 2)  # More would keep others waiting.
    fits = _largest_from(costs + branches) <= _WORD_SHARE * left
    fits &= _largest_from(tokens) <= a_turn
    split_words = int(np.argmax(fits)) if fits.any() else words - 1
    if shards is None:
        spread, room = costs[:split_words].sum(), left[split_words]
        least = max(_with_branches(costs, branches, split_words, room), spread / (1 - _WORD_SHARE))
        preferred = tokens.sum() / max(_TOKENS_A_SHARD, _TOKENS_A_WORD * words)
        shards = threads * max(math.ceil(least / room / threads), round(preferred / threads), 1)
    costs[:split_words] = branches[:split_words] = 0
    return Routing(shards, split_words, _dealt(costs, branches, shards))


def _largest_from(values: Floats) -> Floats:
    return np.maximum.accumulate(values[::-1])[::-1]


def _with_branches(costs: Floats, branches: Floats, split_words: int, room: float) -> float:
    """The memory of all shards together. Only the largest branch of each counts."""
    about = math.ceil(2 * costs.sum() / room)
    return float(costs.sum() + branches[split_words : split_words + about].sum()) / _FULL


def _dealt(costs: Floats, branches: Floats, shards: int) -> Ints:
    """Common words go, heaviest first, to the lightest shard; rare ones fill what is left."""
    shard_of_word, common = np.empty(len(costs), np.int32), 1000 + 20 * shards
    loads = [(0.0, shard) for shard in range(shards)]
    for word in np.argsort(-costs[:common], kind="stable").tolist():
        load, shard_of_word[word] = lightest = loads[0]
        heapq.heapreplace(loads, ((load or branches[word]) + costs[word], lightest[1]))
    filled, numbers = np.array(sorted(loads)).T
    # The level to which the rare words raise the lighter shards, as water would.
    level = ((np.cumsum(filled) + costs[common:].sum()) / np.arange(1, shards + 1)).min()
    ends = np.cumsum(np.maximum(level - filled, 1e-9))
    places = np.arange(len(costs[common:])) * _GOLDEN_RATIO % 1 * ends[-1]
    shard_of_word[common:] = numbers[ends.searchsorted(places)]
    return shard_of_word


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
