"""Text to a prepared corpus, by an external sort: tokenise the text, add up the words, send rows
to their shards, and merge each shard.

The coordinator holds the vocabulary and the totals of the shared features, never the corpus or
its n-grams.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from daskmaxent.corpus.parts import estimate_min_words
from daskmaxent.corpus.source import CorpusPass
from daskmaxent.counting import sharding, shuffle
from daskmaxent.counting.config import CorpusConfig
from daskmaxent.counting.count_file_merge import Reconciled, Reconciling, reconcile_shard
from daskmaxent.counting.count_file_rows import Listed
from daskmaxent.counting.digest import digest_by_blocks, is_by_blocks
from daskmaxent.counting.memory_estimate import (
    PRIOR_MEMORY_FACTOR,
    CorpusSize,
    MemoryEstimate,
    RunSize,
    estimated_size,
    size_of_lines,
)
from daskmaxent.counting.merge import Merged, Merging, merge_shard, with_narrow_counts
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.counting.shuffle import Batch, Sent, choose_stretches
from daskmaxent.counting.tokenize import Intake, StoredBlock, Tokenized, read_tokens
from daskmaxent.errors import InputError, warn
from daskmaxent.features.template import MAX_CONDITIONS, BlockSample
from daskmaxent.objective.terms import Pairs
from daskmaxent.runtime.base import Runtime, T, check_workers_see
from daskmaxent.runtime.budget import TaskBudget, balanced_slices, retry_with_memory
from daskmaxent.runtime.memory import NotEnoughMemory
from daskmaxent.storage import files
from daskmaxent.storage.columns import concatenate
from daskmaxent.storage.folder import Draft, FileInfo, open_draft
from daskmaxent.storage.shuffle_file import ShuffleFile
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.text.vocab_selection import VocabLimits, WordCounts, choose_vocabulary, coverage
from daskmaxent.text.vocabulary import END, START, UNKNOWN, Vocabulary, vocabulary_tables
from daskmaxent.util.array_types import Floats, Longs
from daskmaxent.util.progress import Progress

_SAMPLED_BLOCKS = 16
"""What is too costly to find out on the whole corpus is found on at most this many blocks."""
_BATCH_TOKENS, _BATCH_TOKENS_A_SHARD, _BATCH_TOKENS_A_WORD = 8_000_000, 50_000, 10
"""Each batch searches the vocabulary, and writes at least one piece for each shard."""
_BYTES_AN_ID = 4
_LARGER_DISK = "Name a folder on a larger disk with --work-dir, or for `write_prepared` with -o"


class RawCorpus(NamedTuple):
    """A corpus still to be read, and what to make of it."""

    corpus: CorpusPass
    config: CorpusConfig
    limits: VocabLimits
    size: RunSize
    """Is told the corpus's size, even if that is too large."""
    prior: Vocabulary | None = None
    """The words of a model whose n-grams the shards will have to hold as well."""
    check_words: Callable[[int], None] | None = None
    """Is told the vocabulary's size before the n-grams are counted."""


def is_source_of(prepared: PreparedCorpus, text: RawCorpus, scratch: str, runtime: Runtime) -> bool:
    digest: str = prepared.description["digest"]
    if is_by_blocks(digest):
        return digest_by_blocks(text.corpus.blocks()) == digest
    intake = Intake(text.corpus, text.config, scratch, runtime, stores=False)
    for _ in intake:
        pass
    return str(intake.digest) == digest


