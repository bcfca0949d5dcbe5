"""Scoring a corpus, a block in each task, and its perplexity.

A task scores its block from the first document that starts in it, or from as far in as the model
can look back. What comes before needs the state after the previous block, so the coordinator scores
it.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, Floats, Ints
from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError, warn
from daskmaxent.model.handles import Handle
from daskmaxent.model.scorer import Scorer, State
from daskmaxent.model.stored import StoredModel
from daskmaxent.runtime.base import Runtime, T
from daskmaxent.symbols.alphabet import END, UNKNOWN
from daskmaxent.symbols.rules import WordRules
from daskmaxent.symbols.tokenizer import TokenBlock, tokenize
from daskmaxent.symbols.tokens import Tokens

_PLAIN_BLOCK_BYTES, _BLOCK_BYTES = 2 << 20, 128 << 10
"""Other kinds of feature take far longer. The cores change neither, so no sum depends on them."""


@dataclass(frozen=True)
class Evaluation:
    """`log10_prob` and `perplexity` count `</s>` and leave out the `oovs` unknown words."""

    sentences: int
    words: int
    oovs: int
    log10_prob: float
    perplexity: float


class Totals(NamedTuple):
    sentences: int
    words: int
    oovs: int
    log10_prob: float


class ScoredBlock(NamedTuple):
    block: TokenBlock
    log10: Floats
    """For each token, with `</s>` after each sentence. An unknown word has the score of `<unk>`."""
    known: Flags


Finish = Callable[[TextBlock, ScoredBlock], T]
"""Runs in the task, and makes what the caller wants of a block."""


class _Reply(NamedTuple):
    result: Any
    """Or else the block, scored but for its first `unscored` tokens."""
    unscored: int
    state: State | None
    without_topic: int
    unseen_topic: str | None


def token_blocks(
    corpus: Corpus, rules: WordRules, documents: bool, topics: bool
) -> Iterator[TokenBlock]:
    blocks = (tokenize(block, rules) for block in corpus.blocks(rules.verbatim, documents, topics))
    return (block for block in blocks if len(block.lengths))


def is_topic_given(stored: StoredModel, topic_mode: str) -> bool:
    if topic_mode not in ("predict", "given"):
        raise InputError(f"--topic-mode is {topic_mode!r}; give predict or given")
    return topic_mode == "given" and bool(stored.topics)


def score_corpus(
    scorer: Scorer, corpus: Corpus, topic_mode: str, finish: Finish[T], runtime: Runtime
) -> Iterator[T]:
    given, stored = is_topic_given(scorer.stored, topic_mode), scorer.stored
    opened = corpus.open(stored.rules.verbatim, scorer.reads_document, given)
    blocks = opened.blocks(_PLAIN_BLOCK_BYTES if stored.is_plain else _BLOCK_BYTES)
    return score_blocks(scorer, blocks, given, finish, runtime)


def score_blocks(
    scorer: Scorer, blocks: Iterable[TextBlock], given: bool, finish: Finish[T], runtime: Runtime
) -> Iterator[T]:
    handle, state, waiting = Handle.of(scorer), scorer.start(), deque[TextBlock]()
    without_topic, unseen = 0, None

    def arguments() -> Iterator[tuple[Any, ...]]:
        for text in blocks:
            waiting.append(text)
            yield handle, text, given, finish

    replies: Any = runtime.map(_score_block, arguments())
    with closing(replies):
        for reply in replies:
            text, result = waiting.popleft(), reply.result
            if count := reply.unscored:
                tokens, topics, _ = _tokens(scorer, result.block, given)
                scores, state = scorer.run(state, tokens.part(slice(count)), topics[:count])
                log10 = np.concatenate([scores.log10, result.log10])
                result = finish(text, result._replace(log10=log10))
            state, unseen = reply.state or state, reply.unseen_topic or unseen
            without_topic += reply.without_topic
            yield result
    if without_topic:
        cause = f"a topic that the model lacks, such as {unseen!r}" if unseen else "no topic"
        warn(f"{without_topic:,} sentences have {cause}; their topic was predicted instead")


def _tokens(scorer: Scorer, block: TokenBlock, given: bool) -> tuple[Tokens, Ints, str | None]:
    """With each token's topic, or -1 where it is to be predicted; and a topic that is new."""
    found = [scorer.stored.find_topic(label) if given else None for label in block.topics]
    ids = np.array([-1 if each is None else each for each in [*found, None]], np.int32)
    topics = np.repeat(ids[block.sentence_topics], block.lengths + 1)
    unseen = block.topics[found.index(None)] if None in found else None
    return Tokens.numbered(block, scorer.ids(block.words)), topics, unseen


def _score_block(handle: Handle, text: TextBlock, given: bool, finish: Finish[T]) -> _Reply:
    scorer = handle.open()
    if not len((block := tokenize(text, scorer.stored.rules)).lengths):
        nothing = ScoredBlock(block, np.empty(0), np.empty(0, np.bool_))
        return _Reply(finish(text, nothing), 0, None, 0, None)
    tokens, topics, unseen = _tokens(scorer, block, given)
    first = int(np.append(tokens.starts_document, True).argmax()) if scorer.reads_document else 0
    begin, first = (0, scorer.reach) if scorer.reach and scorer.reach < first else (first, first)
    scores, state = scorer.run(scorer.start(), tokens.part(slice(begin, None)), topics[begin:])
    scored = ScoredBlock(block, scores.log10[first - begin :], tokens.outcomes != UNKNOWN)
    without_topic = int(np.count_nonzero(topics[tokens.outcomes == END] < 0)) if given else 0
    result = scored if first else finish(text, scored)
    after = state if first < len(topics) else None
    return _Reply(result, first, after, without_topic, unseen)


def totals_of(_: TextBlock, scored: ScoredBlock) -> Totals:
    block, log10, known = scored
    sizes = len(block.lengths), len(block.tokens), int(np.count_nonzero(~known))
    return Totals(*sizes, float(log10[known].sum()))


def summarize(blocks: Iterable[Totals]) -> Evaluation:
    sentences, words, oovs, log10_prob = map(sum, zip(Totals(0, 0, 0, 0.0), *blocks, strict=True))
    if not sentences:
        raise InputError("The text has no sentences. Check the input and --text-column.")
    if oovs == words:
        warn("The model knows no word of the text, so the perplexity is that of </s> alone")
    perplexity = float(np.power(10.0, -log10_prob / (words - oovs + sentences)))
    return Evaluation(sentences, words, oovs, log10_prob, perplexity)
