"""Random sentences of a model, as text. Each goes on by itself from the same prompt."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from daskmaxent.corpus.words import split_at_spaces
from daskmaxent.errors import InputError, warn
from daskmaxent.lm.compiled_model import CompiledModel
from daskmaxent.lm.sampler import Sentences, SentenceSampler, new_seeds
from daskmaxent.options import TopicOption
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage.arrow import SPACE, join_runs, take_strings
from daskmaxent.tasks.unknown_words import warn_of_unknown_context
from daskmaxent.text.subwords.base import Tokenizer
from daskmaxent.text.vocabulary import END
from daskmaxent.util.array_types import Longs
from daskmaxent.util.borrowing import borrowed
from daskmaxent.util.option_spec import Option, OptionGroup, valid_text, whole_number

_SENTENCES_PER_TASK = 2048
_NO_BREAKS = str.maketrans("\r\n", "  ")


def _check_temperature(flag: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise InputError(f"{flag} is {value}; give a finite number above 0, such as 0.8")
    return value


@dataclass
class SampleOptions(OptionGroup):
    sentences: Annotated[int, Option("How many sentences to draw [10].", "N", whole_number(0))] = 10
    seed: Annotated[
        int | None,
        Option(
            "The same seed gives the same sentences [new ones each time].", "S", whole_number(0)
        ),
    ] = None
    temperature: Annotated[
        float,
        Option(
            "Raise each word's probability to the power 1 / T, so that below 1 the likely words "
            "gain [1].",
            "T",
            _check_temperature,
        ),
    ] = 1.0
    prompt: Annotated[
        str,
        Option(
            "The document so far, whose last line begins every sentence [none].", "TEXT", valid_text
        ),
    ] = ""
    topic: TopicOption = None
    max_tokens: Annotated[
        int, Option("Cut a sentence after drawing N tokens of it [10000].", "N", whole_number(1))
    ] = 10_000


def sample_sentences(model: CompiledModel, options: SampleOptions) -> Iterator[list[str]]:
    """Yield the sentences in batches."""
    model.verify()  # A damaged file would otherwise give wrong words without any sign.
    start = model.start(options.topic)
    warn_of_unknown_context(model, options.prompt, "the prompt")
    state = model.read_context(start, options.prompt)
    as_text = _TextWriter(model, beginning=options.prompt.rpartition("\n")[2])
    idle_samplers: list[SentenceSampler] = []

    def draw(seeds: Longs) -> tuple[list[str], int]:
        rows = model.rows_of(state, len(seeds))
        with borrowed(
            idle_samplers, lambda: SentenceSampler(model, options.temperature)
        ) as sampler:
            sentences = sampler.draw(rows, seeds, options.max_tokens)
        return as_text(sentences), sentences.cut_count

    generator = np.random.default_rng(options.seed)
    remaining = range(options.sentences, 0, -_SENTENCES_PER_TASK)
    arguments = ((new_seeds(generator, min(count, _SENTENCES_PER_TASK)),) for count in remaining)
    total_cut = 0
    for texts, cut_count in ThreadRuntime().map(draw, arguments):
        total_cut += cut_count
        yield texts
    is_limit_chosen = options.max_tokens != SampleOptions.max_tokens
    if total_cut and not is_limit_chosen:
        warn(
            f"{total_cut:,} of the sentences were cut after {options.max_tokens:,} tokens. At a "
            "low --temperature a model can repeat itself for ever; otherwise raise --max-tokens."
        )


class _TextWriter:
    """Turns drawn ids into text, after the beginning that every sentence has."""

    def __init__(self, model: CompiledModel, beginning: str) -> None:
        self._tokenizer = model.normalizer.tokenizer
        self._words = model.stored.vocabulary.written()
        self._first_symbols = model.split(beginning, is_finished=False)
        self._beginning = (
            beginning if self._tokenizer else " ".join(model.normalizer.split(beginning))
        )

    def __call__(self, sentences: Sentences) -> list[str]:
        words = take_strings(self._words, sentences.words[sentences.words != END])
        texts: list[str] = join_runs(words, sentences.lengths - 1, SPACE).to_pylist()
        if self._tokenizer:
            return self._detokenized(self._tokenizer, texts)
        if self._beginning:
            return [f"{self._beginning} {text}".rstrip(" ") for text in texts]
        return texts

    def _detokenized(self, tokenizer: Tokenizer, cut_texts: list[str]) -> list[str]:
        """A token's text may depend on those before it, so the beginning is detokenised with each
        sentence. It is then put back as the user wrote it."""
        rewritten = tokenizer.text_of(self._first_symbols)
        as_written = self._beginning if rewritten[-1:].isspace() else self._beginning.rstrip()
        texts = []
        for cut_text in cut_texts:
            symbols = self._first_symbols + split_at_spaces(cut_text, verbatim=True)
            text = as_written + tokenizer.text_of(symbols).removeprefix(rewritten)
            texts.append(text.translate(_NO_BREAKS))  # Some tokens are line breaks.
        return texts