def write_prepared(
    text: RawCorpus,
    path: str,
    shards: int | None,
    runtime: Runtime,
    progress: Progress,
    durable: bool,
) -> PreparedCorpus:
    with open_draft(path, PREPARED, durable) as draft:
        preparation = _Preparation(text.config, draft, runtime, progress)
        files.make_folder(preparation.scratch)
        check_workers_see(preparation.scratch, f"work folder {path}", runtime)
        with progress.stage("tokenise", "Reading and tokenising the corpus"):
            try:
                vocabulary = preparation.tokenize(text)
            except NotEnoughMemory:
                text.size.corpus = preparation.estimated_size(text)
                raise
        text.size.corpus = preparation.size()
        if text.check_words:
            text.check_words(len(vocabulary))
        with progress.stage("route", "Sending histories to their shards"):
            routed = preparation.route(vocabulary, shards, text)
        with progress.stage("count", f"Counting n-grams in {preparation.routing.shards} shards"):
            preparation.merge(routed, vocabulary)
        files.remove(preparation.scratch)
        draft.publish(preparation.receipts, preparation.description)
    return PreparedCorpus.open(path, PREPARED)


_ByWord = Callable[[TokenBlock], Floats]


def _count_words(blocks: list[StoredBlock], by_word: _ByWord | None) -> WordCounts:
    return WordCounts.total([b.measured(by_word) if by_word else b.word_counts() for b in blocks])


def _weights_by_word(block: TokenBlock) -> Floats:
    return np.bincount(block.tokens, np.repeat(cast(Floats, block.weights), block.lengths))


def _add_words(one: WordCounts, other: WordCounts, room: TaskBudget) -> WordCounts:
    what = f"Counting over {max(len(one.words), len(other.words)):,} distinct words"
    room.check(one.bytes_to_add + other.bytes_to_add, what)
    return WordCounts.total([one, other])


def _with_prior(words: Vocabulary, prior: Vocabulary) -> Longs:
    """The counts of both, with the prior's new words last; raised, to leave room for weighing."""
    united, ids = words.extended(prior)
    united.counts[ids] += prior.counts
    return np.ceil(PRIOR_MEMORY_FACTOR * united.counts).astype(np.int64)


def _remove(paths: list[str]) -> None:
    for path in paths:
        files.remove(path)


