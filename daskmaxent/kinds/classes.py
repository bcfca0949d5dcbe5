"""Word classes: predict the next word's class, and then the word within it (Chen's Model M).

Both factors have the n-grams' contexts, and contexts made of the last words' classes.
"""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from daskmaxent.declaring import Option, OptionGroup, whole_number
from daskmaxent.expansion.chains import CLASS, WORD, Chain
from daskmaxent.kinds.kind import ChainPenalties, ChainTemplate, ReportSection
from daskmaxent.storage.folder import Folder
from daskmaxent.storage.lines import take_strings
from daskmaxent.symbols.alphabet import END, Alphabets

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

    def report_section(self, model: Folder, alphabets: Alphabets) -> ReportSection:
        class_of, words = model.read("word_classes")["class"], alphabets.outcome
        commonest = END + np.argsort(-words.counts[END:], kind="stable")
        sizes, lists = np.bincount(class_of[END:]), {}
        by_use = np.argsort(-np.bincount(class_of, words.counts) * (sizes > 1), kind="stable")
        for number in by_use[:_CLASSES_REPORTED]:
            members = commonest[class_of[commonest] == number][:_WORDS_REPORTED]
            name = f"class {number:0{len(str(len(sizes)))}} ({sizes[number]:,})"
            lists[name] = take_strings(words.symbols, members).to_pylist()
        about = "The most used classes of several words, with their sizes and commonest words."
        return ReportSection("Word classes", about, word_lists=lists)
