"""State features. One fires for its word while the user's automaton is in its state."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Self

import numpy as np

from daskmaxent.features.automaton_parser import Automaton, parse_automaton, read_automaton
from daskmaxent.features.conditions import ConditionTemplate
from daskmaxent.objective.terms import ConditionTerms
from daskmaxent.options import OptionalPath
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import FolderContent, Json
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, MARKERS
from daskmaxent.util.array_types import Bools, Floats, IntRows, Ints
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.option_spec import Option, OptionGroup

_AUTOMATON = Option("Learn which words follow each state of this automaton [none].", "FILE")


@dataclass
class AutomatonOptions(OptionGroup):
    automaton: Annotated[OptionalPath, _AUTOMATON] = None


@kernel(KernelUse.BOTH | KernelUse.RARELY)
def _run(next_state: IntRows, inputs: Ints, starts_document: Bools, state: int, out: Ints) -> int:
    """Fill in the state before each token, and return the state after the last."""
    for token in range(len(inputs)):
        state = 0 if starts_document[token] else state
        out[token] = state
        state = next_state[state, inputs[token]]
    return state


@dataclass(frozen=True)
class AutomatonTemplate(ConditionTemplate):
    name = "state"
    column = "state"
    options = AutomatonOptions
    flag = "--automaton"
    penalty = (0.25, 1.0)

    automaton: str | None = None
    """This is the text of its rules, not a path."""
    verbatim: bool = False

    @classmethod
    def from_model(cls, description: Json) -> Self:
        return cls.from_json(description)

    def resolved(
        self, options: AutomatonOptions, normalizer: Normalizer, encoding: str | None
    ) -> Self:
        if options.automaton is None:
            return replace(self, verbatim=normalizer.verbatim)
        parsed = read_automaton(options.automaton, encoding, normalizer.verbatim)
        if normalizer.lowercase:
            parsed = parsed.lowercased(normalizer)
        return replace(self, automaton=parsed.source, verbatim=normalizer.verbatim)

    def corpus_settings(self) -> Json:
        return {"automaton": self.automaton}

    def identity(self) -> Json:
        return {"automaton": self.automaton and hashlib.sha256(self.automaton.encode()).hexdigest()}

    @cached_property
    def parsed(self) -> Automaton:
        return parse_automaton(self.automaton or "", "the automaton", self.verbatim)

    @property
    def values(self) -> Sequence[str]:
        return self.parsed.states if self.automaton else ()

    @property
    def outlasts_sentence(self) -> bool:
        states_after_end = self.parsed.next_state[:, self.parsed.classify([MARKERS[END]])]
        return bool(states_after_end.any())

    def initial_state(self, bos: bool) -> int:
        return 0

    def read(self, tokens: Tokens, state: int) -> tuple[Columns, int]:
        """The automaton reads words as written, so it can tell unknown words apart."""
        inputs = self.parsed.classify(tokens.written).take(tokens.written_index)
        states = np.empty_like(inputs)
        after = _run(self.parsed.next_state, inputs, tokens.starts_document, state, states)
        return {self.column: states}, after

    def stored(self, terms: ConditionTerms, weights: Floats) -> FolderContent:
        tables, entries = super().stored(terms, weights)
        return tables, self.corpus_settings() | entries
