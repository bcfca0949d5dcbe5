"""Text to a prepared corpus, in three rounds of tasks: tokenise blocks, route them, merge shards.

The coordinator streams the text and adds up counts of words and of shared features. It never
holds the corpus or its n-grams.
"""

import hashlib
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.corpus import ReadOptions, TextBlock, read_blocks
from daskmaxent.errors import InputError, InputWarning
from daskmaxent.features.clustering import TopicClassifier, find_topics
from daskmaxent.features.conditions import ConditionCounts, Pairs
from daskmaxent.features.coverage import coverage
from daskmaxent.features.tokens import Place
from daskmaxent.features.trigger_pairs import select_pairs
from daskmaxent.features.triggers import pair_bands
from daskmaxent.features.vocabulary import Limits, Vocabulary, WordCounter
from daskmaxent.markers import UNKNOWN
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Runtime
from daskmaxent.shards import blocks, sizing
from daskmaxent.shards.counts import PairCounter
from daskmaxent.shards.merging import merge_shard
from daskmaxent.shards.pieces import Piece, PieceFile
from daskmaxent.shards.prepared import PREPARED, Prepared, shard_name
from daskmaxent.shards.recipe import Recipe
from daskmaxent.shards.routing import Routing
from daskmaxent.shards.topic_names import Labels, check_conditions, named_by_words
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, Receipt, drafting

_SAMPLED_BLOCKS = 16
"""Topics are found, and trigger pairs chosen, on at most this many blocks."""
_SAMPLED_DOCUMENTS = 50_000


class Text(NamedTuple):
    """A corpus still to be read, and what to make of it."""

    blocks: Iterator[TextBlock]
    recipe: Recipe
    limits: Limits

    @classmethod
    def open(
        cls, source: Any, options: ReadOptions, recipe: Recipe, limits: Limits, labels: bool
    ) -> "Text":
        text = read_blocks(
            source,
            options,
            recipe.rules,
            documents_matter=recipe.needs_documents,
            topics_matter=labels and not recipe.topics,
        )
        return cls(text, recipe, limits)


def corpus_digest(block_digests: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(block_digests)).hexdigest()


def prepare(
    text: Text, path: str, shards: int | None, runtime: Runtime, progress: Progress, durable: bool
) -> Prepared:
    with drafting(path, PREPARED, durable) as draft:
        scratch = files.join(path, draft.data, "scratch")
        files.make_folder(scratch)
        sizing.check_workers_see(scratch, f"work folder {path}", runtime)
        preparation = _Preparation(text.recipe, draft, scratch, runtime, progress)
        with progress.stage("tokenise", "Reading and tokenising the corpus"):
            vocabulary = preparation.tokenize(text)
        with progress.stage("route", "Sending histories to their shards"):
            routed = preparation.route(vocabulary, shards)
        with progress.stage("count", f"Counting n-grams in {preparation.routing.shards} shards"):
            preparation.merge(routed)
        files.remove(scratch)
        return Prepared(draft.publish(preparation.receipts, preparation.description))


