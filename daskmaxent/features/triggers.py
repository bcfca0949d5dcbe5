"""Trigger features: a word occurred among the document's last W words, and the word is that one.

Every word triggers itself. With several windows, a self-trigger has one weight for each band of
distances, and the most recent occurrence decides the band. A pair has one weight and one window.
"""

import tempfile
import threading
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError, warn
from daskmaxent.features.pairs import unite
from daskmaxent.features.template import (
    CorpusBlock,
    Listing,
    PenaltyGroup,
    PriorMapping,
    ReportSection,
    Tally,
    WordTemplate,
)
from daskmaxent.features.trigger_pairs import (
    Cooccurrences,
    PairTally,
    count_cooccurrences,
    most_bytes_to_add,
)
from daskmaxent.objective.terms import Pairs, WindowTerms
from daskmaxent.storage import files
from daskmaxent.storage.arrow import from_strings, join_with_spaces, take_strings
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder, FolderContent, Json
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, START, UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.option_spec import Option, OptionGroup, whole_number, whole_numbers

_USUAL_WINDOWS, _USUAL_PAIRS = (100,), 1000
_LONGEST_WINDOW, _MOST_WINDOWS = 100_000, 8
_PAIR_REACH = 100
_PAIR_OVERLAP = 0.3
"""A guess at the share of a word's other pairs that fire when one does."""
_UNTIED_WORDS = 1500
"""The commonest words have self-trigger weights of their own; the rest share by log2 of count."""
_DENSE_SHARE, _DENSE_LEAST = 0.2, 100
"""A trigger costs about five times a term of the direct sum."""
_REPORTED = 15

_streams: dict[str, Ints] = {}
"""That of the last corpus, since its shards are loaded again and again."""
_streams_lock = threading.Lock()


def _windows(flag: str, value: Any) -> tuple[int, ...]:
    windows = tuple(sorted(set(whole_numbers(flag, value, _LONGEST_WINDOW))))
    if len(windows) > _MOST_WINDOWS:
        raise InputError(f"{flag} takes at most {_MOST_WINDOWS} lengths")
    return windows


_WINDOW = Option("How many earlier words trigger; several make bands [100].", "W[,W...]", _windows)
_PAIRS = Option(f"The number of trigger pairs [{_USUAL_PAIRS}].", "N", whole_number(0))


@dataclass
class TriggerOptions(OptionGroup):
    triggers: Annotated[bool, Option("Add self-triggers and trigger pairs.")] = False
    trigger_window: Annotated[Any, _WINDOW] = None
    trigger_pairs: Annotated[int | None, _PAIRS] = None


@kernel(KernelUse.BOTH | KernelUse.RARELY)
def _follow(stream: Ints, end: int, starts: Bools, position: Longs, earlier: Ints) -> tuple:
    """Drop each `</s>` from `end` on. Returns where the last document begins and ends."""
    begun = 0
    for token, word in enumerate(stream[end:]):
        begun = end if starts[token] else begun
        position[token], earlier[token], stream[end] = end, end - begun, word
        end += word != END
    return begun, end


