"""Writing a model, or the static interpolation of several, as ARPA or as a table of features."""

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
from daskmaxent.tasks.export_tokens import spelt_words, token_spellings, write_tokenizer
from daskmaxent.tasks.memory_advice import advise_total_memory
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
    sort_lines: bool = False
    tokens: str = "pieces"

    @property
    def chosen_format(self) -> str:
        """Without a format, a name that ends in .tsv gets the table and any other gets ARPA."""
        format = self.format or ("tsv" if format_suffix(self.path) == ".tsv" else "arpa")
        if format == "counts":
            raise InputError(
                "A model has no counts. Export them from a folder that `prepare` wrote."
            )
        if format not in ("arpa", "tsv", "tokenizer"):
            raise InputError(f"--format is {format!r}; give arpa, tsv, tokenizer or counts")
        return format


def export_model(
    model: StoredModel | str,
    options: ExportOptions,
    mix_options: MixOptions,
    read_options: ReadOptions,
    progress: Progress,
) -> None:
    """Export an open model or the one at a path, merged with any that `mix_options` name."""
    open_options = OpenOptions(read_options.encoding, options.memory)
    is_arpa = options.chosen_format == "arpa"
    if mix_options.mix and not is_arpa:
        raise InputError("--mix writes an ARPA file. Leave it out, or give --format arpa.")
    path = model if isinstance(model, str) else model.folder.path
    if options.chosen_format == "tokenizer":
        stored = open_model(model, open_options) if isinstance(model, str) else model
        write_tokenizer(stored, options.path)
        return
    if not mix_options.mix:
        with advise_total_memory([path], open_options, options.path):
            stored = open_model(model, open_options, is_arpa) if isinstance(model, str) else model
        _write_model(stored, options, token_spellings(stored, options.tokens), progress)
        return
    scratch = Destination(options.path).scratch
    with (
        advise_total_memory([path, *mix_options.mix], open_options, options.path),
        tempfile.TemporaryDirectory(suffix="", prefix=".daskmaxent-", dir=scratch) as folder,
    ):
        with explain_full_disk(scratch):
            stored = open_model(model, open_options) if isinstance(model, str) else model
            spellings = token_spellings(stored, options.tokens)
            merged = _merge_models(stored, options, mix_options, read_options, folder, progress)
        del stored
        release_freed_memory()
        _write_model(merged, replace(options, topic=None), spellings, progress)


def _write_model(
    stored: StoredModel,
    options: ExportOptions,
    spellings: dict[str, str] | None,
    progress: Progress,
) -> None:
    unk_alias = _find_unk_alias(stored, options.unk)
    words = spelt_words(stored.vocabulary, spellings)
    words = pa.concat_arrays([words[:UNKNOWN], from_strings([options.unk]), words[UNKNOWN + 1 :]])
    destination = Destination(options.path)
    topic = options.topic
    memory = options.memory
    if options.chosen_format == "arpa":
        write_arpa(
            stored, words, unk_alias, topic, options.sort_lines, destination, memory, progress
        )
    elif options.sort_lines:
        raise InputError(
            f"{options.path}: --sorted is for ARPA files. Leave it out, or export to ARPA."
        )
    elif topic is not None:
        raise InputError(
            f"{options.path}: the table holds every topic's features. Leave out --topic, or "
            "export to ARPA."
        )
    elif unk_alias != ABSENT:
        raise InputError(
            f"--unk is {options.unk!r}, which is a word of the model, with features of its own. "
            "Leave out --unk, or export to ARPA, which makes one word of the two."
        )
    else:
        write_tsv(stored, words, destination, memory, progress)


def _find_unk_alias(stored: StoredModel, unk: str) -> int:
    """Check `--unk`, and return the id of the ordinary word that is written so, or `ABSENT`.

    A corpus may have a word such as `<UNK>` that was meant as the unknown word. An ARPA file makes
    one word of the two. Any other word of the model is refused.
    """
    normalizer = stored.normalizer.for_symbols
    if normalizer.split(unk) != [unk] or not (normalizer.verbatim or unk.isprintable()):
        raise InputError(f"--unk is {unk!r}; give one word, without white space")
    looks_unknown = re.match(UNKNOWN_PATTERN, unk)
    if not looks_unknown:
        normalizer = replace(normalizer, lowercase=False)
    [word_id] = stored.vocabulary.ids([normalizer.normalize(unk)], missing=ABSENT).tolist()
    if word_id != ABSENT and not looks_unknown:
        raise InputError(f"--unk is {unk!r}, which is a word of the model; give another spelling")
    return word_id if word_id > UNKNOWN else ABSENT


def _merge_models(
    stored: StoredModel,
    options: ExportOptions,
    mix_options: MixOptions,
    read_options: ReadOptions,
    folder: str,
    progress: Progress,
) -> StoredModel:
    """Write the static interpolation of the models in the scratch `folder`, and return it.

    This needs only probabilities, so it is the one way to export a file quantised from a folder.
    """
    open_options = OpenOptions(read_options.encoding, options.memory)
    if options.topic is not None or not stored.has_only_ngrams:
        # Only back-off n-grams can be merged, so the topic is exported on its own first.
        path = os.path.join(folder, "topic.arpa")
        _write_model(
            stored, ExportOptions(path, options.topic, memory=options.memory), None, progress
        )
        normalizer = stored.normalizer if stored.normalizer.tokenizer else None
        stored = open_model(path, open_options._replace(encoding=None, normalizer=normalizer))
    runtime = ThreadRuntime(memory=options.memory)
    first = ModelSource(stored, open_options)
    interpolated = interpolate(first, mix_options, read_options, "predict", runtime, progress.note)
    sources = [component.model.backoff_source() for component in interpolated.components]
    pairs = zip(sources, interpolated.shares, strict=True)
    inputs = [_merge_input(source, share) for source, share in pairs if share]
    with progress.stage("merge", f"Merging {len(inputs)} models"):
        path = os.path.join(folder, "merged")
        budget = MemoryBudget.of(options.memory)
        return write_interpolated(
            inputs, path, "Merging the models", budget, progress, keeps_zeros=True
        )


def _merge_input(source: ModelSource, share: float) -> InterpolationSource:
    """Words are matched across models as each model's ARPA file would write them."""
    stored = source.stored
    words = Vocabulary.of(stored.vocabulary.written())
    return InterpolationSource(source.compiled, words, stored.size, share, stored.lacks_unknown)
