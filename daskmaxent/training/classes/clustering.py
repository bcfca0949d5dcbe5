"""The word classes of a prepared corpus: gathering its bigrams for `exchange.py` to cluster.

What moves between classes is a *unit*: a word, or a group of rare ones. The coordinator clusters
the *core*, a fixed number of the commonest units, so its work does not grow with the corpus. The
other units are the *tail*. Tasks add them to those classes, a *chunk* at a time.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from daskmaxent.counting.memory_estimate import CorpusSize
from daskmaxent.counting.merge import add_up_rows
from daskmaxent.counting.prepared_corpus import PreparedCorpus, shard_name
from daskmaxent.features.pairs import ADDING_BYTES_PER_PAIR, PairCounts
from daskmaxent.objective.split_contexts import SplitContexts
from daskmaxent.objective.terms import Pairs
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.budget import TaskBudget, retry_with_memory
from daskmaxent.runtime.memory import IDLE_BYTES, require_memory
from daskmaxent.storage import files
from daskmaxent.storage.arrow import take_strings, to_numpy
from daskmaxent.storage.columns import Columns, concatenate, take_rows
from daskmaxent.storage.shuffle_file import ShuffleFile, read_pieces
from daskmaxent.text.vocabulary import ABSENT, END, UNKNOWN, Vocabulary
from daskmaxent.training.classes.exchange import Clustering, cluster, place_words
from daskmaxent.util.array_types import Floats, Ints, Longs
from daskmaxent.util.sorting import sort_order, starts_of

_CORE_UNITS = 16_000
_UNITS_PER_CHUNK = 8_000
_MIN_COUNT_TO_MOVE_ALONE = 6
_MIN_GROUP_COUNT = 10
_ENDING_CHARACTERS = 3
_MAX_TOKENS_WITHOUT_CUTOFF = 8_000_000
"""In a text n times as long, the bigrams seen less than n times are left out."""
_MIN_SHARE_OF_RARER_WORD = 1 / 20
"""A bigram with this share of its rarer word's count stays, or that word might have none."""
_BYTES_PER_BIGRAM = 70
_BYTES_PER_CLASS_PAIR = 50


class _Units(NamedTuple):
    """The core is numbered first. Then comes `waiting`, and then each chunk of the tail."""

    of_word: Ints
    waiting: int
    """The unit that stands for any of the tail's, where that is only a neighbour."""
    chunk_starts: Longs
    """It ends with the number of units."""

    @property
    def chunks(self) -> int:
        return len(self.chunk_starts) - 1


class _GatherSpec(NamedTuple):
    """What is the same for every task that gathers bigrams."""

    prepared: PreparedCorpus
    split_words: Ints
    """The word of each split context of up to one word."""
    word_counts: Longs
    units: _Units
    scratch: str


class _Gathered(NamedTuple):
    core_bigrams: PairCounts
    tail_files: list[ShuffleFile]
    """Each has a piece of bigrams for each chunk."""

    def joined(self, later: "_Gathered", budget: TaskBudget) -> "_Gathered":
        needed = self.core_bigrams.bytes_to_add + later.core_bigrams.bytes_to_add
        budget.check(needed, "Adding up the bigrams")
        return _Gathered(self.core_bigrams + later.core_bigrams, self.tail_files + later.tail_files)


def cluster_words(
    prepared: PreparedCorpus, vocabulary: Vocabulary, classes: int, runtime: Runtime, scratch: str
) -> Ints:
    """Return the class of each word."""
    units = _choose_units(vocabulary, classes)
    (keys, counts), tail_files = _gather_bigrams(prepared, vocabulary, units, runtime, scratch)
    needed = _BYTES_PER_BIGRAM * len(keys) + _BYTES_PER_CLASS_PAIR * classes**2
    require_memory(runtime.memory, IDLE_BYTES + needed, "Finding the classes")
    core = cluster(Pairs.from_keys(keys), counts, units.waiting + 1, classes, waiting=1)
    del keys, counts

    class_of_unit = [core.class_of]
    if units.chunks:
        request = runtime.broadcast((core, tail_files), files.join(scratch, "core"))
        sizes = np.diff(units.chunk_starts).tolist()
        arguments = [(request, chunk, size) for chunk, size in enumerate(sizes)]
        class_of_unit += runtime.map(_place_chunk, arguments)
    return core._replace(class_of=np.concatenate(class_of_unit)[units.of_word]).finished()


def max_clustering_bytes(classes: int, size: CorpusSize) -> float:
    core = min(size.words, _CORE_UNITS)
    after_cutoff = _MAX_TOKENS_WITHOUT_CUTOFF + 2 * core / _MIN_SHARE_OF_RARER_WORD
    bigrams = min(size.tokens, core**2, after_cutoff)
    return ADDING_BYTES_PER_PAIR * bigrams + _BYTES_PER_CLASS_PAIR * classes**2


def _gather_bigrams(
    prepared: PreparedCorpus, vocabulary: Vocabulary, units: _Units, runtime: Runtime, scratch: str
) -> _Gathered:
    # `<s>` gets the count of `</s>`, since a sentence starts as often as one ends.
    word_counts = np.append(vocabulary.counts[END], vocabulary.counts[END:])
    split = SplitContexts.from_table(prepared.read("split_contexts")).up_to(1)
    spec = _GatherSpec(prepared, split.word, word_counts, units, scratch)
    request = runtime.broadcast(spec, files.join(scratch, "bigrams"))
    arguments = [(request, shard) for shard in (*range(prepared.shards), None)]

    def gather(budget: TaskBudget) -> _Gathered:
        return runtime.reduce(_gather_shard, arguments, partial(_Gathered.joined, budget=budget))

    return retry_with_memory(runtime, gather)


