"""Scoring a corpus, a block in each task, and its perplexity."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskmaxent.arrays import Bools, Floats
from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError, warn
from daskmaxent.long_lines import READING_COPIES, LongLines, LongTextStats
from daskmaxent.model.arpa.parsing import ZERO_BELOW
from daskmaxent.model.block_scores import Component, MainModel, Tail, with_head
from daskmaxent.model.handles import Handle
from daskmaxent.model.scorer import Scorer, Scores, State
from daskmaxent.model.unknown_words import UnknownWords
from daskmaxent.runtime.base import Runtime, T
from daskmaxent.runtime.budget import IDLE_BYTES, memory_error
from daskmaxent.symbols.rules import Normalizer
from daskmaxent.symbols.tokenizer import TokenBlock, tokenize

_PLAIN_BLOCK_BYTES, _BLOCK_BYTES = 2 << 20, 128 << 10
"""Other kinds of feature take far longer. The cores change neither, so no sum depends on them."""
_ENOUGH_WORDS = 100_000
"""To warn of unknown words before a long text has ended."""
_SCORING_COPIES, _TOKEN_BYTES, _TOKEN_BYTES_AN_ORDER, _DISTINCT_WORD_BYTES = 4, 50, 6, 130
"""What a very long block costs."""


@dataclass(frozen=True)
class Evaluation:
    """`log10_prob` and `perplexity` count `</s>`. They leave out the `oovs` unknown words, and the
    `zeroprobs` tokens to which an ARPA file gives a probability of 0, written as -99."""

    sentences: int
    words: int
    oovs: int
    log10_prob: float
    perplexity: float
    zeroprobs: int = 0


class Totals(NamedTuple):
    sentences: int = 0
    words: int = 0
    oovs: int = 0
    zeroprobs: int = 0
    log10_prob: float = 0.0


class ScoredBlock(NamedTuple):
    block: TokenBlock
    log10: Floats
    """For each token, with `</s>` after each sentence. An unknown word has the score of `<unk>`."""
    known: Bools
    by_model: Sequence[Scores] = ()
    """What was mixed, the main model's first."""


Finish = Callable[[TextBlock, ScoredBlock], T]
"""Runs in the task, and makes what the caller wants of a block."""


class Interpolation(Protocol):
    @property
    def components(self) -> Sequence[Component]:
        """Besides the main model."""

    def combine(self, by_model: Sequence[Scores]) -> Scores: ...


class Needs(NamedTuple):
    """What a model, or any model of a mixture, needs of the text."""

    documents: bool
    topics: bool
    block_bytes: int

    @classmethod
    def of(cls, scorer: Scorer, topic_mode: str, mix: Interpolation | None = None) -> "Needs":
        if topic_mode not in ("predict", "given"):
            raise InputError(f"--topic-mode is {topic_mode!r}; give predict or given")
        others = [component.scorer for component in mix.components] if mix else []
        scorers = [scorer, *filter(None, others)]
        is_plain = all(model.stored.has_only_ngrams for model in scorers)
        return cls(
            documents=any(model.reads_document for model in scorers),
            topics=topic_mode == "given" and any(model.stored.topics for model in scorers),
            block_bytes=_PLAIN_BLOCK_BYTES if is_plain else _BLOCK_BYTES,
        )


class _Reply(NamedTuple):
    result: Any
    unknown: UnknownWords
    tails: list[Tail]
    unfinished: TokenBlock | None = None
    """In place of a result, while any model has tokens that are not scored."""


class _Job(NamedTuple):
    main: MainModel
    mix: Interpolation | None
    given: bool
    finish: Finish[Any]

    @property
    def components(self) -> list[Component]:
        return [self.main, *self.mix.components] if self.mix else [self.main]

    def finished(self, text: TextBlock, block: TokenBlock, tails: list[Tail]) -> _Reply:
        by_model = [tail.scores for tail in tails]
        log10, known = self.mix.combine(by_model) if self.mix else by_model[0]
        result = self.finish(text, ScoredBlock(block, log10, known, by_model))
        without_scores = [tail._replace(scores=_no_scores()) for tail in tails]
        return _Reply(result, UnknownWords.of(block, known), without_scores)

    def completed(self, text: TextBlock, reply: _Reply, states: list[State | None]) -> _Reply:
        """`states` has each model's, after the previous block."""
        block = reply.unfinished
        if block is None:
            return reply
        models = zip(self.components, reply.tails, states, strict=True)
        tails = [with_head(model, block, self.given, tail, state) for model, tail, state in models]
        return self.finished(text, block, tails)


def _no_scores() -> Scores:
    return Scores(np.empty(0), np.empty(0, np.bool_))


def _score_block(job: _Job, text: TextBlock) -> _Reply:
    block = tokenize(text, job.main.scorer.stored.normalizer)
    if not len(block.lengths):
        return job.finished(text, block, [Tail(_no_scores())] * len(job.components))
    tails = [component.tail(block, job.given) for component in job.components]
    if any(tail.unscored for tail in tails):
        return _Reply(None, UnknownWords(), tails, unfinished=block)
    return job.finished(text, block, tails)


def _in_tasks(
    job: _Job, blocks: Iterable[TextBlock], runtime: Runtime
) -> Iterator[tuple[TextBlock, _Reply]]:
    waiting = deque[TextBlock]()

    def arguments() -> Iterator[tuple[Any, ...]]:
        for text in blocks:
            waiting.append(text)
            yield job, text

    replies: Any = runtime.map(_score_block, arguments())
    with closing(replies):
        for reply in replies:
            yield waiting.popleft(), reply


