"""How many shards to make, which words to split, and where the others go."""

import heapq
import math

import numpy as np

from daskmaxent.arrays import Floats, Ints, Longs
from daskmaxent.counting.footprint import Footprint
from daskmaxent.counting.recipe import Recipe
from daskmaxent.counting.room import make_room
from daskmaxent.expansion.routing import Routing
from daskmaxent.runtime.base import Runtime
from daskmaxent.symbols.alphabet import END, START

FEWER_SHARED = ", or limit the vocabulary with --max-vocab"
_TOKENS_A_SHARD = 1_000_000
_TOKENS_A_WORD = 10
"""Every task reads the shared weights, so a shard should hold several times as many tokens."""
_MOST_SHARD_BYTES = 32 << 30
"""Far fewer n-grams fit in this than can be numbered in 32 bits."""
_BIGRAM_EXPONENT, _TRIGRAM_EXPONENT = 0.7, 0.95
"""The n-grams after a word, as powers of its count: about that many, and at most that many even
in shuffled text. Longer ones may all differ."""
_MOST_OVERESTIMATE = 4
_PAIR_SHARE = 0.06
"""About what follows the commonest pair, of the most for the commonest word. It cannot be split."""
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
    """By the most n-grams that the words' counts make likely. Training checks the true numbers."""
    footprint = Footprint(recipe.order, is_conditioned, recipe.keeps_every_token)
    words, tokens = len(word_counts), word_counts.astype(np.float64)
    tokens[START], tokens[END] = tokens[END], 0  # By the word before, from here on.
    ngrams = _most_ngrams(tokens, footprint)
    costs, branches = footprint.visit(ngrams, tokens), footprint.branch(ngrams)
    split_words, room = _choose_split(tokens, costs + branches, footprint, runtime)
    if shards is None:
        threads, spread = runtime.threads, costs[:split_words].sum()
        least = max(_with_branches(costs, branches, split_words, room), spread / (1 - _WORD_SHARE))
        preferred = tokens.sum() / max(_TOKENS_A_SHARD, _TOKENS_A_WORD * words)
        shards = threads * max(math.ceil(least / room / threads), round(preferred / threads), 1)
    costs[:split_words] = branches[:split_words] = 0
    return Routing(shards, split_words, _dealt(costs, branches, shards))


def _most_ngrams(tokens: Floats, footprint: Footprint) -> Floats:
    order = footprint.order
    if footprint.by_token:  # Every token then takes about the same time.
        return max(order - 1, 1) * tokens
    longer = (order > 2) * tokens**_TRIGRAM_EXPONENT + max(order - 3, 0) * tokens
    longer[START] = 0  # It ends no context longer than itself.
    return np.minimum(tokens, len(tokens)) + longer


def _choose_split(
    tokens: Floats, sizes: Floats, footprint: Footprint, runtime: Runtime
) -> tuple[int, float]:
    """How many words to split, and the memory that their bigrams leave for a shard. Splitting can
    cost sweeps, so it is as few as fit; or if none do, the number that needs least."""
    words, largest = len(tokens), _largest_from(sizes) / _WORD_SHARE
    # From here on, arrays are by the number of split words.
    shared = words + np.append(0, np.cumsum(tokens[:-1] ** _BIGRAM_EXPONENT))
    pair = _PAIR_SHARE * largest[0] * (footprint.order > 3)
    of_shard = np.where(largest <= _MOST_SHARD_BYTES, np.maximum(largest, pair), np.inf)
    of_shared = footprint.of_shared(shared, runtime.threads)
    # Fewer threads are better than so many split words that their bigrams crowd out the shards.
    runtime.widen((of_shared + np.maximum(of_shard, of_shared)).min())

    of_shared = footprint.of_shared(shared, runtime.threads)
    what = f"A text of {int(tokens.sum()):,} tokens and {words:,} words"
    least = (of_shared + of_shard / _MOST_OVERESTIMATE).min()
    make_room(runtime, least, what, f"{FEWER_SHARED}, or lower the --order")
    fits = (needed := of_shared + of_shard) <= max(runtime.task_bytes, needed.min())
    a_turn = max(2 * _TOKENS_A_SHARD, tokens.sum() / runtime.threads / 2)  # Or the others wait.
    is_quick = fits & (_largest_from(tokens) <= a_turn)
    split_words = int(np.argmax(is_quick if is_quick.any() else fits))
    room = runtime.task_bytes - of_shared[split_words]
    return split_words, min(max(room, (1 - _WORD_SHARE) * runtime.task_bytes), _MOST_SHARD_BYTES)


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
