"""The options of a training run, checked once for the command line and for Python."""

import math
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from daskmaxent.errors import InputError
from daskmaxent.read_options import ReadOptions

DEFAULT_ORDER = 3
DEFAULT_TOPIC_WORDS = 300
DEFAULT_STATE_WORDS = 1000
DEFAULT_TRIGGER_WINDOWS = (100,)
DEFAULT_TRIGGER_PAIRS = 1000
STOPPING = {"tree": (200, 1e-4), "iis": (500, 1e-5), "gis": (500, 1e-5)}
"""Each solver's default limit on iterations, and its default tolerance."""

MAX_ORDER = 20
MAX_CONDITIONS = 100_000
"""Topics times automaton states."""
MAX_SHARDS = 100_000
MAX_TRIGGER_WINDOW = 100_000
MAX_TRIGGER_WINDOWS = 8

_LANGUAGES = {"tr": "tr", "tur": "tr", "az": "az", "aze": "az"}
_WHERE = ("workers", "scheduler", "cluster", "client", "wait_seconds")
_RANGES = {
    "order": (1, MAX_ORDER),
    "max_vocab": (1, None),
    "topic_words": (0, None),
    "topics": (1, MAX_CONDITIONS),
    "trigger_pairs": (0, None),
    "max_iterations": (1, None),
    "shards": (1, MAX_SHARDS),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _whole_number(name: str, value: Any, least: int, most: int | None) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if number < least or (most is not None and number > most):
        wanted = f"of {least} or more" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{flag(name)} is {value!r}; give a whole number {wanted}")
    return number


def _whole_numbers(name: str, value: Any, most: int | None) -> tuple[int, ...]:
    """One number, a sequence of them, or their text with commas between."""
    if isinstance(value, str):
        value = [int(part) if part.strip().isdecimal() else part for part in value.split(",")]
    values = value if isinstance(value, Sequence) and value else [value]
    return tuple(_whole_number(name, each, 1, most) for each in values)


@dataclass
class Settings:
    """None leaves the choice to a prepared corpus, a prior model or the default."""

    order: int | None = None
    vocab: Any = None
    max_vocab: int | None = None
    min_count: Any = 1
    lowercase: bool = False
    language: str | None = None
    verbatim: bool = False
    drop_unknown: bool = False
    topic_words: int | None = None
    topics: int | None = None
    triggers: bool = False
    trigger_window: Any = None
    trigger_pairs: int | None = None
    automaton: Any = None
    l1: float | None = None
    sigma2: float | None = None
    tune: Any = None
    prior: Any = None
    solver: str = "tree"
    max_iterations: int | None = None
    tolerance: float | None = None
    shards: int | None = None
    work_dir: Any = None
    resume: bool = False
    checkpoint_seconds: float | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    usual_topic_words: int = DEFAULT_TOPIC_WORDS

    @classmethod
    def split(cls, options: Mapping[str, Any]) -> tuple["Settings", dict[str, Any]]:
        """Sort a command's named arguments into settings and those that say where to run."""

        def among(names: Iterable[str]) -> dict[str, Any]:
            return {name: options[name] for name in names if name in options}

        reading = ReadOptions(**among(each.name for each in fields(ReadOptions)))
        return cls(**among(each.name for each in fields(cls)), reading=reading), among(_WHERE)

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            if getattr(self, name) is not None:
                setattr(self, name, _whole_number(name, getattr(self, name), least, most))
        for name in ("l1", "tolerance", "checkpoint_seconds"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"{flag(name)} is {value}; give a finite number of 0 or more")
        if self.sigma2 is not None and not self.sigma2 >= 1e-12:
            raise InputError(f"--sigma2 is {self.sigma2}; give a number above 0, or inf for none")
        if self.solver not in STOPPING:
            raise InputError(f"--solver is {self.solver!r}; give one of {', '.join(STOPPING)}")
        if self.topics is not None and self.topic_words == 0:
            raise InputError("--topics finds topics, but --topic-words 0 turns them off; drop one")
        self._check_language()
        self._check_cutoffs()
        self._check_triggers()

    def _check_language(self) -> None:
        if self.language is not None:
            code = re.split("[-_.]", str(self.language).lower())[0]
            if code not in _LANGUAGES:
                raise InputError(
                    f"--language is {self.language!r}; give tr or az, which have their own rules "
                    "for case, and leave it out for other languages"
                )
            self.language = _LANGUAGES[code]

    def _check_cutoffs(self) -> None:
        counts = _whole_numbers("min_count", self.min_count, 2**31 - 1)
        if list(counts) != sorted(counts):
            raise InputError(
                f"--min-count {','.join(map(str, counts))} falls with the order, so an n-gram "
                "could outlive its own suffix; give numbers that rise or stay the same"
            )
        self.min_count = counts

    def _check_triggers(self) -> None:
        if self.trigger_window is not None:
            windows = _whole_numbers("trigger_window", self.trigger_window, MAX_TRIGGER_WINDOW)
            self.trigger_window = tuple(sorted(set(windows)))
            if len(self.trigger_window) > MAX_TRIGGER_WINDOWS:
                raise InputError(f"--trigger-window takes at most {MAX_TRIGGER_WINDOWS} lengths")
        self.triggers = bool(self.triggers or self.trigger_window or self.trigger_pairs)

    @property
    def words_a_topic(self) -> int:
        return self.usual_topic_words if self.topic_words is None else self.topic_words

    @property
    def min_word_count(self) -> int:
        """A single number is a cutoff for n-grams alone; a list starts with the one for words."""
        return int(self.min_count[0]) if len(self.min_count) > 1 else 1

    def cutoffs(self, order: int) -> tuple[int, ...]:
        """For orders 2 and up. The last number given stands for the orders after it."""
        if len(self.min_count) > order:
            raise InputError(
                f"--min-count has {len(self.min_count)} numbers, but the order is {order}; "
                "give one for each order at most"
            )
        return tuple(self.min_count[min(n, len(self.min_count) - 1)] for n in range(1, order))

    @property
    def stopping(self) -> tuple[int, float]:
        iterations, tolerance = STOPPING[self.solver]
        return (
            self.max_iterations or iterations,
            tolerance if self.tolerance is None else self.tolerance,
        )
