"""Choosing the text on which the cache is fitted, and adding the fitted cache to a model.

On its own training text a base model is too sure of itself, so the cache needs text that it has not
seen. That is the text of --tune, or else the corpus's held-out part. For the latter, a *stand-in*
for the base model is trained without that part in its counts, its features or its classes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.features.template import RescalingTemplate
from daskmaxent.formats.stored_model import MODEL, StoredModel
from daskmaxent.optim.penalties import Penalty, to_json
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, FileInfo, Json, open_draft
from daskmaxent.training import heldout
from daskmaxent.training.cache.fit import fit_cache, fittable_lookback
from daskmaxent.training.cache.train_split import TrainSplit
from daskmaxent.training.heldout import HeldoutChunk
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.trainer import Trainer
from daskmaxent.training.workspace import Workspace
from daskmaxent.util.array_types import Floats
from daskmaxent.util.progress import Progress

_AMPLE_DEV_TOKENS = 5000
_MIN_TOKENS_TO_REPLACE_DEV = 1000
_STAND_IN_TOLERANCE_FACTOR = 5


class _FittedCache(NamedTuple):
    template: RescalingTemplate
    """Its lookback may be shorter than was asked for."""
    weights: Floats
    tokens: int
    on_dev: bool


def add_cache(
    template: RescalingTemplate,
    base: StoredModel,
    trainer: Trainer,
    draft: Draft,
    description: Json,
) -> FileInfo:
    """Fit the cache, write its table to the draft, and add its entries to the description."""
    with trainer.progress.stage(template.name, f"Fitting the {template.name}"):
        template, weights, tokens, on_dev = _fit_on_best_text(template, base, trainer)
    group = template.group
    description["settings"] |= template.identity()
    description["features"][group.name] = group.size
    description["penalties"] |= to_json({group.name: Penalty(*group.penalty)})
    description["training"]["stage_seconds"][group.name] = trainer.progress.stage_seconds[
        group.name
    ]
    description["second_stage"] = {"tokens": tokens, "on_tune": on_dev}
    return draft.write(template.name, {"weight": weights})


def _fit_on_best_text(
    template: RescalingTemplate, base: StoredModel, trainer: Trainer
) -> _FittedCache:
    """Prefer the text of --tune, unless that is short and the corpus can spare much more."""
    plan = trainer.plan
    dev = None if trainer.dev is None else heldout.from_blocks(trainer.dev, base.vocabulary)
    is_dev_ample = dev is not None and len(dev.words) >= _AMPLE_DEV_TOKENS
    if not (is_dev_ample or plan.is_adapted) and "held_out" in plan.prepared.file_infos:
        train_split = TrainSplit.of(plan.prepared)
        text = heldout.from_corpus(train_split)
        min_tokens = 0 if dev is None else max(2 * len(dev.words), _MIN_TOKENS_TO_REPLACE_DEV)
        if len(text.words) >= min_tokens and text.counted.any():
            return _fit_over_stand_in(template, train_split, text, trainer)
    if dev is None:
        warn(
            f"{template.flag} does nothing: the text has too few lines to hold any out. Put one "
            "sentence on each line, or give --tune DEV."
        )
        return _FittedCache(template, np.zeros(template.group.size), 0, on_dev=False)
    template = _limit_lookback(template, dev, trainer.progress)
    weights, tokens = fit_cache(template, base, dev, trainer.runtime, trainer.workspace.scratch)
    return _FittedCache(template, weights, tokens, on_dev=True)


def _fit_over_stand_in(
    template: RescalingTemplate, train_split: TrainSplit, text: HeldoutChunk, trainer: Trainer
) -> _FittedCache:
    template = _limit_lookback(template, text, trainer.progress)
    trainer.progress.note(f"Training again, without {len(text.words):,} held-out tokens")
    scratch = trainer.workspace.scratch
    workspace = Workspace(files.join(scratch, "stand-in"), None)
    _, tolerance = trainer.options.stopping
    stand_in_trainer = Trainer(
        TrainingPlan.of(train_split, trainer.plan.config),
        replace(trainer.options, tolerance=_STAND_IN_TOLERANCE_FACTOR * tolerance),
        workspace,
        trainer.runtime,
        trainer.progress.child(),
    )
    with workspace.in_use(), open_draft(workspace.output, MODEL, durable=False) as draft:
        stand_in = stand_in_trainer.train(draft)
        weights, tokens = fit_cache(template, stand_in, text, trainer.runtime, scratch)
    return _FittedCache(template, weights, tokens, on_dev=False)


def _limit_lookback(
    template: RescalingTemplate, text: HeldoutChunk, progress: Progress
) -> RescalingTemplate:
    lookback = fittable_lookback(text, template.lookback or 0)
    if lookback != template.lookback:
        progress.note(f"Using {template.flag} {lookback}, since no held-out document is longer")
    return template.with_lookback(lookback)
