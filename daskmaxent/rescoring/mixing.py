"""The options that interpolate with outside models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from daskmaxent.corpus.source import Corpus
from daskmaxent.declaring import Option, OptionGroup
from daskmaxent.errors import InputError
from daskmaxent.model.evaluation import score_corpus
from daskmaxent.model.scorer import Scorer
from daskmaxent.options import ReadOptions
from daskmaxent.rescoring.interpolation import Mix, OutsideModel, all_probabilities, tune_weights
from daskmaxent.runtime.base import Runtime

_MODEL = Option("Interpolate with this model, of any kind. It may be repeated.", "MODEL")
_SHARE = Option("That model's share; one for each --mix [equal shares].", "X")


@dataclass
class MixOptions(OptionGroup):
    mix: Annotated[tuple[str, ...], _MODEL] = ()
    mix_weight: Annotated[tuple[float, ...], _SHARE] = ()
    mix_tune: Annotated[Any, Option("Choose --mix-weight on this text.", "DEV")] = None

    def __post_init__(self) -> None:
        weights, is_tuned = self.mix_weight, self.mix_tune is not None
        if not self.mix and (weights or is_tuned):
            raise InputError("--mix-weight and --mix-tune need a model; add --mix FILE.arpa")
        if weights and is_tuned:
            raise InputError("--mix-tune chooses --mix-weight; give one of the two")
        if len(self.mix) == 1:  # Of a flag that is repeated, the last counts.
            self.mix_weight = weights = weights[-1:]
        if len(weights) not in (0, len(self.mix)):
            raise InputError(
                f"There are {len(self.mix)} of --mix and {len(weights)} of --mix-weight; give a "
                "weight for each, in the same order"
            )
        for weight in (each for each in weights if not 0 <= each <= 1):
            raise InputError(f"--mix-weight is {weight}; give a number from 0 to 1")
        if round(sum(weights), 9) > 1:
            raise InputError(f"The --mix-weight shares come to {sum(weights):g}; give 1 at most")

    def open(
        self,
        scorer: Scorer,
        options: ReadOptions,
        topic_mode: str,
        runtime: Runtime,
        note: Callable[[str], None],
    ) -> Mix | None:
        if not self.mix:
            return None
        outsides = [OutsideModel(path, scorer.how) for path in self.mix]
        for outside in outsides:
            outside.match_words(scorer.stored)
        weights = list(self.mix_weight) or [1 / (1 + len(outsides))] * len(outsides)
        if self.mix_tune is not None:
            dev = Corpus(self.mix_tune, options)
            name = self.mix_tune if isinstance(self.mix_tune, str) else "the text"
            even = Mix(outsides, weights)
            blocks = score_corpus(scorer, dev, topic_mode, all_probabilities, runtime, even, name)
            weights = tune_weights(blocks)
            note(f"Tuned on {name}: " + " ".join(f"--mix-weight {each}" for each in weights))
        return Mix(outsides, weights)
