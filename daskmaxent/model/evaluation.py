"""Scoring a corpus block by block, and its perplexity."""

import math
import tempfile
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskmaxent.arrays import Flags, Floats, Ints
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError, warn
from daskmaxent.model.held_out import Text, probabilities_in_rounds
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.whole import loading_bytes
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.symbols.alphabet import UNKNOWN
from daskmaxent.symbols.rules import WordRules
from daskmaxent.symbols.tokenizer import TokenBlock, tokenize
from daskmaxent.symbols.tokens import Tokens


@dataclass(frozen=True)
class Evaluation:
    """`log10_prob` and `perplexity` count `</s>` and leave out the `oovs` unknown words."""

    sentences: int
    words: int
    oovs: int
    log10_prob: float
    perplexity: float


class ScoredBlock(NamedTuple):
    block: TokenBlock
    log10: Floats
    """For each token, with `</s>` after each sentence. An unknown word has the score of `<unk>`."""
    known: Flags


def token_blocks(
    corpus: Corpus, rules: WordRules, documents: bool, topics: bool
) -> Iterator[TokenBlock]:
    blocks = (tokenize(block, rules) for block in corpus.blocks(rules.verbatim, documents, topics))
    return (block for block in blocks if len(block.lengths))


def score_blocks(
    scorer: Scorer, corpus: Corpus, topic_mode: str = "predict"
) -> Iterator[ScoredBlock]:
    if topic_mode not in ("predict", "given"):
        raise InputError(f"--topic-mode is {topic_mode!r}; give predict or given")
    stored = scorer.stored
    given = topic_mode == "given" and bool(stored.topics)
    blocks = token_blocks(corpus, stored.rules, stored.factor.reads_document, given)
    return score_token_blocks(scorer, blocks, given)


def score_token_blocks(
    scorer: Scorer, blocks: Iterable[TokenBlock], given: bool = False
) -> Iterator[ScoredBlock]:
    waiting: deque[tuple[TokenBlock, Flags]] = deque()

    def texts() -> Iterator[Text]:
        for block, topics in _with_topics(scorer.stored, blocks, given):
            tokens = Tokens.of(block, scorer.stored.alphabets)
            waiting.append((block, tokens.outcomes != UNKNOWN))
            yield tokens, np.repeat(topics, block.lengths + 1)

    for log10 in (_in_memory if scorer.fits else _from_disk)(scorer, texts()):
        block, known = waiting.popleft()
        yield ScoredBlock(block, log10, known)


def _with_topics(
    stored: StoredModel, blocks: Iterable[TokenBlock], given: bool
) -> Iterator[tuple[TokenBlock, Ints]]:
    """For each sentence, or -1 where it is to be predicted."""
    without_topic, unseen = 0, None
    for block in blocks:
        found = [stored.find_topic(label) if given else None for label in block.topics]
        ids = np.array([-1 if each is None else each for each in [*found, None]], np.int32)
        topics = ids[block.sentence_topics]
        without_topic += int((topics < 0).sum())
        unseen = block.topics[found.index(None)] if None in found else unseen
        yield block, topics
    if given and without_topic:
        cause = f"a topic that the model lacks, such as {unseen!r}" if unseen else "no topic"
        warn(f"{without_topic:,} sentences have {cause}; their topic was predicted instead")


def _in_memory(scorer: Scorer, texts: Iterator[Text]) -> Iterator[Floats]:
    state = scorer.start()
    for text in texts:
        scores, state = scorer.run(state, *text)
        yield scores.log10


def _from_disk(scorer: Scorer, texts: Iterator[Text]) -> Iterator[Floats]:
    sizes, runtime = [each.held_bytes for each in scorer.partitions()], ThreadRuntime()
    runtime.widen(loading_bytes(scorer.stored) * max(sizes) / sum(sizes))
    found = probabilities_in_rounds(scorer.stored, texts, runtime, tempfile.gettempdir())
    return map(np.log10, found)


def summarize(blocks: Iterable[ScoredBlock]) -> Evaluation:
    sentences = words = oovs = 0
    log10_prob = 0.0
    for block, log10, known in blocks:
        sentences += len(block.lengths)
        words += len(block.tokens)
        oovs += int((~known).sum())
        log10_prob += float(log10[known].sum())
    if not sentences:
        raise InputError("The text has no sentences. Check the input and --text-column.")
    if oovs == words:
        warn("The model knows no word of the text, so the perplexity is that of </s> alone")
    perplexity = math.pow(10, -log10_prob / (words - oovs + sentences))
    return Evaluation(sentences, words, oovs, log10_prob, perplexity)
