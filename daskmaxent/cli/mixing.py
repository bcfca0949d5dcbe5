"""The options of `eval`, `score` and `rescore` that interpolate with an outside model."""

import sys
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from daskmaxent.corpus.source import Corpus
from daskmaxent.declaring import Option, Options
from daskmaxent.errors import InputError
from daskmaxent.model.evaluation import score_corpus
from daskmaxent.model.scorer import Scorer
from daskmaxent.options import ReadOptions
from daskmaxent.rescoring.interpolation import Mix, OutsideModel, both_probabilities, tune_weight
from daskmaxent.runtime.base import Runtime

_EVEN = 0.5


@dataclass
class Mixing(Options):
    mix: Annotated[
        str | None, Option("Interpolate with this ARPA, compiled or KenLM model.", "FILE")
    ] = None
    mix_weight: Annotated[float | None, Option(f"That model's share [{_EVEN}].", "X")] = None
    mix_tune: Annotated[str | None, Option("Choose --mix-weight on this text.", "DEV")] = None

    def open(
        self, scorer: Scorer, options: ReadOptions, topic_mode: str, runtime: Runtime
    ) -> Mix | None:
        if self.mix is None:
            if self.mix_weight is not None or self.mix_tune is not None:
                raise InputError("--mix-weight and --mix-tune need a model; add --mix FILE.arpa")
            return None
        if self.mix_weight is not None and self.mix_tune is not None:
            raise InputError("--mix-tune chooses --mix-weight; give one of the two")
        weight = _EVEN if self.mix_weight is None else self.mix_weight
        if not 0 <= weight <= 1:
            raise InputError(f"--mix-weight is {weight}; give a number from 0 to 1")
        outside = OutsideModel(self.mix, scorer.how)
        outside.match_words(scorer.stored)
        if self.mix_tune is not None:
            dev, finish = Corpus(self.mix_tune, options), partial(both_probabilities, outside)
            weight = tune_weight(score_corpus(scorer, dev, topic_mode, finish, runtime))
            print(f"Tuned on {self.mix_tune}: --mix-weight {weight}", file=sys.stderr)
        return Mix(outside, weight)
