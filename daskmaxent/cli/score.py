"""The commands that score: `eval`, `score` and `predict`."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from functools import partial
from typing import Annotated, Any, NamedTuple, cast

import click

from daskmaxent.cli.commands import OUTPUT, Argument, AsJson, Inputs, ModelPath, print_json
from daskmaxent.compiled import KernelUse, preloading_kernels
from daskmaxent.corpus.source import Corpus
from daskmaxent.declaring import Option, whole_number
from daskmaxent.errors import InputError
from daskmaxent.export.destination import Destination
from daskmaxent.model.evaluation import (
    Finish,
    score_corpus,
    summarize,
    totals_of,
)
from daskmaxent.model.listing import next_words, score_lines
from daskmaxent.model.opening import OpenOptions, open_model
from daskmaxent.model.record_scores import kept_names, no_records, record_results, score_records
from daskmaxent.model.scorer import Scorer
from daskmaxent.options import ReadOptions, RuntimeOptions
from daskmaxent.progress import Progress
from daskmaxent.rescoring.interpolation import Mix
from daskmaxent.rescoring.memory_advice import advising
from daskmaxent.rescoring.mixing import MixOptions
from daskmaxent.runtime.base import Runtime, T
from daskmaxent.runtime.connect import open_runtime
from daskmaxent.storage.files import STANDARD_STREAM
from daskmaxent.storage.outputs import check_not_an_input, open_output
from daskmaxent.storage.row_files import RowFormat

TopicMode = Annotated[
    str, Option("Predict the topic from earlier words, or read it [predict].", "predict|given")
]


_RECORDS = Option("One result for each line or row, as JSON Lines or by -o's name.")
_KEEP = Option("With --records: copy these columns.", "COLUMN,...")
_RESULTS = Option("Write here; .parquet, .tsv or .csv for --records.", "FILE", flags=OUTPUT)


def tell(text: str) -> None:
    print(text, file=sys.stderr)


def open_scorer(model: str, encoding: str | None = None, memory: Any = None) -> Scorer:
    how = OpenOptions(encoding, memory, note := Progress(shown=True).note)
    click.get_current_context().with_resource(preloading_kernels(KernelUse.SCORING, note))
    return Scorer(open_model(model, how), how)


class _Scoring(NamedTuple):
    scorer: Scorer
    mix: Mix | None
    runtime: Runtime

    def corpus(self, corpus: Corpus, topic_mode: str, finish: Finish[T]) -> Iterator[T]:
        return score_corpus(self.scorer, corpus, topic_mode, finish, self.runtime, self.mix)


@contextmanager
def _scoring(
    model: str, mixing: MixOptions, reading: ReadOptions, topic_mode: str, where: RuntimeOptions
) -> Iterator[_Scoring]:
    with ExitStack() as stack:
        with advising(
            [model, *mixing.mix], OpenOptions(reading.encoding, cast(int | None, where.memory))
        ):
            scorer = open_scorer(model, reading.encoding, where.memory)
            note = Progress(shown=True).note
            runtime = stack.enter_context(open_runtime(where, note, preload=[__name__]))
            mix = mixing.open(scorer, reading, topic_mode, runtime, tell)
        yield _Scoring(scorer, mix, runtime)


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
        print_json(asdict(result) | ({"mix_weight": run.mix.figure} if run.mix else {}))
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
            results = score_records(
                run.scorer, corpus, kept, topic_mode, finish, run.runtime, run.mix
            )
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
    words = next_words(open_scorer(model), history, topic, top)
    if as_json:
        print_json([{"word": word, "probability": probability} for word, probability in words])
    else:
        print("\n".join(f"{word}\t{probability:.6g}" for word, probability in words))
