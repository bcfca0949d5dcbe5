"""The record that a kind of feature fills in. Everything else loops over these and names none."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from daskmaxent.objective.classes.factorization import Chain, ClassFactorization
from daskmaxent.objective.ngram.suffix_tree import NgramTree
from daskmaxent.objective.routing import Routing
from daskmaxent.objective.terms import Candidates, Terms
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
"""The most that the product of all kinds' numbers of values may be."""
Listing = Iterator[tuple[pa.Array, Ints, Floats]]
"""Features as their contexts in words, their outcomes and their weights."""
ChainPenalties = dict[Chain, list[tuple[float, float]]]
"""With the default l1 and sigma2 of each one's groups; the last stands for any later ones."""


class BlockStart(NamedTuple):
    number: int
    first_word: int
    """The number of words before it."""
    is_sampled: bool
    states: Sequence[Hashable]
    """Of each kind, since a block may begin inside a document."""


class CorpusBlock(NamedTuple):
    """A block of the corpus, on its way to the shards."""

    place: BlockStart
    sentences: TokenBlock
    tokens: Tokens
    vocabulary: Vocabulary
    rows: Columns
    """A row for each token, with what the kinds have read."""
    predicted: Bools | None
    """The rows that are kept, if not all."""
    held: Bools | None
    """The tokens that are held out where unseen text is needed, if any are."""
    tables: dict[str, Columns]
    """To be stored in the prepared corpus."""


class BlockSample(NamedTuple):
    """A look at a few blocks, before any is counted."""

    blocks: int
    map: Callable[[Callable[[Tokens], Any]], list[Any]]
    note: Callable[[str], None]


class Tally:
    """On the coordinator. The methods are called in this order."""

    def add_labels(self, labels: list[str], lacks_labels: bool) -> int:
        """How many values the kind's column has, now that a block with these labels is read."""
        return 0

    def fit_sample(self, survey: BlockSample) -> Any:
        """The findings that `FeatureTemplate.count` is given."""

    def finish(self, counted: Any, vocabulary: Vocabulary) -> FolderContent:
        """`counted` is the sum of all that `FeatureTemplate.count` gave, or None if it gave nothing."""
        return {}, {}


class PenaltyGroup(NamedTuple):
    """Features with one penalty. `size` counts the shared ones, `unused` of which never fire."""

    name: str
    size: int
    penalty: tuple[float, float]
    """The default l1 and sigma2, chosen on Switchboard's dev set."""
    unused: int = 0
    tie: Ints | None = None
    """By feature: the weight that it uses, where some are shared."""
    overlap: Floats | None = None
    """By weight: about how many of the group fire together."""
    tuned_with: str | None = None
    """Another group, if their penalties move as one."""
    when_pruned: tuple[float, float] = (1.0, 1.0)
    """The factors on its l1 and sigma2 that suit a much smaller model."""


class PriorMapping(NamedTuple):
    """Where a prior's features go."""

    vocabulary: Vocabulary
    """The corpus's, with the prior's other symbols after them."""
    word_ids: Ints
    """The id in that vocabulary of each of the prior's words."""
    dropped_word: int
    """An outcome whose features do not carry over, or `ABSENT`."""
    routing: Routing
    runtime: Runtime
    scratch: str


class ReportSection(NamedTuple):
    """A part of the report."""

    title: str
    about: str
    rankings: Mapping[tuple[str, str], list[tuple[str, str, float, int]]] = {}
    """By caption and heading of the causes: (cause, word, factor, other words with that weight)."""
    word_lists: Mapping[str, list[str]] = {}


@dataclass(frozen=True)
class FeatureTemplate(ABC):
    """A kind as one corpus or model has it. Its fields are its settings, named after its flags."""

    name: ClassVar[str]
    options: ClassVar[type[OptionGroup]]
    flag: ClassVar[str]
    """The flag that turns it on."""
    terms_type: ClassVar[type]
    has_arpa_form: ClassVar[bool] = False
    supports_classes: ClassVar[bool] = False
    """Whether a model that predicts through classes can have it."""
    implies: ClassVar[Json] = {}
    """Settings that it gives to kinds that are not in use."""

    # Settings

    @classmethod
    def from_json(cls, entries: Mapping[str, Any]) -> Self:
        found = {each.name: entries[each.name] for each in fields(cls) if each.name in entries}
        return cls(**{name: tuple(v) if isinstance(v, list) else v for name, v in found.items()})

    @classmethod
    def from_model(cls, description: Json) -> Self:
        """As a stored model has it, which is also what an adapted model inherits."""
        return cls.from_json(description["settings"])

    def resolved(self, options: Any, rules: Normalizer, encoding: str | None) -> Self:
        """What the options ask for, and as it is where they are silent."""
        return replace(self, **{k: v for k, v in vars(options).items() if v is not None})

    @property
    @abstractmethod
    def in_use(self) -> bool: ...

    def corpus_settings(self) -> Json:
        """The settings that shape a prepared corpus."""
        return asdict(self)

    def identity(self) -> Json:
        """All that decide the course of training, for a checkpoint and for `info`."""
        return self.corpus_settings()

    def conflict(self, prepared: Self) -> str | None:
        """A flag that a corpus would have had to be prepared with."""
        differing = [
            k
            for k, value in prepared.corpus_settings().items()
            if self.corpus_settings()[k] != value
        ]
        if not differing:
            return None
        return flag_name(differing[0]) if self.in_use == prepared.in_use else self.flag

    def prior_requirement(self, adapted: Self) -> str | None:
        """What a corpus lacks for a model with these settings to be its prior."""
        return f"the same {self.flag}" if self.in_use and self.conflict(adapted) else None

    # What it reads of a history

    @property
    def outlasts_sentence(self) -> bool:
        return False

    @property
    def lookback(self) -> int | None:
        """If it outlasts the sentence: the most tokens that its memory depends on, if any."""
        return None

    @property
    def reads_labels(self) -> bool:
        return False

    def initial_state(self, bos: bool) -> Hashable:
        """What it remembers at the start of a document; None if it never remembers anything."""
        return None

    def read(self, tokens: Tokens, memory: Any) -> tuple[Columns, Hashable]:
        """Its engine's columns for each token, and what to remember after the last.

        Training and scoring both call this, so they cannot disagree.
        """
        return {}, memory

    # What it counts

    def tally(self) -> Tally:
        return Tally()

    def count(self, block: CorpusBlock, findings: Any) -> Any:
        """On a worker: what the tally is to add for a block. It may complete the block's rows."""
        return None

    # The most that it may need, where a corpus gives it `values`

    @property
    def most_firing(self) -> int:
        """Of its features in a factor over words, for one token."""
        return 0

    def most_shared(self, values: int, words: float, tokens: float) -> float:
        """Of its features that are not n-grams."""
        return 0

    def most_bytes_to_add(self, values: int, words: float, tokens: float) -> float:
        """For two of the things that `count` gives."""
        return 0

    # In a stored model

    @property
    def info_key(self) -> str:
        """The entry of the manifest, a list, whose start `info` shows."""
        return f"{self.name}s"

    def report_section(self, model: Folder, vocabulary: Vocabulary) -> ReportSection | None:
        """For the report, if it is in use and no part of a factor."""
        return None


