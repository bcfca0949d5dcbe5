"""Word classes: predict the next word's class, and then the word within it (Chen's Model M).

Both factors have the n-grams' contexts, and contexts made of the last words' classes.

Skips: contexts with gaps, such as the word before the last, whatever the last is.
"""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

import numpy as np

from daskmaxent.features.template import ChainPenalties, ChainTemplate, ReportSection
from daskmaxent.objective.classes.factorization import CLASS, WORD, Chain
from daskmaxent.storage.arrow import take_strings
from daskmaxent.storage.folder import Folder, Json
from daskmaxent.text.vocabulary import END, Vocabulary
from daskmaxent.util.option_spec import Option, OptionGroup, whole_number

_MOST_CLASSES = 2000
"""Every class has a weight after every other."""
_CLASSES_REPORTED, _WORDS_REPORTED = 40, 10
_CLASSES = Option(
    "Find K word classes, and predict through them.", "K", whole_number(1, _MOST_CLASSES)
)


@dataclass
class ClassOptions(OptionGroup):
    classes: Annotated[int | None, _CLASSES] = None


@dataclass(frozen=True)
class ClassTemplate(ChainTemplate):
    name, options, flag, info_key = "class", ClassOptions, "--classes", "word_classes"

    classes: int | None = None

    @property
    def in_use(self) -> bool:
        return bool(self.classes)

    def conflict(self, prepared: Self) -> None:
        """Classes are found from any prepared corpus."""

    def chains(
        self, order: int, classes: int, words: int, earlier: ChainPenalties
    ) -> ChainPenalties:
        of_words = tuple(f"w{back}" for back in range(1, order))
        of_classes = tuple(f"c{back}" for back in range(2, order))
        chains = {
            Chain(CLASS, ()): [(0.2, 1.0)],
            Chain(WORD, ()): [(0.2, 3.0)],
            Chain(CLASS, of_words): [(0.4, 3.0), (0.3, 1.5), (0.2, 1.0)],
            Chain(WORD, ("c1", *of_words)): [(0.3, 2.0), (0.5, 6.0), (0.5, 3.0), (0.5, 2.0)],
        }
        if of_classes:
            chains[Chain(CLASS, of_classes)] = [(0.4, 1.0), (0.4, 0.7)]
        return earlier | chains

    def report_section(self, model: Folder, vocabulary: Vocabulary) -> ReportSection:
        class_of, words = model.read("word_classes")["class"], vocabulary
        commonest = END + np.argsort(-words.counts[END:], kind="stable")
        sizes, lists = np.bincount(class_of[END:]), {}
        by_use = np.argsort(-np.bincount(class_of, words.counts) * (sizes > 1), kind="stable")
        for number in by_use[:_CLASSES_REPORTED]:
            members = commonest[class_of[commonest] == number][:_WORDS_REPORTED]
            name = f"class {number:0{len(str(len(sizes)))}} ({sizes[number]:,})"
            lists[name] = take_strings(words.symbols, members).to_pylist()
        about = "The most used classes of several words, with their sizes and commonest words."
        return ReportSection("Word classes", about, word_lists=lists)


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