class _Preparation:
    def __init__(
        self, recipe: CorpusConfig, draft: Draft, runtime: Runtime, progress: Progress
    ) -> None:
        self.recipe, self.draft, self.runtime, self.progress = recipe, draft, runtime, progress
        self.scratch = files.join(draft.path, draft.data, "scratch")
        self.receipts: list[FileInfo] = []
        self.description: dict[str, Any] = {"recipe": recipe.to_json()}
        self.blocks: list[StoredBlock] = []
        self.values = [0] * len(recipe.templates)
        """Of each kind, such as the number of topics."""
        self.listed: Listed | None = None
        self.sentence_starts = 0.0
        """Of count files."""
        self.tallies = [kind.tally() for kind in recipe.templates]

    def tokenize(self, text: RawCorpus) -> Vocabulary:
        recipe, words = self.recipe, 0
        ids_a_word = 1 + recipe.order * (not recipe.drop_unknown)
        self._check_disk(estimate_min_words(text.corpus.files, text.corpus.reader) * ids_a_word)
        intake = Intake(text.corpus, recipe, self.scratch, self.runtime, stores=True)
        for done in intake:
            self.blocks += done.blocks
            self._notice(done)
            words += sum(block.words for block in done.blocks)
            self.progress.advance(f"{words:,} words", intake.share_read)
        if not self.blocks:
            raise InputError("The corpus has no sentences. Check the input and --text-column.")
        sentences, documents = sum(block.sentences for block in self.blocks), intake.documents
        by_word: _ByWord | None = _weights_by_word if recipe.weight_column else None
        if recipe.counts:
            self.listed = self._listed(intake)
            by_word, documents = self.listed.tokens_by_word, 0
        counts, lines = self._word_counts(by_word), sentences
        if recipe.counts:
            # The shortest n-grams count every token, unless the files lack some of them.
            counts = counts._replace(counts=counts.counts.max(axis=1))
            self.sentence_starts = max(intake.weight, float(counts.counts[END]))
        if by_word:
            sentences = math.ceil(counts.counts[END] if recipe.counts else intake.weight)
            words = round(counts.counts[UNKNOWN:].sum())
        vocabulary, left_out = choose_vocabulary(counts, intake.respelled, sentences, text.limits)
        self.by_rows = self._by_rows(vocabulary, lines) if by_word else vocabulary
        """The vocabulary, with the counts that sizes depend on."""
        if not sentences and text.limits.prior_words is None:  # A prior knows how sentences end.
            warn("The counts have no </s>, so the model will hardly ever end a sentence.")
        self.receipts.append(self.draft.write("left_out", {"word": left_out.symbols}))
        share = coverage(vocabulary, left_out, text.limits.word_list)
        if self.listed and share < 1:
            is_cut = intake.orders.shows_cutoff(self.listed.lengths[-1], self.sentence_starts)
            self.listed = self.listed._replace(omits_unknown=is_cut)
        has_unknown = (
            recipe.limits_vocabulary or vocabulary.counts[UNKNOWN] or text.limits.prior_words
        )
        if recipe.drop_unknown and not has_unknown:
            warn("--drop-unknown does nothing: every word is known. Add --vocab or --max-vocab.")
        corpus = {"sentences": sentences, "words": words, "documents": documents}
        self.description |= {"coverage": share, "digest": str(intake.digest), "corpus": corpus}
        covers = f", which covers {share:.1%} of the tokens" * recipe.limits_vocabulary
        self.progress.note(
            f"{words:,} words in {sentences:,} sentences and {documents:,} documents; "
            f"a vocabulary of {len(vocabulary):,}{covers}"
        )
        return vocabulary

    def size(self) -> CorpusSize:
        commonest_pair = sum(block.commonest_pair for block in self.blocks)
        size = CorpusSize.of(self.by_rows, commonest_pair)
        size = size._replace(counting_bytes=shuffle.bytes_for_words(size.words, size.word_bytes))
        return size.with_kinds(self.recipe.templates, self.values)

    def estimated_size(self, text: RawCorpus) -> CorpusSize:
        """Without the vocabulary."""
        long_lines = text.corpus.reader.bad_records.long_lines.left_out
        size = estimated_size(self.blocks, text.limits, self.runtime)
        size = size.plus(size_of_lines(long_lines))
        return size.with_kinds(self.recipe.templates, self.values)

    def route(
        self, vocabulary: Vocabulary, shards: int | None, text: RawCorpus
    ) -> list[ShuffleFile]:
        recipe, words, runtime = self.recipe, self.by_rows, self.runtime
        rows = words.counts.sum() - words.counts[UNKNOWN] * recipe.drop_unknown
        self._check_disk(int(rows) * recipe.order)
        runtime.reserve(int(text.size.total.word_bytes))
        shuffle.make_room_for(words.symbols, runtime)
        counts = words.counts if text.prior is None else _with_prior(words, text.prior)
        size = text.size.total._replace(words=len(counts))
        footprint = MemoryEstimate.of(recipe, text.size)
        routing = sharding.choose_routing(counts, size, footprint, shards, runtime)
        self.routing = routing = routing._replace(shard_of_word=routing.shard_of_word[: len(words)])
        tables = vocabulary_tables(vocabulary, shard=routing.shard_of_word)
        self.receipts += self.draft.write_all(tables)
        sampled = range(0, len(self.blocks), -(-len(self.blocks) // _SAMPLED_BLOCKS))

        def on_sample(task: Any) -> list[Any]:
            symbols = self._share(words.symbols, "vocabulary")
            arguments = ((task, self.blocks[number], symbols) for number in sampled)
            return list(runtime.map(shuffle.survey_block, arguments))

        survey = BlockSample(len(sampled), on_sample, self.progress.note)
        findings = [each.fit_sample(survey) for each in self.tallies]
        stretches = np.empty(0, np.int64) if self.listed else choose_stretches(self.blocks)

        def send(room: TaskBudget) -> Sent:
            batches = list(self._batches(words, room))
            places = batches, sampled, stretches, self.listed, self.draft, self.scratch, room
            job = shuffle.Sending(recipe, findings, words.symbols, routing, *places)
            shown = self.progress.counter("Sending", len(batches), "batches")
            arguments, join = self._numbered(job, "send", len(batches)), Sent.joined
            return runtime.reduce(shuffle.send_batch, arguments, partial(join, room=room), shown)

        sent = retry_with_memory(runtime, send)
        self._discard(block.file for block in self.blocks)
        self.receipts += sent.receipts
        if held := [file.piece(0).read() for file in sent.held_out]:
            self.receipts.append(self.draft.write("held_out", concatenate(held)))
            self._discard(sent.held_out)
        for tally, counted in zip(self.tallies, sent.counted, strict=True):
            tables, entries = tally.finish(counted, vocabulary)
            self.receipts += self.draft.write_all(tables)
            self.description |= entries
        return sent.spills

    def merge(self, spills: list[ShuffleFile], words: Vocabulary) -> None:
        if self.listed:
            done = self._reconcile(spills, self.listed, words)
        else:
            done = self._on_each_shard(spills, merge_shard, Merged.joined)
        self._discard(spills)
        keys, counts = done.split_bigrams
        table = Pairs.from_keys(keys)._asdict() | {"count": counts}
        self.receipts += [
            *done.receipts,
            self.draft.write("split_bigrams", with_narrow_counts(table)),
        ]
        self.description |= {"split_words": self.routing.split_words, "shard_tokens": done.tokens}

    def _on_each_shard(
        self,
        spills: list[ShuffleFile],
        task: Callable[..., T],
        join: Callable[[T, T], T],
        *more: Any,
    ) -> T:
        """Run `task(a Merging, the shard's number, *more)`."""
        shards, split_words, of_word = self.routing
        by_token = self.recipe.keeps_every_token
        is_weighted = self.recipe.weight_source.is_used

        def run(room: TaskBudget) -> T:
            job = Merging(
                spills, by_token, is_weighted, len(of_word), split_words, self.draft, room
            )
            shown = self.progress.counter("Counting", shards, "shards")
            arguments = [(*first, *more) for first in self._numbered(job, "merge", shards)]
            return self.runtime.reduce(task, arguments, join, shown)

        return retry_with_memory(self.runtime, run)

    def _reconcile(self, spills: list[ShuffleFile], listed: Listed, words: Vocabulary) -> Merged:
        """Each pass completes the longest length that lacks n-grams."""
        added, missing = [], None
        if listed.longest_history:
            pieces = self.routing.partition(listed.rows_of_start(self.sentence_starts))
            added.append(ShuffleFile.write(files.join(self.scratch, "starts"), pieces))
        for attempt in range(len(listed.lengths)):
            path = files.join(self.scratch, f"implied-{attempt}")
            job = self._share(Reconciling(listed, self.routing, spills, path), "reconcile")
            done = self._on_each_shard(spills + added, reconcile_shard, Reconciled.joined, job)
            if done.contradicted:
                raise done.contradicted.error(words.symbols)
            if not done.implied:
                break
            added += done.implied
            missing = missing or done.missing
        if missing:
            warn(missing.warning(words.symbols))
        rounding = 2 * listed.rounding * float(words.counts.sum())
        self.description["leftover_share"] = done.leftover_share(rounding)
        return done.merged

    def _check_disk(self, ids: int) -> None:
        files.check_disk_space(
            self.draft.path, _BYTES_AN_ID * ids, "counting this text", _LARGER_DISK
        )

    def _share(self, value: Any, name: str) -> Any:
        return self.runtime.broadcast(value, files.join(self.scratch, name))

    def _numbered(self, job: Any, name: str, tasks: int) -> list[tuple[Any, int]]:
        shared = self._share(job, name)
        return [(shared, number) for number in range(tasks)]

    def _discard(self, dead: Iterable[ShuffleFile]) -> None:
        """Only once a stage has ended: until then, a lost worker's tasks may be run again."""
        paths = [file.path for file in dead]
        tasks = min(max(self.runtime.threads, 1), len(paths))
        list(self.runtime.map(_remove, ((paths[first::tasks],) for first in range(tasks))))

    def _word_counts(self, by_word: _ByWord | None) -> WordCounts:
        def count(room: TaskBudget) -> WordCounts:
            sizes, most = [block.hashing_bytes for block in self.blocks], room.task_bytes / 2
            runs = balanced_slices(sizes, most, self.runtime.threads)
            groups = [(self.blocks[run], by_word) for run in runs]
            return self.runtime.reduce(_count_words, groups, partial(_add_words, room=room))

        return retry_with_memory(self.runtime, count)

    def _listed(self, intake: Intake) -> Listed:
        listed = Listed.of(intake.orders, self.recipe.order, intake.has_fractions)
        if (longest := max(intake.orders.lines)) != listed.order:
            self.progress.note(f"The counts go up to order {longest}; --order is {listed.order}")
        return listed

    def _by_rows(self, vocabulary: Vocabulary, lines: int) -> Vocabulary:
        words, counts = self._word_counts(self.listed.rows_by_word if self.listed else None)
        counts = np.ceil(np.bincount(vocabulary.ids(words), counts, len(vocabulary)))
        counts[END], counts[START] = max(counts[START], 1) if self.listed else lines, 0
        return replace(vocabulary, counts=counts.astype(np.int64))

    def _notice(self, done: Tokenized) -> None:
        tallies, labels = zip(self.recipe.templates, self.tallies, strict=True), list(done.labels)
        sizes = {kind.name: each.add_labels(labels, done.lacks_labels) for kind, each in tallies}
        self.values = list(sizes.values())
        if math.prod(filter(None, sizes.values())) > MAX_CONDITIONS:
            found = " and ".join(f"{size:,} {name}s" for name, size in sizes.items() if size)
            raise InputError(
                f"There are at least {found}; their product may be {MAX_CONDITIONS:,} at most. "
                "Check --topic-column, use --topics K to find fewer, or --topic-words 0 for none."
            )

    def _batches(self, words: Vocabulary, room: TaskBudget) -> Iterator[Batch]:
        kinds, first_word, shards = self.recipe.templates, 0, self.routing.shards
        most = max(_BATCH_TOKENS, _BATCH_TOKENS_A_SHARD * shards, _BATCH_TOKENS_A_WORD * len(words))
        # A batch holds all its blocks' lists of words.
        hashing_bytes = sum(block.hashing_bytes for block in self.blocks)
        most = min(most, int(words.counts.sum()) * room.task_bytes // (2 * hashing_bytes) + 1)
        sizes = [block.words + block.sentences for block in self.blocks]
        memories = [kind.initial_state(bos=True) for kind in kinds]
        # A block ends with a sentence, after which most kinds start afresh.
        remembering = (n for n, memory in enumerate(memories) if memory is not None)
        remembering = (n for n in remembering if kinds[n] is not self.recipe.cache)  # Counts none.
        lasting = [n for n in remembering if kinds[n].in_use and kinds[n].outlasts_sentence]
        for run in balanced_slices(sizes, most, self.runtime.threads):
            blocks = self.blocks[run]
            yield Batch(blocks, run.start, first_word, tuple(memories))
            first_word += sum(block.words for block in blocks)
            if lasting and run.stop < len(self.blocks):  # Nothing outlasts a document.
                last = max((n for n, b in enumerate(blocks) if b.has_document_start), default=0)
                for _, tokens in read_tokens(blocks[last:], words):
                    for index in lasting:
                        memories[index] = kinds[index].read(tokens, memories[index])[1]