def _gather_shard(spec: _GatherSpec, shard: int | None) -> _Gathered:
    """Without a shard, gather the bigrams of the split words, which no shard has whole."""
    bigrams, counts = _split_bigrams(spec) if shard is None else _local_bigrams(spec, shard)
    min_count = math.ceil(spec.word_counts.sum() / _MAX_TOKENS_WITHOUT_CUTOFF)
    rarer_count = np.minimum(*map(spec.word_counts.take, bigrams))
    is_kept = counts >= np.minimum(min_count, _MIN_SHARE_OF_RARER_WORD * rarer_count)
    kept = is_kept if min_count > 1 else slice(None)
    first, second = (spec.units.of_word[words[kept]] for words in bigrams)
    counts = counts[kept]

    waiting = spec.units.waiting
    core_bigrams = PairCounts.of(first.clip(max=waiting), second.clip(max=waiting), counts)
    if not spec.units.chunks:
        return _Gathered(core_bigrams, [])
    pieces = _tail_pieces(Pairs(first, second), counts, spec.units)
    path = files.join(spec.scratch, f"tail-{'split' if shard is None else shard}")
    return _Gathered(core_bigrams, [ShuffleFile.write(path, pieces)])


def _local_bigrams(spec: _GatherSpec, shard: int) -> tuple[Pairs, Floats]:
    rows = spec.prepared.read(shard_name(shard))
    rows = {name: rows[name] for name in ("before_1", "word", "count")}
    rows = add_up_rows(rows, by_token=False)
    is_local = (rows["before_1"] != ABSENT) & ~np.isin(rows["before_1"], spec.split_words)
    rows = take_rows(rows, is_local)
    return Pairs(rows["before_1"], rows["word"]), rows["count"]


def _split_bigrams(spec: _GatherSpec) -> tuple[Pairs, Floats]:
    ngrams = spec.prepared.read("split_ngrams")
    contexts, words, counts = take_rows(ngrams, ngrams["cause"] < len(spec.split_words)).values()
    return Pairs(spec.split_words[contexts], words), counts


def _tail_pieces(bigrams: Pairs, counts: Floats, units: _Units) -> list[Columns]:
    """Return each chunk's bigrams. It numbers its own units from just after `waiting`."""
    sides = []
    for name, other in (Pairs._fields, Pairs._fields[::-1]):
        rows = bigrams._asdict() | {"count": counts}
        rows = take_rows(rows, rows[name] > units.waiting)
        chunks = units.chunk_starts.searchsorted(rows[name], "right") - 1
        rows[name] -= units.chunk_starts[chunks] - units.chunk_starts[0]
        rows[other] = rows[other].clip(max=units.waiting)
        sides.append(rows | {"chunk": chunks.astype(np.int32)})
    rows = concatenate(sides)
    chunks = rows.pop("chunk")
    by_chunk = np.split(sort_order([chunks], len(chunks)), starts_of(chunks, units.chunks)[1:-1])
    return [take_rows(rows, places) for places in by_chunk]


def _place_chunk(request: tuple[Clustering, list[ShuffleFile]], chunk: int, size: int) -> Ints:
    core, tail_files = request
    rows = concatenate(list(read_pieces([file.piece(chunk) for file in tail_files])))
    # Adding them up also puts them in an order that does not depend on the shards.
    keys, counts = PairCounts.of(rows["context"], rows["word"], rows["count"])
    return place_words(core, Pairs.from_keys(keys), counts, size)


def _choose_units(vocabulary: Vocabulary, classes: int) -> _Units:
    representatives = _representative_words(vocabulary, classes)
    words, unit_of_word = np.unique(representatives, return_inverse=True)
    counts = np.bincount(unit_of_word, vocabulary.counts)
    counts[: UNKNOWN + 1] = np.inf  # The markers keep their numbers.
    by_count = np.argsort(-counts, kind="stable")
    core = np.sort(by_count[:_CORE_UNITS])
    tail = by_count[_CORE_UNITS:]
    # Every chunk gets common and rare units alike, so all take about as long.
    chunk_count = math.ceil(len(tail) / _UNITS_PER_CHUNK)
    chunks = [tail[chunk::chunk_count] for chunk in range(chunk_count)]
    chunk_starts = np.cumsum([len(core) + 1, *map(len, chunks)])
    numbers = np.empty(len(words), np.int32)
    numbers[np.concatenate([core, *chunks])] = np.delete(np.arange(len(words) + 1), len(core))
    return _Units(numbers[unit_of_word], len(core), chunk_starts)


def _representative_words(vocabulary: Vocabulary, classes: int) -> Ints:
    """Return, for each word, the word that is clustered in its place.

    A class found from a word's few occurrences would only repeat them, and make the classes look
    more telling than they are. So rare words move together in groups that share an ending, or with
    `<unk>` if the group is rare too.
    """
    representatives = np.arange(len(vocabulary), dtype=np.int32)
    first = UNKNOWN + 1 + 2 * classes  # The commonest move alone, however short the text.
    rare = first + np.flatnonzero(vocabulary.counts[first:] < _MIN_COUNT_TO_MOVE_ALONE)
    endings = pc.utf8_slice_codeunits(take_strings(vocabulary.symbols, rare), -_ENDING_CHARACTERS)
    groups = to_numpy(endings.dictionary_encode().indices)
    group_firsts = rare[np.unique(groups, return_index=True)[1]]
    is_common = np.bincount(groups, vocabulary.counts[rare]) >= _MIN_GROUP_COUNT
    representatives[rare] = np.where(is_common, group_firsts, UNKNOWN)[groups]
    return representatives
