"""The features that every shard needs, and the layout of the vector of their weights:

unigrams | bigrams of split words | topic words | state words | self-triggers | trigger pairs
"""

from dataclasses import dataclass
from functools import cached_property

from daskmaxent.features.conditions import Pairs
from daskmaxent.features.triggers import Triggers


@dataclass(frozen=True)
class SharedFeatures:
    order: int
    vocabulary_size: int
    bigrams: Pairs
    topic_words: Pairs
    state_words: Pairs
    trigger_windows: tuple[int, ...]
    trigger_pairs: Pairs

    @cached_property
    def triggers(self) -> Triggers:
        return Triggers.of(self.trigger_windows, self.trigger_pairs, self.vocabulary_size)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each group of features is in the vector."""
        sizes = {
            "1-gram": self.vocabulary_size,
            "2-gram": len(self.bigrams.word),
            "topic": len(self.topic_words.word),
            "state": len(self.state_words.word),
            "self-trigger": self.vocabulary_size * len(self.trigger_windows),
            "trigger-pair": len(self.trigger_pairs.word),
        }
        spans, start = {}, 0
        for name, size in sizes.items():
            spans[name] = slice(start, start + size)
            start += size
        return spans

    @property
    def trunk(self) -> int:
        """The number of shared n-grams. They are the first features of every shard's tree."""
        return self.spans["2-gram"].stop

    @property
    def condition_span(self) -> slice:
        return slice(self.trunk, self.spans["state"].stop)

    @property
    def trigger_span(self) -> slice:
        return slice(self.spans["state"].stop, self.size)

    @property
    def size(self) -> int:
        return self.spans["trigger-pair"].stop

    @cached_property
    def most_firing(self) -> int:
        """A bound on M(h, w), the number of features that fire together."""
        conditions = bool(len(self.topic_words.word)) + bool(len(self.state_words.word))
        return self.order + conditions + self.triggers.most_firing()
