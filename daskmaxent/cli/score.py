"""The commands that score: `eval`, `score` and `predict`."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import partial
from typing import Annotated, Any, NamedTuple, cast

import click

from daskmaxent.cli.commands import OUTPUT, Argument, AsJson, Inputs, ModelPath, print_json
from daskmaxent.corpus.source import Corpus
from daskmaxent.errors import InputError
from daskmaxent.formats.destination import Destination
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.lm.interface import LanguageModel
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.options import ReadOptions, RuntimeOptions
from daskmaxent.runtime.base import Runtime, T
from daskmaxent.runtime.connect import open_runtime
from daskmaxent.storage.files import STANDARD_STREAM
from daskmaxent.storage.outputs import check_not_an_input, open_output
from daskmaxent.storage.table_output import RowFormat
from daskmaxent.tasks.evaluate import summarize, totals_of
from daskmaxent.tasks.listing import next_words, score_lines
from daskmaxent.tasks.memory_advice import advising
from daskmaxent.tasks.mixing import MixOptions, open_with_mix
from daskmaxent.tasks.records import kept_names, no_records, record_results, score_records
from daskmaxent.tasks.score_corpus import Finish, score_corpus
from daskmaxent.util.jit import KernelUse, preloading_kernels
from daskmaxent.util.option_spec import Option, whole_number
from daskmaxent.util.progress import Progress

TopicMode = Annotated[
    str, Option("Predict the topic from earlier words, or read it [predict].", "predict|given")
]


_RECORDS = Option("One result for each line or row, as JSON Lines or by -o's name.")
_KEEP = Option("With --records: copy these columns.", "COLUMN,...")
_RESULTS = Option("Write here; .parquet, .tsv or .csv for --records.", "FILE", flags=OUTPUT)


def tell(text: str) -> None:
    print(text, file=sys.stderr)


def open_source(model: str, encoding: str | None = None, memory: Any = None) -> ModelSource:
    how = OpenOptions(encoding, memory, note := Progress(shown=True).note)
    click.get_current_context().with_resource(preloading_kernels(KernelUse.SCORING, note))
    return ModelSource.open(model, how)


class _Scoring(NamedTuple):
    model: LanguageModel
    mix_figures: dict[str, Any]
    runtime: Runtime

    def corpus(self, corpus: Corpus, topic_mode: str, finish: Finish[T]) -> Iterator[T]:
        return score_corpus(self.model, corpus, topic_mode, finish, self.runtime)


@contextmanager
def _scoring(
    model: str, mixing: MixOptions, reading: ReadOptions, topic_mode: str, where: RuntimeOptions
) -> Iterator[_Scoring]:
    with ExitStack() as stack:
        with advising(
            [model, *mixing.mix], OpenOptions(reading.encoding, cast(int | None, where.memory))
        ):
            source = open_source(model, reading.encoding, where.memory)
            note = Progress(shown=True).note
            runtime = stack.enter_context(open_runtime(where, note, preload=[__name__]))
            lm, mix_figures = open_with_mix(source, mixing, reading, topic_mode, runtime, tell)
        yield _Scoring(lm, mix_figures, runtime)


def evaluate(
    model: ModelPath,
    inputs: Inputs,
    mixing: MixOptions,
    reading: ReadOptions,
    where: RuntimeOptions,
    topic_mode: TopicMode = "predict",
    as_json: AsJson = False,
) -> None:
    """It counts </s> and leaves out unknown words and those of probability 0."""
    corpus = Corpus(inputs, reading, is_paths=True)
    with _scoring(model, mixing, reading, topic_mode, where) as run:
        result = summarize(run.corpus(corpus, topic_mode, totals_of))
    if as_json:
        print_json(asdict(result) | run.mix_figures)
    else:
        counts = f"{result.sentences:,} sentences, {result.words:,} words, {result.oovs:,} unknown"
        print(counts + (f", {result.zeroprobs:,} of probability 0" if result.zeroprobs else ""))
        print(f"log10 probability {result.log10_prob:.2f}, perplexity {result.perplexity:.3f}")


def score(
    model: ModelPath,
    inputs: Inputs,
    mixing: MixOptions,
    reading: ReadOptions,
    where: RuntimeOptions,
    per_word: Annotated[bool, Option("A line for each word and </s>.")] = False,
    records: Annotated[bool, _RECORDS] = False,
    keep: Annotated[str | None, _KEEP] = None,
    output: Annotated[str | None, _RESULTS] = None,
    topic_mode: TopicMode = "predict",
) -> None:
    """An unknown word has the score of <unk>. With --per-word, a blank line ends each sentence."""
    output, kept = output or STANDARD_STREAM, kept_names(() if keep is None else keep)
    rows, corpus = RowFormat.of(output), Corpus(inputs, reading, is_paths=True)
    if records and per_word:
        raise InputError(
            "--records gives a result for each record, and --per-word for each word; drop one"
        )
    if not records and (kept or rows.suffix in (".parquet", ".jsonl", ".csv")):
        raise InputError(f"{'--keep' if kept else f'-o {output}'} goes with --records; add that")
    check_not_an_input(
        output, [model, *mixing.mix, mixing.mix_tune, *(each.path for each in corpus.input_files)]
    )
    with open_output(output) as file, _scoring(model, mixing, reading, topic_mode, where) as run:
        if records:
            finish = partial(record_results, rows.encode)
            results = score_records(run.model, corpus, kept, topic_mode, finish, run.runtime)
            rows.write(file, no_records(kept), results, Destination(output).scratch)
        else:
            for text in run.corpus(corpus, topic_mode, partial(score_lines, per_word)):
                file.write(text)
                file.flush()


def predict(
    model: ModelPath,
    history: Annotated[str, Argument("[HISTORY]")] = "",
    topic: Annotated[str | None, Option("The topic [predicted].", "NAME")] = None,
    top: Annotated[int, Option("How many words to list [10].", "K", whole_number(1))] = 10,
    as_json: AsJson = False,
) -> None:
    """HISTORY is the text so far; a line break in it ends a sentence."""
    words = next_words(language_model(open_source(model)), history, topic, top)
    if as_json:
        print_json([{"word": word, "probability": probability} for word, probability in words])
    else:
        print("\n".join(f"{word}\t{probability:.6g}" for word, probability in words))
