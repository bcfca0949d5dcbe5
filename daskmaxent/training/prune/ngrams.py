"""Pruning. A round ranks the n-grams, finds one threshold for all shards, cuts them, and refits.

The coordinator sees a histogram of the ranks and the shared n-grams, never the others.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.prepared_corpus import shard_name
from daskmaxent.errors import InputError
from daskmaxent.objective.ngram.shared_ngrams import SharedWeights
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.partial_sums import PartialSums, add_sums
from daskmaxent.objective.routing import Routing
from daskmaxent.optim.penalties import Penalties, Penalty, override_penalties
from daskmaxent.optim.solver import NgramShard
from daskmaxent.options import FitOptions
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, concatenate
from daskmaxent.storage.folder import Draft, FileInfo, Folder
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.training.fitting import Fitting
from daskmaxent.training.ngram.plan import ShardPlan, TrainingPlan
from daskmaxent.training.prune import scores as ranking
from daskmaxent.training.sweeps import loaded, state_of
from daskmaxent.util.array_types import Bools, Ints, Longs

_MOST_CUT = 4.0
"""A round divides the n-grams that cost anything by this at most."""
_FIRMER_FROM, _FIRMEST_AT = 2.0, 6.0
"""As the whole model's n-grams over the pruned one's."""


def check_room_for(words: int, most: int | None) -> None:
    """Readers of ARPA files need every word, and one bigram."""
    if most is not None and most <= words:
        raise InputError(
            f"--max-ngrams is {most:,}, but the vocabulary alone has {words:,} unigrams, and a "
            f"model needs one bigram too. Give {words + 1:,} or more, or fewer words with "
            "--max-vocab."
        )


def firmer(plan: TrainingPlan, whole: Penalties, options: FitOptions, ratio: float) -> Penalties:
    """What survives was chosen for its counts, so a smaller model discounts them more. Penalties
    that the user gave stay."""
    way = min(max(math.log(ratio / _FIRMER_FROM, _FIRMEST_AT / _FIRMER_FROM), 0), 1)
    factors = {
        name: np.power(group.when_pruned, way) for name, group in plan.feature_set.groups.items()
    }
    scaled = {name: Penalty(*np.multiply(whole[name], factors[name]).tolist()) for name in whole}
    return override_penalties(scaled, options.l1, options.sigma2)


@dataclass(frozen=True)
class _Round:
    """What is the same for every shard. Its files are in one folder."""

    folder: str
    routing: Routing

    def path(self, name: str, number: int | str) -> str:
        return files.join(self.folder, f"{name}-{number}")

    def send(self, number: int | str, claims: Iterable[Columns]) -> ShuffleFile:
        runs = [(np.empty(0, np.int64), np.empty(0, np.uint16), [0] * (self.routing.shards + 1))]
        for rows, starts in map(self.routing.sort_by_shard, claims):
            runs.append((rows["key"], rows["rank"].astype(np.uint16), starts.tolist()))

        def piece(shard: int) -> Columns:
            parts = ((keys, ranks, slice(*at[shard : shard + 2])) for keys, ranks, at in runs)
            return concatenate([{"key": k[run], "rank": r[run]} for k, r, run in parts])

        return ShuffleFile.write(
            self.path("claims", number), map(piece, range(self.routing.shards))
        )


class _Ranked(NamedTuple):
    expected: PartialSums
    own: list[ShuffleFile]
    claims: list[ShuffleFile]

    def joined(self, later: "_Ranked") -> "_Ranked":
        expected = add_sums(self.expected, later.expected)
        return _Ranked(expected, self.own + later.own, self.claims + later.claims)


class _Raised(NamedTuple):
    histogram: Longs
    own: list[ShuffleFile]
    bigrams: list[Ints]
    """The ranks of the shared bigrams that each shard was in charge of."""

    def joined(self, later: "_Raised") -> "_Raised":
        return _Raised(*map(operator.add, self, later))


def _bigram_claims(tree: NgramTree, end: int, keys: Longs, ranks: Ints) -> Columns:
    """Of the shared bigrams, which end there."""
    bigrams = slice(tree.feature_levels[1], end)
    last, word = tree.context_word[tree.feature_context[bigrams]], tree.feature_word[bigrams]
    absent = np.full_like(last, ABSENT)
    return ranking.PrefixConstraints(last, absent, word, keys[bigrams], ranks[bigrams])._asdict()


def _rank(
    source: NgramShard | ShardPlan, number: int, states: Folder, given: tuple[_Round, SharedWeights]
) -> _Ranked:
    job, shared = given
    expansion = (shard := loaded(source, number)).expansion
    weights = shard.layout.feature_weights(state_of(shard, states)["weight"])
    sums, trunk = expansion.expectations(shared, weights), expansion.shared_ngram_count
    expected = expansion.partial_sums([], [sums.shared_reach], sums.shared[:, None])
    ranks = np.append(np.zeros(trunk, np.int32), ranking.ranks_of(weights, sums.local))
    tree = expansion.tree_in_alphabet()._replace(feature_count=np.empty(0))
    del shard, expansion, weights, sums
    ranking.raise_suffixes(tree, ranks, of_contexts := np.zeros_like(tree.context_word))
    keys = ranking.keys_of(tree)
    table = {"key": keys[trunk:], "rank": ranks[trunk:].astype(np.uint16)}
    own = ShuffleFile.write(job.path("ranks", number), [table])
    claims = [_bigram_claims(tree, trunk, keys, ranks)], ranking.prefix_claims(tree, of_contexts)
    return _Ranked(expected, [own], [job.send(number, chain(*claims))])


def _raise(number: int, own: ShuffleFile, claims: list[ShuffleFile]) -> _Raised:
    """The first of the claims are the coordinator's: the shared bigrams that are routed here."""
    tables: Iterator[Columns] = (file.piece(number).read() for file in claims)
    bigrams, features = next(tables), own.piece(0).read()
    keys = np.append(bigrams["key"], features.pop("key"))
    ranks = np.concatenate([bigrams["rank"], features.pop("rank")], dtype=np.int32)
    missing, shared = ranking.meet_claims(keys, ranks, tables), len(bigrams["key"])
    histogram = np.bincount(np.append(ranks, missing), minlength=ranking.RANKS)
    raised = ShuffleFile.write(f"{own.path}-raised", [{"rank": ranks[shared:].astype("u2")}])
    return _Raised(histogram, [raised], [ranks[:shared].copy()])


