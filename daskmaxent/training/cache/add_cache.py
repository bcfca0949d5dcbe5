"""Choosing the text on which the cache is fitted, and adding the fitted cache to a model.

On its own training text a base model is too sure of itself, so the cache needs text that it has not
seen. That is the text of --tune, or else the corpus's held-out part. For the latter, a *stand-in*
for the base model lacks that part in its counts and its features. With classes, the stand-in is the
base model fitted a little further. N-grams train as quickly from the start, and so they do.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace

import numpy as np

from daskmaxent.errors import warn
from daskmaxent.features.template import RescalingTemplate
from daskmaxent.formats.stored_model import MODEL, StoredModel
from daskmaxent.optim.penalties import Penalty, to_json
from daskmaxent.options import FitOptions
from daskmaxent.storage import files
from daskmaxent.storage.folder import Draft, FileInfo, open_draft
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.training import heldout
from daskmaxent.training.cache.fit import fit_cache, fittable_lookback
from daskmaxent.training.cache.train_split import TrainSplit
from daskmaxent.training.classes.estimator import ClassEstimator
from daskmaxent.training.heldout import HeldoutChunk
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.trainer import Trained, Trainer
from daskmaxent.training.workspace import Workspace
from daskmaxent.util.progress import Progress

_AMPLE_DEV_TOKENS = 5000
_MIN_TOKENS_TO_REPLACE_DEV = 1000
_STAND_IN_TOLERANCE_FACTOR = 5


def add_cache(
    template: RescalingTemplate, trained: Trained, trainer: Trainer, draft: Draft
) -> FileInfo:
    """Fit the cache, write its table, and add its entries to the base model's description."""
    base = trained.model
    progress = trainer.progress
    with progress.stage(template.name, f"Fitting the {template.name}"):
        text, split = _choose_text(base, trainer)
        if text is None:
            warn(
                f"{template.flag} does nothing: the text has too few lines to hold any out. Put "
                "one sentence on each line, or give --tune DEV."
            )
            weights = np.zeros(template.group.size)
            tokens = 0
        else:
            template = _limit_lookback(template, text, progress)
            scratch = trainer.workspace.scratch
            with _model_without(text, split, trained, trainer) as model:
                weights, tokens = fit_cache(
                    template, model, text, base.has_factored_cache, trainer.runtime, scratch
                )
    group = template.group
    description = base.folder.description
    description["settings"] |= template.identity()
    description["features"][group.name] = group.size
    description["penalties"] |= to_json({group.name: Penalty(*group.penalty)})
    description["training"]["stage_seconds"][group.name] = progress.stage_seconds[group.name]
    on_dev = text is not None and split is None
    description["second_stage"] = {"tokens": tokens, "on_tune": on_dev}
    return draft.write(template.name, {"weight": weights})


def _choose_text(
    base: StoredModel, trainer: Trainer
) -> tuple[HeldoutChunk | None, TrainSplit | None]:
    """Prefer the text of --tune, unless that is short and the corpus can spare much more. With the
    corpus's own text, return the split that lacks it."""
    plan = trainer.plan
    dev = None if trainer.dev is None else heldout.from_blocks(trainer.dev, base.vocabulary)
    is_dev_ample = dev is not None and len(dev.words) >= _AMPLE_DEV_TOKENS
    if not (is_dev_ample or plan.is_adapted) and "held_out" in plan.prepared.file_infos:
        split = TrainSplit.of(plan.prepared)
        text = heldout.from_corpus(split)
        min_tokens = 0 if dev is None else max(2 * len(dev.words), _MIN_TOKENS_TO_REPLACE_DEV)
        if len(text.words) >= min_tokens and text.counted.any():
            return text, split
    return dev, None


def _model_without(
    text: HeldoutChunk, split: TrainSplit | None, trained: Trained, trainer: Trainer
) -> AbstractContextManager[StoredModel]:
    """Return a model that has not seen the text, and can score it."""
    if isinstance(trained.estimator, ClassEstimator):
        return _refitted(text, split, trained, trainer)
    trained.release()
    return _retrained(text, split, trainer) if split else nullcontext(trained.model)


def _stand_in_options(options: FitOptions) -> FitOptions:
    _, tolerance = options.stopping
    return replace(options, tolerance=_STAND_IN_TOLERANCE_FACTOR * tolerance)


@contextmanager
def _refitted(
    text: HeldoutChunk, split: TrainSplit | None, trained: Trained, trainer: Trainer
) -> Iterator[StoredModel]:
    estimator = trained.estimator
    assert isinstance(estimator, ClassEstimator)
    if split:
        trainer.progress.note(f"Taking {len(text.words):,} held-out tokens out of the model")
        rows = trainer.plan.prepared.read("held_out")
        rows["count"] = np.ones(len(rows["word"]))
        estimator.take_out(rows, trained.penalties, _stand_in_options(trainer.options))
        feature_set = replace(trainer.plan.feature_set, vocabulary=Vocabulary.read(split))
        trainer = replace(trainer, plan=replace(trainer.plan, feature_set=feature_set))
    with trainer.model_for(estimator, text.words) as model:
        trained.release()
        yield model


@contextmanager
def _retrained(text: HeldoutChunk, split: TrainSplit, trainer: Trainer) -> Iterator[StoredModel]:
    trainer.progress.note(f"Training again, without {len(text.words):,} held-out tokens")
    plan = TrainingPlan.of(split, trainer.plan.config)
    workspace = Workspace(files.join(trainer.workspace.scratch, "stand-in"), None)
    options = _stand_in_options(trainer.options)
    stand_in_trainer = Trainer(plan, options, workspace, trainer.runtime, trainer.progress.child())
    with (
        workspace.in_use(),
        open_draft(workspace.output, MODEL, durable=False) as draft,
        stand_in_trainer.train(draft) as stand_in,
    ):
        stand_in.release()
        yield stand_in.model


def _limit_lookback(
    template: RescalingTemplate, text: HeldoutChunk, progress: Progress
) -> RescalingTemplate:
    lookback = fittable_lookback(text, template.lookback or 0)
    if lookback != template.lookback:
        progress.note(f"Using {template.flag} {lookback}, since no held-out document is longer")
    return template.with_lookback(lookback)
