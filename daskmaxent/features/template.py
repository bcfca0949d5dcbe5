"""What a feature template must define. The rest of the package knows templates only through this.

A *template* is one sort of feature, such as n-grams or topics. To add one, subclass `WordTemplate`,
`ChainTemplate` or `RescalingTemplate`, and list it in `registry.py`. The shortest way is through
`conditions.ConditionTemplate`, as tests/features/test_new_template.py shows. The main calls are:

    configure   resolved                  the user's options become the template's fields
    count       read, count, tally        the text becomes the tables of a prepared corpus
    train       choose, groups, stored    those become features, then the tables of a model
    score       load, read                the features come back, and new text is read

A template sums nothing itself, since kernels cannot call Python. It describes its features by its
*terms*, one of the records of `objective/terms.py`, and each of those has kernels that sum it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import pyarrow as pa

from daskmaxent.objective.classes.factorization import Chain, ClassFactorization
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.terms import CacheTerms, Terms
from daskmaxent.runtime.base import Runtime
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder, FolderContent, Json
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import TokenBlock, Tokens
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util.array_types import Bools, Floats, IntRows, Ints, Longs
from daskmaxent.util.option_spec import OptionGroup, flag_name

T = TypeVar("T", bound=Terms)
MAX_CONDITIONS = 100_000
"""This limits the combinations of all templates' values, such as topics times states."""
FeatureBatches = Iterator[tuple[pa.Array, Ints, Floats]]
"""A batch has some features' contexts as text, their words' ids and their weights."""
ChainPenalties = dict[Chain, list[tuple[float, float]]]
"""Each chain has a default (l1, sigma2) for each length of context. The last one repeats."""


@dataclass(frozen=True)
class FeatureTemplate(ABC):
    """A template as one corpus or model has it. Its fields are settings, named after its flags.

    Every model has an instance of every template, so the default fields must mean "not in use".
    """

    name: ClassVar[str]
    options: ClassVar[type[OptionGroup]]
    """Its fields become flags of the commands, and keywords of `daskmaxent.train`."""
    flag: ClassVar[str]
    """Messages name the template by this flag, which turns it on."""
    terms_type: ClassVar[type]
    has_arpa_form: ClassVar[bool] = False
    supports_classes: ClassVar[bool] = False
    implies: ClassVar[Json] = {}
    """When in use, it gives these settings to the templates that the user left off."""

    # Settings

    @classmethod
    def from_json(cls, entries: Mapping[str, Any]) -> Self:
        settings = {f.name: entries[f.name] for f in fields(cls) if f.name in entries}
        return cls(**{name: tuple(v) if isinstance(v, list) else v for name, v in settings.items()})

    @classmethod
    def from_model(cls, description: Json) -> Self:
        """Return the template of a stored model. A model adapted from that one inherits it."""
        return cls.from_json(description["settings"])

    def resolved(self, options: Any, normalizer: Normalizer, encoding: str | None) -> Self:
        """Return a copy in which the options that the user gave override the settings."""
        return replace(self, **{k: v for k, v in vars(options).items() if v is not None})

    @property
    @abstractmethod
    def in_use(self) -> bool: ...

    def corpus_settings(self) -> Json:
        """Return the settings that shape a prepared corpus."""
        return asdict(self)

    def identity(self) -> Json:
        """Return all the settings that affect training. Checkpoints and `info` record them."""
        return self.corpus_settings()

    def conflict(self, prepared: Self) -> str | None:
        """Return the flag, if any, that rules out a corpus counted with `prepared`."""
        wanted = self.corpus_settings()
        for name, value in prepared.corpus_settings().items():
            if wanted[name] != value:
                return flag_name(name) if self.in_use == prepared.in_use else self.flag
        return None

    def prior_requirement(self, adapted: Self) -> str | None:
        """Say what `adapted` lacks, if anything, for a prior with these settings to fit it."""
        return f"the same {self.flag}" if self.in_use and self.conflict(adapted) else None

    # Reading a history

    @property
    def outlasts_sentence(self) -> bool:
        """Whether its features can depend on the document's earlier sentences."""
        return False

    @property
    def lookback(self) -> int | None:
        """If it outlasts the sentence, it reads this many tokens back. None means no limit."""
        return None

    @property
    def reads_labels(self) -> bool:
        """Whether it needs the corpus's topic labels."""
        return False

    def initial_state(self, bos: bool) -> Hashable:
        """Return its state at the start of a document, or None if it never remembers anything."""
        return None

    def read(self, tokens: Tokens, state: Any) -> tuple[Columns, Hashable]:
        """Return the columns that its terms need, with a row a token, and the state after the last.

        Training calls this, and so does the scoring of conditions. A condition's state must be its
        value at the next token, which is all that a model's state keeps of it.
        """
        return {}, state

    # Counting

    def tally(self) -> Tally:
        return Tally()

    def count(self, block: CorpusBlock, fitted: Any) -> Any:
        """Return a block's counts, which support `+` and `bytes_to_add`, or None.

        This runs in a task, and may add to the block's rows and tables. `fitted` is the result of
        `Tally.fit_sample`.
        """
        return None

    # Bounds for planning memory, in a corpus with so many condition values, words and tokens

    @property
    def max_firing(self) -> int:
        """No more of its features than this fire together for one word."""
        return 0

    def max_shared_features(self, value_count: int, word_count: float, token_count: float) -> float:
        """Bound the number of its shared features, other than n-grams."""
        return 0

    def max_bytes_to_add(self, value_count: int, word_count: float, token_count: float) -> float:
        """Bound the memory needed to add two results of `count`."""
        return 0

    # Describing a stored model

    @property
    def info_key(self) -> str:
        """`info` shows the start of the list that the manifest has under this key."""
        return f"{self.name}s"

    def report_section(self, model: Folder, vocabulary: Vocabulary) -> ReportSection | None:
        """Return its part of the HTML report of a model that uses it."""
        return None


