"""Text to a prepared corpus, in three rounds of tasks: tokenise blocks, route them, merge shards.

The coordinator streams the text and adds up counts of words and of shared features. It never
holds the corpus or its n-grams.
"""

import hashlib
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.counting import sending, sizing
from daskmaxent.counting.merging import merge_shard
from daskmaxent.counting.prepared import PREPARED, Prepared, shard_name
from daskmaxent.counting.recipe import Recipe
from daskmaxent.counting.tokenizing import StoredBlock, tokenize_block
from daskmaxent.errors import InputError, InputWarning
from daskmaxent.expansion.routing import Routing
from daskmaxent.expansion.terms import Pairs
from daskmaxent.kinds.pairs import PairCounter
from daskmaxent.kinds.tally import MAX_CONDITIONS, Survey
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Draft, Receipt, drafting
from daskmaxent.storage.pieces import PieceFile
from daskmaxent.symbols.alphabet import Alphabets, vocabulary_tables
from daskmaxent.symbols.coverage import coverage
from daskmaxent.symbols.markers import UNKNOWN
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
        scratch = files.join(path, draft.data, "scratch")
        files.make_folder(scratch)
        sizing.check_workers_see(scratch, f"work folder {path}", runtime)
        preparation = _Preparation(text.recipe, draft, scratch, runtime, progress)
        with progress.stage("tokenise", "Reading and tokenising the corpus"):
            alphabets = preparation.tokenize(text)
        with progress.stage("route", "Sending histories to their shards"):
            routed = preparation.route(alphabets, shards)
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
        self._write({"left_out": {"word": left_out.symbols}})
        self.description["coverage"] = share = coverage(vocabulary, left_out, text.limits.listed)
        is_limited = recipe.limits_vocabulary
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
            f"a vocabulary of {len(vocabulary):,}"
            + f", which covers {share:.1%} of the tokens"
            * bool(is_limited)
        )
        return Alphabets(vocabulary, vocabulary)

    def route(self, alphabets: Alphabets, shards: int | None) -> list[PieceFile]:
        recipe, words, tokens = self.recipe, alphabets.history, int(alphabets.outcome.counts.sum())
        size = len(alphabets.outcome)
        shards = shards or sizing.default_shards(tokens, size, recipe.order, self.runtime)
        sizing.check_shards_fit(tokens, shards, recipe.order, self.runtime)
        self.routing = routing = Routing.balanced(words.counts, shards, recipe.keeps_every_token)
        tables = vocabulary_tables(words, shard=routing.shard_of_word)
        self._write(tables)
        path = files.join(self.scratch, "vocabulary")
        lookup = PieceFile.write(
            path, [{"word": words.symbols, "shard": routing.shard_of_word}]
        ).piece(0)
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
            self._write(tables)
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
        self._write({"split_bigrams": table})
        self.description |= {"split_words": split_words, "shard_tokens": tokens}

    def _notice(self, block: StoredBlock) -> None:
        sizes = {}
        for kind, tally in zip(self.recipe.kinds, self.tallies, strict=True):
            tally.notice(block.topics, block.lacks_topics)
            sizes[kind.name] = tally.values()
        if math.prod(filter(None, sizes.values())) > MAX_CONDITIONS:
            found = " and ".join(f"{size:,} {name}s" for name, size in sizes.items() if size)
            raise InputError(
                f"There are at least {found}; their product may be {MAX_CONDITIONS:,} at most. "
                "Check --topic-column, use --topics K to find fewer, or --topic-words 0 for none."
            )

    def _places(self, alphabets: Alphabets, sampled: range) -> Iterator[sending.BlockPlace]:
        kinds, first_word = self.recipe.kinds, 0
        memories = [kind.first_memory(bos=True) for kind in kinds]
        # A block ends with a sentence, after which most kinds start afresh.
        lasting = [n for n, kind in enumerate(kinds) if kind.in_use and kind.start is not None]
        for number, block in enumerate(self.blocks):
            yield sending.BlockPlace(number, first_word, number in sampled, tuple(memories))
            first_word += block.words
            if lasting and number + 1 < len(self.blocks):
                tokens = Tokens.of(block.read(), alphabets)
                for index in lasting:
                    memories[index] = kinds[index].read(tokens, memories[index])[1]

    def _write(self, tables: dict[str, Columns]) -> None:
        self.receipts += [self.draft.write(name, table) for name, table in tables.items()]
