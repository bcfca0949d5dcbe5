"""The cache's features, which raise or lower the words among the document's last W tokens.

The weights belong to no word. They form twelve small tables, each indexed by two or three fields of
a candidate's pattern (see `cache_patterns.py`), and one cell of every table fires:

    factor(w) = exp(Σ table[w's bins in that table's fields], over the tables)

`lm/cache.py` applies the factors to the base model, and `training/cache/` fits the weights.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Annotated, Any, Self

import numpy as np

from daskmaxent.features.cache_patterns import BITS, EDGES, SHIFTS, SURPRISE_BINS, find_candidates
from daskmaxent.features.pairs import top_indices
from daskmaxent.features.template import CorpusBlock, PenaltyGroup, ReportSection, RescalingTemplate
from daskmaxent.objective.terms import Candidates
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel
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
_SPANS = (
    ("length", "rarity"),
    ("distance", "surprise"),
    ("rarity", "match distance"),
    ("repeats 2", "chances 4"),
)
"""A *span* is the run of a pattern's bits from one field to another. Every table's fields lie in
one span, so scoring multiplies out a span's tables, and makes four look-ups instead of twelve."""
_SPAN_SHIFTS = tuple(SHIFTS[first] for first, _ in _SPANS)
_SPAN_WIDTHS = [SHIFTS[last] + BITS[last] - SHIFTS[first] for first, last in _SPANS]
_SPAN_MASKS = tuple((1 << width) - 1 for width in _SPAN_WIDTHS)
_MAX_SPAN_WIDTH = max(_SPAN_WIDTHS)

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
    """Its state is the bytes of the ids in the window."""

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

    def initial_state(self, bos: bool) -> bytes:
        return b""

    def read(self, tokens: Tokens, state: bytes) -> tuple[Columns, bytes]:
        window = self.cache or 0
        document_starts = np.flatnonzero(tokens.starts_document)
        if len(document_starts):
            recent = tokens.words[document_starts[-1] :]
        else:
            recent = _extend_window(state, tokens.words[-window:])
        return {}, recent[-window:].tobytes()

    def count(self, block: CorpusBlock, fitted: Any) -> None:
        """Store the held-out text to fit the cache on. Each chunk of it starts a document."""
        is_heldout = block.is_heldout
        if not self.in_use or is_heldout is None:
            return
        starts = block.tokens.starts_document | np.append(False, is_heldout[1:] & ~is_heldout[:-1])
        block.tables[f"held_text-{block.start.number:05}"] = {
            "word": block.tokens.words[is_heldout],
            "starts_document": starts[is_heldout].view(np.int8),
        }

    def candidates(
        self, tokens: Tokens, state: bytes, shares: Floats
    ) -> Iterator[tuple[slice, Candidates]]:
        stream = _extend_window(state, tokens.words)
        return find_candidates(stream, tokens.starts_document, self.cache or 0, shares)

    def complete_patterns(self, candidates: Candidates) -> None:
        _add_surprises(SURPRISE_BINS, candidates)

    def firing_features(self, patterns: Longs) -> IntRows:
        by_table = [_firing_in_table(patterns, table) for table in range(len(_TABLES))]
        return np.stack(by_table, axis=1, dtype=np.int32)

    def factor_function(self, weights: Floats) -> Callable[[Candidates], None]:
        span_weights = np.zeros((len(_SPANS), 1 << _MAX_SPAN_WIDTH))
        for table, fields in enumerate(_TABLES):
            low, *_, high = sorted(SHIFTS[field] for field in fields)
            fits = [SHIFTS[first] <= low and high <= SHIFTS[last] for first, last in _SPANS]
            span = fits.index(True)
            patterns = np.arange(1 << _MAX_SPAN_WIDTH, dtype=np.int64) << _SPAN_SHIFTS[span]
            span_weights[span] += weights[_firing_in_table(patterns, table)]
        return partial(_fill_factors, np.exp(span_weights).ravel(), SURPRISE_BINS)

    def feature_names(self) -> list[str]:
        return [" ".join(cell) for fields in _TABLES for cell in product(*map(_bin_names, fields))]

    def report_section(self, model: Folder, vocabulary: Vocabulary) -> ReportSection:
        weights = model.read(self.name)["weight"]
        names = self.feature_names()
        best = top_indices(weights, _REPORTED_FEATURES)
        ranking = [(names[feature], "any", float(np.exp(weights[feature])), 0) for feature in best]
        summary = f"The largest factors on a word that is among the last {self.cache:,} tokens."
        return ReportSection("The cache", summary, {("Strongest features", "Pattern"): ranking})


def _extend_window(state: bytes, words: Ints) -> Ints:
    return np.concatenate([np.frombuffer(state, np.int32), words])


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


@jit_helper
def _with_surprise(surprise_bins: Longs, candidates: Candidates, index: int) -> int:
    """Return a candidate's complete pattern, once the base model has given its probability."""
    bits = np.float64(candidates.probability[index]).view(np.int64)
    exponent = (bits >> 52) & 0x7FF  # A double has 11 bits of exponent.
    return candidates.pattern[index] | surprise_bins[np.uint64(exponent)]


@kernel(KernelUse.ON_DEMAND)
def _add_surprises(surprise_bins: Longs, candidates: Candidates) -> None:
    for index in range(np.uint64(len(candidates.word))):
        candidates.pattern[index] = _with_surprise(surprise_bins, candidates, index)


@kernel(KernelUse.ON_DEMAND)
def _fill_factors(span_factors: Floats, surprise_bins: Longs, candidates: Candidates) -> None:
    for index in range(np.uint64(len(candidates.word))):
        pattern = _with_surprise(surprise_bins, candidates, index)
        # factor = Π span_factors[span, the pattern's bits in that span]
        factor = 1.0
        for span in range(len(_SPAN_SHIFTS)):
            cell = (pattern >> _SPAN_SHIFTS[span]) & _SPAN_MASKS[span]
            factor *= span_factors[np.uint64((span << _MAX_SPAN_WIDTH) + cell)]
        candidates.factor[index] = factor
