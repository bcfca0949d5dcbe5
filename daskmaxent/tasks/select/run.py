"""The steps of `select`: score each record, find the threshold, and copy the records within it.

A record's *cost* is its perplexity. Against a general model, it is that divided by the general
model's perplexity, which is 10 to the difference of their cross-entropies (Moore and Lewis, 2010).
"""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from daskmaxent.corpus.blocks import TextBlock
from daskmaxent.corpus.record_reader import RecordBlock, RecordPlaces
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError, warn
from daskmaxent.formats.destination import Destination
from daskmaxent.lm.interface import LanguageModel, Scores
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage import files
from daskmaxent.storage.inputs import InputFile, explain_read_errors
from daskmaxent.storage.outputs import check_not_an_input, open_output
from daskmaxent.storage.scratch import Spool, explain_full_disk
from daskmaxent.tasks.records import RecordSums, score_record_blocks
from daskmaxent.tasks.select.copying import copy_records
from daskmaxent.tasks.select.layout import FileLayout
from daskmaxent.tasks.select.options import SelectOptions
from daskmaxent.tasks.select.ranking import RANKED, RankedRecords, Ranking
from daskmaxent.text.tokenizer import TokenBlock
from daskmaxent.util.progress import Progress

_MB = 1 << 20
_SCORE_BYTES = 8


class Models(NamedTuple):
    wanted: LanguageModel
    general: LanguageModel | None = None

    def check_same_tokens(self) -> None:
        """A word that one model lacks would cost it one `<unk>`, and the other many tokens."""
        if self.general and self.general.normalizer.tokenizer != self.wanted.normalizer.tokenizer:
            raise InputError(
                f"{self.wanted.path} and {self.general.path} cut text into different tokens, so "
                "their perplexities cannot be compared. Give both the same tokeniser, or none."
            )


@dataclass
class Selection:
    """The counts are of the records that have words."""

    records: int = 0
    words: int = 0
    kept_records: int = 0
    kept_words: int = 0
    below_minimum: int = 0
    threshold: float | None = None
    """The limit that was given, or else the highest cost that was kept, if any was."""


def select_records(
    models: Models,
    corpus: Corpus,
    output: str,
    options: SelectOptions,
    runtime: Runtime,
    progress: Progress,
) -> Selection:
    if not corpus.input_files:
        raise InputError("`select` copies from files. For text in memory, use `score_records`.")
    models.check_same_tokens()
    model_paths = [model.path for model in models if model]
    check_not_an_input(output, [*model_paths, *(file.path for file in corpus.input_files)])
    scratch = Destination(output).scratch
    with ExitStack() as stack:
        corpus.input_files = [_readable_again(file, scratch, stack) for file in corpus.input_files]
        input_bytes = sum(file.size or 0 for file in corpus.input_files)
        kept_file = stack.enter_context(open_output(output, expected_bytes=input_bytes))
        selector = _Selector(corpus, output, options, runtime, progress)
        general_scores = None
        if models.general:
            general_scores = stack.enter_context(closing(Spool(scratch)))
            for _, sums in selector.score(models.general):
                general_scores.append([sums.log10_prob])
        ranking = Ranking(stack.enter_context(closing(Spool(scratch))))
        selector.rank(models.wanted, general_scores, ranking)
        assert selector.layout is not None
        with progress.stage("copy", f"Writing {output}"):
            on_read = selector.byte_counter("Copying")
            copy_records(
                corpus.input_files, selector.layout, selector.best(ranking), kept_file, on_read
            )
        _check_unchanged(corpus.input_files)
    if not selector.selection.kept_records:
        warn("No record was kept. `score --records` shows the records' perplexities.")
    return selector.selection


def _readable_again(file: InputFile, scratch: str, stack: ExitStack) -> InputFile:
    """Copy a pipe or a download to a temporary file, which lasts until the stack closes."""
    if file.size is not None:
        return file
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".daskmaxent-", dir=scratch))
    path = os.path.join(folder, "input")
    with (
        explain_full_disk(scratch),
        explain_read_errors(file.path),
        files.open_to_read(file.path) as source,
        open(path, "wb") as copy,
    ):
        shutil.copyfileobj(source, copy, _MB)
    return file._replace(size=os.path.getsize(path), copy=path)


