"""The second stage. In: a tokenised block. Out: its rows as a piece for each shard, in the order
of the text, and what each kind counts in it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from daskmaxent.counting.recipe import Recipe
from daskmaxent.counting.tokenizing import StoredBlock
from daskmaxent.expansion.routing import Routing
from daskmaxent.kinds.kind import Block, BlockPlace
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, Receipt
from daskmaxent.storage.pieces import Piece, PieceFile
from daskmaxent.symbols.alphabet import UNKNOWN, Alphabet, Alphabets
from daskmaxent.symbols.tokens import Tokens


class Sending(NamedTuple):
    """What is the same for every block."""

    recipe: Recipe
    findings: Sequence[Any]
    """Of each kind's tally."""
    vocabulary: Piece
    """Columns `word` and `shard`."""
    shards: int
    split_words: int
    draft: Draft
    scratch: str


class Sent(NamedTuple):
    file: PieceFile
    counted: list[Any]
    receipts: list[Receipt]


def _alphabets(vocabulary: dict[str, Any]) -> Alphabets:
    return Alphabets(*[Alphabet.of(vocabulary["word"])] * 2)


def survey_block(task: Callable[[Tokens], Any], stored: StoredBlock, vocabulary: Piece) -> Any:
    return task(Tokens.of(stored.read(), _alphabets(vocabulary.read())))


def send_block(stored: StoredBlock, place: BlockPlace, job: Sending) -> Sent:
    sentences, vocabulary = stored.read(), job.vocabulary.read()
    alphabets = _alphabets(vocabulary)
    tokens = Tokens.of(sentences, alphabets)
    kept = tokens.outcomes != UNKNOWN if job.recipe.drop_unknown else None
    block = Block(place, sentences, tokens, alphabets, {"word": tokens.outcomes}, kept, {})
    counted = []
    for kind, memory, findings in zip(job.recipe.kinds, place.memories, job.findings, strict=True):
        if kind.in_use:
            block.rows.update(kind.read(tokens, memory)[0])
        counted.append(kind.count(block, findings))
    rows = block.rows if kept is None else {name: block.rows[name][kept] for name in block.rows}
    routing = Routing(job.shards, job.split_words, vocabulary["shard"])
    path = files.join(job.scratch, f"histories-{place.number}")
    pieces = PieceFile.write(path, routing.partition(rows))
    return Sent(pieces, counted, job.draft.write_all(block.tables))
