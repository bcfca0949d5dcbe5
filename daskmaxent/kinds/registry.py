"""The kinds that there are, in the order of their weights."""

from daskmaxent.expansion.terms import ENGINES
from daskmaxent.kinds.automaton import States
from daskmaxent.kinds.cache import Cache
from daskmaxent.kinds.classes import Classes
from daskmaxent.kinds.kind import Kind
from daskmaxent.kinds.ngrams import Ngrams
from daskmaxent.kinds.skips import Skips
from daskmaxent.kinds.topics import Topics
from daskmaxent.kinds.triggers import Triggers

KINDS: list[type[Kind]] = [Ngrams, Topics, States, Triggers, Classes, Skips, Cache]


def register(kind: type[Kind]) -> None:
    KINDS.append(kind)
    KINDS.sort(key=lambda each: ENGINES.index(each.engine))