class _Cut(NamedTuple):
    ranks: list[ShuffleFile]
    threshold: int
    trunk: Bools
    """Which of the shared n-grams are kept."""
    contexts: Bools
    """And which of their contexts."""
    folder: str
    draft: Draft


def _cut(
    plan: ShardPlan, number: int, states: Folder, job: _Cut
) -> list[tuple[ShuffleFile, FileInfo]]:
    whole, own = plan.tree(number), job.ranks[number].piece(0).read()["rank"] >= job.threshold
    smaller = whole.cut(np.append(job.trunk[whole.in_trunk], own), job.trunk, job.contexts)
    del whole
    file = smaller.write(files.join(job.folder, shard_name(number)))
    weights = states.read(shard_name(number))["weight"][own]
    return [(file, job.draft.write(shard_name(number), {"weight": weights}))]


def threshold_for(above: Longs, most: int) -> int:
    """`above[r]` entries remain if the ranks below r are cut. The rounds cut evenly."""
    rounds = math.ceil(math.log(max(above[1] / most, 1), _MOST_CUT))
    wanted = most * (above[1] / most) ** (1 - 1 / rounds) if rounds > 1 else most
    return max(int(np.argmax(above <= wanted)), 1)


def _cut_towards(fitting: Fitting, most: int) -> int | None:
    """Returns the entries that an ARPA file would now have; None if they were few enough."""
    solver, sweeps, trunk = fitting.solver, fitting.sweeps, fitting.solver.shared_ngrams
    with sweeps.scratch("ranks") as folder:
        weights = trunk.shared_weights(solver.layout.feature_weights(solver.weights))
        histogram, own, of_bigrams = _ranks(_Round(folder, fitting.plan.routing), weights, fitting)
        above = trunk.outcomes + np.append(histogram[::-1].cumsum()[::-1], 0)
        if above[0] <= most:
            return None
        threshold = threshold_for(above, most)
        kept = np.append(np.ones(trunk.outcomes, np.bool_), of_bigrams >= threshold)
        contexts = np.bincount(trunk.tree.feature_context[kept], minlength=len(weights.z))
        job = _Cut(
            own, threshold, kept, contexts > 0, sweeps.new_folder("trees"), sweeps.new_states()
        )
        trees, receipts = zip(*sweeps.each_tree("Cutting", _cut, job, operator.add), strict=True)
    sweeps.keep_states(job.draft.unpublished(list(receipts)))
    dropped = np.flatnonzero(~kept)  # The n-grams come first, and share no weights.
    counts, start = (np.delete(each, dropped) for each in (solver.layout.counts, solver.weights))
    fitting.restart(replace(fitting.plan.cut(kept), trees=trees), counts, start)
    return int(above[threshold])


def prune(
    fitting: Fitting, penalties: Penalties, most: int, can_keep: Callable[[float], bool]
) -> list[int]:
    """Returns the entries after each round."""
    rounds: list[int] = []
    while not (rounds and rounds[-1] <= most) and (entries := _cut_towards(fitting, most)):
        rounds.append(entries)
        fitting.progress.note(f"Refitting {entries:,} n-grams")
        fitting.sweeps.keeps_shards = can_keep(entries)
        fitting.convergence.begin_fit()
        fitting.fit(penalties)
    return rounds


def _ranks(
    job: _Round, weights: SharedWeights, fitting: Fitting
) -> tuple[Longs, list[ShuffleFile], Ints]:
    """The histogram of all but the unigrams, each shard's ranks, and the shared bigrams'."""
    sweeps, trunk = fitting.sweeps, fitting.solver.shared_ngrams
    ranked = sweeps.each_shard("Ranking", _rank, (job, weights), _Ranked.joined)
    expected = trunk.expectations(weights.weights, ranked.expected)[: trunk.size, 0]
    ranks = ranking.ranks_of(weights.weights[: trunk.size], expected)
    bigrams = _bigram_claims(trunk.tree, trunk.size, ranking.keys_of(trunk.tree), ranks)
    places = job.routing.sort_by_shard(bigrams | {"place": np.arange(len(bigrams["key"]))})[0][
        "place"
    ]
    claims = sweeps.share([job.send("shared", [bigrams]), *ranked.claims], job.folder)
    arguments = [(number, own, claims) for number, own in enumerate(ranked.own)]
    raised = sweeps.reduce("Finding prefixes", _raise, arguments, _Raised.joined)
    of_bigrams = np.empty(len(places), np.int32)
    of_bigrams[places] = np.concatenate(raised.bigrams)
    return raised.histogram, raised.own, of_bigrams
