"""The cache's features, which raise or lower the words among the document's last W tokens.

The weights belong to no word. They form twelve small tables, each indexed by two or three fields of
a candidate's pattern (see `cache_patterns.py`), and one cell of every table fires:

    factor(w) = exp(Σ table[w's bins in that table's fields], over the tables)

A model stores the tables one after another, in the order below. Within one, the last field changes
fastest. `lm/kernels/` applies the factors to the base model, and `training/cache/` fits them.
"""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Annotated, Any, Self

import numpy as np

from daskmaxent.features.cache_patterns import (
    BITS,
    EDGES,
    MAX_SPAN_WIDTH,
    SHIFTS,
    SPAN_SHIFTS,
    SPANS,
)
from daskmaxent.features.pairs import top_indices
from daskmaxent.features.template import CorpusBlock, PenaltyGroup, ReportSection, RescalingTemplate
from daskmaxent.objective.terms import CacheTerms
from daskmaxent.storage.folder import Folder
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util.array_types import Floats, IntRows, Longs
from daskmaxent.util.option_spec import Option, OptionGroup, whole_number

_MAX_WINDOW = 20_000
_REPORTED_FEATURES = 15
_TABLES = (
    ("rarity", "distance"),
    ("rarity", "count", "length"),
    ("rarity", "surprise"),
    *((f"repeats {order}", f"chances {order}") for order in (2, 3, 4)),
    ("match", "surprise"),
    ("match", "match distance"),
    ("rarity", "match"),
    ("distance", "count"),
    ("distance", "surprise"),
    ("count", "surprise"),
)
_TABLE_SIZES = [1 << sum(BITS[field] for field in fields) for fields in _TABLES]
_TABLE_STARTS = np.cumsum([0, *_TABLE_SIZES])

_CACHE = Option(
    "Add a cache, which raises or lowers the words among the document's last W tokens [none].",
    "W",
    whole_number(1, _MAX_WINDOW),
)


@dataclass
class CacheOptions(OptionGroup):
    cache: Annotated[int | None, _CACHE] = None


@dataclass(frozen=True)
class CacheTemplate(RescalingTemplate):
    name = "cache"
    options = CacheOptions
    flag = "--cache"
    outlasts_sentence = True
    group = PenaltyGroup("cache", sum(_TABLE_SIZES), (0.0, 0.5))

    cache: int | None = None

    @property
    def in_use(self) -> bool:
        return bool(self.cache)

    @property
    def lookback(self) -> int | None:
        return self.cache

    def with_lookback(self, lookback: int) -> Self:
        return type(self)(lookback)

    def conflict(self, prepared: Self) -> str | None:
        """The text that a corpus has held out for a cache suits any window."""
        return self.flag if self.in_use and not prepared.in_use else None

    def count(self, block: CorpusBlock, fitted: Any) -> None:
        """Store the held-out text to fit the cache on. Each chunk of it starts a document."""
        is_heldout = block.is_heldout
        if not self.in_use or is_heldout is None:
            return
        follows_heldout = np.append(block.start.follows_heldout, is_heldout[:-1])
        starts = block.tokens.starts_document | ~follows_heldout
        block.tables[f"held_text-{block.start.number:05}"] = {
            "word": block.tokens.words[is_heldout],
            "starts_document": starts[is_heldout].view(np.int8),
        }

    def firing_features(self, patterns: Longs) -> IntRows:
        by_table = [_firing_in_table(patterns, table) for table in range(len(_TABLES))]
        return np.stack(by_table, axis=1, dtype=np.int32)

    def terms(self, weights: Floats, is_factored: bool) -> CacheTerms:
        span_weights = np.zeros((len(SPANS), 1 << MAX_SPAN_WIDTH))
        for table, fields in enumerate(_TABLES):
            low, *_, high = sorted(SHIFTS[field] for field in fields)
            fits = [SHIFTS[first] <= low and high <= SHIFTS[last] for first, last in SPANS]
            span = fits.index(True)
            patterns = np.arange(1 << MAX_SPAN_WIDTH, dtype=np.int64) << SPAN_SHIFTS[span]
            span_weights[span] += weights[_firing_in_table(patterns, table)]
        return CacheTerms(self.cache or 0, np.exp(span_weights).ravel(), is_factored)

    def feature_names(self) -> list[str]:
        return [" ".join(cell) for fields in _TABLES for cell in product(*map(_bin_names, fields))]

    def report_section(self, model: Folder, vocabulary: Vocabulary) -> ReportSection:
        weights = model.read(self.name)["weight"]
        names = self.feature_names()
        best = top_indices(weights, _REPORTED_FEATURES)
        ranking = [(names[feature], "any", float(np.exp(weights[feature])), 0) for feature in best]
        summary = f"The largest factors on a word that is among the last {self.cache:,} tokens."
        return ReportSection("The cache", summary, {("Strongest features", "Pattern"): ranking})


def _firing_in_table(patterns: Longs, table: int) -> Longs:
    cells = np.zeros_like(patterns)
    for field in _TABLES[table]:
        mask = (1 << BITS[field]) - 1
        cells = (cells << BITS[field]) | ((patterns >> SHIFTS[field]) & mask)
    return cells + _TABLE_STARTS[table]


def _bin_names(field: str) -> list[str]:
    edges = EDGES[field]
    ranges = [f"{low}-{end - 1}" if end > low + 1 else f"{low}" for low, end in pairwise(edges)]
    return [f"{field.replace(' ', '_')}={bounds}" for bounds in (*ranges, f"{edges[-1]}+")]