@dataclass(frozen=True)
class WordTemplate(FeatureTemplate, Generic[T]):
    """A template whose features predict a word directly. `T` is the type of its terms.

    The methods' `weights` are those of the shared features, laid out as the terms say.
    """

    @abstractmethod
    def choose(self, prepared: Folder, vocabulary: Vocabulary) -> T:
        """Select the features from the tables of a prepared corpus."""

    @abstractmethod
    def groups(self, terms: T, vocabulary: Vocabulary) -> list[PenaltyGroup]:
        """Divide the features into penalty groups, in the order of the weights."""

    @abstractmethod
    def merge_prior(
        self, terms: T, prior: T, weights: Floats, mapping: PriorMapping
    ) -> tuple[T, Floats]:
        """Add a prior's terms and `weights`. Return each shared feature's prior weight, or 0."""

    @abstractmethod
    def stored(self, terms: T, weights: Floats) -> FolderContent:
        """Return its tables and its entries in the manifest, which `load` reads back."""

    @abstractmethod
    def load(self, model: Folder, vocabulary: Vocabulary) -> tuple[T, Floats]: ...

    @abstractmethod
    def list_features(self, terms: T, weights: Floats, words: pa.Array) -> FeatureBatches:
        """Yield the features for the TSV export. `words` is the vocabulary as text."""

    def shard_tables(
        self, shard: int, tree: NgramTree, first_local: int, local_weights: Floats
    ) -> dict[str, Columns]:
        """Return the tables that store a shard's local features, which end its tree."""
        return {}

    def extra_columns(self, prepared: Folder) -> Columns:
        """Return what its terms need of a prepared corpus, besides a shard's rows."""
        return {}

    def without_rows(self, table_name: str, table: Columns, heldout_rows: Columns) -> Columns:
        """Subtract held-out rows from a prepared corpus's table, if this template counted it."""
        return table


@dataclass(frozen=True)
class ChainTemplate(FeatureTemplate):
    """A template that gives chains of contexts to a model that predicts through word classes."""

    terms_type = ClassFactorization
    supports_classes = True

    def conflict(self, prepared: Self) -> None:
        """Any prepared corpus has the words that chains read, and classes can be found from it."""

    @abstractmethod
    def chains(
        self, order: int, class_count: int, word_count: int, earlier: ChainPenalties
    ) -> ChainPenalties:
        """Add its chains to those of the earlier templates, whose penalties it may change."""


