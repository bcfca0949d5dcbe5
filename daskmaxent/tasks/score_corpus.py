"""Scoring a corpus in parallel, with a block of text in each task.

A block may begin inside a document. Its *head* is the tokens whose scores then depend on the block
before: those up to the first new document, or as many as the model looks back. A task scores the
rest, the *tail*. The coordinator scores the heads in order, carrying the state along.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError, warn
from daskmaxent.lm.handles import Handle
from daskmaxent.lm.interface import LanguageModel, Scores, State
from daskmaxent.runtime.base import Runtime, T
from daskmaxent.runtime.memory import IDLE_BYTES, memory_error
from daskmaxent.storage.bad_records import READING_COPIES, LongLines, LongTextStats
from daskmaxent.tasks.unknown_words import UnknownWords
from daskmaxent.text.tokenizer import TokenBlock, Tokens, tokenize
from daskmaxent.util.array_types import Floats, Ints

_WORDS_BEFORE_WARNING = 100_000
"""After so many words a warning of unknown ones does not wait for the end of the text."""
_SCORING_COPIES = 4
"""While a block is scored, its text takes about this many times its size."""
_DISTINCT_WORD_BYTES = 130

Finish = Callable[[TextBlock, TokenBlock, Scores], T]
"""A function that makes the caller's result of a scored block. It runs in the task if it can."""


def sum_by_sentence(values: Floats, lengths: Ints) -> Floats:
    """Add up a value for each token, over each sentence's words and its `</s>`."""
    return np.add.reduceat(values, np.cumsum(lengths + 1) - lengths - 1)


def reads_topics(model: LanguageModel, topic_mode: str) -> bool:
    """Return whether the text's topic labels are to be used."""
    if topic_mode not in ("predict", "given"):
        raise InputError(f"--topic-mode is {topic_mode!r}; give predict or given")
    return topic_mode == "given" and model.has_topics


