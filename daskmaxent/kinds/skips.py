"""Skips: contexts with gaps, such as the word before the last, whatever the last is."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

from daskmaxent.declaring import Option, OptionGroup
from daskmaxent.expansion.chains import CLASS, WORD, Chain
from daskmaxent.kinds.kind import ChainPenalties, ChainTemplate
from daskmaxent.storage.folder import Json

_FARTHEST = 3
_MOST_SHARED = 300_000
"""Weights for a class after the word before the last. The commonest words have them."""
_FIRMER = 0.75
"""On the variances of the other contexts, since more features now share the evidence."""


@dataclass
class SkipOptions(OptionGroup):
    skips: Annotated[bool, Option("Add contexts with gaps; implies --classes 150.")] = False


@dataclass(frozen=True)
class SkipTemplate(ChainTemplate):
    name, options, flag = "skip", SkipOptions, "--skips"
    implies: ClassVar[Json] = {"classes": 150}

    skips: bool = False

    def resolved(self, options: SkipOptions, *_: object) -> Self:
        return type(self)(bool(options.skips or self.skips))

    @property
    def in_use(self) -> bool:
        return self.skips

    def conflict(self, prepared: Self) -> None:
        """Any prepared corpus has their words."""

    def chains(
        self, order: int, classes: int, words: int, earlier: ChainPenalties
    ) -> ChainPenalties:
        chains = {
            chain: [(l1, sigma2 * (_FIRMER if chain.columns else 1)) for l1, sigma2 in own]
            for chain, own in earlier.items()
        }
        chains[Chain(CLASS, tuple(f"c{n}" for n in range(2, order)))] = [(0.4, 0.25), (0.4, 0.5)]
        chains[Chain(CLASS, ("w2",), min(words, _MOST_SHARED // classes))] = [(0.1, 0.25)]
        for back in range(2, min(order, _FARTHEST + 1)):
            chains[Chain(CLASS, (f"c{back}",), classes)] = [(0.05, 0.2 / (back - 1))]
            chains[Chain(WORD, (f"w{back}",))] = [(0.1 + 0.1 * back, 2 / back)]
        return chains
