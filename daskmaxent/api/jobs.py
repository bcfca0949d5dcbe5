"""The methods of `Model` that do what a command does."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from daskmaxent.api.scoring import ScoringMethods
from daskmaxent.corpus.source import Corpus
from daskmaxent.corpus.tables.frames import is_frame
from daskmaxent.formats.open_model import OpenOptions
from daskmaxent.lm.loading import language_model
from daskmaxent.lm.source import ModelSource
from daskmaxent.options import ReadOptions, RuntimeOptions
from daskmaxent.runtime.connect import open_runtime
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.files import PathLike
from daskmaxent.storage.outputs import check_not_an_input
from daskmaxent.tasks.compile import compile_model
from daskmaxent.tasks.evaluate import Evaluation, evaluate_corpus
from daskmaxent.tasks.export import ExportOptions, export_model
from daskmaxent.tasks.mixing import MixOptions
from daskmaxent.tasks.predict.next_words import Predictor
from daskmaxent.tasks.records import parse_keep, score_dask_frame, score_to_table
from daskmaxent.tasks.sample import SampleOptions, sample_sentences
from daskmaxent.tasks.select.options import SelectOptions
from daskmaxent.tasks.select.run import Models, select_records
from daskmaxent.util.arguments import (
    as_byte_count,
    as_text,
    as_topic,
    check_keywords,
    with_keywords,
)
from daskmaxent.util.option_spec import whole_number
from daskmaxent.util.progress import Progress

_CHECK_TOP = whole_number(1)


class JobMethods(ScoringMethods):
    @with_keywords(ReadOptions.specs())
    def evaluate(self, source: Any, *, topic_mode: str = "predict", **options: Any) -> Evaluation:
        """Return the `Evaluation` of a text, with its perplexity, as `daskmaxent eval` does.

        It uses all cores, and scores each sentence after the earlier ones of its document. If the
        model lacks more than half of the words, an `InputWarning` names the likely cause.

        Args:
            source: Any text that `train` takes, but not a prepared corpus.
            topic_mode: `"predict"` infers the topic from the document's earlier words. `"given"`
                reads the topic column; a topic that is missing or new is inferred, with a warning.
            **options: How to read the source, as with the command's flags: `text_column`,
                `doc_column`, `topic_column`, `encoding`, `utterance_ids` and `skip_bad_records`.

        Example:
            >>> round(model.evaluate(["the dog sat", "the cat ran"]).perplexity, 1)
            1.4
        """
        check_keywords("evaluate", options, ReadOptions)
        corpus = Corpus(source, ReadOptions(**options))
        return evaluate_corpus(self._lm, corpus, topic_mode, ThreadRuntime())

    @with_keywords(ReadOptions.specs())
    def score_records(
        self, source: Any, keep: Sequence[str] = (), *, topic_mode: str = "predict", **options: Any
    ) -> Any:
        """Return an Arrow table of what `daskmaxent score --records` writes.

        A record is a line of plain text, a row of a table or a string of a list, even a blank one.
        A line break within it ends a sentence. `keep` names the source's columns to copy into the
        result. The other arguments are as for `evaluate`.

        Returns:
            An Arrow table with a row for each record, in order. Its columns are `record` (a number
            from 1), those of `keep`, `sentences`, `words`, `oovs`, `log10_prob` and `perplexity`.
            The last two count `</s>`, and unknown words as `<unk>`. The perplexity is null for a
            record without words. A Dask frame gives a lazy Dask frame with the same partitions and
            index; a document then ends with its partition.

        Example:
            >>> table = model.score_records(["the cat sat", "the zebra", ""])
            >>> table.select(["record", "words", "oovs"]).to_pydict()
            {'record': [1, 2, 3], 'words': [3, 2, 0], 'oovs': [0, 1, 0]}
        """
        check_keywords("score_records", options, ReadOptions)
        read_options = ReadOptions(**options)
        keep = parse_keep(keep)
        if is_frame(source) and hasattr(source, "npartitions"):
            return score_dask_frame(self._lm, source, keep, topic_mode, read_options)
        corpus = Corpus(source, read_options)
        return score_to_table(self._lm, corpus, keep, topic_mode, ThreadRuntime())

    @with_keywords([*SelectOptions.specs(), *ReadOptions.specs(), *RuntimeOptions.specs()])
    def select(self, source: Any, output: PathLike, **options: Any) -> dict[str, Any]:
        """Copy the best records of some files, as `daskmaxent select` does, and return a summary.

        Args:
            source: The path of the corpus, or several.
            output: The file to write.
            **options: The command's flags, such as `fraction=0.2`. `against` is a `Model` or a
                path, and `client` a `distributed.Client` to score on.

        Returns:
            A dictionary of what `--json` prints.

        Example:
            >>> _ = open("corpus.txt", "w").write("sat the ran\\nthe cat sat\\n")
            >>> model.select("corpus.txt", "kept.txt", fraction=0.5)["kept_records"]
            1
        """
        check_keywords("select", options, SelectOptions, ReadOptions, RuntimeOptions)
        chosen = SelectOptions.from_keywords(options)
        corpus = Corpus(source, ReadOptions.from_keywords(options))
        general = chosen.against
        if isinstance(general, ScoringMethods):
            general = general._lm
        elif general is not None:
            general = language_model(ModelSource.open(general, OpenOptions(self._encoding)))
        models = Models(self._lm, general)
        with open_runtime(RuntimeOptions.from_keywords(options)) as runtime:
            path = os.fspath(output)
            selection = select_records(models, corpus, path, chosen, runtime, Progress(False))
        return asdict(selection)

    def predict(
        self,
        context: str | bytes = "",
        *,
        prefix: str | bytes | None = None,
        topic: str | None = None,
        top: int = 10,
    ) -> list[tuple[str, float]]:
        """Return the likeliest next words with their probabilities, as `daskmaxent predict` does.

        Args:
            context: As for `start`, and so is `topic`.
            prefix: The letters with which the words must begin. A model with a tokeniser then gives
                whole words, and otherwise tokens.
            top: The most words to return.

        Example:
            >>> [(word, round(p, 1)) for word, p in model.predict("the", prefix="d")]
            [('dog', 0.3)]
        """
        letters = prefix if prefix is None else as_text(prefix, "prefix")
        count = _CHECK_TOP("--top", top)
        return self._predictor.predict(as_text(context, "context"), letters, as_topic(topic), count)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._lm)

    def sample(
        self,
        sentences: int = 10,
        *,
        seed: int | None = None,
        temperature: float = 1.0,
        prompt: str | bytes = "",
        topic: str | None = None,
        max_tokens: int = 10_000,
    ) -> list[str]:
        """Return random sentences, as `daskmaxent sample` does with the flags of these names.

        Example:
            >>> model.sample(2, seed=1, prompt="the dog")
            ['the dog sat', 'the dog sat']
        """
        options = SampleOptions(
            sentences, seed, temperature, as_text(prompt, "prompt"), as_topic(topic), max_tokens
        )
        return list(chain.from_iterable(sample_sentences(self._lm, options)))

    def compile(
        self, path: PathLike, quantize: int | None = None, *, memory: str | int | None = None
    ) -> None:
        """Write the model as one file that `load` opens at once, as `daskmaxent compile` does.

        Args:
            path: The file to write. It appears whole or not at all.
            quantize: The bits, from 2 to 16, to keep of each n-gram's probability and back-off
                weight. By default they have 32.
            memory: The most memory to use, in bytes or as text such as `"2G"`. The default is what
                the machine or container allows.

        Example:
            >>> model.compile("model.bin", quantize=8)
            >>> daskmaxent.load("model.bin").info()["compiled"]["bits"]
            8
        """
        open_options = OpenOptions(
            self._encoding, as_byte_count(memory), normalizer=self._stored.arpa_normalizer
        )
        compile_model(self._stored, os.fspath(path), quantize, open_options, Progress(False))

    def export(
        self,
        path: PathLike,
        *,
        topic: str | None = None,
        unk: str = "<unk>",
        format: str | None = None,
        memory: str | int | None = None,
        mix: PathLike | Sequence[PathLike] = (),
        mix_weight: float | Sequence[float] | None = None,
        mix_tune: Any = None,
        sorted: bool = False,
        tokens: str = "pieces",
    ) -> None:
        """Write an ARPA file or a table of features, as `daskmaxent export` does.

        An ARPA file holds an n-gram model exactly, or one topic of a topic model. A model with any
        other features can only be written as a table.

        Args:
            path: The file to write. The suffixes `.gz`, `.bz2`, `.xz` and `.zst` compress it.
            topic: The one of `topics` to write as ARPA. A model with topics needs it.
            unk: How to write the unknown word.
            format: `"arpa"`, `"tsv"`, or `"tokenizer"` for the tokeniser's own file. The default is
                ARPA, unless `path` ends in `.tsv`.
            memory: As for `compile`, but besides what this process holds already.
            mix: The path of an n-gram model, or several, to merge with this one into one ARPA file.
            mix_weight: The weight of each model of `mix`, from 0 to 1. This model gets what is
                left. By default all have the same weight.
            mix_tune: A text, as `evaluate` takes it, on which to choose `mix_weight`.
            sorted: Whether to sort the ARPA lines of each order by their words, as IRSTLM needs.
            tokens: How to write a tokeniser's tokens: `"pieces"`, `"ids"`, or `"nemo"` for the
                character `chr(id + 100)`.

        Example:
            >>> model.export("model.arpa.gz")
            >>> round(daskmaxent.load("model.arpa.gz").score("the cat sat"), 1)
            -0.5
        """
        memory = as_byte_count(memory)
        options = ExportOptions(
            os.fspath(path), as_topic(topic), unk, format, memory, sorted, tokens
        )
        if isinstance(mix, str | os.PathLike):
            mix = [mix]
        mix_paths = tuple(os.fspath(other) for other in mix or ())
        weights = () if mix_weight is None else tuple(np.atleast_1d(mix_weight).tolist())
        check_not_an_input(options.path, mix_paths)
        mix_options = MixOptions(mix_paths, weights, mix_tune)
        export_model(self._stored, options, mix_options, ReadOptions(), Progress(False))
