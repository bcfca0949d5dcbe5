"""`--mix`: opening the models to interpolate with, and choosing their weights.

The *weights* are those of `--mix-weight`, one for each model of `--mix`. The *shares* are those of
all the models, with the first model's in front, and sum to 1.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError, warn
from daskmaxent.formats.arpa.parse_lines import ZERO_BELOW
from daskmaxent.formats.open_model import locate_model
from daskmaxent.formats.stored_model import StoredModel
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
from daskmaxent.text.vocabulary import read_spellings
from daskmaxent.util.array_types import Bools, FloatRows, Floats
from daskmaxent.util.option_spec import Option, OptionGroup

_WEIGHT_DECIMALS = 4
_MIN_SHARE = 10.0**-_WEIGHT_DECIMALS
_MIN_TUNING_TOKENS = 200

_MIX = Option(
    "Interpolate linearly with this model: a folder, a compiled file, an ARPA file or, except in "
    "`export`, a KenLM binary. Repeat the flag for several.",
    "MODEL",
)
_MIX_WEIGHT = Option(
    "The weight of a --mix model, from 0 to 1. Give one for each, in the same order; the first "
    "model gets what is left [equal weights].",
    "X",
)
_MIX_TUNE = Option("Choose the --mix-weight that gives this text the lowest perplexity.", "DEV")


@dataclass
class MixOptions(OptionGroup):
    mix: Annotated[tuple[str, ...], _MIX] = ()
    mix_weight: Annotated[tuple[float, ...], _MIX_WEIGHT] = ()
    mix_tune: Annotated[Any, _MIX_TUNE] = None

    def __post_init__(self) -> None:
        weights = self.mix_weight
        is_tuned = self.mix_tune is not None
        if not self.mix and (weights or is_tuned):
            raise InputError("--mix-weight and --mix-tune need a model; add --mix FILE.arpa")
        if weights and is_tuned:
            raise InputError("--mix-tune chooses --mix-weight; give one of the two")
        if len(self.mix) == 1:  # As with any other flag that is repeated, the last value counts.
            self.mix_weight = weights = weights[-1:]
        if len(weights) not in (0, len(self.mix)):
            raise InputError(
                f"There are {len(self.mix)} of --mix and {len(weights)} of --mix-weight; give a "
                "weight for each, in the same order"
            )
        for weight in weights:
            if not 0 <= weight <= 1:
                raise InputError(f"--mix-weight is {weight}; give a number from 0 to 1")
        if round(sum(weights), 9) > 1:
            raise InputError(f"The --mix-weight shares come to {sum(weights):g}; give 1 at most")


def interpolate(
    source: ModelSource,
    options: MixOptions,
    read_options: ReadOptions,
    topic_mode: str,
    runtime: Runtime,
    note: Callable[[str], None],
) -> InterpolatedModel:
    """Interpolate the model of `source` with those of `--mix`, tuning the weights if asked."""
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
    blocks = score_corpus(model, dev, topic_mode, _counted_probabilities, runtime, name)
    weights = tune_weights(blocks)
    note(f"Tuned on {name}: " + " ".join(f"--mix-weight {weight}" for weight in weights))
    return with_weights(weights)


def mix_weight_json(model: LanguageModel) -> dict[str, Any]:
    """Return the entry that `--json` has for an interpolation, or none for another model."""
    if not isinstance(model, InterpolatedModel):
        return {}
    weights = list(model.shares[1:])
    return {"mix_weight": weights[0] if len(weights) == 1 else weights}


def _open_component(path: str, first: ModelSource) -> Component:
    """Open a model, and warn if it lacks the first model's commonest words."""
    if is_kenlm_binary(path):
        component = Component(KenlmBinary(path), {})
    else:
        source = ModelSource.open(path, first.open_options._replace(normalizer=None))
        _check_same_tokens(first.stored, source.stored)
        component = Component(language_model(source), {})
    component = component.with_spellings(read_spellings(first.stored.folder).items())

    def knows(words: list[str]) -> Bools:
        return component.knows([component.spellings.get(word, word) for word in words])

    warn_if_few_known(first.stored.first_words(COMMON_WORDS), "model", path, knows)
    return component


def _check_same_tokens(first: StoredModel, other: StoredModel) -> None:
    """An ARPA file does not say how its text was cut, so it gets the first model's tokens."""
    ours, theirs = first.normalizer, other.normalizer
    if theirs.tokenizer is None and (other.is_from_arpa or ours.tokenizer is None):
        return
    if (ours.tokenizer, ours.lowercase) != (theirs.tokenizer, theirs.lowercase):
        raise InputError(
            f"{first.folder.path} and {other.folder.path} have different tokenisers, so their "
            "probabilities cannot be mixed. Give both the same --tokenizer or --characters, and "
            "the same --lowercase."
        )


def _counted_probabilities(_: TextBlock, __: TokenBlock, scores: Scores) -> FloatRows:
    """Return [component, token], for the tokens that count in the perplexity."""
    return scores.by_component[:, scores.known & (scores.log10 >= ZERO_BELOW)]


def tune_weights(dev_blocks: Iterable[FloatRows]) -> list[float]:
    """Return the weights of lowest perplexity, given blocks of probabilities [model, token].

    No share is 0, since a model without a share would be left out, and its words with it.
    """
    from scipy.optimize import minimize

    blocks = [block for block in dev_blocks if block.size]
    if not blocks:
        raise InputError("The text for --mix-tune has no sentences. Check it and --text-column.")
    probabilities = np.concatenate(blocks, axis=1)
    model_count, token_count = probabilities.shape
    if token_count < _MIN_TUNING_TOKENS:
        warn(
            f"The text of --mix-tune has only {token_count} tokens, so its weights may do worse "
            "than equal ones. Give some thousands, or --mix-weight."
        )

    def loss_and_gradient(shares: Floats) -> tuple[float, Floats]:
        # loss = Σ share(m) - mean over tokens of ln Σ share(m) · p(m, token)
        # At its minimum the shares sum to 1, so no constraint is needed.
        mixed = np.einsum("m,mt", shares, probabilities)
        return shares.sum() - np.log(mixed).mean(), 1 - (probabilities / mixed).mean(axis=1)

    best = minimize(
        loss_and_gradient,
        np.full(model_count, 1 / model_count),
        jac=True,
        bounds=[(_MIN_SHARE, 1)] * model_count,
        options={"ftol": 1e-14, "gtol": 1e-8},
    ).x
    shares = np.maximum(np.round(best / best.sum(), _WEIGHT_DECIMALS), _MIN_SHARE)
    shares[shares.argmax()] += 1 - shares.sum()  # The largest share absorbs the rounding.
    return [round(share, _WEIGHT_DECIMALS) for share in shares[1:].tolist()]