@dataclass(frozen=True)
class RescalingTemplate(FeatureTemplate):
    """A template that rescales a few *candidate* words' probabilities under a trained base model.

    It is fitted on text that the base model has not seen. Its features look not at which word a
    candidate is but at its *pattern*, an integer that says how the word occurred in the history.
    """

    terms_type = CacheTerms
    supports_classes = True
    group: ClassVar[PenaltyGroup]

    @abstractmethod
    def with_lookback(self, lookback: int) -> Self: ...

    @abstractmethod
    def terms(self, weights: Floats, is_factored: bool) -> CacheTerms: ...

    @abstractmethod
    def firing_features(self, patterns: Longs) -> IntRows:
        """Return a row for each pattern, listing the features that fire for it."""

    @abstractmethod
    def feature_names(self) -> list[str]:
        """Say what each feature asks of a word, for the TSV export."""


class Tally:
    """The coordinator's side of a template's counting. The methods are called in this order."""

    def add_labels(self, labels: list[str], lacks_labels: bool) -> int:
        """Note a block's topic labels. Return how many condition values the template has so far."""
        return 0

    def fit_sample(self, sample: BlockSample) -> Any:
        """Return whatever `FeatureTemplate.count` must know in advance, such as a classifier."""

    def finish(self, total: Any, vocabulary: Vocabulary) -> FolderContent:
        """Turn the sum of all blocks' counts, or None, into a part of the prepared corpus."""
        return {}, {}


class BlockSample(NamedTuple):
    """A few blocks from all over the corpus, which can be read before any is counted."""

    block_count: int
    map: Callable[[Callable[[Tokens], Any]], list[Any]]
    note: Callable[[str], None]


class BlockStart(NamedTuple):
    number: int
    first_word: int
    """The corpus has this many words before the block."""
    is_sampled: bool
    follows_heldout: bool
    """Whether the token before the block is held out."""


class CorpusBlock(NamedTuple):
    """A block of text that is being counted, before its rows are shuffled to the shards."""

    start: BlockStart
    sentences: TokenBlock
    tokens: Tokens
    vocabulary: Vocabulary
    rows: Columns
    """Each token has a row, with the columns that the templates have read."""
    predicted: Bools | None
    """These rows are kept for training. None means all."""
    is_heldout: Bools | None
    """These tokens are held out wherever unseen text is needed. None means none."""
    tables: dict[str, Columns]
    """A table that a template puts here is stored in the prepared corpus."""


class PenaltyGroup(NamedTuple):
    """Features that have the same l1 and sigma2, such as all bigrams."""

    name: str
    size: int
    """This counts only shared features, and includes the `unused` ones, which never fire."""
    penalty: tuple[float, float]
    """The default l1 and sigma2, from Switchboard's dev set. Those of the classes and the cache
    were chosen on the dev sets of all three corpora of docs/benchmarks.md."""
    unused: int = 0
    tie: Ints | None = None
    """If weights are tied, this gives each feature's weight."""
    overlap: Floats | None = None
    """For each weight, about this many of the group's features fire when it does."""
    tuned_with: str | None = None
    """Tuning moves the penalties of this group and of the named one together."""
    when_pruned: tuple[float, float] = (1.0, 1.0)
    """These multipliers on l1 and sigma2 suit a much smaller model."""


class PriorMapping(NamedTuple):
    """All that is needed to move a prior's features into the model that is adapted from it."""

    vocabulary: Vocabulary
    """The corpus's words come first, and then the prior's other words."""
    word_ids: Ints
    """Each of the prior's words has this id in `vocabulary`."""
    dropped_word: int
    """The features that predict this word do not carry over. It may be `ABSENT`."""
    routing: Routing
    runtime: Runtime
    scratch: str


class ReportSection(NamedTuple):
    title: str
    about: str
    rankings: Mapping[tuple[str, str], list[tuple[str, str, float, int]]] = {}
    """Each key is a table's caption and the heading of its contexts. A row is (context, word,
    factor, the number of other words with that weight)."""
    word_lists: Mapping[str, list[str]] = {}
