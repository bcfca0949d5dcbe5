"""All that the kinds of the conditioned engine have in common.

Such a kind gives its `values`, and has `read` put each token's in its `column`. Its
features are the (value, word) pairs with the highest mutual information.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from daskmaxent.features.pairs import (
    BYTES_TO_ADD_A_PAIR,
    PairCounts,
    association,
    counts_less,
    strongest,
    unite,
)
from daskmaxent.features.template import (
    CorpusBlock,
    Listing,
    PenaltyGroup,
    PriorMapping,
    Tally,
    WordTemplate,
)
from daskmaxent.objective.terms import ConditionTerms, Pairs
from daskmaxent.storage.arrow import from_strings, take_strings
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder, FolderContent
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util.array_types import Floats

_WORDS_A_VALUE = 1000


class ConditionTally(Tally):
    def __init__(self, name: str, values: int) -> None:
        self.name, self._values = name, values

    def add_labels(self, labels: list[str], lacks_labels: bool) -> int:
        return self._values

    def finish(self, counted: PairCounts | None, vocabulary: Vocabulary) -> FolderContent:
        """Of the pairs seen twice or more: their counts, and those if they were independent."""
        keys, counts = counted or PairCounts.total([])
        cause, word = Pairs.from_keys(keys)
        self.tokens = np.bincount(cause, counts)
        expected = self.tokens[cause] * np.bincount(word, counts)[word] / counts.sum()
        table = {"cause": cause, "word": word, "observed": counts, "expected": expected}
        self.table = {name: column[counts >= 2] for name, column in table.items()}
        return {f"{self.name}_counts": self.table}, {}


@dataclass(frozen=True)
class ConditionTemplate(WordTemplate[ConditionTerms]):
    terms_type = ConditionTerms
    penalty: ClassVar[tuple[float, float]]

    @property
    def words_a_value(self) -> int:
        """On average."""
        return _WORDS_A_VALUE

    @property
    def column(self) -> str:
        """Apart from the engines' own columns, whatever the kind is called."""
        return f"of_{self.name}"

    @property
    def values(self) -> Sequence[str]:
        """Their names; none if the kind is not in use."""
        return ()

    @property
    def in_use(self) -> bool:
        return bool(self.values)

    def tally(self) -> Tally:
        return ConditionTally(self.name, len(self.values))

    def count(self, block: CorpusBlock, findings: Any) -> PairCounts | None:
        if self.column not in block.rows:
            return None
        kept = slice(None) if block.predicted is None else block.predicted
        counts = block.rows["count"][kept] if "count" in block.rows else None
        return PairCounts.of(block.rows[self.column][kept], block.tokens.words[kept], counts)

    @property
    def most_firing(self) -> int:
        return 1

    def most_shared(self, values: int, words: float, tokens: float) -> float:
        return min(values * min(self.words_a_value, words), tokens / 2)

    def most_bytes_to_add(self, values: int, words: float, tokens: float) -> float:
        return BYTES_TO_ADD_A_PAIR * min(2 * values * words, tokens)

    def without_rows(self, name: str, table: Columns, held: Columns) -> Columns:
        if name != f"{self.name}_counts" or self.column not in held:
            return table
        return counts_less(table, "observed", PairCounts.of(held[self.column], held["word"]), 2)

    def choose(self, prepared: Folder, vocabulary: Vocabulary) -> ConditionTerms:
        pairs = self.strongest(prepared, self.words_a_value * len(self.values))
        return ConditionTerms(self.column, Vocabulary.of(self.values), pairs)

    def strongest(self, prepared: Folder, count: int, without: int = -1) -> Pairs:
        """The most informative pairs, leaving out one value."""
        if not count:
            return Pairs.none()
        cause, word, observed, expected = prepared.read(f"{self.name}_counts").values()
        scores = association(observed, expected) * (cause != without)
        return strongest(Pairs(cause, word), scores, count)

    def groups(self, terms: ConditionTerms, vocabulary: Vocabulary) -> list[PenaltyGroup]:
        return [PenaltyGroup(self.name, terms.size, self.penalty)]

    def unite(
        self, ours: ConditionTerms, theirs: ConditionTerms, weights: Floats, into: PriorMapping
    ) -> tuple[ConditionTerms, Floats]:
        values, ids = self.unite_values(ours.values, theirs.values)
        renumbered = Pairs(ids[theirs.pairs.cause], into.word_ids[theirs.pairs.word])
        pairs, centre = unite(ours.pairs, renumbered, weights, into.dropped_word)
        return replace(ours, values=values, pairs=pairs), centre

    unite_values = staticmethod(Vocabulary.extended)

    def stored(self, terms: ConditionTerms, weights: Floats) -> FolderContent:
        table = {self.name: terms.pairs.cause, "word": terms.pairs.word, "weight": weights}
        return {f"{self.name}_words": table}, {self.info_key: terms.values.symbols.to_pylist()}

    def load(self, model: Folder, vocabulary: Vocabulary) -> tuple[ConditionTerms, Floats]:
        values = Vocabulary.of(model.description.get(self.info_key, ()))
        if not values:
            return ConditionTerms(self.column, values, Pairs.none()), np.empty(0)
        table = model.read(f"{self.name}_words")
        pairs = Pairs(table[self.name], table["word"])
        return ConditionTerms(self.column, values, pairs), table["weight"]

    def list_features(self, terms: ConditionTerms, weights: Floats, words: pa.Array) -> Listing:
        # A label may hold a tab or a line break, which would end its cell.
        names = from_strings([" ".join(name.split()) for name in terms.values.symbols.to_pylist()])
        yield take_strings(names, terms.pairs.cause), terms.pairs.word, weights
