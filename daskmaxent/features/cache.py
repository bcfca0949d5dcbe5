"""The cache: a second stage that raises or lowers the words among the document's last W tokens.

Its weights belong to no word. Each is a cell of a small table over some fields of a word's pattern.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Annotated, Any, Self

import numpy as np

from daskmaxent.features import cache_patterns
from daskmaxent.features.cache_patterns import BITS, EDGES, SHIFTS
from daskmaxent.features.template import CorpusBlock, PenaltyGroup, ReportSection, RescalingTemplate
from daskmaxent.objective.terms import Candidates
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util.array_types import Floats, IntRows, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.option_spec import Option, OptionGroup, whole_number

_LONGEST_WINDOW = 20_000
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
_SPANS = (
    ("length", "rarity"),
    ("distance", "surprise"),
    ("rarity", "match distance"),
    ("repeats 2", "chances 4"),
)
"""Every table's fields lie in one of these runs of a pattern's bits. For scoring, a run's tables
are multiplied out."""
_SPAN_SHIFTS = tuple(SHIFTS[first] for first, _ in _SPANS)
_SPAN_BITS = max(SHIFTS[last] + BITS[last] - SHIFTS[first] for first, last in _SPANS)
_SPAN_MASKS = tuple((1 << SHIFTS[last] + BITS[last] - SHIFTS[first]) - 1 for first, last in _SPANS)
_FIRSTS = np.cumsum([0, *(1 << sum(map(BITS.__getitem__, fields)) for fields in _TABLES)])
_CACHE = Option(
    "A second stage that reads the document's last W tokens.", "W", whole_number(1, _LONGEST_WINDOW)
)


@dataclass
class CacheOptions(OptionGroup):
    cache: Annotated[int | None, _CACHE] = None


def _cells(patterns: Longs, table: int) -> Longs:
    cells = np.zeros_like(patterns)
    for name in _TABLES[table]:
        cells = cells << BITS[name] | patterns >> SHIFTS[name] & (1 << BITS[name]) - 1
    return cells + _FIRSTS[table]  # type: ignore[no-any-return]


def _bin_names(name: str) -> list[str]:
    edges = EDGES[name]
    ranges = [f"{a}" + f"-{b - 1}" * (b > a + 1) for a, b in pairwise(edges)]
    return [f"{name.replace(' ', '_')}={each}" for each in (*ranges, f"{edges[-1]}+")]


@kernel(KernelUse(0))
def _multiply(by_span: Floats, surprises: Longs, listed: Candidates) -> None:
    for each in range(np.uint64(len(listed.word))):
        factor, pattern = 1.0, cache_patterns.with_surprise(surprises, listed, each)
        for span in range(len(_SPAN_SHIFTS)):
            cell = pattern >> _SPAN_SHIFTS[span] & _SPAN_MASKS[span]
            factor *= by_span[np.uint64((span << _SPAN_BITS) + cell)]
        listed.factor[each] = factor


@dataclass(frozen=True)
class CacheTemplate(RescalingTemplate):
    name, options, flag, outlasts_sentence = "cache", CacheOptions, "--cache", True
    group = PenaltyGroup("cache", int(_FIRSTS[-1]), (0.0, 0.5))

    cache: int | None = None

    @property
    def in_use(self) -> bool:
        return bool(self.cache)

    @property
    def lookback(self) -> int | None:
        return self.cache

    def with_lookback(self, reach: int) -> Self:
        return type(self)(reach)

    def conflict(self, prepared: Self) -> str | None:
        """The text that was kept for it suits any window."""
        return self.flag if self.in_use > prepared.in_use else None

    def initial_state(self, bos: bool) -> bytes:
        return b""

    def read(self, tokens: Tokens, memory: bytes) -> tuple[Columns, bytes]:
        """It remembers no more than the window, so that a decoder can merge equal states."""
        size, starts = self.cache or 0, np.flatnonzero(tokens.starts_document)
        recent = (
            tokens.words[starts[-1] :] if len(starts) else _stream(memory, tokens.words[-size:])
        )
        return {}, recent[-size:].tobytes()

    def count(self, block: CorpusBlock, findings: Any) -> None:
        if self.in_use and (held := block.held) is not None:
            starts = block.tokens.starts_document | np.append(False, held[1:] > held[:-1])
            text = {"word": block.tokens.words[held], "starts_document": starts[held].view(np.int8)}
            block.tables[f"held_text-{block.place.number:05}"] = text

    def candidates(
        self, tokens: Tokens, memory: bytes, shares: Floats
    ) -> Iterator[tuple[slice, Candidates]]:
        stream = _stream(memory, tokens.words)
        return cache_patterns.shortlists(stream, tokens.starts_document, self.cache or 0, shares)

    def complete_patterns(self, listed: Candidates) -> None:
        cache_patterns.add_surprises(cache_patterns.SURPRISES, listed)

    def firing_features(self, patterns: Longs) -> IntRows:
        return np.stack([_cells(patterns, n) for n in range(len(_TABLES))], 1, dtype=np.int32)

    def factor_function(self, weights: Floats) -> Callable[[Candidates], None]:
        by_span = np.zeros((len(_SPANS), 1 << _SPAN_BITS))
        for table, fields in enumerate(_TABLES):
            shifts = [SHIFTS[name] for name in fields]
            span = next(
                number
                for number, (first, last) in enumerate(_SPANS)
                if SHIFTS[first] <= min(shifts) and max(shifts) <= SHIFTS[last]
            )
            patterns = np.arange(1 << _SPAN_BITS, dtype=np.int64) << _SPAN_SHIFTS[span]
            by_span[span] += weights[_cells(patterns, table)]
        return partial(_multiply, np.exp(by_span).ravel(), cache_patterns.SURPRISES)

    def feature_names(self) -> list[str]:
        return [" ".join(cell) for fields in _TABLES for cell in product(*map(_bin_names, fields))]

    def report_section(self, model: Folder, vocabulary: Vocabulary) -> ReportSection:
        weights, contexts = model.read(self.name)["weight"], self.feature_names()
        best = np.argsort(-weights, kind="stable")[:15].tolist()
        ranking = [
            (contexts[n], "any", float(np.exp(weights[n])), 0) for n in best if weights[n] > 0
        ]
        about = f"The largest factors on a word that is among the last {self.cache:,} tokens."
        return ReportSection("The cache", about, {("Strongest features", "Pattern"): ranking})


def _stream(memory: bytes, words: Ints) -> Ints:
    return np.concatenate([np.frombuffer(memory, np.int32), words])
