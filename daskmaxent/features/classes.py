"""Word classes and skips, the two templates that give contexts to a class factorization.

With classes, the model predicts the next word's class and then the word within it (Chen's Model M).
Both steps have the n-grams' contexts, and contexts made of the last words' classes. Skips add
contexts with gaps. `objective/classes/factorization.py` defines chains and their columns.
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

_MAX_CLASSES = 2000  # Every class has a weight after every other.
_REPORTED_CLASSES = 40
_REPORTED_WORDS = 10
_MAX_SKIP_DISTANCE = 3
_MAX_SHARED_SKIP_WEIGHTS = 300_000
"""This limits the weights for a class after `w2`. Only the commonest words have them."""
_SIGMA2_SCALE_WITH_SKIPS = 0.75
"""Skips shrink the other contexts' variances, since more features share the same data."""

_CLASSES = Option(
    "Cluster the words into K classes, and predict the class and then the word [none].",
    "K",
    whole_number(1, _MAX_CLASSES),
)
_SKIPS = Option("Add contexts with gaps. This implies --classes 150 [off].")


@dataclass
class ClassOptions(OptionGroup):
    classes: Annotated[int | None, _CLASSES] = None


@dataclass(frozen=True)
class ClassTemplate(ChainTemplate):
    name = "class"
    options = ClassOptions
    flag = "--classes"
    info_key = "word_classes"

    classes: int | None = None

    @property
    def in_use(self) -> bool:
        return bool(self.classes)

    def chains(
        self, order: int, class_count: int, word_count: int, earlier: ChainPenalties
    ) -> ChainPenalties:
        word_columns = tuple(f"w{back}" for back in range(1, order))
        chains = {
            Chain(CLASS, ()): [(0.2, 1.0)],
            Chain(WORD, ()): [(0.2, 3.0)],
            Chain(CLASS, word_columns): [(0.4, 3.0), (0.3, 1.5), (0.2, 1.0)],
            Chain(WORD, ("c1", *word_columns)): [(0.3, 2.0), (0.5, 6.0), (0.5, 3.0), (0.5, 2.0)],
        }
        if order > 2:
            chains[_class_history_chain(order)] = [(0.4, 1.0), (0.4, 0.7)]
        return earlier | chains

    def report_section(self, model: Folder, vocabulary: Vocabulary) -> ReportSection:
        class_of = model.read("word_classes")["class"]
        commonest_first = END + np.argsort(-vocabulary.counts[END:], kind="stable")
        sizes = np.bincount(class_of[END:])
        tokens = np.where(sizes > 1, np.bincount(class_of, vocabulary.counts), 0)
        digits = len(str(len(sizes)))
        word_lists = {}
        for class_id in np.argsort(-tokens, kind="stable")[:_REPORTED_CLASSES]:
            members = commonest_first[class_of[commonest_first] == class_id][:_REPORTED_WORDS]
            name = f"class {class_id:0{digits}} ({sizes[class_id]:,})"
            word_lists[name] = take_strings(vocabulary.symbols, members).to_pylist()
        summary = "The most used classes of several words, with their sizes and commonest words."
        return ReportSection("Word classes", summary, word_lists=word_lists)


@dataclass
class SkipOptions(OptionGroup):
    skips: Annotated[bool, _SKIPS] = False


@dataclass(frozen=True)
class SkipTemplate(ChainTemplate):
    name = "skip"
    options = SkipOptions
    flag = "--skips"
    implies: ClassVar[Json] = {"classes": 150}

    skips: bool = False

    def resolved(self, options: SkipOptions, *_: object) -> Self:
        return type(self)(bool(options.skips or self.skips))

    @property
    def in_use(self) -> bool:
        return self.skips

    def chains(
        self, order: int, class_count: int, word_count: int, earlier: ChainPenalties
    ) -> ChainPenalties:
        chains = {}
        for chain, penalties in earlier.items():
            scale = _SIGMA2_SCALE_WITH_SKIPS if chain.columns else 1
            chains[chain] = [(l1, sigma2 * scale) for l1, sigma2 in penalties]
        chains[_class_history_chain(order)] = [(0.4, 0.25), (0.4, 0.5)]
        common_words = min(word_count, _MAX_SHARED_SKIP_WEIGHTS // class_count)
        chains[Chain(CLASS, ("w2",), common_words)] = [(0.1, 0.25)]
        for back in range(2, min(order, _MAX_SKIP_DISTANCE + 1)):
            chains[Chain(CLASS, (f"c{back}",), class_count)] = [(0.05, 0.2 / (back - 1))]
            chains[Chain(WORD, (f"w{back}",))] = [(0.1 + 0.1 * back, 2 / back)]
        return chains


def _class_history_chain(order: int) -> Chain:
    """Return the chain that predicts a class from the last classes. Its `c1` is implied."""
    return Chain(CLASS, tuple(f"c{back}" for back in range(2, order)))
