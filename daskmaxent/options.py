"""The options for reading, counting, fitting and running. Feature templates declare theirs.

Each help text is one sentence of the command reference, and ends with the default in brackets.
"""

import os
import re
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

from daskmaxent.errors import InputError
from daskmaxent.util.option_spec import Option, OptionGroup, byte_size, not_negative, whole_number

_DEFAULT_STOPPING = {"tree": (200, 1e-4), "iis": (500, 1e-5), "gis": (500, 1e-5)}
"""Each solver's default limit on iterations, and its default tolerance."""
CLASS_TOLERANCE = 5e-4
"""With classes, solving more closely takes longer and hardly lowers the perplexity."""
_LANGUAGE_CODES = {"tr": "tr", "tur": "tr", "az": "az", "aze": "az"}

OptionalPath = str | os.PathLike[str] | None
EncodingOption = Annotated[
    str | None, Option("The encoding of input files that have no byte-order mark [UTF-8].", "NAME")
]
MemoryOption = Annotated[
    str | int | None,
    Option(
        "The most memory to use on each machine, such as 2G or 500M [80% of what it has].",
        "SIZE",
        byte_size,
    ),
]
TopicModeOption = Annotated[
    str,
    Option(
        "Infer the topic from the document's earlier words, or read it from the topic column. A "
        "given topic that is missing or new is inferred, with a warning [predict].",
        "predict|given",
    ),
]
TopicOption = Annotated[
    str | None, Option("Take this as the topic [inferred from the words].", "NAME")
]
_train_option = partial(Option, in_prepare=False)


def _check_language(flag: str, value: str) -> str:
    code = re.split("[-_.]", str(value).lower())[0]  # It may be a locale, such as tr_TR.UTF-8.
    if code not in _LANGUAGE_CODES:
        raise InputError(
            f"{flag} is {value!r}; give tr or az, which have their own rules for case, and leave "
            "it out for other languages"
        )
    return _LANGUAGE_CODES[code]


def _check_variance(flag: str, value: float) -> float:
    if not value >= 1e-12:
        raise InputError(f"{flag} is {value}; give a number above 0, or inf for none")
    return value


def _check_solver(flag: str, value: str) -> str:
    if value not in _DEFAULT_STOPPING:
        raise InputError(f"{flag} is {value!r}; give one of {', '.join(_DEFAULT_STOPPING)}")
    return value


@dataclass
class ReadOptions(OptionGroup):
    """How input files are read. The columns `doc` and `topic` may be absent unless named here."""

    text_column: Annotated[
        str | None, Option("The column of a table that holds the text [text].", "NAME")
    ] = None
    doc_column: Annotated[
        str | None, Option("The column that names each row's document [doc, if present].", "NAME")
    ] = None
    topic_column: Annotated[
        str | None, Option("The column that names each row's topic [topic, if present].", "NAME")
    ] = None
    encoding: EncodingOption = None
    utterance_ids: Annotated[
        bool, Option("Drop an id from the start of each line, as in Kaldi's `text` file [off].")
    ] = False
    skip_bad_records: Annotated[
        bool, Option("Skip lines and rows that cannot be read, instead of stopping [off].")
    ] = False


@dataclass
class CountOptions(OptionGroup):
    """How text becomes counts. A prepared corpus has these fixed."""

    vocab: Annotated[
        OptionalPath,
        Option("Use exactly the words of this list, table or JSON file [all words seen].", "FILE"),
    ] = None
    max_vocab: Annotated[
        int | None,
        Option(
            "Keep the N commonest words, and map the rest to <unk> [all].", "N", whole_number(1)
        ),
    ] = None
    drop_unknown: Annotated[
        bool,
        Option(
            "Give <unk> the probability of a single unseen word, instead of that of all the "
            "words outside the vocabulary together [off]."
        ),
    ] = False
    lowercase: Annotated[
        bool, Option("Lower-case the text, both in training and whenever the model scores [off].")
    ] = False
    language: Annotated[
        str | None,
        Option("Make --lowercase follow Turkish or Azeri rules [none].", "tr|az", _check_language),
    ] = None
    verbatim: Annotated[
        bool, Option("Split at ASCII white space only, and do not normalise Unicode [off].")
    ] = False
    characters: Annotated[
        bool, Option("Make each character a token, and the space between two words \u2581 [off].")
    ] = False
    tokenizer: Annotated[
        OptionalPath,
        Option(
            "Cut the text with this SentencePiece model or Hugging Face tokenizer.json, which the "
            "model then keeps [cut at white space].",
            "FILE",
        ),
    ] = None
    subwords: Annotated[
        int | None,
        Option(
            "Learn N SentencePiece pieces from the text, by byte-pair encoding, and use them as "
            "--tokenizer [off].",
            "N",
            whole_number(4, 1_000_000),
        ),
    ] = None
    weight_column: Annotated[
        str | None, Option("The column that says how many times each row counts [none].", "NAME")
    ] = None
    counts: Annotated[
        bool, Option("Read count files, with an n-gram and its count on each line, as input [off].")
    ] = False
    shards: Annotated[
        int | None,
        Option(
            "Split the counts into N parts, each of which one task holds in memory "
            "[chosen to suit the corpus, the memory and the threads].",
            "N",
            whole_number(1, 100_000),
        ),
    ] = None