def score_corpus(
    model: LanguageModel,
    corpus: Corpus,
    topic_mode: str,
    finish: Finish[T],
    runtime: Runtime,
    text_name: str = "the text",
) -> Iterator[T]:
    """Yield each block's result in order. The number of cores changes no block, and so no sum."""
    with_topics = reads_topics(model, topic_mode)
    opened = corpus.open(model.normalizer.verbatim, model.reads_document, with_topics)
    blocks = opened.blocks(model.block_bytes // model.normalizer.tokens_per_word)
    return score_blocks(model, blocks, corpus.long_lines, with_topics, finish, runtime, text_name)


def score_blocks(
    model: LanguageModel,
    blocks: Iterable[TextBlock],
    long_lines: LongLines,
    with_topics: bool,
    finish: Finish[T],
    runtime: Runtime,
    text_name: str | None,
) -> Iterator[T]:
    """Yield the result of each block. Without a `text_name`, unknown words bring no warning."""
    task = _BlockTask(Handle.of(model), with_topics, finish)
    state = model.start()
    unknown = UnknownWords()
    without_topic = 0
    unseen_topic = None
    with closing(_score_within_memory(task, blocks, long_lines, runtime)) as replies:
        for text, reply in replies:
            if isinstance(reply, _Tail):
                reply = task.score_head(text, reply, state)
            state = reply.state or state
            without_topic += reply.without_topic
            unseen_topic = reply.unseen_topic or unseen_topic
            unknown.add(reply.unknown)
            has_enough = unknown.words >= _WORDS_BEFORE_WARNING
            if text_name and has_enough and unknown.warn_if_mostly_unknown(model, text_name):
                text_name = None  # One warning is enough.
            yield reply.result
    if text_name:
        unknown.warn_if_mostly_unknown(model, text_name)
    if without_topic:
        cause = "no topic"
        if unseen_topic:
            cause = f"a topic that the model lacks, such as {unseen_topic!r}"
        warn(f"{without_topic:,} sentences have {cause}; their topic was predicted instead")


class _Tail(NamedTuple):
    """A block whose head is still to be scored."""

    block: TokenBlock
    head_length: int
    scores: Scores
    state: State | None
    """The state after the block, or None if the whole block is head."""


class _Finished(NamedTuple):
    result: Any
    state: State | None
    """The state after the block, or None if the block is empty."""
    unknown: UnknownWords
    without_topic: int
    """The number of sentences whose topic was to be given, and had to be inferred."""
    unseen_topic: str | None


def _find_head(model: LanguageModel, tokens: Tokens) -> tuple[int, int]:
    """Return the first token that the task must read, and the length of the block's head."""
    if not model.reads_document:
        return 0, 0
    document_starts = np.flatnonzero(tokens.starts_document)
    first_document = int(document_starts[0]) if len(document_starts) else len(tokens.words)
    if model.lookback and model.lookback < first_document:
        return 0, model.lookback  # The task reads the head only to build up the state.
    return first_document, first_document


class _BlockTask(NamedTuple):
    handle: Handle
    with_topics: bool
    finish: Finish[Any]

    def score_block(self, text: TextBlock) -> _Tail | _Finished:
        """Score the tail. A block without a head is then finished."""
        model = self.handle.open()
        block = tokenize(text, model.normalizer)
        if not len(block.lengths):
            no_scores = Scores(np.empty(0), np.empty(0, np.bool_))
            return _Finished(self.finish(text, block, no_scores), None, UnknownWords(), 0, None)
        tokens = Tokens.of(block, model.ids(block.words), self.with_topics)
        first_read, head_length = _find_head(model, tokens)
        scores, state = model.score(tokens.part(slice(first_read, None)), model.start())
        if not head_length:
            return self._finished(text, block, scores, state)
        tail_scores = scores.part(slice(head_length - first_read, None))
        has_tail = head_length < len(tokens.words)
        return _Tail(block, head_length, tail_scores, state if has_tail else None)

    def score_head(self, text: TextBlock, tail: _Tail, before: State) -> _Finished:
        model = self.handle.open()
        tokens = Tokens.of(tail.block, model.ids(tail.block.words), self.with_topics)
        head_scores, after_head = model.score(tokens.part(slice(tail.head_length)), before)
        scores = Scores.joined([head_scores, tail.scores])
        return self._finished(text, tail.block, scores, tail.state or after_head)

    def _finished(
        self, text: TextBlock, block: TokenBlock, scores: Scores, state: State
    ) -> _Finished:
        without_topic = 0
        unseen_topic = None
        if self.with_topics:
            is_known = list(map(self.handle.open().knows_topic, block.topics))
            # A sentence without a label has the index -1, which finds the last entry.
            has_topic = np.array([*is_known, False])[block.sentence_topics]
            without_topic = int(np.count_nonzero(~has_topic))
            unseen_topic = None if all(is_known) else block.topics[is_known.index(False)]
        unknown = UnknownWords.of(block, scores.known)
        result = self.finish(text, block, scores)
        return _Finished(result, state, unknown, without_topic, unseen_topic)


def _score_in_tasks(
    task: _BlockTask, blocks: Iterable[TextBlock], runtime: Runtime
) -> Iterator[tuple[TextBlock, _Tail | _Finished]]:
    waiting = deque[TextBlock]()

    def arguments() -> Iterator[tuple[Any, ...]]:
        for text in blocks:
            waiting.append(text)
            yield task, text

    replies: Any = runtime.map(_BlockTask.score_block, arguments())
    with closing(replies):
        for reply in replies:
            yield waiting.popleft(), reply


def _scoring_bytes(model: LanguageModel, text: LongTextStats | None) -> float:
    """Return 0 for a block of the usual size, which fits in any task."""
    if text is None:
        return 0
    word_bytes = model.token_bytes * text.words + _DISTINCT_WORD_BYTES * text.distinct_words
    word_bytes *= model.normalizer.tokens_per_word
    word_bytes += model.normalizer.cutting_bytes(text.size)
    return max(READING_COPIES * text.size, _SCORING_COPIES * text.size + word_bytes)


def _score_within_memory(
    task: _BlockTask, blocks: Iterable[TextBlock], long_lines: LongLines, runtime: Runtime
) -> Generator[tuple[TextBlock, _Tail | _Finished], None, None]:
    """Score each block in a task. One that is too long for that is scored here, while none runs."""
    model = task.handle.open()

    def needed_bytes(text: TextBlock) -> float:
        return _scoring_bytes(model, LongTextStats.if_long(text.text))

    def fitting_blocks() -> Iterator[TextBlock]:
        """Yield blocks until one does not fit. The rest are only measured, so that the refusal asks
        for enough memory for the longest. The reader adds the lines that it cannot hold."""
        with long_lines.suppress_errors():
            for text in blocks:
                if IDLE_BYTES + needed_bytes(text) > runtime.memory:
                    long_lines.left_out.append(LongTextStats.of(text.text))
                if not long_lines.left_out:
                    yield text

    long_lines.limit_memory(runtime.memory - IDLE_BYTES)
    task_limit = runtime.task_bytes / 2  # The next block waits in the same memory.
    for is_long, texts in groupby(fitting_blocks(), lambda text: needed_bytes(text) > task_limit):
        if is_long:
            yield from ((text, task.score_block(text)) for text in texts)
        else:
            yield from _score_in_tasks(task, texts, runtime)
    if long_lines.left_out:
        largest = max(_scoring_bytes(model, line.with_margin()) for line in long_lines.left_out)
        what = "The longest line or record of the text"
        raise memory_error(runtime.memory, IDLE_BYTES + largest, what, ", or cut the text shorter")
