"""A model as a file: compiled, ARPA, a table of features, and an HTML report.

`export`, of a model alone or of a mixture as one ARPA file.
"""

import os
import re
import tempfile
from dataclasses import dataclass, replace

import pyarrow as pa

from daskmaxent.corpus.words import UNKNOWN_PATTERN
from daskmaxent.errors import InputError
from daskmaxent.formats.arpa.write import write_arpa
from daskmaxent.formats.destination import Destination
from daskmaxent.formats.open_model import OpenOptions, open_model
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.formats.tsv import write_tsv
from daskmaxent.lm.source import ModelSource
from daskmaxent.lm.static_interpolation import InterpolationSource, write_interpolated
from daskmaxent.options import ReadOptions
from daskmaxent.runtime.budget import MemoryBudget
from daskmaxent.runtime.memory import release_freed_memory
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.arrow import from_strings
from daskmaxent.storage.inputs import format_suffix
from daskmaxent.storage.scratch import explain_full_disk
from daskmaxent.tasks.memory_advice import advising
from daskmaxent.tasks.mixing import MixOptions, interpolate
from daskmaxent.text.vocabulary import ABSENT, UNKNOWN, Vocabulary
from daskmaxent.util.progress import Progress


@dataclass(frozen=True)
class ExportOptions:
    path: str
    topic: str | None = None
    unk: str = "<unk>"
    format: str | None = None
    memory: int | None = None
    sorts: bool = False

    @property
    def chosen_format(self) -> str:
        """Without one, a name that ends in .tsv gets the table and any other gets ARPA."""
        format = self.format or ("tsv" if format_suffix(self.path) == ".tsv" else "arpa")
        if format not in ("arpa", "tsv"):
            raise InputError(f"--format is {format!r}; give arpa or tsv")
        return format


def export_model(stored: StoredModel, job: ExportOptions, progress: Progress) -> None:
    name, topic, unk, format = job.path, job.topic, job.unk, job.chosen_format
    twin = _twin(stored, unk)
    words = _spelled(stored.vocabulary, unk)
    destination = Destination(name)
    if format == "arpa":
        write_arpa(stored, words, twin, topic, job.sorts, destination, job.memory, progress)
    elif job.sorts:
        raise InputError(f"{name}: --sorted is for ARPA files. Leave it out, or export to ARPA.")
    elif topic is not None:
        raise InputError(
            f"{name}: the table holds every topic's features. Leave out --topic, or export to ARPA."
        )
    elif twin != ABSENT:
        raise InputError(
            f"--unk is {unk!r}, which is a word of the model, with features of its own. Leave out "
            "--unk, or export to ARPA, which makes one word of the two."
        )
    else:
        write_tsv(stored, words, destination, job.memory, progress)


def _spelled(alphabet: Vocabulary, unk: str) -> pa.Array:
    """As the user writes it, with the unknown word spelled as asked."""
    words = alphabet.written()
    return pa.concat_arrays([words[:UNKNOWN], from_strings([unk]), words[UNKNOWN + 1 :]])


def _twin(stored: StoredModel, unk: str) -> int:
    """The word, if any, that is spelled as `--unk` asks and was meant as the unknown word."""
    if stored.normalizer.split(unk) != [unk] or not (
        stored.normalizer.verbatim or unk.isprintable()
    ):
        raise InputError(f"--unk is {unk!r}; give one word, without white space")
    is_bracketed = re.match(UNKNOWN_PATTERN, unk)
    rules = stored.normalizer if is_bracketed else replace(stored.normalizer, lowercase=False)
    [twin] = stored.vocabulary.ids([rules.normalize(unk)], missing=ABSENT).tolist()
    if twin != ABSENT and not is_bracketed:
        raise InputError(f"--unk is {unk!r}, which is a word of the model; give another spelling")
    return twin if twin > UNKNOWN else ABSENT


def _member(source: ModelSource, share: float) -> InterpolationSource:
    """Its words are as an ARPA file of its own would spell them."""
    stored = source.stored
    words = Vocabulary.of(stored.vocabulary.written())
    return InterpolationSource(source.compiled, words, stored.size, share, stored.lacks_unknown)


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
    runtime = ThreadRuntime(memory=job.memory)
    mix = interpolate(ModelSource(stored, how), mixing, reading, "predict", runtime, progress.note)
    sources = [component.model.backoff_source() for component in mix.components]
    members = [
        _member(source, share) for source, share in zip(sources, mix.shares, strict=True) if share
    ]
    with progress.stage("merge", f"Merging {len(members)} models"):
        path = os.path.join(folder, "merged")
        budget = MemoryBudget.of(job.memory)
        return write_interpolated(
            members, path, "Merging the models", budget, progress, keeps_zeros=True
        )
