"""How many shards to make, which words to split, and where the others go."""

import heapq
import math
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, Floats, Ints, Longs
from daskmaxent.counting.census import CorpusSize
from daskmaxent.counting.footprint import Footprint, between_tasks
from daskmaxent.counting.prepared import Prepared
from daskmaxent.counting.room import make_room
from daskmaxent.expansion.routing import Routing
from daskmaxent.runtime.base import Runtime
from daskmaxent.symbols.alphabet import END, MARKERS, START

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
_LIKELY_SHARE = 0.5
"""Of the most n-grams that can follow a pair."""
_MOST_SPLIT = 100_000
_WORD_SHARE = 0.75
"""Of a task's memory, for one whole word. The rest is for the shard's part of the split words."""
_FULL, _LEAST_ROOM = 0.9, 0.2
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Needs(NamedTuple):
    """Of training, at most."""

    task_bytes: float
    shared_features: float
    largest_branch: float
    """In n-grams."""


class _Splits:
    """What training needs, by the number of split words.

    Shards are sized for the likely n-grams on all the threads. Where the memory allows, they also
    have room for the most n-grams once the threads are as few as they can be.
    """

    def __init__(self, tokens: Floats, size: CorpusSize, footprint: Footprint) -> None:
        """`tokens` follow each word, or each of the first words."""
        self._size, self._footprint = size, footprint
        self.likely_shared = _shared_ngrams(tokens, _BIGRAM_EXPONENT, size.words)
        self.most_shared = _shared_ngrams(tokens, _most_bigram_exponent(size), size.words)
        self.most_shared += size.other_features

        self._word_tokens = _largest_from(tokens)
        self._word_ngrams = _largest_from(_most_ngrams(tokens, size.words, footprint))
        is_split = np.arange(len(tokens)) > 0
        pair_tokens = is_split * min(size.commonest_pair, size.commonest_word)
        pair_ngrams = _most_after_pair(pair_tokens, size.words, footprint)
        self.largest_branch = np.maximum(self._word_ngrams, pair_ngrams)
        self._pair_visit = footprint.visit(pair_ngrams, pair_tokens)
        self.most_of_pair = self._pair_visit + footprint.branch(pair_ngrams)
        """What the commonest pair adds to a shard."""

    def likely_of_shard(self) -> Floats:
        footprint = self._footprint
        of_word = footprint.visit(self._word_ngrams, self._word_tokens)
        of_word += footprint.branch(self._word_ngrams)
        of_shard = np.maximum(of_word / _WORD_SHARE, _LIKELY_SHARE * self.most_of_pair)
        return _if_numberable(of_shard)

    def most_of_task(self, shards: int | None) -> Floats:
        """For one task that runs alone. Chance may put the commonest pair beside the largest
        whole word."""
        footprint = self._footprint
        of_both = footprint.visit(self._word_ngrams, self._word_tokens) + self._pair_visit
        of_shard = _if_numberable((of_both + footprint.branch(self.largest_branch)) / _WORD_SHARE)
        if shards:
            of_shard += _even_share(self._size, footprint, shards) / _FULL
        of_shared = footprint.of_shared(self.most_shared, 1)
        of_step = between_tasks(self.most_shared, self._size.word_bytes)
        return np.max([of_shared + of_shard, of_shared / _WORD_SHARE, of_step], axis=0)  # type: ignore[no-any-return]


def choose_routing(
    word_counts: Longs, size: CorpusSize, footprint: Footprint, shards: int | None, runtime: Runtime
) -> Routing:
    """By the most n-grams that the words' counts make likely. Training checks the true numbers."""
    words, tokens = len(word_counts), word_counts.astype(np.float64)
    tokens[START], tokens[END] = tokens[END], 0  # By the word before, from here on.
    split_words, room = _choose_split(tokens, size, footprint, shards, runtime)
    ngrams = _most_ngrams(tokens, words, footprint)
    costs, branches = footprint.visit(ngrams, tokens), footprint.branch(ngrams)
    if shards is None:
        threads, spread = runtime.threads, costs[:split_words].sum()
        least = max(_with_branches(costs, branches, split_words, room), spread / (1 - _WORD_SHARE))
        preferred = tokens.sum() / max(_TOKENS_A_SHARD, _TOKENS_A_WORD * words)
        shards = threads * max(math.ceil(least / room / threads), round(preferred / threads), 1)
    costs[:split_words] = branches[:split_words] = 0
    return Routing(shards, split_words, _dealt(costs, branches, shards))


def needs_of_text(size: CorpusSize, footprint: Footprint, shards: int | None) -> Needs:
    """With this much, `choose_routing` finds shards that fit."""
    splits = _Splits(_most_tokens(size), size, footprint)
    needed = splits.most_of_task(shards)
    best = needed.argmin()
    return Needs(needed[best], splits.most_shared[best], splits.largest_branch[best])


def needs_of_prepared(size: CorpusSize, footprint: Footprint, prepared: Prepared) -> Needs:
    """`size` may be larger than the corpus's own, by a prior that is spread over its shards."""
    shard_tokens = prepared.description["shard_tokens"]
    tokens = max(shard_tokens) * max(size.tokens / max(sum(shard_tokens), 1), 1)
    ngrams = max(footprint.order - 1, 1) * tokens
    branch = max(footprint.order - 1, 1) * min(tokens, max(size.commonest_word, size.sentences))
    shared = size.words + size.other_features + len(prepared.read("split_bigrams")["word"])
    of_shard = footprint.visit(ngrams, tokens) + footprint.branch(branch)
    return Needs(footprint.of_shared(shared, 1) + of_shard, shared, branch)


