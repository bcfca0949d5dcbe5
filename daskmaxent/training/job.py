"""`train` and `prepare`: check everything that can be checked, then open a runtime and run."""

import hashlib
import os
from dataclasses import asdict, replace
from typing import Any

from daskmaxent.compiled import loading_kernels
from daskmaxent.corpus import Paths, TokenBlock, WordRules
from daskmaxent.errors import InputError
from daskmaxent.features.vocabulary import Limits
from daskmaxent.model.evaluation import token_blocks
from daskmaxent.model.stored import MODEL, StoredModel
from daskmaxent.progress import Progress
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.connect import open_runtime
from daskmaxent.settings import Settings
from daskmaxent.shards import sizing
from daskmaxent.shards.prepared import PREPARED, Prepared
from daskmaxent.shards.preparing import Text, corpus_digest, prepare
from daskmaxent.shards.recipe import Recipe, resolve
from daskmaxent.storage import files
from daskmaxent.storage.folder import (
    MANIFEST,
    Folder,
    check_replaceable,
    discard,
    drafting,
    kind_of,
)
from daskmaxent.training import checkpoint
from daskmaxent.training.loop import Training
from daskmaxent.training.plan import make_plan
from daskmaxent.training.prior import (
    adapt,
    check_compatible,
    check_words_kept,
    inherited_recipe,
    inherited_topic_words,
)
from daskmaxent.training.workspace import Workspace, place_workspace, using


def prepare_corpus(
    source: Any, output: files.PathLike, settings: Settings, where: Any, progress: Progress
) -> Prepared:
    """`where` holds the arguments of `open_runtime`."""
    output = files.locate(output)
    check_replaceable(output, PREPARED)
    text = _open_text(source, settings, Recipe(), None, labels=True)
    with open_runtime(**where, notify=progress.note) as runtime, loading_kernels(progress.note):
        return prepare(text, output, settings.shards, runtime, progress, durable=True)


def train_model(
    source: Any, output: files.PathLike, settings: Settings, where: Any, progress: Progress
) -> StoredModel:
    output = files.locate(output)
    prior = None if settings.prior is None else StoredModel.open(settings.prior)
    workspace = place_workspace(output, settings.work_dir)
    saved = checkpoint.find(workspace.checkpoint) if settings.resume else None
    settings, base = _inherit(settings, prior, saved)
    corpus, recipe = _open_corpus(source, settings, base, prior)
    settings.cutoffs(recipe.order)
    if prior is not None:
        check_compatible(prior, recipe)
    held_out = _read_held_out(settings, recipe)
    with using(workspace, output):
        resuming = saved is not None
        if settings.resume and not resuming:
            progress.note(
                f"There is no checkpoint in {workspace.path}; starting from the beginning"
            )
        if not settings.resume and kind_of(workspace.checkpoint):
            progress.note(
                f"Starting again, which replaces the checkpoint in {workspace.path}; "
                "Ctrl-C and --resume would continue it"
            )
        if resuming and isinstance(corpus, Text):
            corpus = _prepared_before(corpus, settings, workspace)
        if prior is not None and isinstance(corpus, Prepared):
            check_words_kept(prior, corpus)
        with open_runtime(**where, notify=progress.note) as runtime, loading_kernels(progress.note):
            _check_folders(output, workspace, runtime)
            if isinstance(corpus, Text):
                corpus = prepare(
                    corpus, workspace.corpus, settings.shards, runtime, progress, False
                )
            tokens = sum(corpus.description["shard_tokens"])
            sizing.check_shards_fit(tokens, corpus.shards, recipe.order, runtime)
            if not resuming:
                discard(workspace.checkpoint, checkpoint.CHECKPOINT)
            plan = make_plan(corpus, recipe.order, settings, bool(prior and prior.topics))
            if prior is not None:
                with progress.stage("prior", f"Uniting the features with {prior.folder.path}"):
                    plan = adapt(plan, prior, workspace.scratch, runtime)
            identity = _identity(corpus, recipe, settings, prior, held_out)
            training = Training(plan, settings, identity, held_out, workspace, runtime, progress)
            return training.run(output)


def _stored_folder(source: Any) -> str | None:
    paths = source.paths if isinstance(source, Paths) else [source]
    if len(paths) == 1 and isinstance(paths[0], str | os.PathLike):
        path = files.locate(paths[0])
        has_manifest = files.is_file(files.join(path, MANIFEST))
        # Some web servers answer for every path.
        if has_manifest and (not files.is_web(path) or kind_of(path)):
            return path
    return None