@dataclass(frozen=True)
class WordTemplate(FeatureTemplate, Generic[T]):
    """One whose features a factor over words can hold.

    `T` is its engine's record of the features that were chosen, the `terms` of the methods.
    """

    def without_rows(self, name: str, table: Columns, held: Columns) -> Columns:
        """A table of a prepared corpus, without what it counted in some rows."""
        return table

    def extra_columns(self, prepared: Folder) -> Columns:
        """What its engine reads of a prepared corpus besides a shard's rows."""
        return {}

    # Its features

    @abstractmethod
    def choose(self, prepared: Folder, vocabulary: Vocabulary) -> T: ...

    @abstractmethod
    def groups(self, terms: T, vocabulary: Vocabulary) -> list[PenaltyGroup]:
        """In the order of the weights."""

    @abstractmethod
    def unite(self, ours: T, theirs: T, weights: Floats, into: PriorMapping) -> tuple[T, Floats]:
        """Our features with a prior's, and the prior's weight for each shared one, or 0."""

    # Its part of a stored model

    @abstractmethod
    def stored(self, terms: T, weights: Floats) -> FolderContent: ...

    def shard_tables(
        self, number: int, tree: NgramTree, first: int, weights: Floats
    ) -> dict[str, Columns]:
        """Of a shard's own features, which are those of its tree from `first` on."""
        return {}

    @abstractmethod
    def load(self, model: Folder, vocabulary: Vocabulary) -> tuple[T, Floats]: ...

    @abstractmethod
    def list_features(self, terms: T, weights: Floats, words: pa.Array) -> Listing:
        """For the TSV export. `words` spells the alphabet of histories."""

    def weights_section(
        self, terms: T, weights: Floats, vocabulary: Vocabulary
    ) -> ReportSection | None:
        return None


@dataclass(frozen=True)
class ChainTemplate(FeatureTemplate):
    """One that gives chains of contexts to a model that predicts through classes."""

    terms_type, supports_classes = ClassFactorization, True

    @abstractmethod
    def chains(
        self, order: int, classes: int, words: int, earlier: ChainPenalties
    ) -> ChainPenalties:
        """Those of the kinds before it, with its own."""


@dataclass(frozen=True)
class RescalingTemplate(FeatureTemplate):
    """A second stage: it changes the probabilities that a finished model gives to a few words.

    It is fitted on text that the model has not seen. Its features look at a word's *pattern*.
    """

    terms_type, supports_classes = Candidates, True

    @property
    @abstractmethod
    def group(self) -> PenaltyGroup: ...

    @abstractmethod
    def with_lookback(self, reach: int) -> Self: ...

    @abstractmethod
    def candidates(
        self, tokens: Tokens, memory: Any, shares: Floats
    ) -> Iterator[tuple[slice, Candidates]]:
        """For a few tokens at a time. `shares` are the words' of the training text."""

    @abstractmethod
    def complete_patterns(self, listed: Candidates) -> None:
        """Add to the patterns what the first stage's probabilities tell."""

    @abstractmethod
    def firing_features(self, patterns: Longs) -> IntRows:
        """[pattern, one of the features that fire for it]"""

    @abstractmethod
    def factor_function(self, weights: Floats) -> Callable[[Candidates], None]:
        """What fills in exp(the sum of each word's weights), complete or not."""

    @abstractmethod
    def feature_names(self) -> list[str]:
        """What each feature asks of a word, for the TSV export."""


def word_shares(counts: Longs) -> Floats:
    """Return each word's share of the training text. A word never seen is like one seen once."""
    return np.maximum(counts, 1) / max(counts.sum(), 1)
