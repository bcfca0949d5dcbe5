"""The command `select`."""

import json
import sys
from contextlib import ExitStack
from dataclasses import asdict
from typing import cast

from daskmaxent.cli.commands import AsJson, Inputs, ModelPath, OutputFile
from daskmaxent.cli.score import open_source
from daskmaxent.corpus.source import Corpus
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.options import ArpaTextOptions, ReadOptions, RuntimeOptions
from daskmaxent.runtime.connect import open_runtime
from daskmaxent.storage.files import STANDARD_STREAM
from daskmaxent.storage.outputs import check_not_an_input
from daskmaxent.tasks.memory_advice import advise_total_memory
from daskmaxent.tasks.select.options import SelectOptions
from daskmaxent.tasks.select.run import Models, Selection, select_records
from daskmaxent.util.progress import Progress


def select(
    model: ModelPath,
    inputs: Inputs,
    output: OutputFile,
    options: SelectOptions,
    text_options: ArpaTextOptions,
    read_options: ReadOptions,
    runtime_options: RuntimeOptions,
    as_json: AsJson = False,
) -> None:
    """Copy the records with the lowest perplexity to a file, whole and in their order and format.

    MODEL and INPUT are as for `eval`, and a record is a line of text or a row of a table. Give
    either --fraction or --max-perplexity. It prints the threshold and how much it kept. The keys of
    --json are records, words, kept_records, kept_words, below_minimum and threshold.
    """
    corpus = Corpus(inputs, read_options, is_paths=True)
    check_not_an_input(output, [text_options.tokenizer])
    paths = [model, *filter(None, [options.against])]
    open_options = OpenOptions(read_options.encoding, cast(int | None, runtime_options.memory))
    progress = Progress(shown=True)
    with ExitStack() as stack:
        with advise_total_memory(paths, open_options):
            source = open_source(model, text_options, open_options.encoding, open_options.memory)
            general = [ModelSource.open(path, source.open_options) for path in paths[1:]]
            runtime = stack.enter_context(open_runtime(runtime_options, progress.note, [__name__]))
            models = Models(*map(language_model, [source, *general]))
        selection = select_records(models, corpus, output, options, runtime, progress)
    report = json.dumps(asdict(selection)) if as_json else _describe(selection, options)
    print(report, file=sys.stderr if output == STANDARD_STREAM else sys.stdout)


def _describe(selection: Selection, options: SelectOptions) -> str:
    lines = [
        f"kept {selection.kept_records:,} of {selection.records:,} records "
        f"({selection.kept_records / selection.records:.1%}), with {selection.kept_words:,} of "
        f"{selection.words:,} words ({selection.kept_words / selection.words:.1%})"
    ]
    if selection.threshold is not None:
        rank = "ratio of perplexities" if options.against else "perplexity"
        lines.append(f"threshold: a {rank} of {selection.threshold:.6g}")
    if options.min_perplexity is not None:
        lines.append(f"dropped {selection.below_minimum:,} records below --min-perplexity")
    return "\n".join(lines)
