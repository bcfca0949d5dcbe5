"""A run's stages: the first is trained on the corpus, any second on text that it has not seen."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskmaxent.counting.config import CorpusConfig
from daskmaxent.errors import InputError, warn
from daskmaxent.features.template import RescalingTemplate
from daskmaxent.formats.stored_model import MODEL, StoredModel
from daskmaxent.optim import penalties
from daskmaxent.options import FitOptions
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.folder import Json, open_draft
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.training import heldout
from daskmaxent.training.cache.fit import fit_stage, fitted_reach
from daskmaxent.training.cache.train_split import TrainSplit
from daskmaxent.training.classes.trainer import ClassTrainer
from daskmaxent.training.ngram.plan import TrainingPlan
from daskmaxent.training.ngram.trainer import NgramTrainer
from daskmaxent.training.trainer import Trainer
from daskmaxent.training.workspace import Workspace, using
from daskmaxent.util.array_types import Floats
from daskmaxent.util.progress import Progress

_FEW_TOKENS, _AMPLE_TOKENS = 1000, 5000
"""For fitting a second stage."""
_ROUGHER = 5
"""On the tolerance of a model that only stands in for the first stage."""


def check_stages(recipe: CorpusConfig, options: FitOptions) -> None:
    if (crossed := recipe.class_templates) and options.solver != "tree":
        raise InputError(
            f"--solver {options.solver} scales the features of one choice among all words, and "
            f"with {crossed[-1].flag} a class is chosen first. Leave out --solver."
        )
    if options.prior is not None and crossed:
        raise InputError(
            f"--prior has weights for a choice among all words, and with {crossed[-1].flag} a "
            "class is chosen first. Give one of the two, or train on both texts together."
        )
    if options.prior is not None and recipe.cache and options.tune is None:
        raise InputError(
            f"{recipe.cache.flag} is fitted on held-out text, which --prior needs for itself. "
            "Give both some with --tune DEV."
        )


def train_stages(
    plan: TrainingPlan,
    options: FitOptions,
    identity: Json,
    dev: list[TokenBlock] | None,
    work: Workspace,
    runtime: Runtime,
    progress: Progress,
    output: str,
) -> StoredModel:
    if plan.config.class_templates and plan.prepared.has_leftovers:
        flag = plan.config.class_templates[-1].flag
        warn(
            f"The counts have a cutoff, and {flag} needs the classes of the words that it removed. "
            f"The model will be too sure of the n-grams that are left. Train without {flag}."
        )
    kind = ClassTrainer if plan.config.class_templates else NgramTrainer
    course = kind(plan, options, identity, dev, work, runtime, progress)
    with open_draft(output, MODEL) as draft:
        first = course.run(draft)
        receipts, description = list(first.folder.file_infos.values()), first.folder.description
        if stage := plan.config.cache:
            course = replace(course)  # Lets go of the solver.
            with progress.stage(stage.name, f"Fitting the {stage.name}"):
                stage, weights, tokens, on_tune = _fit(stage, first, course)
            description["settings"] |= stage.identity()
            receipts.append(draft.write(stage.name, {"weight": weights}))
            name, size, penalty, *_ = stage.group
            description["features"][name] = size
            description["penalties"] |= penalties.to_json({name: penalties.Penalty(*penalty)})
            description["training"]["stage_seconds"][name] = progress.stage_seconds[name]
            description["second_stage"] = {"tokens": tokens, "on_tune": on_tune}
        draft.publish(receipts, description)
    return StoredModel.open(output)


class _Fitted(NamedTuple):
    stage: RescalingTemplate
    """Its reach may be shorter than was asked for."""
    weights: Floats
    tokens: int
    on_tune: bool


def _fit(stage: RescalingTemplate, first: StoredModel, course: Trainer) -> _Fitted:
    """On the text of --tune, unless that is short and the corpus can spare much more."""
    plan = course.plan
    dev = None if course.held_out is None else heldout.of_blocks(course.held_out, first.vocabulary)
    is_dev_ample = dev is not None and len(dev.words) >= _AMPLE_TOKENS
    if not (is_dev_ample or plan.is_adapted) and "held_out" in plan.prepared.file_infos:
        rest = TrainSplit.of(plan.prepared)
        spare = heldout.held_out_of(rest)
        is_better = dev is None or len(spare.words) >= max(2 * len(dev.words), _FEW_TOKENS)
        if is_better and spare.counted.any():
            return _fit_on_spare_text(stage, rest, spare, course)
    if dev is None:
        warn(
            f"{stage.flag} does nothing: the text has too few lines to hold any out. Put one "
            "sentence on each line, or give --tune DEV."
        )
        return _Fitted(stage, np.zeros(stage.group.size), 0, on_tune=False)
    stage = _shortened(stage, dev, course.progress)
    weights, tokens = fit_stage(stage, first, dev, course.runtime, course.workspace.scratch)
    return _Fitted(stage, weights, tokens, on_tune=True)


def _fit_on_spare_text(
    stage: RescalingTemplate, rest: TrainSplit, text: heldout.HeldoutChunk, course: Trainer
) -> _Fitted:
    """Over a first stage that is trained again on the `rest` of the corpus."""
    plan, runtime, scratch = course.plan, course.runtime, course.workspace.scratch
    stage = _shortened(stage, text, course.progress)
    course.progress.note(f"Training again, without {len(text.words):,} held-out tokens")
    work = Workspace(path := files.join(scratch, "without"), None)
    options = replace(course.options, tolerance=_ROUGHER * course.options.stopping[1])
    given = (
        TrainingPlan.of(rest, plan.config),
        options,
        None,
        None,
        work,
        runtime,
        course.progress.child(),
    )
    with using(work, path), open_draft(path, MODEL, durable=False) as draft:
        model = type(course)(*given).run(draft)
        weights, tokens = fit_stage(stage, model, text, runtime, scratch)
    return _Fitted(stage, weights, tokens, on_tune=False)


def _shortened(
    stage: RescalingTemplate, text: heldout.HeldoutChunk, progress: Progress
) -> RescalingTemplate:
    reach = fitted_reach(text, stage.lookback or 0)
    if reach != stage.lookback:
        progress.note(f"Using {stage.flag} {reach}, since no held-out document is longer")
    return stage.with_lookback(reach)
