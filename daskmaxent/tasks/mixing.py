"""`--mix`: opening the models to interpolate with, and choosing their shares."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError, warn
from daskmaxent.formats.arpa.parse_lines import ZERO_BELOW
from daskmaxent.formats.open_model import locate_model
from daskmaxent.lm.interface import LanguageModel, Scores
from daskmaxent.lm.interpolated import Component, InterpolatedModel
from daskmaxent.lm.kenlm_binary import KenlmBinary, is_kenlm_binary
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.options import ReadOptions
from daskmaxent.runtime.base import Runtime
from daskmaxent.tasks.score_corpus import score_corpus
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.text.vocab_selection import COMMON_WORDS, warn_if_few_known
from daskmaxent.util.array_types import Bools, FloatRows, Floats
from daskmaxent.util.option_spec import Option, OptionGroup

_WEIGHT_DECIMALS = 4
_FEW_TOKENS = 200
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


def open_with_mix(
    source: ModelSource,
    options: MixOptions,
    read_options: ReadOptions,
    topic_mode: str,
    runtime: Runtime,
    note: Callable[[str], None],
) -> tuple[LanguageModel, dict[str, Any]]:
    """Return the model, interpolated if `options` name others, and the entries to add to JSON."""
    if not options.mix:
        return language_model(source), {}
    model = interpolate(source, options, read_options, topic_mode, runtime, note)
    weights = list(model.shares[1:])
    return model, {"mix_weight": weights[0] if len(weights) == 1 else weights}


def interpolate(
    source: ModelSource,
    options: MixOptions,
    read_options: ReadOptions,
    topic_mode: str,
    runtime: Runtime,
    note: Callable[[str], None],
) -> InterpolatedModel:
    others = [_open_component(locate_model(path), source) for path in options.mix]
    components = [Component(language_model(source), {}), *others]

    def with_weights(weights: list[float]) -> InterpolatedModel:
        first_share = max(round(1 - sum(weights), 15), 0.0)
        return InterpolatedModel(components, [first_share, *weights])

    model = with_weights(list(options.mix_weight) or [1 / len(components)] * len(others))
    if options.mix_tune is None:
        return model
    dev = Corpus(options.mix_tune, read_options)
    name = options.mix_tune if isinstance(options.mix_tune, str) else "the text"
    weights = tune_weights(
        score_corpus(model, dev, topic_mode, _counted_probabilities, runtime, name)
    )
    note(f"Tuned on {name}: " + " ".join(f"--mix-weight {weight}" for weight in weights))
    return with_weights(weights)


def _open_component(path: str, first: ModelSource) -> Component:
    """Open a model, and warn if it lacks the first model's commonest words."""
    if is_kenlm_binary(path):
        component = Component(KenlmBinary(path), {})
    else:
        component = Component(language_model(ModelSource.open(path, first.open_options)), {})
    folder = first.stored.folder
    if "spellings" in folder.file_infos:  # Format version 1 has none.
        normal, written = (column.to_pylist() for column in folder.read("spellings").values())
        component = component.with_spellings(zip(normal, written, strict=True))

    def knows(words: list[str]) -> Bools:
        return component.knows([component.spellings.get(word, word) for word in words])

    warn_if_few_known(first.stored.first_words(COMMON_WORDS), "model", path, knows)
    return component


def _counted_probabilities(text: TextBlock, block: TokenBlock, scores: Scores) -> FloatRows:
    """Return [component, token], for the tokens that count in the perplexity."""
    return scores.by_component[:, scores.known & (scores.log10 >= ZERO_BELOW)]


def tune_weights(dev: Iterable[FloatRows]) -> list[float]:
    """From each block's probabilities, find the other models' shares of lowest perplexity. None is 0."""
    from scipy.optimize import minimize

    if not (blocks := [each for each in dev if each.size]):
        raise InputError("The text for --mix-tune has no sentences. Check it and --text-column.")
    models, least = np.concatenate(blocks, axis=1), 10.0**-_WEIGHT_DECIMALS
    if (tokens := models.shape[1]) < _FEW_TOKENS:
        warn(
            f"The text of --mix-tune has only {tokens} tokens, so its weights may do worse than "
            "equal ones. Give some thousands, or --mix-weight."
        )

    def loss(shares: Floats) -> tuple[float, Floats]:
        """Its minimum has shares that sum to 1, so no constraint is needed."""
        mixed = np.einsum("m,mt", shares, models)
        return shares.sum() - np.log(mixed).mean(), 1 - (models / mixed).mean(axis=1)

    even, bounds = np.full(len(models), 1 / len(models)), [(least, 1)] * len(models)
    best = minimize(loss, even, jac=True, bounds=bounds, options={"ftol": 1e-14, "gtol": 1e-8}).x
    shares = np.maximum(np.round(best / best.sum(), _WEIGHT_DECIMALS), least)
    shares[shares.argmax()] += 1 - shares.sum()
    return [round(each, _WEIGHT_DECIMALS) for each in shares[1:].tolist()]
