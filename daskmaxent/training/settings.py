"""All the options of a run: the common groups, and each registered kind's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.features.registry import TEMPLATES
from daskmaxent.options import CountOptions, FitOptions, ReadOptions, RuntimeOptions
from daskmaxent.text.vocab_selection import WordList
from daskmaxent.util.option_spec import OptionGroup, OptionSpec

_COMMON: tuple[Any, ...] = (CountOptions, FitOptions, RuntimeOptions, ReadOptions)


class Settings(NamedTuple):
    templates: list[OptionGroup]
    """In the order of the registry."""
    counting: CountOptions
    fitting: FitOptions
    runtime: RuntimeOptions
    reading: ReadOptions

    @classmethod
    def specs(cls) -> list[OptionSpec]:
        groups = [*(kind.options for kind in TEMPLATES), *_COMMON]
        return [each for group in groups for each in group.specs()]

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Settings":
        kinds = [kind.options.from_keywords(keywords) for kind in TEMPLATES]
        return cls(kinds, *(group.from_keywords(keywords) for group in _COMMON))

    def corpus_config(self, unasked: Mapping[str, Any]) -> tuple[CorpusConfig, WordList | None]:
        """`unasked` holds a recipe's entries for where the options are silent."""
        return CorpusConfig.from_json(unasked).resolved(
            self.counting, self.templates, self.reading.encoding
        )
