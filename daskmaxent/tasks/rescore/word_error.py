"""Counting the word errors of hypotheses against their references."""

from collections.abc import Sequence
from typing import NamedTuple

import jiwer
import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.tasks.rescore.utterances import Utterance
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.util.array_types import Longs


class WordErrors(NamedTuple):
    """The methods' `choices` are the index of one hypothesis for each utterance."""

    errors: list[Longs]
    """For each utterance, the substitutions, deletions and insertions of each hypothesis."""
    reference_words: int

    @classmethod
    def of(
        cls, utterances: list[Utterance], references: list[str], normalizer: Normalizer, path: str
    ) -> "WordErrors":
        split_references = list(map(normalizer.words, references))
        if not any(split_references):
            raise InputError(f"{path}: the references hold no words. Put the text after each id.")
        errors = [
            count_errors(reference, list(map(normalizer.words, utterance.hypotheses)))
            for reference, utterance in zip(split_references, utterances, strict=True)
        ]
        return cls(errors, sum(map(len, split_references)))

    def total(self, choices: Sequence[int]) -> int:
        return sum(int(errors[choice]) for errors, choice in zip(self.errors, choices, strict=True))

    def rate(self, choices: Sequence[int]) -> float:
        return self.total(choices) / self.reference_words

    def oracle(self) -> list[int]:
        """Return the best choices that the lists allow."""
        return [int(errors.argmin()) for errors in self.errors]


def count_errors(reference: list[str], hypotheses: list[list[str]]) -> Longs:
    if not reference:  # jiwer 3 refuses an empty reference.
        return np.array(list(map(len, hypotheses)))
    reference_texts = [" ".join(reference)] * len(hypotheses)
    hypothesis_texts = list(map(" ".join, hypotheses))
    only_split = jiwer.ReduceToListOfListOfWords()
    aligned = jiwer.process_words(reference_texts, hypothesis_texts, only_split, only_split)
    return np.array([sum(map(_count_edits, chunks)) for chunks in aligned.alignments])


def _count_edits(chunk: jiwer.AlignmentChunk) -> int:
    if chunk.type == "equal":
        return 0
    return max(chunk.ref_end_idx - chunk.ref_start_idx, chunk.hyp_end_idx - chunk.hyp_start_idx)