@dataclass(frozen=True)
class TriggerTemplate(WordTemplate[WindowTerms]):
    name, options, flag = "trigger", TriggerOptions, "--triggers"
    terms_type, info_key, outlasts_sentence = WindowTerms, "trigger_windows", True

    trigger_window: tuple[int, ...] = ()
    trigger_pairs: int = 0

    def resolved(self, options: TriggerOptions, rules: Normalizer, encoding: str | None) -> Self:
        windows, pairs = self.trigger_window, self.trigger_pairs
        if not windows and any(vars(options).values()):
            windows, pairs = _USUAL_WINDOWS, _USUAL_PAIRS
        pairs = pairs if options.trigger_pairs is None else options.trigger_pairs
        return type(self)(options.trigger_window or windows, pairs)

    @property
    def in_use(self) -> bool:
        return bool(self.trigger_window)

    @property
    def pair_bands(self) -> int:
        """Pairs use the longest window of at most 100 words, or else the shortest."""
        return max(sum(window <= _PAIR_REACH for window in self.trigger_window), int(self.in_use))

    def corpus_settings(self) -> Json:
        return {"trigger_window": list(self.trigger_window), "trigger_pairs": self.trigger_pairs}

    def prior_requirement(self, adapted: Self) -> str | None:
        fits = self.trigger_window in ((), adapted.trigger_window)
        return None if fits else f"--trigger-window {','.join(map(str, self.trigger_window))}"

    def initial_state(self, bos: bool) -> bytes:
        return b""

    def read(self, tokens: Tokens, memory: bytes) -> tuple[Columns, bytes]:
        """It remembers no more than a window reaches, so that a decoder can merge equal states."""
        words, recent = tokens.words, np.frombuffer(memory, np.int32)
        position, earlier = np.empty(len(words), np.int64), np.empty_like(words)
        stream = np.concatenate([recent, words])
        begun, end = _follow(stream, len(recent), tokens.starts_document, position, earlier)
        kept = stream[max(end - self.trigger_window[-1], begun) : end].tobytes()
        return {"position": position, "earlier": earlier, "stream": stream[:end]}, kept

    def tally(self) -> Tally:
        return PairTally(self.trigger_pairs)

    def count(self, block: CorpusBlock, findings: Any) -> Cooccurrences | None:
        if not self.in_use:
            return None
        rows, is_word, counted = block.rows, block.tokens.words != END, None
        stream = rows.pop("stream")[rows["position"][0] :]
        rows["position"] += block.place.first_word - rows["position"][0]
        if self.trigger_pairs and block.place.is_sampled:
            window, size = self.trigger_window[self.pair_bands - 1], len(block.vocabulary)
            counted = count_cooccurrences(stream, rows["earlier"][is_word], window, size)
        if block.predicted is not None:  # A word never seen triggers nothing, and nor does `<s>`.
            stream[~block.predicted[is_word]] = START
        block.tables[f"stream-{block.place.number:05}"] = {"word": stream}
        return counted

    @property
    def most_firing(self) -> int:
        return min((1 + self.trigger_pairs, *self.trigger_window[-1:])) * self.in_use

    def most_shared(self, values: int, words: float, tokens: float) -> float:
        return len(self.trigger_window) * words + self.trigger_pairs

    def most_bytes_to_add(self, values: int, words: float, tokens: float) -> float:
        return 2 * most_bytes_to_add(words) if self.trigger_pairs else 0

    def extra_columns(self, prepared: Folder) -> Columns:
        """Every word of the corpus in order. A process's shards share one copy."""
        with _streams_lock:
            if prepared.data not in _streams:
                _streams.clear()
                _streams[prepared.data] = _mapped_stream(prepared)
            return {"stream": _streams[prepared.data]}

    def choose(self, prepared: Folder, vocabulary: Vocabulary) -> WindowTerms:
        pairs = Pairs(**prepared.read("trigger_pairs"))
        terms = WindowTerms(self.trigger_window, self.pair_bands, pairs, len(vocabulary))
        if self.in_use:
            _warn_if_dense(terms, vocabulary, prepared.description["corpus"])
        return terms

    def groups(self, terms: WindowTerms, vocabulary: Vocabulary) -> list[PenaltyGroup]:
        words, bands, paired = np.arange(terms.words), len(terms.windows), terms.pairs.word
        # A word seen once never recurs in training, though it does later: it joins the next class.
        by_count = _UNTIED_WORDS + np.log2(np.maximum(vocabulary.counts, 2)).astype(np.int64)
        own = np.unique(np.where(words < _UNTIED_WORDS, words, by_count), return_inverse=True)[1]
        tie = (np.arange(bands)[:, None] * (own.max() + 1) + own).ravel()
        overlap = 1 + _PAIR_OVERLAP * (np.bincount(paired)[paired] - 1.0)
        return [
            PenaltyGroup("self-trigger", len(tie), (0.0, 1.0), UNKNOWN * bands, tie),
            PenaltyGroup("trigger-pair", len(paired), (0.0, 0.1), overlap=overlap),
        ][: 1 + bool(len(paired))]

    def unite(
        self, ours: WindowTerms, theirs: WindowTerms, weights: Floats, into: PriorMapping
    ) -> tuple[WindowTerms, Floats]:
        size, (causes, words) = len(into.vocabulary), theirs.pairs
        of_self, of_pairs = np.split(weights, [theirs.size - len(words)])
        renumbered = Pairs(into.word_ids[causes], into.word_ids[words])
        pairs, centre = unite(ours.pairs, renumbered, of_pairs, into.dropped_word)
        own = np.zeros((len(ours.windows), size))
        own[: len(theirs.windows), into.word_ids] = of_self.reshape(-1, theirs.words)
        own[:, np.arange(size) == into.dropped_word] = 0
        return replace(ours, pairs=pairs, words=size), np.concatenate([own.ravel(), centre])

    def stored(self, terms: WindowTerms, weights: Floats) -> FolderContent:
        return {"triggers": _table(terms, weights)}, {self.info_key: list(terms.windows)}

    def load(self, model: Folder, vocabulary: Vocabulary) -> tuple[WindowTerms, Floats]:
        trigger, word, _, farthest, weight = model.read("triggers").values()
        own, size = trigger == word, len(vocabulary)
        places = np.searchsorted(self.trigger_window, farthest[own]) * size + word[own]
        of_self = np.bincount(places, weight[own], len(self.trigger_window) * size)
        pairs = Pairs(trigger[~own], word[~own])
        terms = WindowTerms(self.trigger_window, self.pair_bands, pairs, size)
        return terms, np.concatenate([of_self, weight[~own]])

    def list_features(self, terms: WindowTerms, weights: Floats, words: pa.Array) -> Listing:
        trigger, word, *ends, weight = _table(terms, weights).values()
        context = take_strings(words, trigger)
        if len(terms.windows) > 1:
            bands, band = np.unique(np.stack(ends, axis=1), axis=0, return_inverse=True)
            names = from_strings([f"{nearest}-{farthest}" for nearest, farthest in bands])
            context = join_with_spaces(context, take_strings(names, band.ravel()))
        yield context, word, weight

    def weights_section(
        self, terms: WindowTerms, weights: Floats, vocabulary: Vocabulary
    ) -> ReportSection:
        trigger, word, nearest, farthest, weight = _table(terms, weights).values()
        words = vocabulary.symbols
        rankings: dict[tuple[str, str], list[Any]] = {}
        for own, titles in enumerate([("Pairs", "After"), ("Words that recur", "Words back")]):
            rows = np.flatnonzero(((trigger == word) == own) & (weight > 0))
            # Rare words share a weight. The commonest of them stands for the rest.
            _, distinct, counts = np.unique(-weight[rows], return_index=True, return_counts=True)
            rankings[titles] = ranking = []
            for row, count in zip(rows[distinct], counts[:_REPORTED].tolist(), strict=False):
                cause = f"{nearest[row]}\N{EN DASH}{farthest[row]}" if own else words[trigger[row]]
                ranking.append((str(cause), str(words[word[row]]), np.exp(weight[row]), count - 1))
        about = "The factor by which an earlier word multiplies the odds of a later one."
        return ReportSection("Strongest triggers", about, rankings)


