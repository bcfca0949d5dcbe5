"""The options of `eval`, `score` and `rescore` that interpolate with an outside model."""

import sys
from typing import TYPE_CHECKING, Annotated, NamedTuple

from daskmaxent.cli.declaring import option
from daskmaxent.errors import InputError
from daskmaxent.read_options import ReadOptions

if TYPE_CHECKING:
    from daskmaxent.decoding.interpolation import Mix
    from daskmaxent.model.scorer import Scorer

_EVEN = 0.5

MixFile = Annotated[str | None, option("Interpolate with this ARPA or KenLM model.", "FILE")]
MixWeight = Annotated[float | None, option(f"The share of the --mix model [{_EVEN}].", "X")]
MixTune = Annotated[str | None, option("Choose --mix-weight on this held-out text.", "DEV")]


class Mixing(NamedTuple):
    path: str | None
    weight: float | None
    dev: str | None

    def open(self, scorer: "Scorer", options: ReadOptions, topic_mode: str) -> "Mix | None":
        if self.path is None:
            if self.weight is not None or self.dev is not None:
                raise InputError("--mix-weight and --mix-tune need a model; add --mix FILE.arpa")
            return None
        if self.weight is not None and self.dev is not None:
            raise InputError("--mix-tune chooses --mix-weight; give one of the two")
        weight = _EVEN if self.weight is None else self.weight
        if not 0 <= weight <= 1:
            raise InputError(f"--mix-weight is {weight}; give a number from 0 to 1")
        from daskmaxent.corpus import Paths
        from daskmaxent.decoding.interpolation import Mix, OutsideModel, tune_weight
        from daskmaxent.model.evaluation import score_blocks

        outside = OutsideModel(self.path, options.encoding, scorer.stored.rules.verbatim)
        outside.match_words(scorer.stored)
        if self.dev is not None:
            dev = score_blocks(scorer, Paths((self.dev,)), options, topic_mode)
            weight = tune_weight(outside, dev)
            print(f"Tuned on {self.dev}: --mix-weight {weight}", file=sys.stderr)
        return Mix(outside, weight)
