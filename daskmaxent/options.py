"""The options that belong to no kind of feature."""

import os
import re
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from daskmaxent.errors import InputError
from daskmaxent.util.option_spec import Option, OptionGroup, byte_size, not_negative, whole_number

STOPPING = {"tree": (200, 1e-4), "iis": (500, 1e-5), "gis": (500, 1e-5)}
"""Each solver's default limit on iterations, and its default tolerance."""
_LANGUAGES = {"tr": "tr", "tur": "tr", "az": "az", "aze": "az"}

OptionalPath = str | os.PathLike[str] | None
EncodingOption = Annotated[str | None, Option("Of files that do not declare one [UTF-8].", "NAME")]
MemoryOption = Annotated[
    str | int | None,
    Option("The most that the run holds on each machine [what it allows].", "SIZE", byte_size),
]
_fit = partial(Option, in_prepare=False)
_counted, _shards = whole_number(1), whole_number(1, 100_000)


def _language(flag: str, value: str) -> str:
    if (code := re.split("[-_.]", str(value).lower())[0]) not in _LANGUAGES:
        raise InputError(
            f"{flag} is {value!r}; give tr or az, which have their own rules for case, and leave "
            "it out for other languages"
        )
    return _LANGUAGES[code]


def _variance(flag: str, value: float) -> float:
    if not value >= 1e-12:
        raise InputError(f"{flag} is {value}; give a number above 0, or inf for none")
    return value


def _solver(flag: str, value: str) -> str:
    if value not in STOPPING:
        raise InputError(f"{flag} is {value!r}; give one of {', '.join(STOPPING)}")
    return value


@dataclass
class ReadOptions(OptionGroup):
    """A column left at None has its usual name, and `doc` and `topic` may then be absent."""

    text_column: Annotated[str | None, Option("A table's column of text [text].", "NAME")] = None
    doc_column: Annotated[str | None, Option("Its column of documents [doc].", "NAME")] = None
    topic_column: Annotated[str | None, Option("Its column of topics [topic].", "NAME")] = None
    encoding: EncodingOption = None
    utterance_ids: Annotated[bool, Option("Lines start with an id, as in Kaldi's `text`.")] = False
    skip_bad_records: Annotated[bool, Option("Leave out what cannot be read.")] = False


@dataclass
class CountOptions(OptionGroup):
    vocab: Annotated[OptionalPath, Option("The vocabulary: a list, table or JSON.", "FILE")] = None
    max_vocab: Annotated[int | None, Option("Keep the N commonest.", "N", _counted)] = None
    drop_unknown: Annotated[bool, Option("Do not learn to predict unknown words.")] = False
    lowercase: Annotated[bool, Option("Lower-case all text, also when scoring.")] = False
    language: Annotated[str | None, Option("The rules of --lowercase.", "tr|az", _language)] = None
    verbatim: Annotated[bool, Option("Split at ASCII white space only; change nothing.")] = False
    weight_column: Annotated[
        str | None, Option("A table's column that says how often each row counts.", "NAME")
    ] = None
    counts: Annotated[bool, Option("The inputs are count files: an n-gram, then its count.")] = (
        False
    )
    shards: Annotated[int | None, Option("Partitions [by size and threads].", "N", _shards)] = None


@dataclass
class FitOptions(OptionGroup):
    l1: Annotated[float | None, _fit("Every l1 penalty [by group].", "X", not_negative)] = None
    sigma2: Annotated[
        float | None, _fit("Every Gaussian variance; inf for none [by group].", "X", _variance)
    ] = None
    tune: Annotated[Any, _fit("Choose the penalties on this text.", "DEV")] = None
    prior: Annotated[OptionalPath, _fit("Adapt this model.", "MODEL")] = None
    max_ngrams: Annotated[
        int | None, _fit("Prune to at most N n-grams, unigrams included.", "N", _counted)
    ] = None
    solver: Annotated[str, _fit("The solver [tree].", "tree|iis|gis", _solver)] = "tree"
    max_iterations: Annotated[int | None, _fit("Stop after N [by solver].", "N", _counted)] = None
    tolerance: Annotated[
        float | None,
        _fit("Stop when the objective falls by a smaller share [by solver].", "X", not_negative),
    ] = None
    work_dir: Annotated[
        OptionalPath, _fit("Keep shards and checkpoints here [MODEL.work, then removed].", "DIR")
    ] = None
    resume: Annotated[bool, _fit("Go on from the last checkpoint.")] = False
    checkpoint_seconds: Annotated[
        float | None,
        _fit("Time between checkpoints [20 times their cost, 5 s at least].", "S", not_negative),
    ] = None

    @property
    def tunes_prior_strength(self) -> bool:
        return self.prior is not None and self.l1 is None and self.sigma2 is None

    @property
    def needs_prior_counts(self) -> bool:
        """Whether the run needs the evidence behind the prior."""
        return self.tunes_prior_strength or (self.prior is not None and self.max_ngrams is not None)

    @property
    def stopping(self) -> tuple[int, float]:
        iterations, tolerance = STOPPING[self.solver]
        tolerance = tolerance if self.tolerance is None else self.tolerance
        return self.max_iterations or iterations, tolerance


@dataclass
class RuntimeOptions(OptionGroup):
    workers: Annotated[int | None, Option("Start a local Dask cluster of N processes.", "N")] = None
    scheduler: Annotated[str | None, Option("Use a running Dask scheduler.", "ADDRESS")] = None
    cluster: Annotated[OptionalPath, Option("Use the cluster that this file sets.", "FILE")] = None
    client: Any = None
    wait_seconds: Annotated[float, Option("How long to wait for workers [60].", "S")] = 60.0
    memory: MemoryOption = None
