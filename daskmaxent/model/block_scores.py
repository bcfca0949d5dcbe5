"""One model's scores of one block of a corpus.

A task scores the block's *tail*: from the first document that starts in it, or from as far in as
the model can look back. What comes before needs the state after the previous block, so the
coordinator scores it.
"""

from typing import NamedTuple, Protocol

import numpy as np

from daskmaxent.arrays import Ints
from daskmaxent.model.handles import Handle
from daskmaxent.model.scorer import Scorer, Scores, State
from daskmaxent.symbols.alphabet import END, UNKNOWN
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.symbols.tokens import Tokens


class Tail(NamedTuple):
    scores: Scores
    """`log10` lacks the first `unscored` tokens."""
    unscored: int = 0
    state: State | None = None
    """After the block, once that is known."""
    without_topic: int = 0
    """Sentences whose topic was to be given, and had to be predicted."""
    unseen_topic: str | None = None


class Component(Protocol):
    """A model, alone or in a mixture, as it travels to tasks."""

    @property
    def scorer(self) -> Scorer | None:
        """None for another toolkit's model, which sees one sentence at a time."""

    def tokens(self, block: TokenBlock) -> Tokens: ...

    def tail(self, block: TokenBlock, given: bool) -> Tail:
        """`given` says that the block's topics are to be used."""


class MainModel(NamedTuple):
    """The `Component` by whose word rules the text was tokenised."""

    handle: Handle

    @property
    def scorer(self) -> Scorer:
        return self.handle.open()

    def tokens(self, block: TokenBlock) -> Tokens:
        return Tokens.from_ids(block, self.scorer.ids(block.words))

    def tail(self, block: TokenBlock, given: bool) -> Tail:
        return score_tail(self.scorer, block, self.tokens(block), given)


def _topics(scorer: Scorer, block: TokenBlock, given: bool) -> tuple[Ints, str | None]:
    """Each token's topic, or -1 where it is to be predicted; and a topic that is new."""
    numbers = [scorer.stored.find_topic(label) if given else None for label in block.topics]
    # A sentence without a label has the index -1, which finds the last entry.
    ids = np.array([-1 if number is None else number for number in [*numbers, None]], np.int32)
    unseen = block.topics[numbers.index(None)] if given and None in numbers else None
    return np.repeat(ids[block.sentence_topics], block.lengths + 1), unseen


def _first_document_start(tokens: Tokens) -> int:
    """Or the number of tokens, if no document starts among them."""
    return int(np.append(tokens.starts_document, True).argmax())


def score_tail(scorer: Scorer, block: TokenBlock, tokens: Tokens, given: bool) -> Tail:
    given = given and bool(scorer.stored.topics)
    topics, unseen = _topics(scorer, block, given)
    first_scored = _first_document_start(tokens) if scorer.reads_document else 0
    first_read = first_scored
    if scorer.reach and scorer.reach < first_scored:  # So many tokens only build up the state.
        first_read = 0
        first_scored = scorer.reach
    read = slice(first_read, None)
    scores, state = scorer.run(scorer.start(), tokens.part(read), topics[read])
    scores = Scores(scores.log10[first_scored - first_read :], tokens.outcomes != UNKNOWN)
    without_topic = int(np.count_nonzero(topics[tokens.outcomes == END] < 0)) if given else 0
    has_scored = first_scored < len(topics)
    return Tail(scores, first_scored, state if has_scored else None, without_topic, unseen)


def with_head(
    component: Component, block: TokenBlock, given: bool, tail: Tail, before: State | None
) -> Tail:
    """With every token scored. `before` is the state after the previous block, if there is one."""
    scorer = component.scorer
    if scorer is None or not tail.unscored:
        return tail
    head = slice(tail.unscored)
    tokens = component.tokens(block).part(head)
    topics, _ = _topics(scorer, block, given)
    scores, state = scorer.run(before or scorer.start(), tokens, topics[head])
    log10 = np.concatenate([scores.log10, tail.scores.log10])
    return tail._replace(
        scores=Scores(log10, tail.scores.known), unscored=0, state=tail.state or state
    )
