"""Word errors of hypotheses against what was said."""

from collections.abc import Sequence
from typing import NamedTuple

import jiwer
import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.tasks.rescore.utterances import Utterance
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.util.array_types import Longs


class WordErrors(NamedTuple):
    errors: list[Longs]
    """Substitutions, deletions and insertions: for each utterance, of each hypothesis."""
    reference_words: int

    @classmethod
    def of(
        cls, utterances: list[Utterance], references: list[str], rules: Normalizer, name: str
    ) -> "WordErrors":
        said = [rules.words(reference) for reference in references]
        if not any(said):
            raise InputError(f"{name}: the references hold no words. Put the text after each id.")
        errors = [
            count_errors(words, [rules.words(text) for text in heard.texts])
            for words, heard in zip(said, utterances, strict=True)
        ]
        return cls(errors, sum(map(len, said)))

    def total(self, choices: Sequence[int]) -> int:
        return sum(int(errors[choice]) for errors, choice in zip(self.errors, choices, strict=True))

    def rate(self, choices: Sequence[int]) -> float:
        return self.total(choices) / self.reference_words

    def oracle(self) -> list[int]:
        """The best choices that the lists allow."""
        return [int(errors.argmin()) for errors in self.errors]


def count_errors(reference: list[str], hypotheses: list[list[str]]) -> Longs:
    if not reference:  # jiwer 3 refuses an empty reference
        return np.array(list(map(len, hypotheses)))
    said, heard = [" ".join(reference)] * len(hypotheses), list(map(" ".join, hypotheses))
    only_split = jiwer.ReduceToListOfListOfWords()
    aligned = jiwer.process_words(said, heard, only_split, only_split)
    return np.array([sum(map(_edits, chunks)) for chunks in aligned.alignments])


def _edits(chunk: jiwer.AlignmentChunk) -> int:
    spans = chunk.ref_end_idx - chunk.ref_start_idx, chunk.hyp_end_idx - chunk.hyp_start_idx
    return 0 if chunk.type == "equal" else max(spans)