def _most_tokens(size: CorpusSize) -> Floats:
    """After each of the first words. The nth commonest has at most an nth of all."""
    ranks = np.arange(1, min(size.words, _MOST_SPLIT) + 2)
    of_words = np.minimum(size.commonest_word, size.tokens / ranks)
    return np.concatenate([[size.sentences, 0, size.commonest_word], of_words])


def _most_bigram_exponent(size: CorpusSize) -> float:
    """The words after one word grow a little faster than the vocabulary does (Heaps' law)."""
    growth = math.log(max(size.words, 1), max(size.tokens, 2))
    return min(max(growth + 0.1, _BIGRAM_EXPONENT), 1)


def _even_share(size: CorpusSize, footprint: Footprint, shards: int) -> float:
    tokens = size.tokens / shards
    return float(footprint.visit(max(footprint.order - 1, 1) * tokens, tokens))


def _most_ngrams(tokens: Floats, words: float, footprint: Footprint) -> Floats:
    order = footprint.order
    if footprint.by_token:  # Every token then takes about the same time.
        return max(order - 1, 1) * tokens
    longer = (order > 2) * tokens**_TRIGRAM_EXPONENT + max(order - 3, 0) * tokens
    longer[START] = 0  # It ends no context longer than itself.
    return np.minimum(tokens, words) + longer


def _most_after_pair(tokens: Floats, words: float, footprint: Footprint) -> Floats:
    """A pair of words cannot be split."""
    order = footprint.order
    if footprint.by_token:
        return max(order - 1, 1) * tokens
    return (order > 2) * np.minimum(tokens, words) + max(order - 3, 0) * tokens


def _choose_split(
    tokens: Floats, size: CorpusSize, footprint: Footprint, shards: int | None, runtime: Runtime
) -> tuple[int, float]:
    """How many words to split, and the memory that this leaves for a shard's other words.
    Splitting can cost sweeps, so it is as few as fit; or if none do, the number that needs least.
    """
    splits = _Splits(tokens, size, footprint)
    of_shard, shared = splits.likely_of_shard(), splits.likely_shared + size.other_features
    of_shared = footprint.of_shared(shared, runtime.threads)
    # Fewer threads are better than so many split words that their bigrams crowd out the shards.
    runtime.widen((of_shared + np.maximum(of_shard, of_shared)).min())

    # What is only a bound on the other kinds' features is no reason to refuse.
    surely_shared = footprint._replace(columns=1).of_shared(splits.likely_shared, runtime.threads)
    least = (surely_shared + of_shard / _MOST_OVERESTIMATE).min()
    what = f"A text of {int(tokens.sum()):,} tokens and {len(tokens):,} words"
    make_room(runtime, least, what, f"{FEWER_SHARED}, or lower the --order")

    of_shared = footprint.of_shared(shared, runtime.threads)
    is_safe = splits.most_of_task(shards) <= runtime.widest_bytes
    fits = (needed := of_shared + of_shard) <= max(runtime.task_bytes, needed.min())
    a_turn = max(2 * _TOKENS_A_SHARD, tokens.sum() / runtime.threads / 2)  # Or the others wait.
    is_quick = _largest_from(tokens) <= a_turn
    split_words = _first_best(is_safe, fits, is_quick)

    room = runtime.task_bytes - of_shared[split_words]
    of_pair = splits.most_of_pair[split_words]
    if is_safe[split_words]:
        most_of_shared = footprint.of_shared(splits.most_shared[split_words], 1)
        room = min(room, runtime.widest_bytes - most_of_shared - of_pair)
    else:
        room = min(room, runtime.widest_bytes - of_shared[split_words] - _LIKELY_SHARE * of_pair)
    return split_words, min(max(room, _LEAST_ROOM * runtime.task_bytes), _MOST_SHARD_BYTES)


def _first_best(*wishes: Flags) -> int:
    """The first place that meets them, where an earlier wish outweighs all later ones."""
    merit = sum(wish.astype(int) << rank for rank, wish in enumerate(reversed(wishes)))
    return int(np.argmax(merit))


def _shared_ngrams(tokens: Floats, exponent: float, words: float) -> Floats:
    """The unigrams, and the split words' bigrams."""
    bigrams = np.minimum(tokens[:-1] ** exponent, words)
    return words + np.append(0, np.cumsum(bigrams))


def _if_numberable(of_shard: Floats) -> Floats:
    """Infinite for a shard whose n-grams 32 bits might not number, unless all are that large."""
    return np.where(of_shard <= max(_MOST_SHARD_BYTES, of_shard[-1]), of_shard, np.inf)


def _largest_from(values: Floats) -> Floats:
    return np.maximum.accumulate(values[::-1])[::-1]


def _with_branches(costs: Floats, branches: Floats, split_words: int, room: float) -> float:
    """The memory of all shards together. Only the largest branch of each counts."""
    about = math.ceil(2 * costs.sum() / room)
    # The markers come first, whatever their counts.
    of_first_words = branches[split_words : split_words + about + len(MARKERS)]
    return float(costs.sum() + np.sort(of_first_words)[-about:].sum()) / _FULL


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
