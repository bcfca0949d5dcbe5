"""How a kind takes part in preparing a corpus: `Kind.count` on the workers, and its `Tally`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from daskmaxent.arrays import Flags
from daskmaxent.storage.columns import Columns
from daskmaxent.symbols.alphabet import Alphabets
from daskmaxent.symbols.tokenizer import TokenBlock
from daskmaxent.symbols.tokens import Tokens

MAX_CONDITIONS = 100_000
"""The most that the product of all kinds' numbers of values may be."""


class Block(NamedTuple):
    """A block of the corpus, on its way to the shards."""

    number: int
    first_word: int
    """The number of words before it."""
    is_sampled: bool
    sentences: TokenBlock
    tokens: Tokens
    alphabets: Alphabets
    rows: Columns
    """A row for each token, with what the kinds have read."""
    predicted: Flags | None
    """The rows that are kept, if not all."""
    tables: dict[str, Columns]
    """To be stored in the prepared corpus."""


class Survey(NamedTuple):
    """A look at a few blocks, before any is counted."""

    blocks: int
    map: Callable[[Callable[[Tokens], Any]], list[Any]]
    note: Callable[[str], None]


class Tally:
    """On the coordinator. The methods are called in this order."""

    def notice(self, labels: list[str], lacks_labels: bool) -> None:
        """Each block's labels, as it is tokenised."""

    def values(self) -> int:
        """How many values the kind's column has so far."""
        return 0

    def survey(self, survey: Survey) -> Any:
        """The findings that `Kind.count` is given."""

    def add(self, counted: Any) -> None:
        pass

    def finish(self, alphabets: Alphabets) -> tuple[dict[str, Columns], dict[str, Any]]:
        """Its tables in the prepared corpus, and its entries in the manifest."""
        return {}, {}
