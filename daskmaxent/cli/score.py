"""The commands that score: `eval` and `score`."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import partial
from typing import Annotated, cast

import click

from daskmaxent.cli.commands import OUTPUT_FLAGS, AsJson, Inputs, ModelPath, print_json
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError
from daskmaxent.formats.destination import Destination
from daskmaxent.formats.open_model import OpenOptions, arpa_normalizer
from daskmaxent.lm.interface import LanguageModel
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.options import ArpaTextOptions, ReadOptions, RuntimeOptions, TopicModeOption
from daskmaxent.runtime.base import Runtime
from daskmaxent.runtime.connect import open_runtime
from daskmaxent.storage.files import STANDARD_STREAM
from daskmaxent.storage.outputs import check_not_an_input, open_output
from daskmaxent.storage.table_output import RowFormat
from daskmaxent.tasks.evaluate import evaluate_corpus
from daskmaxent.tasks.memory_advice import advise_total_memory
from daskmaxent.tasks.mixing import MixOptions, interpolate, mix_weight_json
from daskmaxent.tasks.records import empty_results, parse_keep, score_records
from daskmaxent.tasks.score_corpus import score_corpus
from daskmaxent.tasks.score_lines import format_scores
from daskmaxent.util.jit import KernelUse, preloading_kernels
from daskmaxent.util.option_spec import Option
from daskmaxent.util.progress import Progress


def print_note(text: str) -> None:
    print(text, file=sys.stderr)


def open_source(
    path: str, text_options: ArpaTextOptions, encoding: str | None = None, memory: int | None = None
) -> ModelSource:
    """Open a model, while the kernels that will score it are loaded in the background."""
    note = Progress(shown=True).note
    click.get_current_context().with_resource(preloading_kernels(KernelUse.SCORING, note))
    return ModelSource.open(
        path, OpenOptions(encoding, memory, note, arpa_normalizer(text_options))
    )


@contextmanager
def _open_for_scoring(
    path: str,
    text_options: ArpaTextOptions,
    mix_options: MixOptions,
    read_options: ReadOptions,
    runtime_options: RuntimeOptions,
    topic_mode: str,
) -> Iterator[tuple[LanguageModel, Runtime]]:
    """Open the model, interpolated with any of --mix, and start the threads or the cluster."""
    encoding = read_options.encoding
    memory = cast(int | None, runtime_options.memory)
    lm: LanguageModel
    with ExitStack() as stack:
        with advise_total_memory([path, *mix_options.mix], OpenOptions(encoding, memory)):
            source = open_source(path, text_options, encoding, memory)
            note = Progress(shown=True).note
            runtime = stack.enter_context(open_runtime(runtime_options, note, preload=[__name__]))
            if mix_options.mix:
                lm = interpolate(source, mix_options, read_options, topic_mode, runtime, print_note)
            else:
                lm = language_model(source)
        yield lm, runtime


def evaluate(
    model: ModelPath,
    inputs: Inputs,
    text_options: ArpaTextOptions,
    mix_options: MixOptions,
    read_options: ReadOptions,
    runtime_options: RuntimeOptions,
    topic_mode: TopicModeOption = "predict",
    as_json: AsJson = False,
) -> None:
    """Print the perplexity of a text, with its counts of sentences, words and unknown words.

    MODEL is the folder that `train` wrote, a compiled file or an ARPA file. INPUT is text or
    tables, as for `train`.

    The perplexity counts each </s> and leaves out unknown words, like KenLM's "excluding OOVs". The
    keys of --json are the fields of Python's daskmaxent.Evaluation and, with --mix, mix_weight.
    """
    corpus = Corpus(inputs, read_options, is_paths=True)
    scoring = _open_for_scoring(
        model, text_options, mix_options, read_options, runtime_options, topic_mode
    )
    with scoring as (lm, runtime):
        result = evaluate_corpus(lm, corpus, topic_mode, runtime)
    if as_json:
        print_json(asdict(result) | mix_weight_json(lm))
        return
    noun = "tokens" if lm.normalizer.tokenizer else "words"
    counts = f"{result.sentences:,} sentences, {result.words:,} {noun}, {result.oovs:,} unknown"
    if result.zeroprobs:
        counts += f", {result.zeroprobs:,} of probability 0"
    print(counts)
    print(f"log10 probability {result.log10_prob:.2f}, perplexity {result.perplexity:.3f}")
    print(f"{result.bits_per_byte:.4f} bits per byte")


_PER_WORD = Option("Print a line for each word and </s>, and a blank line after each sentence.")
_RECORDS = Option("Write a result for each line of text or row of a table, even a blank one.")
_KEEP = Option(
    "With --records: copy these columns of the input to the results. Plain text has the column "
    "text and, with --utterance-ids, id.",
    "COLUMN,...",
)
_SCORE_OUTPUT = Option(
    "The file to write. With --records it is JSON Lines, unless its name ends in .tsv, .csv or "
    ".parquet [standard output].",
    "FILE",
    flags=OUTPUT_FLAGS,
)


def score(
    model: ModelPath,
    inputs: Inputs,
    text_options: ArpaTextOptions,
    mix_options: MixOptions,
    read_options: ReadOptions,
    runtime_options: RuntimeOptions,
    per_word: Annotated[bool, _PER_WORD] = False,
    records: Annotated[bool, _RECORDS] = False,
    keep: Annotated[str | None, _KEEP] = None,
    output: Annotated[str | None, _SCORE_OUTPUT] = None,
    topic_mode: TopicModeOption = "predict",
) -> None:
    """Print a line for each sentence: its log10 probability, a tab, and its words.

    MODEL and INPUT are as for `eval`. The probability counts </s>, and an unknown word has the
    score of <unk>, as in KenLM's query. The results are in the order of the input.

    --records is for filtering a corpus. Each result then has the fields record (a number from 1),
    those of --keep, sentences, words, oovs, log10_prob and perplexity. That perplexity counts
    unknown words, and is null for a record without words.
    """
    output = output or STANDARD_STREAM
    kept = parse_keep(keep)
    row_format = RowFormat.of(output)
    corpus = Corpus(inputs, read_options, is_paths=True)
    if records and per_word:
        raise InputError(
            "--records gives a result for each record, and --per-word for each word; drop one"
        )
    if not records and (kept or row_format.suffix in (".parquet", ".jsonl", ".csv")):
        flag = "--keep" if kept else f"-o {output}"
        raise InputError(f"{flag} goes with --records; add that")
    text_paths = [input_file.path for input_file in corpus.input_files]
    model_paths = [model, text_options.tokenizer, *mix_options.mix]
    check_not_an_input(output, [*model_paths, mix_options.mix_tune, *text_paths])
    scoring = _open_for_scoring(
        model, text_options, mix_options, read_options, runtime_options, topic_mode
    )
    with open_output(output) as file, scoring as (lm, runtime):
        if records:
            results = score_records(lm, corpus, kept, topic_mode, row_format.encode, runtime)
            row_format.write(file, empty_results(kept), results, Destination(output).scratch)
        else:
            finish = partial(format_scores, per_word)
            for lines in score_corpus(lm, corpus, topic_mode, finish, runtime):
                file.write(lines)
                file.flush()
