"""All the options of a run: the common groups, and each registered kind's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from daskmaxent.counting.recipe import Recipe
from daskmaxent.declaring import Declaration, Options
from daskmaxent.kinds.registry import KINDS
from daskmaxent.options import CountOptions, FitOptions, ReadOptions, Where
from daskmaxent.symbols.vocabulary import WordList

_COMMON: tuple[Any, ...] = (CountOptions, FitOptions, Where, ReadOptions)


class Settings(NamedTuple):
    kinds: list[Options]
    """In the order of the registry."""
    counting: CountOptions
    fitting: FitOptions
    where: Where
    reading: ReadOptions

    @classmethod
    def declarations(cls) -> list[Declaration]:
        groups = [*(kind.options for kind in KINDS), *_COMMON]
        return [each for group in groups for each in group.declarations()]

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> "Settings":
        kinds = [kind.options.among(keywords) for kind in KINDS]
        return cls(kinds, *(group.among(keywords) for group in _COMMON))

    def recipe(self, unasked: Mapping[str, Any]) -> tuple[Recipe, WordList | None]:
        """`unasked` holds a recipe's entries for where the options are silent."""
        return Recipe.from_json(unasked).resolved(self.counting, self.kinds, self.reading.encoding)