def _scoring_bytes(job: _Job, text: LongTextStats | None) -> float:
    """0 for a usual block, which fits in any task."""
    if text is None:
        return 0
    scorers = [component.scorer or job.main.scorer for component in job.components]
    word_bytes = sum(_TOKEN_BYTES + _TOKEN_BYTES_AN_ORDER * each.stored.order for each in scorers)
    of_words = word_bytes * text.words + _DISTINCT_WORD_BYTES * text.distinct_words
    return max(READING_COPIES * text.size, _SCORING_COPIES * text.size + of_words)


def _within_memory(
    job: _Job, blocks: Iterable[TextBlock], long_lines: LongLines, runtime: Runtime
) -> Iterator[tuple[TextBlock, _Reply]]:
    """A block that is too long for a task is scored here, while no task runs."""

    def needed(text: TextBlock) -> float:
        return _scoring_bytes(job, LongTextStats.if_long(text.text))

    def fitting() -> Iterator[TextBlock]:
        """None after one that does not fit, but the rest is read: a later one may be longer."""
        with long_lines.suppress_errors():
            for text in blocks:
                if IDLE_BYTES + needed(text) > runtime.memory:
                    long_lines.left_out.append(LongTextStats.of(text.text))
                if not long_lines.left_out:
                    yield text

    long_lines.limit_memory(runtime.memory - IDLE_BYTES)
    most_for_a_task = runtime.task_bytes / 2  # Another waits for it.
    for is_long, run in groupby(fitting(), lambda text: needed(text) > most_for_a_task):
        if is_long:
            yield from ((text, _score_block(job, text)) for text in run)
        else:
            yield from _in_tasks(job, run, runtime)
    if long_lines.left_out:
        most = max(_scoring_bytes(job, line.with_margin()) for line in long_lines.left_out)
        what = "The longest line or record of the text"
        raise memory_error(runtime.memory, IDLE_BYTES + most, what, ", or cut the text shorter")


def _replies(
    job: _Job, blocks: Iterable[TextBlock], long_lines: LongLines, runtime: Runtime
) -> Iterator[_Reply]:
    """Finished, and in order."""
    states: list[State | None] = [None] * len(job.components)
    replies: Any = _within_memory(job, blocks, long_lines, runtime)
    with closing(replies):
        for text, reply in replies:
            reply = job.completed(text, reply, states)
            states = [tail.state or state for tail, state in zip(reply.tails, states, strict=True)]
            yield reply


def token_blocks(
    corpus: Corpus, rules: Normalizer, documents: bool, topics: bool
) -> Iterator[TokenBlock]:
    blocks = (tokenize(block, rules) for block in corpus.blocks(rules.verbatim, documents, topics))
    return (block for block in blocks if len(block.lengths))


def score_corpus(
    scorer: Scorer,
    corpus: Corpus,
    topic_mode: str,
    finish: Finish[T],
    runtime: Runtime,
    mix: Interpolation | None = None,
    name: str | None = "the text",
) -> Iterator[T]:
    needs = Needs.of(scorer, topic_mode, mix)
    opened = corpus.open(scorer.stored.normalizer.verbatim, needs.documents, needs.topics)
    blocks = opened.blocks(needs.block_bytes)
    return score_blocks(scorer, blocks, corpus.long_lines, needs.topics, finish, runtime, mix, name)


def score_blocks(
    scorer: Scorer,
    blocks: Iterable[TextBlock],
    long_lines: LongLines,
    given: bool,
    finish: Finish[T],
    runtime: Runtime,
    mix: Interpolation | None,
    name: str | None,
) -> Iterator[T]:
    """`name` is the text's, for a warning of unknown words. Without one there is no warning."""
    job = _Job(MainModel(Handle.of(scorer)), mix, given, finish)
    unknown = UnknownWords()
    without_topic = 0
    unseen = None
    replies: Any = _replies(job, blocks, long_lines, runtime)
    with closing(replies):
        for reply in replies:
            worst = max(reply.tails, key=lambda tail: tail.without_topic)
            without_topic += worst.without_topic
            unseen = worst.unseen_topic or unseen
            unknown.add(reply.unknown)
            if name and unknown.words >= _ENOUGH_WORDS and unknown.warn_if_most(scorer, name):
                name = None
            yield reply.result
    if name:
        unknown.warn_if_most(scorer, name)
    if without_topic:
        cause = f"a topic that the model lacks, such as {unseen!r}" if unseen else "no topic"
        warn(f"{without_topic:,} sentences have {cause}; their topic was predicted instead")


def totals_of(_: TextBlock, scored: ScoredBlock) -> Totals:
    is_zero = scored.known & (scored.log10 < ZERO_BELOW)
    return Totals(
        sentences=len(scored.block.lengths),
        words=len(scored.block.tokens),
        oovs=int(np.count_nonzero(~scored.known)),
        zeroprobs=int(np.count_nonzero(is_zero)),
        log10_prob=float(scored.log10[scored.known & ~is_zero].sum()),
    )


def summarize(blocks: Iterable[Totals]) -> Evaluation:
    sentences, words, oovs, zeroprobs, log10_prob = map(sum, zip(Totals(), *blocks, strict=True))
    if not sentences:
        raise InputError("The text has no sentences. Check the input and --text-column.")
    tokens = words + sentences - oovs - zeroprobs
    if not tokens:
        raise InputError(
            "Every token of the text is unknown or has a probability of 0, so there is no "
            "perplexity. Check the model and the text."
        )
    perplexity = float(np.power(10.0, -log10_prob / tokens))
    return Evaluation(sentences, words, oovs, log10_prob, perplexity, zeroprobs)