def _inherit(
    settings: Settings, prior: StoredModel | None, saved: Folder | None
) -> tuple[Settings, Recipe]:
    """Fill in what the prior decides. A resumed run keeps what it began with, in any version."""
    base, begun = Recipe(), saved.description["identity"] if saved else {}
    if prior is not None:
        base = inherited_recipe(prior)
        base = replace(base, trigger_pairs=begun.get("trigger_pairs", base.trigger_pairs))
        if settings.topic_words is None:
            inherited = begun.get("topic_words", inherited_topic_words(prior, settings))
            settings = replace(settings, usual_topic_words=inherited)
    return settings, replace(base, dotted_i=WordRules.from_json(begun).dotted_i) if begun else base


def _open_text(
    source: Any, settings: Settings, base: Recipe, prior: StoredModel | None, labels: bool
) -> Text:
    recipe, listed = resolve(settings, base)
    limits = Limits(listed, recipe.min_count, recipe.max_vocab, prior and prior.vocabulary)
    return Text.open(source, settings.reading, recipe, limits, labels)


def _open_corpus(
    source: Any, settings: Settings, base: Recipe, prior: StoredModel | None
) -> tuple[Text | Prepared, Recipe]:
    if (path := _stored_folder(source)) is None:
        labels = settings.words_a_topic != 0 or bool(prior and prior.topics)
        text = _open_text(source, settings, base, prior, labels)
        return text, text.recipe
    prepared = Prepared.open(path)
    recipe, _ = resolve(settings, prepared.recipe)
    # A lower order only leaves some columns unread.
    conflict = replace(recipe, order=max(recipe.order, prepared.recipe.order)).first_difference(
        prepared.recipe
    )
    if conflict or settings.shards not in (None, prepared.shards):
        raise InputError(
            f"{path} was prepared with another {conflict or '--shards'}. Leave the option out, or "
            "give it to `daskmaxent prepare`."
        )
    return prepared, recipe


def _read_held_out(settings: Settings, recipe: Recipe) -> list[TokenBlock] | None:
    if settings.tune is None:
        return None
    blocks = list(token_blocks(settings.tune, settings.reading, recipe.rules, True, False))
    if not blocks:
        raise InputError("The text of --tune has no sentences. Check it and --text-column.")
    return blocks


def _prepared_before(text: Text, settings: Settings, workspace: Workspace) -> Prepared:
    """The interrupted run's shards, once the text is known to be the same."""
    if not files.exists(files.join(workspace.corpus, MANIFEST)):
        raise checkpoint.mismatch(workspace.checkpoint, "a prepared corpus that is not beside it")
    prepared = Prepared.open(workspace.corpus)
    conflict = text.recipe.first_difference(prepared.recipe)
    if conflict or settings.shards not in (None, prepared.shards):
        raise checkpoint.mismatch(workspace.checkpoint, f"another {conflict or '--shards'}")
    if corpus_digest(block.digest() for block in text.blocks) != prepared.description["digest"]:
        raise checkpoint.mismatch(workspace.checkpoint, "other data, or other columns of it")
    return prepared


def _check_folders(output: str, workspace: Workspace, runtime: Runtime) -> None:
    sizing.check_workers_see(workspace.scratch, f"work folder {workspace.path}", runtime)
    with drafting(output, MODEL) as unused:
        sizing.check_workers_see(files.join(output, unused.data), f"output {output}", runtime)


def _identity(
    corpus: Prepared,
    recipe: Recipe,
    settings: Settings,
    prior: StoredModel | None,
    held_out: list[TokenBlock] | None,
) -> dict[str, Any]:
    """All that decides the course of training, under the names of the flags, as JSON."""
    tune = hashlib.sha256()
    for block in held_out or ():
        for part in (block.tokens, block.lengths, block.starts_document):
            tune.update(part.tobytes())
        tune.update("\n".join(block.words.to_pylist()).encode())
    return {
        "corpus": corpus.description["digest"],
        **asdict(recipe),
        "automaton": recipe.automaton and hashlib.sha256(recipe.automaton.encode()).hexdigest(),
        "trigger_window": list(recipe.trigger_window),
        "min_count": [recipe.min_count, *settings.cutoffs(recipe.order)],
        "topic_words": settings.words_a_topic,
        "l1": settings.l1 if settings.l1 is None else float(settings.l1),
        "sigma2": settings.sigma2 and str(float(settings.sigma2)),
        "solver": settings.solver,
        "shards": corpus.shards,
        "prior": prior and prior.folder.data,
        "tune": held_out and tune.hexdigest(),
    }
