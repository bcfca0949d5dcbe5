"""The base of the templates whose features pair a word with a condition, such as the topic.

A *condition* has one of a few *values* at each token. A subclass names the `values`, and has `read`
put each token's in its `column`. The features are the (value, word) pairs that have the highest
mutual information.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from daskmaxent.features.pairs import (
    ADDING_BYTES_PER_PAIR,
    PairCounts,
    merge_pairs,
    most_informative,
    mutual_information,
    subtract_counts,
)
from daskmaxent.features.template import (
    CorpusBlock,
    FeatureBatches,
    PenaltyGroup,
    PriorMapping,
    Tally,
    WordTemplate,
)
from daskmaxent.objective.terms import ConditionTerms, Pairs
from daskmaxent.storage.arrow import from_strings, take_strings
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder, FolderContent
from daskmaxent.text.vocabulary import ABSENT, Vocabulary
from daskmaxent.util.array_types import Floats

_MIN_PAIR_COUNT = 2


class ConditionTally(Tally):
    def __init__(self, name: str, value_count: int) -> None:
        self._name = name
        self._value_count = value_count

    def add_labels(self, labels: list[str], lacks_labels: bool) -> int:
        return self._value_count

    def finish(self, total: PairCounts | None, vocabulary: Vocabulary) -> FolderContent:
        """Store each pair's count, and the count that it would have under independence."""
        keys, counts = total or PairCounts.total([])
        values, words = Pairs.from_keys(keys)
        self._value_tokens = np.bincount(values, counts)
        expected = self._value_tokens[values] * np.bincount(words, counts)[words] / counts.sum()
        table = {"cause": values, "word": words, "observed": counts, "expected": expected}
        self._table = {name: column[counts >= _MIN_PAIR_COUNT] for name, column in table.items()}
        return {f"{self._name}_counts": self._table}, {}


@dataclass(frozen=True)
class ConditionTemplate(WordTemplate[ConditionTerms]):
    terms_type = ConditionTerms
    max_firing = 1
    penalty: ClassVar[tuple[float, float]]
    """A subclass gives the default l1 and sigma2 of its features."""
    merge_values = staticmethod(Vocabulary.extended)

    @property
    def values(self) -> Sequence[str]:
        """The names of the condition's values. There are none if the template is not in use."""
        return ()

    @property
    def column(self) -> str:
        """The prefix keeps it apart from the other columns, whatever the template is called."""
        return f"of_{self.name}"

    @property
    def words_per_value(self) -> int:
        """A value gets this many features on average."""
        return 1000

    @property
    def in_use(self) -> bool:
        return bool(self.values)

    def tally(self) -> Tally:
        return ConditionTally(self.name, len(self.values))

    def count(self, block: CorpusBlock, fitted: Any) -> PairCounts | None:
        if self.column not in block.rows:
            return None
        kept = slice(None) if block.predicted is None else block.predicted
        counts = block.rows["count"][kept] if "count" in block.rows else None
        return PairCounts.of(block.rows[self.column][kept], block.tokens.words[kept], counts)

    def max_shared_features(self, value_count: int, word_count: float, token_count: float) -> float:
        wanted = value_count * min(self.words_per_value, word_count)
        return min(wanted, token_count / _MIN_PAIR_COUNT)

    def max_bytes_to_add(self, value_count: int, word_count: float, token_count: float) -> float:
        return ADDING_BYTES_PER_PAIR * min(2 * value_count * word_count, token_count)

    def choose(self, prepared: Folder, vocabulary: Vocabulary) -> ConditionTerms:
        pairs = self._select_pairs(prepared, self.words_per_value * len(self.values))
        return ConditionTerms(self.column, Vocabulary.of(self.values), pairs)

    def _select_pairs(self, prepared: Folder, count: int, excluded_value: int = ABSENT) -> Pairs:
        if not count:
            return Pairs.none()
        values, words, observed, expected = prepared.read(f"{self.name}_counts").values()
        information = mutual_information(observed, expected)
        information[values == excluded_value] = 0
        return most_informative(Pairs(values, words), information, count)

    def groups(self, terms: ConditionTerms, vocabulary: Vocabulary) -> list[PenaltyGroup]:
        return [PenaltyGroup(self.name, terms.size, self.penalty)]

    def merge_prior(
        self, terms: ConditionTerms, prior: ConditionTerms, weights: Floats, mapping: PriorMapping
    ) -> tuple[ConditionTerms, Floats]:
        values, value_ids = self.merge_values(terms.values, prior.values)
        prior_pairs = Pairs(value_ids[prior.pairs.context], mapping.word_ids[prior.pairs.word])
        pairs, centre = merge_pairs(terms.pairs, prior_pairs, weights, mapping.dropped_word)
        return replace(terms, values=values, pairs=pairs), centre

    def stored(self, terms: ConditionTerms, weights: Floats) -> FolderContent:
        table = {self.name: terms.pairs.context, "word": terms.pairs.word, "weight": weights}
        return {f"{self.name}_words": table}, {self.info_key: terms.values.symbols.to_pylist()}

    def load(self, model: Folder, vocabulary: Vocabulary) -> tuple[ConditionTerms, Floats]:
        values = Vocabulary.of(model.description.get(self.info_key, ()))
        if not values:
            return ConditionTerms(self.column, values, Pairs.none()), np.empty(0)
        table = model.read(f"{self.name}_words")
        pairs = Pairs(table[self.name], table["word"])
        return ConditionTerms(self.column, values, pairs), table["weight"]

    def list_features(
        self, terms: ConditionTerms, weights: Floats, words: pa.Array
    ) -> FeatureBatches:
        # A label may hold a tab or a line break, which would end its cell.
        names = from_strings([" ".join(name.split()) for name in terms.values.symbols.to_pylist()])
        yield take_strings(names, terms.pairs.context), terms.pairs.word, weights

    def without_rows(self, table_name: str, table: Columns, heldout_rows: Columns) -> Columns:
        if table_name != f"{self.name}_counts" or self.column not in heldout_rows:
            return table
        heldout_counts = PairCounts.of(heldout_rows[self.column], heldout_rows["word"])
        return subtract_counts(table, "observed", heldout_counts, _MIN_PAIR_COUNT)
