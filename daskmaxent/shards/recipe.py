"""The settings that shape a prepared corpus, and cannot be changed once it is written."""

import hashlib
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from daskmaxent import settings as defaults
from daskmaxent.corpus import read_vocabulary
from daskmaxent.errors import InputError
from daskmaxent.features.automaton import Automaton, parse_automaton, read_automaton
from daskmaxent.settings import Settings, flag


@dataclass(frozen=True)
class Recipe:
    """Fields are named after their flags."""

    order: int = defaults.DEFAULT_ORDER
    lowercase: bool = False
    vocab: str | None = None
    """A digest of the word list."""
    max_vocab: int | None = None
    min_count: int = 1
    """Of words."""
    topics: int | None = None
    automaton: str | None = None
    trigger_window: tuple[int, ...] = ()
    trigger_pairs: int = 0

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Recipe":
        return cls(**{**stored, "trigger_window": tuple(stored["trigger_window"])})

    @cached_property
    def parsed_automaton(self) -> Automaton | None:
        return None if self.automaton is None else parse_automaton(self.automaton, "the automaton")

    @property
    def needs_documents(self) -> bool:
        return bool(self.topics or self.automaton or self.trigger_window)

    def first_difference(self, other: "Recipe") -> str | None:
        """The flag of a setting in which the two differ."""
        theirs = asdict(other)
        differing = [name for name, value in asdict(self).items() if value != theirs[name]]
        if "trigger_window" in differing and not (self.trigger_window and other.trigger_window):
            return "--triggers"
        return flag(differing[0]) if differing else None


def resolve(settings: Settings, base: Recipe) -> tuple[Recipe, list[str] | None]:
    """What the settings ask for, with `base` where they are silent; and the `--vocab` words."""
    lowercase, encoding = settings.lowercase or base.lowercase, settings.reading.encoding
    listed, digest, automaton = None, base.vocab, base.automaton
    if settings.vocab is not None:
        listed = read_vocabulary(settings.vocab, lowercase, encoding)
        if not listed:
            raise InputError(f"{settings.vocab} lists no words; give --vocab one word a line")
        digest = hashlib.sha256("\n".join(sorted(listed)).encode()).hexdigest()
    if settings.automaton is not None:
        parsed = read_automaton(settings.automaton, encoding)
        automaton = (parsed.lowercased() if lowercase else parsed).source
    windows, pairs = base.trigger_window, base.trigger_pairs
    if settings.triggers and not windows:
        windows, pairs = defaults.DEFAULT_TRIGGER_WINDOWS, defaults.DEFAULT_TRIGGER_PAIRS
    recipe = Recipe(
        order=settings.order or base.order,
        lowercase=lowercase,
        vocab=digest,
        max_vocab=settings.max_vocab or base.max_vocab,
        min_count=settings.min_word_count if settings.min_word_count > 1 else base.min_count,
        topics=settings.topics or base.topics,
        automaton=automaton,
        trigger_window=settings.trigger_window or windows,
        trigger_pairs=pairs if settings.trigger_pairs is None else settings.trigger_pairs,
    )
    return recipe, listed
