"""The settings that shape a prepared corpus, and cannot be changed once it is written."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from daskmaxent import settings as defaults
from daskmaxent.corpus import WordRules
from daskmaxent.corpus.word_lists import WordList, read_word_list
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
    language: str | None = None
    verbatim: bool = False
    drop_unknown: bool = False
    dotted_i: bool = False
    """No flag: see `WordRules`."""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Recipe":
        stored = stored | asdict(WordRules.from_json(stored))
        return cls(**{**stored, "trigger_window": tuple(stored["trigger_window"])})

    @property
    def rules(self) -> WordRules:
        return WordRules.from_json(asdict(self))

    @cached_property
    def parsed_automaton(self) -> Automaton | None:
        source = self.automaton
        return None if source is None else parse_automaton(source, "the automaton", self.verbatim)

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


def resolve(settings: Settings, base: Recipe) -> tuple[Recipe, WordList | None]:
    """What the settings ask for, with `base` where they are silent; and the `--vocab` words."""
    rules = WordRules(
        bool(settings.lowercase or base.lowercase),
        settings.language or base.language,
        bool(settings.verbatim or base.verbatim),
        base.dotted_i,
    )
    if rules.verbatim and rules.lowercase:
        raise InputError("--verbatim changes no character, and --lowercase does; give one of them")
    if rules.language and not rules.lowercase:
        raise InputError("--language says how to lower-case; add --lowercase, or leave it out")
    listed, automaton, encoding = None, base.automaton, settings.reading.encoding
    if settings.vocab is not None:
        listed = read_word_list(settings.vocab, rules, encoding)
    if settings.automaton is not None:
        parsed = read_automaton(settings.automaton, encoding, rules.verbatim)
        automaton = (parsed.lowercased(rules) if rules.lowercase else parsed).source
    windows, pairs = base.trigger_window, base.trigger_pairs
    if settings.triggers and not windows:
        windows, pairs = defaults.DEFAULT_TRIGGER_WINDOWS, defaults.DEFAULT_TRIGGER_PAIRS
    recipe = Recipe(
        order=settings.order or base.order,
        **asdict(rules),
        drop_unknown=bool(settings.drop_unknown or base.drop_unknown),
        vocab=base.vocab if listed is None else listed.digest,
        max_vocab=settings.max_vocab or base.max_vocab,
        min_count=settings.min_word_count if settings.min_word_count > 1 else base.min_count,
        topics=settings.topics or base.topics,
        automaton=automaton,
        trigger_window=settings.trigger_window or windows,
        trigger_pairs=pairs if settings.trigger_pairs is None else settings.trigger_pairs,
    )
    return recipe, listed