def _mapped_stream(prepared: Folder) -> Ints:
    """In a temporary file, whose pages the system can drop and read again."""
    words, place = prepared.description["corpus"]["words"], tempfile.gettempdir()
    files.check_disk_space(
        place, 4 * words, "the text that triggers read", "Set TMPDIR to a larger disk"
    )
    with tempfile.TemporaryFile() as file:
        for name in (name for name in prepared.file_infos if name.startswith("stream-")):
            file.write(prepared.read(name)["word"])
        file.flush()
        return np.asarray(np.memmap(file, np.int32, "r+", shape=words))


def _table(terms: WindowTerms, weights: Floats) -> Columns:
    """The trigger's last occurrence is from `nearest` to `farthest` words back."""
    edges, (causes, words) = np.array([0, *terms.windows], np.int32), terms.pairs
    band, own = np.indices((len(terms.windows), terms.words), np.int32).reshape(2, -1)
    table = {
        "trigger": np.append(own, causes),
        "word": np.append(own, words),
        "nearest": np.append(edges[band] + 1, np.ones_like(words)),
        "farthest": np.append(edges[band + 1], np.full_like(words, edges[terms.pair_bands])),
        "weight": weights,
    }
    return {name: table[name][table["word"] >= UNKNOWN] for name in table}


def _warn_if_dense(terms: WindowTerms, vocabulary: Vocabulary, corpus: dict[str, int]) -> None:
    share = vocabulary.counts / vocabulary.counts.sum()
    share[:UNKNOWN] = 0
    half_document = corpus["words"] / corpus["documents"] / 2
    reach = np.minimum(terms.table.windows[[-1, terms.pair_bands - 1]], half_document)
    in_window = -np.expm1(-reach[:, None] * share)
    own, pairs = in_window[0].sum(), (in_window[1] * np.diff(terms.table.pair_starts)).sum()
    if own + pairs > max(_DENSE_SHARE * terms.words, _DENSE_LEAST):
        fix = "fewer --trigger-pairs" if pairs > own else "a shorter --trigger-window"
        warn(
            f"About {own + pairs:,.0f} triggers are active at each word, in a vocabulary of "
            f"{terms.words:,}: so dense that the cluster expansion is no faster than a sum over "
            f"the vocabulary. Training is still exact, and quicker with {fix}."
        )