@dataclass
class ArpaTextOptions(OptionGroup):
    """How to cut text for an ARPA file, which does not say. Any other model stores its own way."""

    characters: Annotated[
        bool, Option("For an ARPA file: its tokens are characters, and \u2581 for a space [off].")
    ] = False
    tokenizer: Annotated[
        OptionalPath,
        Option(
            "For an ARPA file: cut the text with this SentencePiece model or Hugging Face "
            "tokenizer.json [cut at white space].",
            "FILE",
        ),
    ] = None
    lowercase: Annotated[bool, Option("For an ARPA file: lower-case the text [off].")] = False


@dataclass
class FitOptions(OptionGroup):
    """How weights are fitted to the counts."""

    l1: Annotated[
        float | None,
        _train_option(
            "The l1 penalty on the weights, which smooths more as it grows "
            "[a value for each group of features].",
            "X",
            not_negative,
        ),
    ] = None
    sigma2: Annotated[
        float | None,
        _train_option(
            "The variance of the Gaussian (l2) penalty, which smooths less as it grows, or inf "
            "for no such penalty [a value for each group of features].",
            "X",
            _check_variance,
        ),
    ] = None
    tune: Annotated[
        Any,
        _train_option("Tune the penalties for the perplexity of this held-out text [none].", "DEV"),
    ] = None
    prior: Annotated[
        OptionalPath,
        _train_option("Adapt this model or ARPA file to the training text [none].", "MODEL"),
    ] = None
    max_ngrams: Annotated[
        int | None,
        _train_option(
            "Prune the model to at most N n-grams, unigrams included [no limit].",
            "N",
            whole_number(1),
        ),
    ] = None
    solver: Annotated[
        str,
        _train_option(
            "The optimiser, of which tree is the fastest, and iis and gis are improved and "
            "generalised iterative scaling [tree].",
            "tree|iis|gis",
            _check_solver,
        ),
    ] = "tree"
    max_iterations: Annotated[
        int | None,
        _train_option(
            "Stop after at most N iterations [200, or 500 for iis and gis].", "N", whole_number(1)
        ),
    ] = None
    tolerance: Annotated[
        float | None,
        _train_option(
            "Stop once iterations lower the training objective by less than this fraction "
            "[1e-4; 5e-4 with classes; 1e-5 for iis and gis].",
            "X",
            not_negative,
        ),
    ] = None
    work_dir: Annotated[
        OptionalPath,
        _train_option(
            "Keep the counts and checkpoints in this folder [MODEL.work, removed on success].",
            "DIR",
        ),
    ] = None
    resume: Annotated[
        bool, _train_option("Continue an earlier run from its last checkpoint [off].")
    ] = False
    checkpoint_seconds: Annotated[
        float | None,
        _train_option(
            "The seconds between checkpoints [20 times as long as one takes, and at least 5].",
            "S",
            not_negative,
        ),
    ] = None

    @property
    def tunes_prior_strength(self) -> bool:
        return self.prior is not None and self.l1 is None and self.sigma2 is None

    @property
    def needs_prior_counts(self) -> bool:
        return self.tunes_prior_strength or (self.prior is not None and self.max_ngrams is not None)

    @property
    def stopping(self) -> tuple[int, float]:
        """The limit on iterations and the tolerance, with the solver's defaults filled in."""
        default_iterations, default_tolerance = _DEFAULT_STOPPING[self.solver]
        tolerance = default_tolerance if self.tolerance is None else self.tolerance
        return self.max_iterations or default_iterations, tolerance


@dataclass
class PruneOptions(OptionGroup):
    """How a finished model is pruned."""

    max_ngrams: Annotated[
        int, Option("The most n-grams to keep, unigrams included.", "N", whole_number(1))
    ]
    sample_words: Annotated[
        int | None,
        Option(
            "Judge the n-grams on N words drawn from the model; fewer take less time and disk "
            "[200 for each n-gram kept, up to 4 million, but never under 10 for each].",
            "N",
            whole_number(1),
        ),
    ] = None
    work_dir: Annotated[
        OptionalPath, Option("Put the scratch files in this folder [FOLDER.work].", "DIR")
    ] = None


@dataclass
class RuntimeOptions(OptionGroup):
    """Where the work runs. By default it runs on threads of this process."""

    workers: Annotated[
        int | None,
        Option("Run on a new local Dask cluster of N processes [threads of one process].", "N"),
    ] = None
    scheduler: Annotated[
        str | None, Option("Run on the Dask cluster that has this scheduler [none].", "ADDRESS")
    ] = None
    cluster: Annotated[
        OptionalPath, Option("Run on the cluster that this YAML file describes [none].", "FILE")
    ] = None
    client: Any = None
    """A `distributed.Client`. It has no flag."""
    wait_seconds: Annotated[
        float, Option("The seconds to wait for workers, at the start or after a loss [60].", "S")
    ] = 60.0
    memory: MemoryOption = None
