"""Text to a prepared corpus, by an external sort. This is the coordinator's side of four stages:

1. `tokenize.py` stores each block of text as tokens.
2. `count_words.py` chooses the vocabulary, and from it `sharding.py` chooses each history's shard.
3. `shuffle.py` sends a row for each token to the shard of its history.
4. `merge.py` adds up each shard's equal rows. For count files, `count_files/reconcile.py` does.

The coordinator holds the vocabulary and the totals of the shared features, never the corpus or
its n-grams.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.corpus.parts import estimate_min_words
from daskmaxent.corpus.source import CorpusPass
from daskmaxent.counting import sharding, shuffle
from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.context_sample import (
    HistorySample,
    TextSampler,
    sample_stride,
    sampling_tasks,
)
from daskmaxent.counting.count_files.reconcile import (
    ReconciledShards,
    ReconcileSpec,
    reconcile_shard,
)
from daskmaxent.counting.count_files.rows import CountFiles
from daskmaxent.counting.count_words import CorpusWords, count_words
from daskmaxent.counting.digest import legacy_digest
from daskmaxent.counting.heldout_chunks import choose_heldout_bounds
from daskmaxent.counting.memory_estimate import (
    PRIOR_MEMORY_FACTOR,
    CorpusSize,
    MemoryEstimate,
    RunSize,
    size_of_blocks,
    size_of_lines,
)
from daskmaxent.counting.merge import MergedShards, ShardMergeSpec, merge_shard, with_narrow_counts
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.counting.spills import Spills, SpillSpec, regroup
from daskmaxent.counting.stored_block import StoredBlock
from daskmaxent.counting.tokenize import CorpusTokenizer, TokenizedText
from daskmaxent.errors import InputError, warn
from daskmaxent.features.template import MAX_CONDITIONS, BlockSample
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.terms import Pairs
from daskmaxent.runtime.base import Runtime, T, check_workers_see
from daskmaxent.runtime.budget import TaskBudget, ensure_task_memory, retry_with_memory
from daskmaxent.runtime.memory import NotEnoughMemory
from daskmaxent.storage import files
from daskmaxent.storage.columns import concatenate
from daskmaxent.storage.folder import Draft, FileInfo, FolderContent, open_draft
from daskmaxent.storage.shuffle_file import ShuffleFile, read_pieces
from daskmaxent.text.subwords.storing import tokenizer_tables
from daskmaxent.text.vocab_selection import VocabLimits
from daskmaxent.text.vocabulary import UNKNOWN, Vocabulary, vocabulary_tables
from daskmaxent.util.array_types import Longs
from daskmaxent.util.progress import Progress

_MAX_SAMPLED_BLOCKS = 16
"""What is too costly to learn from the whole corpus is learnt from a sample of its blocks."""
_BYTES_PER_ID = 4
_DISK_ADVICE = "Name a folder on a larger disk with --work-dir, or for `prepare` with -o"


class RawCorpus(NamedTuple):
    """A corpus still to be read, and what to make of it."""

    corpus: CorpusPass
    config: CorpusConfig
    limits: VocabLimits
    size: RunSize
    """Counting records the corpus's size here, even if that is too large."""
    prior: Vocabulary | None = None
    """The words of a model whose n-grams the shards will have to hold as well."""
    check_words: Callable[[int], None] | None = None
    """It is called with the vocabulary's size before the n-grams are counted."""
    sample_prior: Callable[[Vocabulary, int, Runtime], HistorySample] | None = None
    """Given the corpus's vocabulary and order, it samples the histories of the prior's n-grams."""


def is_source_of(prepared: PreparedCorpus, raw: RawCorpus, scratch: str, runtime: Runtime) -> bool:
    digest: str = prepared.description["digest"]
    if "-" not in digest:  # It is of the older form.
        return legacy_digest(raw.corpus.blocks()) == digest
    tokenizer = CorpusTokenizer(raw.corpus, raw.config, scratch, runtime, stores=False)
    for _ in tokenizer:
        pass
    return str(tokenizer.total.digest) == digest


