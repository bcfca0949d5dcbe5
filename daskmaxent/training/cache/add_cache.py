"""Choosing the text on which the cache is fitted, and adding the fitted cache to a model.

On its own training text a base model is too sure of itself, so the cache needs text that it has not
seen. That is the text of --tune, or else the corpus's held-out part. For the latter, a *stand-in*
for the base model lacks that part in its counts, its features and its classes. A model with classes
is its own stand-in, before its last sweeps add that part. Otherwise one is trained from the start.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.features.template import RescalingTemplate
from daskmaxent.formats.stored_model import MODEL, StoredModel
from daskmaxent.optim.penalties import Penalty, to_json
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, FileInfo, open_draft
from daskmaxent.training import heldout
from daskmaxent.training.cache.fit import fit_cache, fittable_lookback
from daskmaxent.training.cache.train_split import TrainSplit
from daskmaxent.training.fitter import STAND_IN_TOLERANCE_FACTOR
from daskmaxent.training.heldout import CacheText, HeldoutChunk
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.trainer import Trained, Trainer
from daskmaxent.training.workspace import Workspace
from daskmaxent.util.progress import Progress

_AMPLE_DEV_TOKENS = 5000
_MIN_TOKENS_TO_REPLACE_DEV = 1000


def add_cache(
    template: RescalingTemplate,
    text: CacheText | None,
    trained: Trained,
    trainer: Trainer,
    draft: Draft,
) -> FileInfo:
    """Fit the cache, write its table, and add its entries to the base model's description."""
    base = trained.model
    progress = trainer.progress
    with progress.stage(template.name, f"Fitting the {template.name}"):
        if text is None:
            warn(
                f"{template.flag} does nothing: the text has too few lines to hold any out. Put "
                "one sentence on each line, or give --tune DEV."
            )
            weights = np.zeros(template.group.size)
            tokens = 0
        else:
            template = _limit_lookback(template, text.chunk, progress)
            runtime, scratch = trainer.runtime, trainer.workspace.scratch
            with _stand_in(text, trained, trainer) as model:
                weights, tokens = fit_cache(
                    template, model, text.chunk, base.has_factored_cache, runtime, scratch
                )
    group = template.group
    description = base.folder.description
    description["settings"] |= template.identity()
    description["features"][group.name] = group.size
    description["penalties"] |= to_json({group.name: Penalty(*group.penalty)})
    description["training"]["stage_seconds"][group.name] = progress.stage_seconds[group.name]
    on_dev = text is not None and text.train_split is None
    description["second_stage"] = {"tokens": tokens, "on_tune": on_dev}
    return draft.write(template.name, {"weight": weights})


def choose_text(trainer: Trainer) -> CacheText | None:
    """Prefer the text of --tune, unless that is short and the corpus can spare much more."""
    plan = trainer.plan
    vocabulary = plan.feature_set.vocabulary
    dev = None if trainer.dev is None else heldout.from_blocks(trainer.dev, vocabulary)
    is_dev_ample = dev is not None and len(dev.words) >= _AMPLE_DEV_TOKENS
    if not (is_dev_ample or plan.is_adapted) and "held_out" in plan.prepared.file_infos:
        split = TrainSplit.of(plan.prepared)
        text = heldout.from_corpus(split)
        min_tokens = 0 if dev is None else max(2 * len(dev.words), _MIN_TOKENS_TO_REPLACE_DEV)
        if len(text.words) >= min_tokens and text.counted.any():
            return CacheText(text, split)
    return dev and CacheText(dev, None)


@contextmanager
def _stand_in(text: CacheText, trained: Trained, trainer: Trainer) -> Iterator[StoredModel]:
    if trained.stand_in:
        yield trained.stand_in
        return
    assert text.train_split is not None
    trainer.progress.note(f"Training again, without {len(text.chunk.words):,} held-out tokens")
    plan = TrainingPlan.of(text.train_split, trainer.plan.config)
    _, tolerance = trainer.options.stopping
    options = replace(trainer.options, tolerance=STAND_IN_TOLERANCE_FACTOR * tolerance)
    workspace = Workspace(files.join(trainer.workspace.scratch, "stand-in"), None)
    progress = trainer.progress.child()
    with workspace.in_use(), open_draft(workspace.output, MODEL, durable=False) as draft:
        yield Trainer(plan, options, workspace, trainer.runtime, progress).train(draft).model


def _limit_lookback(
    template: RescalingTemplate, text: HeldoutChunk, progress: Progress
) -> RescalingTemplate:
    lookback = fittable_lookback(text, template.lookback or 0)
    if lookback != template.lookback:
        progress.note(f"Using {template.flag} {lookback}, since no held-out document is longer")
    return template.with_lookback(lookback)
