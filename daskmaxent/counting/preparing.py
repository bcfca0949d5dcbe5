"""Text to a prepared corpus, in three rounds of tasks: tokenise blocks, route them, merge shards.

The coordinator streams the text and adds up counts of words and of shared features. It never
holds the corpus or its n-grams.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.counting import sending, sizing
from daskmaxent.counting.merging import merge_shard
from daskmaxent.counting.prepared import PREPARED, Prepared, shard_name
from daskmaxent.counting.recipe import Recipe
from daskmaxent.counting.tokenizing import StoredBlock, tokenize_block
from daskmaxent.errors import InputError, warn
from daskmaxent.expansion.terms import Pairs
from daskmaxent.kinds.kind import MAX_CONDITIONS, BlockPlace, Survey
from daskmaxent.kinds.pairs import PairCounter
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, Receipt, drafting
from daskmaxent.storage.pieces import PieceFile
from daskmaxent.symbols.alphabet import UNKNOWN, Alphabets, vocabulary_tables
from daskmaxent.symbols.coverage import coverage
from daskmaxent.symbols.tokens import Tokens
from daskmaxent.symbols.vocabulary import Limits, WordCounter

_SAMPLED_BLOCKS = 16
"""What is too costly to find out on the whole corpus is found on at most this many blocks."""


class Text(NamedTuple):
    """A corpus still to be read, and what to make of it."""

    blocks: Iterator[TextBlock]
    recipe: Recipe
    limits: Limits


def corpus_digest(block_digests: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(block_digests)).hexdigest()


def prepare(
    text: Text, path: str, shards: int | None, runtime: Runtime, progress: Progress, durable: bool
) -> Prepared:
    with drafting(path, PREPARED, durable) as draft:
        preparation = _Preparation(text.recipe, draft, runtime, progress)
        files.make_folder(preparation.scratch)
        sizing.check_workers_see(preparation.scratch, f"work folder {path}", runtime)
        with progress.stage("tokenise", "Reading and tokenising the corpus"):
            alphabets = preparation.tokenize(text)
        with progress.stage("route", "Sending histories to their shards"):
            routed = preparation.route(alphabets, shards)
        with progress.stage("count", f"Counting n-grams in {preparation.routing.shards} shards"):
            preparation.merge(routed)
        files.remove(preparation.scratch)
        draft.publish(preparation.receipts, preparation.description)
    return Prepared.open(path, PREPARED)


class _Preparation:
    def __init__(self, recipe: Recipe, draft: Draft, runtime: Runtime, progress: Progress) -> None:
        self.recipe, self.draft, self.runtime, self.progress = recipe, draft, runtime, progress
        self.scratch = files.join(draft.path, draft.data, "scratch")
        self.receipts: list[Receipt] = []
        self.description: dict[str, Any] = {"recipe": recipe.to_json()}
        self.blocks: list[StoredBlock] = []
        self.tallies = [kind.tally() for kind in recipe.kinds]

    def tokenize(self, text: Text) -> Alphabets:
        recipe, counter, digests, words = self.recipe, WordCounter(), [], 0
        arguments = (
            (block, recipe.rules, files.join(self.scratch, f"tokens-{number}"))
            for number, block in enumerate(text.blocks)
        )
        for done in self.runtime.map(tokenize_block, arguments):
            digests.append(done.digest)
            if done.block.sentences:
                self.blocks.append(done.block)
                counter.add(done.words, done.word_counts, done.respelled)
                self._notice(done.block)
                words += done.block.words
                self.progress.advance(f"{words:,} words")
        if not self.blocks:
            raise InputError("The corpus has no sentences. Check the input and --text-column.")
        sentences = sum(block.sentences for block in self.blocks)
        documents = sum(block.documents for block in self.blocks)
        vocabulary, left_out = counter.choose(sentences, text.limits)
        self.receipts.append(self.draft.write("left_out", {"word": left_out.symbols}))
        share = coverage(vocabulary, left_out, text.limits.listed)
        has_unknown = recipe.limits_vocabulary or vocabulary.counts[UNKNOWN] or text.limits.known
        if recipe.drop_unknown and not has_unknown:
            warn("--drop-unknown does nothing: every word is known. Add --vocab or --max-vocab.")
        corpus = {"sentences": sentences, "words": words, "documents": documents}
        self.description |= {"coverage": share, "digest": corpus_digest(digests), "corpus": corpus}
        covers = f", which covers {share:.1%} of the tokens" * recipe.limits_vocabulary
        self.progress.note(
            f"{words:,} words in {sentences:,} sentences and {documents:,} documents; "
            f"a vocabulary of {len(vocabulary):,}{covers}"
        )
        return Alphabets(vocabulary, vocabulary)

    def route(self, alphabets: Alphabets, shards: int | None) -> list[PieceFile]:
        recipe, words = self.recipe, alphabets.history
        self.routing = routing = sizing.choose_routing(words.counts, recipe, shards, self.runtime)
        tables = vocabulary_tables(words, shard=routing.shard_of_word)
        self.receipts += self.draft.write_all(tables)
        for_workers = {"word": words.symbols, "shard": routing.shard_of_word}
        lookup = PieceFile.write(files.join(self.scratch, "vocabulary"), [for_workers]).piece(0)
        sampled = range(0, len(self.blocks), -(-len(self.blocks) // _SAMPLED_BLOCKS))

        def on_sample(task: Any) -> list[Any]:
            arguments = ((task, self.blocks[number], lookup) for number in sampled)
            return list(self.runtime.map(sending.survey_block, arguments))

        survey = Survey(len(sampled), on_sample, self.progress.note)
        findings = [tally.survey(survey) for tally in self.tallies]
        job = sending.Sending(recipe, findings, lookup, *routing[:2], self.draft, self.scratch)
        placed = zip(self.blocks, self._places(alphabets, sampled), strict=True)
        routed = []
        for done in self.runtime.map(sending.send_block, ((*each, job) for each in placed)):
            routed.append(done.file)
            self.receipts += done.receipts
            for tally, counted in zip(self.tallies, done.counted, strict=True):
                tally.add(counted)
            self.progress.advance(f"block {len(routed)}", len(routed) / len(self.blocks))
        for tables, entries in (tally.finish(alphabets) for tally in self.tallies):
            self.receipts += self.draft.write_all(tables)
            self.description |= entries
        return routed

    def merge(self, routed: list[PieceFile]) -> None:
        (shards, split_words, _), by_token = self.routing, self.recipe.keeps_every_token
        arguments = (
            ([file.piece(n) for file in routed], by_token, split_words, self.draft, name)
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
        self.receipts.append(self.draft.write("split_bigrams", table))
        self.description |= {"split_words": split_words, "shard_tokens": tokens}

    def _notice(self, block: StoredBlock) -> None:
        tallies = zip(self.recipe.kinds, self.tallies, strict=True)
        sizes = {kind.name: each.values(block.topics, block.lacks_topics) for kind, each in tallies}
        if math.prod(filter(None, sizes.values())) > MAX_CONDITIONS:
            found = " and ".join(f"{size:,} {name}s" for name, size in sizes.items() if size)
            raise InputError(
                f"There are at least {found}; their product may be {MAX_CONDITIONS:,} at most. "
                "Check --topic-column, use --topics K to find fewer, or --topic-words 0 for none."
            )

    def _places(self, alphabets: Alphabets, sampled: range) -> Iterator[BlockPlace]:
        kinds, first_word = self.recipe.kinds, 0
        memories = [kind.first_memory(bos=True) for kind in kinds]
        # A block ends with a sentence, after which most kinds start afresh.
        remembering = (n for n, memory in enumerate(memories) if memory is not None)
        lasting = [n for n in remembering if kinds[n].in_use and kinds[n].outlasts_sentence]
        for number, block in enumerate(self.blocks):
            yield BlockPlace(number, first_word, number in sampled, tuple(memories))
            first_word += block.words
            if lasting and number + 1 < len(self.blocks):
                tokens = Tokens.of(block.read(), alphabets)
                for index in lasting:
                    memories[index] = kinds[index].read(tokens, memories[index])[1]