def write_prepared(
    raw: RawCorpus,
    path: str,
    shards: int | None,
    runtime: Runtime,
    progress: Progress,
    durable: bool,
) -> PreparedCorpus:
    with open_draft(path, PREPARED, durable) as draft:
        preparer = _CorpusPreparer(raw, draft, runtime, progress)
        files.make_folder(preparer.scratch)
        check_workers_see(preparer.scratch, f"work folder {path}", runtime)
        with progress.stage("tokenise", "Reading and tokenising the corpus"):
            try:
                words = preparer.tokenize()
            except NotEnoughMemory:
                raw.size.corpus = preparer.estimate_size()
                raise
        raw.size.corpus = preparer.measure_size(words)
        if raw.check_words:
            raw.check_words(len(words.vocabulary))
        with progress.stage("route", "Sending histories to their shards"):
            routing = preparer.choose_routing(words, shards)
            spills = preparer.shuffle(words, routing)
        with progress.stage("count", f"Counting n-grams in {routing.shards} shards"):
            preparer.merge(words, routing, spills)
        files.remove(preparer.scratch)
        draft.publish(preparer.file_infos, preparer.description)
    return PreparedCorpus.open(path, PREPARED)


class _CorpusPreparer:
    """Runs the stages, and gathers the tables and the description that they give."""

    def __init__(self, raw: RawCorpus, draft: Draft, runtime: Runtime, progress: Progress) -> None:
        self.raw = raw
        self.config = raw.config
        self.draft = draft
        self.runtime = runtime
        self.progress = progress
        self.scratch = files.join(draft.path, draft.data_folder, "scratch")
        self.file_infos: list[FileInfo] = []
        self.description: dict[str, Any] = {"recipe": raw.config.to_json()}
        self.blocks: list[StoredBlock] = []
        self.tallies = [template.tally() for template in raw.config.templates]
        self.condition_counts = [0] * len(self.tallies)
        """How many values, such as topics, each template conditions on."""

    def tokenize(self) -> CorpusWords:
        corpus = self.raw.corpus
        ids_per_word = 1 if self.config.drop_unknown else 1 + self.config.order
        self._check_disk(estimate_min_words(corpus.files, corpus.reader) * ids_per_word)
        tokenizer = CorpusTokenizer(corpus, self.config, self.scratch, self.runtime, stores=True)
        self.blocks = tokenizer.total.blocks  # The list grows as the text is read.
        words_read = 0
        for tokenized in tokenizer:
            self._add_labels(tokenized)
            words_read += sum(block.words for block in tokenized.blocks)
            self.progress.advance(f"{words_read:,} words", tokenizer.share_read)
        if not self.blocks:
            raise InputError("The corpus has no sentences. Check the input and --text-column.")
        words, content = count_words(
            tokenizer.total, self.config, self.raw.limits, self.runtime, self.progress
        )
        self._store(content)
        self._store((tokenizer_tables(self.config.normalizer.tokenizer), {}))
        return words

    def measure_size(self, words: CorpusWords) -> CorpusSize:
        size = CorpusSize.of(words.unweighted, sum(block.commonest_pair for block in self.blocks))
        size = size._replace(counting_bytes=shuffle.shuffling_bytes(size.words, size.word_bytes))
        return size.with_templates(self.config.templates, self.condition_counts)

    def estimate_size(self) -> CorpusSize:
        """Use what has been read, when memory ran out before there was a vocabulary."""
        long_lines = self.raw.corpus.reader.bad_records.long_lines.left_out
        size = size_of_blocks(self.blocks, self.raw.limits, self.runtime)
        size = size.plus(size_of_lines(long_lines))
        return size.with_templates(self.config.templates, self.condition_counts)

    def choose_routing(self, words: CorpusWords, shards: int | None) -> Routing:
        vocabulary = words.unweighted
        rows = vocabulary.counts.sum()
        if self.config.drop_unknown:
            rows -= vocabulary.counts[UNKNOWN]
        self._check_disk(int(rows) * self.config.order)
        self.runtime.reserve(int(self.raw.size.total.word_bytes))
        task_bytes = shuffle.shuffling_bytes(len(vocabulary), vocabulary.symbols.nbytes)
        what = f"A vocabulary of {len(vocabulary):,} words"
        ensure_task_memory(self.runtime, task_bytes, what, sharding.MAX_VOCAB_HINT)

        prior = self.raw.prior
        counts = vocabulary.counts if prior is None else _counts_with_prior(vocabulary, prior)
        size = self.raw.size.total._replace(words=len(counts))
        estimate = MemoryEstimate.of(self.config, self.raw.size)
        sample = partial(self._sample_histories, words)
        routing = sharding.choose_routing(counts, size, estimate, shards, self.runtime, sample)
        shard_of_word = routing.shard_of_word[: len(vocabulary)]
        tables = vocabulary_tables(words.vocabulary, shard=shard_of_word)
        tables["split_contexts"] = routing.split.to_table()
        tables["placed_branches"] = routing.placed._asdict()
        self._store((tables, {}))
        return routing._replace(shard_of_word=shard_of_word)

    def shuffle(self, words: CorpusWords, routing: Routing) -> Spills:
        vocabulary = words.unweighted
        stride = math.ceil(len(self.blocks) / _MAX_SAMPLED_BLOCKS)
        sampled_blocks = range(0, len(self.blocks), stride)
        findings = self._fit_tallies(sampled_blocks, vocabulary.symbols)
        bounds = np.empty(0, np.int64) if words.count_files else choose_heldout_bounds(self.blocks)

        def run(budget: TaskBudget) -> tuple[shuffle.ShuffledBatches, SpillSpec]:
            batches = list(
                shuffle.plan_batches(self.blocks, self.config, vocabulary, routing.shards, budget)
            )
            spilling = SpillSpec(routing, self.config.order, self.scratch, budget.task_bytes)
            if not words.count_files:  # Reconciling reads the first spills by shard.
                spilling = spilling.grouped_if_cheaper(int(vocabulary.counts.sum()), len(batches))
            spec = shuffle.BatchShuffleSpec(
                config=self.config,
                findings=findings,
                symbols=vocabulary.symbols,
                spilling=spilling,
                batches=batches,
                sampled_blocks=sampled_blocks,
                heldout_bounds=bounds,
                count_files=words.count_files,
                draft=self.draft,
                budget=budget,
            )
            on_done = self.progress.counter("Sending", len(batches), "batches")
            handle = self._broadcast(spec, "send")
            arguments = [(handle, number) for number in range(len(batches))]
            join = partial(shuffle.ShuffledBatches.joined, budget=budget)
            return self.runtime.reduce(shuffle.shuffle_batch, arguments, join, on_done), spilling

        shuffled, spilling = retry_with_memory(self.runtime, run)
        self.file_infos += shuffled.file_infos
        if heldout := list(read_pieces([file.piece(0) for file in shuffled.heldout_files])):
            self.file_infos.append(self.draft.write("held_out", concatenate(heldout)))
        self._discard([*(block.file for block in self.blocks), *shuffled.heldout_files])
        for tally, counts in zip(self.tallies, shuffled.template_counts, strict=True):
            self._store(tally.finish(counts, words.vocabulary))
        if spilling.shards_per_piece == 1:
            return Spills([shuffled.spills], routing.shards)
        regrouped = regroup(shuffled.spills, spilling, self.runtime)
        self._discard(shuffled.spills)
        return regrouped

    def merge(self, words: CorpusWords, routing: Routing, spills: Spills) -> None:
        if words.count_files:
            merged = self._reconcile(words.count_files, words.vocabulary, routing, spills.files)
        else:
            merged = self._reduce_shards(merge_shard, MergedShards.joined, routing, spills)
        self._discard(spills.files)
        self.file_infos += merged.file_infos
        keys, counts = merged.split_ngrams
        contexts, next_words = Pairs.from_keys(keys)
        ngrams = {"cause": contexts, "word": next_words, "count": counts}
        self._store(({"split_ngrams": with_narrow_counts(ngrams)}, {"shard_tokens": merged.tokens}))

    def _sample_histories(self, words: CorpusWords) -> list[HistorySample]:
        order, runtime, vocabulary = self.config.order, self.runtime, words.unweighted
        stride = sample_stride(vocabulary.counts.sum(), order, runtime)
        sampler = self._broadcast(
            TextSampler(vocabulary.symbols, order, words.count_files, stride), "sampler"
        )
        arguments = ((sampler, *task) for task in sampling_tasks(self.blocks, runtime))
        histories = np.concatenate(list(runtime.map(TextSampler.sample, arguments)), axis=1)
        if self.raw.sample_prior is None:
            return [HistorySample(histories, stride)]
        samples = (
            HistorySample(histories, stride),
            self.raw.sample_prior(vocabulary, order, runtime),
        )
        return [HistorySample(rows, PRIOR_MEMORY_FACTOR * tokens) for rows, tokens in samples]

    def _add_labels(self, tokenized: TokenizedText) -> None:
        labels = list(tokenized.labels)
        counts = [tally.add_labels(labels, tokenized.lacks_labels) for tally in self.tallies]
        self.condition_counts = counts
        if math.prod(filter(None, counts)) > MAX_CONDITIONS:
            pairs = zip(self.config.templates, counts, strict=True)
            sizes = [f"{count:,} {template.name}s" for template, count in pairs if count]
            raise InputError(
                f"There are at least {' and '.join(sizes)}; their product may be "
                f"{MAX_CONDITIONS:,} at most. Check --topic-column, use --topics K to find fewer, "
                "or --topic-words 0 for none."
            )

    def _fit_tallies(self, sampled_blocks: range, symbols: pa.Array) -> list[Any]:
        """Show each tally the sampled blocks, and return its findings."""

        def map_blocks(function: Any) -> list[Any]:
            handle = self._broadcast(symbols, "vocabulary")
            arguments = ((function, self.blocks[number], handle) for number in sampled_blocks)
            return list(self.runtime.map(shuffle.run_on_block, arguments))

        sample = BlockSample(len(sampled_blocks), map_blocks, self.progress.note)
        return [tally.fit_sample(sample) for tally in self.tallies]

    def _reduce_shards(
        self,
        task: Callable[..., T],
        join: Callable[[T, T], T],
        routing: Routing,
        spills: Spills,
        *args: Any,
    ) -> T:
        """Run `task(a ShardMergeSpec, the shard's number, *args)` for each shard."""

        def run(budget: TaskBudget) -> T:
            spec = ShardMergeSpec(
                spills=spills,
                by_token=self.config.keeps_every_token,
                is_weighted=self.config.weight_source.is_used,
                vocabulary_size=len(routing.shard_of_word),
                split=routing.split,
                draft=self.draft,
                budget=budget,
            )
            on_done = self.progress.counter("Counting", routing.shards, "shards")
            handle = self._broadcast(spec, "merge")
            arguments = [(handle, number, *args) for number in range(routing.shards)]
            return self.runtime.reduce(task, arguments, join, on_done)

        return retry_with_memory(self.runtime, run)

    def _reconcile(
        self,
        count_files: CountFiles,
        vocabulary: Vocabulary,
        routing: Routing,
        spills: list[ShuffleFile],
    ) -> MergedShards:
        """Merge count files. Each pass completes the longest length that lacks n-grams."""
        all_spills = list(spills)
        if count_files.longest_history:
            pieces = routing.partition(count_files.start_rows())
            all_spills.append(ShuffleFile.write(files.join(self.scratch, "starts"), pieces))
        missing = None
        for attempt in range(len(count_files.lengths)):
            path = files.join(self.scratch, f"implied-{attempt}")
            handle = self._broadcast(ReconcileSpec(count_files, routing, spills, path), "reconcile")
            by_shard = Spills([all_spills], routing.shards)
            result = self._reduce_shards(
                reconcile_shard, ReconciledShards.joined, routing, by_shard, handle
            )
            if result.contradicted:
                raise result.contradicted.error(vocabulary.symbols)
            if not result.implied_spills:
                break
            all_spills += result.implied_spills
            missing = missing or result.missing
        if missing:
            warn(missing.warning(vocabulary.symbols))
        rounding_error = 2 * count_files.rounding * float(vocabulary.counts.sum())
        self.description["leftover_share"] = result.leftover_share(rounding_error)
        return result.merged

    def _store(self, content: FolderContent) -> None:
        tables, entries = content
        self.file_infos += self.draft.write_all(tables)
        self.description |= entries

    def _check_disk(self, ids: int) -> None:
        needed = _BYTES_PER_ID * ids
        files.check_disk_space(self.draft.path, needed, "counting this text", _DISK_ADVICE)

    def _broadcast(self, value: Any, name: str) -> Any:
        return self.runtime.broadcast(value, files.join(self.scratch, name))

    def _discard(self, scratch_files: Iterable[ShuffleFile]) -> None:
        """Call this only once a stage has ended: until then, a lost task may be run again."""
        paths = [file.path for file in scratch_files]
        tasks = min(self.runtime.threads, len(paths))
        list(self.runtime.map(_remove, ((paths[first::tasks],) for first in range(tasks))))


def _remove(paths: list[str]) -> None:
    for path in paths:
        files.remove(path)


def _counts_with_prior(vocabulary: Vocabulary, prior: Vocabulary) -> Longs:
    """Add the counts, with the prior's new words last, and raise them to allow for adapting."""
    combined, prior_ids = vocabulary.extended(prior)
    combined.counts[prior_ids] += prior.counts
    return np.ceil(PRIOR_MEMORY_FACTOR * combined.counts).astype(np.int64)