class _Preparation:
    def __init__(
        self, recipe: Recipe, draft: Draft, scratch: str, runtime: Runtime, progress: Progress
    ) -> None:
        self.recipe, self.draft, self.scratch = recipe, draft, scratch
        self.runtime, self.progress = runtime, progress
        self.receipts: list[Receipt] = []
        self.description: dict[str, Any] = {"recipe": asdict(recipe)}
        self.blocks: list[blocks.StoredBlock] = []
        self.labels = Labels()

    def tokenize(self, text: Text) -> Vocabulary:
        recipe, counter, digests, words = self.recipe, WordCounter(), [], 0
        states = len(recipe.parsed_automaton.states) if recipe.parsed_automaton else 1
        arguments = (
            (block, recipe.rules, files.join(self.scratch, f"tokens-{number}"))
            for number, block in enumerate(text.blocks)
        )
        for done in self.runtime.map(blocks.tokenize_block, arguments):
            digests.append(done.digest)
            if done.block.sentences:
                self.blocks.append(done.block)
                counter.add(done.words, done.word_counts, done.respelled)
                self.labels.add(done.block)
                words += done.block.words
                self.progress.advance(f"{words:,} words")
            check_conditions(recipe.topics or len(self.labels.names), states)
        if not self.blocks:
            raise InputError("The corpus has no sentences. Check the input and --text-column.")
        sentences = sum(block.sentences for block in self.blocks)
        documents = sum(block.documents for block in self.blocks)
        vocabulary, left_out = counter.choose(sentences, text.limits)
        self._write("left_out", {"word": left_out.words})
        self.description["coverage"] = share = coverage(vocabulary, left_out, text.limits.listed)
        is_limited = recipe.vocab or recipe.max_vocab or recipe.min_count > 1
        if recipe.drop_unknown and not (
            is_limited or vocabulary.counts[UNKNOWN] or text.limits.known
        ):
            message = (
                "--drop-unknown does nothing: every word is known. Add --vocab or --max-vocab."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        self.description["digest"] = corpus_digest(digests)
        self.description["corpus"] = {
            "sentences": sentences,
            "words": words,
            "documents": documents,
        }
        self.progress.note(
            f"{words:,} words in {sentences:,} sentences and {documents:,} documents; "
            f"a vocabulary of {len(vocabulary.words):,}"
            + f", which covers {share:.1%} of the tokens"
            * bool(is_limited)
        )
        return vocabulary

    def route(self, vocabulary: Vocabulary, shards: int | None) -> list[PieceFile]:
        recipe, tokens, size = self.recipe, int(vocabulary.counts.sum()), len(vocabulary.words)
        shards = shards or sizing.default_shards(tokens, size, recipe.order, self.runtime)
        sizing.check_shards_fit(tokens, shards, recipe.order, self.runtime)
        windows = recipe.trigger_window
        self.routing = routing = Routing.balanced(vocabulary.counts, shards, bool(windows))
        table = {"word": vocabulary.words, "shard": routing.shard_of_word}
        for name, columns in vocabulary.tables(shard=routing.shard_of_word).items():
            self._write(name, columns)
        lookup = PieceFile.write(files.join(self.scratch, "vocabulary"), [table]).piece(0)
        job = blocks.RoutingJob(
            self.draft,
            self.scratch,
            lookup,
            shards,
            routing.split_words,
            recipe.parsed_automaton,
            self._find_topics(lookup, recipe.topics) if recipe.topics else None,
            windows[pair_bands(windows) - 1] if windows else 0,
            recipe.drop_unknown,
        )
        topics, states, routed = PairCounter(), PairCounter(), []
        cooccurrences: Any = None
        arguments = ((block, where, job) for block, where in self._placed_blocks())
        for done in self.runtime.map(blocks.route_block, arguments):
            routed.append(done.file)
            topics.add(done.topic_counts)
            states.add(done.state_counts)
            if done.stream is not None:
                self.receipts.append(done.stream)
            if done.cooccurrences is not None:
                cooccurrences = done.cooccurrences + (0 if cooccurrences is None else cooccurrences)
            self.progress.advance(f"block {len(routed)}", len(routed) / len(self.blocks))
        pairs = Pairs.none()
        if cooccurrences is not None:
            pairs = select_pairs(cooccurrences, recipe.trigger_pairs)
        self._write("trigger_pairs", pairs._asdict())
        self._write_conditions("state_counts", states)
        topic_counts = self._write_conditions("topic_counts", topics)
        keys, counts = topics.total()
        topic_tokens = np.bincount(Pairs.from_keys(keys).cause, counts).astype(np.int64).tolist()
        names = self.labels.all_names()
        if job.classifier is not None:
            names = named_by_words(topic_counts, len(topic_tokens), vocabulary)
        self.description |= {"topics": names, "topic_tokens": topic_tokens}
        return routed

    def merge(self, routed: list[PieceFile]) -> None:
        shards, split_words, _ = self.routing
        arguments = (
            ([file.piece(n) for file in routed], self.recipe.order, split_words, self.draft, name)
            for n, name in enumerate(map(shard_name, range(shards)))
        )
        bigrams, tokens = PairCounter(), []
        for done in self.runtime.map(merge_shard, arguments):
            self.receipts.append(done.receipt)
            bigrams.add(done.split_bigrams)
            tokens.append(done.tokens)
            self.progress.advance(f"shard {len(tokens)}", len(tokens) / shards)
        keys, counts = bigrams.total()
        table = Pairs.from_keys(keys)._asdict() | {"count": counts.astype(np.int64)}
        self._write("split_bigrams", table)
        self.description |= {"split_words": split_words, "shard_tokens": tokens}

    def _sampled(self) -> range:
        return range(0, len(self.blocks), -(-len(self.blocks) // _SAMPLED_BLOCKS))

    def _find_topics(self, vocabulary: Piece, topics: int) -> TopicClassifier:
        limit = max(_SAMPLED_DOCUMENTS, 10 * topics) // len(self._sampled())
        arguments = ((self.blocks[number], vocabulary, limit) for number in self._sampled())
        samples = list(self.runtime.map(blocks.sample_documents, arguments))
        self.progress.note(f"Finding topics in {sum(s.shape[0] for s in samples):,} documents")
        classifier = find_topics(samples, topics)
        if (found := classifier.centres.shape[1]) < topics:
            warnings.warn(
                f"--topics asks for {topics} topics, but the documents fall into only {found}. "
                "A blank line, a new file or a new value of the doc column starts a document.",
                InputWarning,
                stacklevel=2,
            )
        return classifier

    def _placed_blocks(self) -> Iterator[tuple[blocks.StoredBlock, blocks.BlockPlace]]:
        recipe, place, first_word = self.recipe, Place.at_start(self.recipe.order), 0
        for number, block in enumerate(self.blocks):
            counts_pairs = recipe.trigger_pairs > 0 and number in self._sampled()
            topic_ids = self.labels.ids_in(block)
            yield block, blocks.BlockPlace(number, place, first_word, topic_ids, counts_pairs)
            first_word += block.words
            if (recipe.automaton or recipe.trigger_window) and number + 1 < len(self.blocks):
                place = blocks.place_after(block, recipe.parsed_automaton, place)

    def _write_conditions(self, name: str, counter: PairCounter) -> ConditionCounts:
        counts = ConditionCounts.of(*counter.total())
        table = {"observed": counts.observed, "expected": counts.expected}
        self._write(name, counts.pairs._asdict() | table)
        return counts

    def _write(self, name: str, table: dict[str, Any]) -> None:
        self.receipts.append(self.draft.write(name, table))
