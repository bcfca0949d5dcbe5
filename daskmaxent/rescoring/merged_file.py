"""`export`, of a model alone or of a mixture as one ARPA file."""

import os
import tempfile
from dataclasses import replace

from daskmaxent.errors import InputError
from daskmaxent.export import ExportOptions, export_model
from daskmaxent.export.destination import Destination
from daskmaxent.model.memory_needs import MemoryBudget
from daskmaxent.model.opening import OpenOptions, open_model
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import StoredModel
from daskmaxent.model.union import InterpolationSource, write_interpolated
from daskmaxent.options import ReadOptions
from daskmaxent.progress import Progress
from daskmaxent.rescoring.interpolation import OutsideModel
from daskmaxent.rescoring.memory_advice import advising
from daskmaxent.rescoring.mixing import MixOptions
from daskmaxent.runtime.memory import release_freed_memory
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.spool import explain_full_disk
from daskmaxent.symbols.alphabet import Vocabulary


def _scorer_of(outside: OutsideModel) -> Scorer:
    if outside.scorer is None:
        raise InputError(
            f"{outside.path} is a KenLM binary, which cannot list its n-grams. Name the ARPA file "
            "that it was built from."
        )
    if not outside.scorer.stored.has_only_ngrams:
        raise InputError(
            f"{outside.path} has more than n-grams, so it has no place in an ARPA file. If it has "
            "topics, export one with --topic NAME, and give that file to --mix."
        )
    return outside.scorer


def _member(scorer: Scorer, share: float) -> InterpolationSource:
    """Its words are as an ARPA file of its own would spell them."""
    stored = scorer.stored
    words = Vocabulary.of(stored.alphabets.outcome.written())
    return InterpolationSource(scorer.compiled, words, stored.size, share, stored.lacks_unknown)


def export_mixed(
    model: StoredModel | str,
    job: ExportOptions,
    mixing: MixOptions,
    reading: ReadOptions,
    progress: Progress,
) -> None:
    how = OpenOptions(reading.encoding, job.memory)
    is_arpa = job.chosen_format == "arpa"
    if mixing.mix and not is_arpa:
        raise InputError("--mix writes an ARPA file. Leave it out, or give --format arpa.")
    path = model if isinstance(model, str) else model.folder.path
    if not mixing.mix:
        with advising([path], how, job.path):
            stored = open_model(model, how, is_arpa) if isinstance(model, str) else model
        export_model(stored, job, progress)
        return
    scratch = Destination(job.path).scratch
    with (
        advising([path, *mixing.mix], how, job.path),
        tempfile.TemporaryDirectory("", ".daskmaxent-", scratch) as folder,
    ):
        with explain_full_disk(scratch):
            stored = open_model(model, how) if isinstance(model, str) else model
            merged = _merged(stored, job, mixing, reading, folder, progress)
        del stored
        release_freed_memory()
        export_model(merged, replace(job, topic=None), progress)


def _merged(
    stored: StoredModel,
    job: ExportOptions,
    mixing: MixOptions,
    reading: ReadOptions,
    folder: str,
    progress: Progress,
) -> StoredModel:
    how = OpenOptions(reading.encoding, job.memory)
    if job.topic is not None or not stored.has_only_ngrams:
        path = os.path.join(folder, "topic.arpa")
        export_model(stored, ExportOptions(path, job.topic, memory=job.memory), progress)
        stored = open_model(path, how._replace(encoding=None))
    first = Scorer(stored, how)
    mix = mixing.open(first, reading, "predict", ThreadRuntime(memory=job.memory), progress.note)
    assert mix is not None
    scorers = zip([first, *map(_scorer_of, mix.outsides)], mix.shares, strict=True)
    members = [_member(scorer, share) for scorer, share in scorers if share]
    with progress.stage("merge", f"Merging {len(members)} models"):
        path = os.path.join(folder, "merged")
        budget = MemoryBudget.of(job.memory)
        return write_interpolated(
            members, path, "Merging the models", budget, progress, keeps_zeros=True
        )
