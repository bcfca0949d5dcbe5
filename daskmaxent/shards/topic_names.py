"""The names and numbers of a corpus's topics."""

import numpy as np

from daskmaxent.arrays import Ints
from daskmaxent.corpus import topic_key
from daskmaxent.errors import InputError
from daskmaxent.features.conditions import ConditionCounts
from daskmaxent.features.vocabulary import Vocabulary
from daskmaxent.markers import NO_TOPIC
from daskmaxent.settings import MAX_CONDITIONS
from daskmaxent.shards.blocks import StoredBlock

_WORDS_IN_A_NAME = 3


class Labels:
    """Numbers topic labels as they first appear, under their first spelling."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._ids: dict[str, int] = {}
        self._some_missing = False

    def add(self, block: StoredBlock) -> None:
        self._some_missing |= block.lacks_topics
        for label in block.topics:
            if self._ids.setdefault(topic_key(label), len(self.names)) == len(self.names):
                self.names.append(label)

    def all_names(self) -> list[str]:
        has_own = self.names and self._some_missing and topic_key(NO_TOPIC) not in self._ids
        return [*self.names, NO_TOPIC] if has_own else self.names

    def ids_in(self, block: StoredBlock) -> Ints | None:
        if not self.names:
            return None
        keys = map(topic_key, [*block.topics, NO_TOPIC])
        return np.array([self._ids.get(key, len(self.names)) for key in keys], np.int32)


def check_conditions(topics: int, states: int) -> None:
    if topics * states > MAX_CONDITIONS:
        raise InputError(
            f"There are {topics:,} topics or more and {states:,} automaton states; their product "
            f"may be {MAX_CONDITIONS:,} at most. Check --topic-column, use --topics K to find "
            "fewer, or --topic-words 0 for none."
        )


def named_by_words(counts: ConditionCounts, topics: int, vocabulary: Vocabulary) -> list[str]:
    names: dict[str, str] = {}
    for topic in range(topics):
        ids = counts.typical_words(topic, _WORDS_IN_A_NAME)
        name = "_".join(vocabulary.words[each].as_py() for each in ids.tolist()) or "topic"
        while topic_key(name) in names:
            name = f"{name}_{topic}"
        names[topic_key(name)] = name
    return list(names.values())