def _check_unchanged(inputs: list[InputFile]) -> None:
    for file in inputs:
        if not (file.copy or files.is_url(file.path)) and InputFile.local(file.path) != file:
            raise InputError(f"{file.path} changed while it was read. Run the command again.")


def _sum_records(
    text: TextBlock, block: TokenBlock, scores: Scores
) -> tuple[RecordPlaces, RecordSums]:
    text = cast(RecordBlock, text)
    return text.places, RecordSums.of(text, block, scores)


class _Selector:
    def __init__(
        self,
        corpus: Corpus,
        output: str,
        options: SelectOptions,
        runtime: Runtime,
        progress: Progress,
    ) -> None:
        self.selection = Selection(threshold=options.max_perplexity)
        self.layout: FileLayout | None = None
        """That of the first file that has a record."""
        self._corpus = corpus
        self._output = output
        self._options = options
        self._runtime = runtime
        self._progress = progress
        self._files_checked = 0
        self._record_counts: set[int] = set()

    def byte_counter(self, title: str) -> Callable[[int], None]:
        total = sum(file.size or 0 for file in self._corpus.input_files)
        show = self._progress.counter(title, max(total // _MB, 1), "MB")
        return lambda bytes_read: show(min(bytes_read, total) // _MB)

    def score(self, model: LanguageModel) -> Iterator[tuple[RecordPlaces, RecordSums]]:
        topic_mode = self._options.topic_mode
        record_count = 0
        with self._progress.stage("score", f"Scoring with {model.path}"):
            on_read = self.byte_counter("Scoring")
            for places, sums in score_record_blocks(
                model, self._corpus, (), topic_mode, _sum_records, self._runtime, "the text"
            ):
                self._check_layout(places)
                on_read(places.bytes_read)
                record_count += len(sums.words)
                yield places, sums
        self._record_counts.add(record_count)
        if len(self._record_counts) > 1:
            raise InputError("The input gave the two models different records. Has it changed?")

    def rank(self, model: LanguageModel, general_scores: Spool | None, ranking: Ranking) -> None:
        """Add the records that pass any limits on perplexity."""
        options, selection = self._options, self.selection
        first = 0
        for places, sums in self.score(model):
            costs = perplexity = sums.perplexity()
            if general_scores:
                span = _SCORE_BYTES * first, _SCORE_BYTES * (first + len(costs))
                general_log10 = general_scores.read([span]).view(np.float64)
                costs = sums._replace(log10_prob=sums.log10_prob - general_log10).perplexity()
                first += len(costs)
            has_words = sums.words > 0
            is_too_low = has_words & (perplexity < (options.min_perplexity or 0))
            passes = has_words & ~is_too_low
            if options.max_perplexity is not None:
                passes &= costs <= options.max_perplexity
            selection.records += int(has_words.sum())
            selection.words += int(sums.words.sum())
            selection.below_minimum += int(is_too_low.sum())
            ranking.add(_ranked(places, sums, costs)[passes])
        if not selection.records:
            raise InputError("The text has no sentences. Check the input and --text-column.")

    def best(self, ranking: Ranking) -> Iterator[RankedRecords]:
        """Yield the records to keep, and count them."""
        fraction, selection = self._options.fraction, self.selection
        count = ranking.count if fraction is None else int(fraction * selection.records + 0.5)
        for records in ranking.lowest(count):
            selection.kept_records += len(records)
            selection.kept_words += int(records["words"].sum(dtype=np.int64))
            if fraction is not None and len(records):
                selection.threshold = max(selection.threshold or 0.0, float(records["cost"].max()))
            yield records

    def _check_layout(self, places: RecordPlaces) -> None:
        """Check each file as its first record comes."""
        if places.file < self._files_checked:
            return
        self._files_checked = places.file + 1
        file = self._corpus.input_files[places.file]
        layout = FileLayout.of(file, places.format, self._corpus.options.encoding)
        if self.layout is None:
            layout.check_output_name(self._output)
            self.layout = layout
        layout.check_is_like(self.layout)


def _ranked(places: RecordPlaces, sums: RecordSums, costs: np.ndarray) -> RankedRecords:
    records = np.empty(len(costs), RANKED)
    records["cost"] = np.fmin(costs, np.finfo(np.float64).max)  # JSON has no infinity.
    records["first"] = places.firsts
    records["lines"] = places.ends - places.firsts
    records["file"] = places.file
    records["words"] = sums.words
    return records
