"""Trigger features. One fires for its word when its trigger is among the document's last W words.

Every word is its own *self-trigger*. Several windows make *bands* of distances. A self-trigger has
a weight for each band, and the word's most recent occurrence decides which fires. A *pair* of two
different words has one weight and one window.
"""

import tempfile
import threading
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError, warn
from daskmaxent.features.pairs import merge_pairs
from daskmaxent.features.template import (
    CorpusBlock,
    FeatureBatches,
    PenaltyGroup,
    PriorMapping,
    ReportSection,
    WordTemplate,
)
from daskmaxent.features.trigger_pairs import Cooccurrences, TriggerTally, count_cooccurrences
from daskmaxent.objective.terms import Pairs, WindowTerms
from daskmaxent.storage import files
from daskmaxent.storage.arrow import from_strings, join_with_spaces, take_strings
from daskmaxent.storage.columns import Columns
from daskmaxent.storage.folder import Folder, FolderContent, Json
from daskmaxent.text.tokenizer import Tokens
from daskmaxent.text.vocabulary import END, START, UNKNOWN, Vocabulary
from daskmaxent.util.array_types import Bools, Floats, Ints, Longs
from daskmaxent.util.jit import KernelUse, kernel
from daskmaxent.util.option_spec import Option, OptionGroup, whole_number, whole_numbers

_DEFAULT_WINDOWS = (100,)
_DEFAULT_PAIRS = 1000
_MAX_WINDOW = 100_000
_MAX_BANDS = 8
_MAX_PAIR_WINDOW = 100
_PAIR_OVERLAP = 0.3
"""When one of a word's pairs fires, this share of its others is guessed to fire too."""
_UNTIED_WORDS = 1500
"""The commonest words have self-trigger weights of their own. The rest are tied by log2(count)."""
_DENSE_SHARE = 0.2  # A trigger costs about five times a term of the sum over the vocabulary.
_MIN_DENSE_TRIGGERS = 100
_REPORTED_FEATURES = 15

_streams: dict[str, Ints] = {}
"""The last corpus's stream of words is kept, since its shards are loaded again and again."""
_streams_lock = threading.Lock()


def _parse_windows(flag: str, value: Any) -> tuple[int, ...]:
    windows = tuple(sorted(set(whole_numbers(flag, value, _MAX_WINDOW))))
    if len(windows) > _MAX_BANDS:
        raise InputError(f"{flag} takes at most {_MAX_BANDS} lengths")
    return windows


_TRIGGERS = Option("Let the document's earlier words raise themselves and related words [off].")
_WINDOW = Option(
    "How far back a word can trigger. Several numbers give each band of distances its own weights. "
    "This implies --triggers [100].",
    "W[,W...]",
    _parse_windows,
)
_PAIRS = Option(
    f"The pairs in which one word raises another. This implies --triggers [{_DEFAULT_PAIRS}].",
    "N",
    whole_number(0),
)


@dataclass
class TriggerOptions(OptionGroup):
    triggers: Annotated[bool, _TRIGGERS] = False
    trigger_window: Annotated[Any, _WINDOW] = None
    trigger_pairs: Annotated[int | None, _PAIRS] = None


@dataclass(frozen=True)
class TriggerTemplate(WordTemplate[WindowTerms]):
    """Its state is the bytes of the ids in the longest window, which does not count `</s>`."""

    name = "trigger"
    options = TriggerOptions
    flag = "--triggers"
    terms_type = WindowTerms
    info_key = "trigger_windows"
    outlasts_sentence = True

    trigger_window: tuple[int, ...] = ()
    trigger_pairs: int = 0

    def resolved(self, options: TriggerOptions, *_: object) -> Self:
        windows, pair_count = self.trigger_window, self.trigger_pairs
        if not windows and any(vars(options).values()):
            windows, pair_count = _DEFAULT_WINDOWS, _DEFAULT_PAIRS
        if options.trigger_pairs is not None:
            pair_count = options.trigger_pairs
        return type(self)(options.trigger_window or windows, pair_count)

    @property
    def in_use(self) -> bool:
        return bool(self.trigger_window)

    @property
    def pair_bands(self) -> int:
        """Pairs use the longest window of at most 100 words, or else the shortest."""
        short_bands = sum(window <= _MAX_PAIR_WINDOW for window in self.trigger_window)
        return max(short_bands, 1) if self.in_use else 0

    def corpus_settings(self) -> Json:
        return {"trigger_window": list(self.trigger_window), "trigger_pairs": self.trigger_pairs}

    def prior_requirement(self, adapted: Self) -> str | None:
        fits = self.trigger_window in ((), adapted.trigger_window)
        return None if fits else f"--trigger-window {','.join(map(str, self.trigger_window))}"

    def initial_state(self, bos: bool) -> bytes:
        return b""

    def read(self, tokens: Tokens, state: bytes) -> tuple[Columns, bytes]:
        recent = np.frombuffer(state, np.int32)
        stream = np.concatenate([recent, tokens.words])
        position = np.empty(len(tokens.words), np.int64)
        earlier = np.empty_like(tokens.words)
        start, end = _pack_stream(stream, len(recent), tokens.starts_document, position, earlier)
        after = stream[max(end - self.trigger_window[-1], start) : end].tobytes()
        return {"position": position, "earlier": earlier, "stream": stream[:end]}, after

    def tally(self) -> TriggerTally:
        return TriggerTally(self.trigger_pairs)

    def count(self, block: CorpusBlock, fitted: Any) -> Cooccurrences | None:
        """Store the block's words, and make the rows' positions count from the corpus's start."""
        if not self.in_use:
            return None
        rows = block.rows
        is_word = block.tokens.words != END
        stream = rows.pop("stream")[rows["position"][0] :]
        rows["position"] += block.start.first_word - rows["position"][0]
        counts = None
        if self.trigger_pairs and block.start.is_sampled:
            window = self.trigger_window[self.pair_bands - 1]
            word_count = len(block.vocabulary)
            counts = count_cooccurrences(stream, rows["earlier"][is_word], window, word_count)
        if block.predicted is not None:  # A dropped word must trigger nothing, as `<s>` does.
            stream[~block.predicted[is_word]] = START
        block.tables[f"stream-{block.start.number:05}"] = {"word": stream}
        return counts

    @property
    def max_firing(self) -> int:
        return min(1 + self.trigger_pairs, self.trigger_window[-1]) if self.in_use else 0

    def max_shared_features(self, value_count: int, word_count: float, token_count: float) -> float:
        return len(self.trigger_window) * word_count + self.trigger_pairs

    def max_bytes_to_add(self, value_count: int, word_count: float, token_count: float) -> float:
        return 2 * Cooccurrences.max_bytes_to_add(word_count) if self.trigger_pairs else 0

    def choose(self, prepared: Folder, vocabulary: Vocabulary) -> WindowTerms:
        table = prepared.read("trigger_pairs")
        pairs = Pairs(table["cause"], table["word"])
        terms = WindowTerms(self.trigger_window, self.pair_bands, pairs, len(vocabulary))
        if self.in_use:
            _warn_if_dense(terms, vocabulary, prepared.description["corpus"])
        return terms

    def groups(self, terms: WindowTerms, vocabulary: Vocabulary) -> list[PenaltyGroup]:
        words = np.arange(terms.words)
        band_count = len(terms.windows)
        # A word seen once never recurs in training, though it does later, so it counts as twice.
        count_bins = _UNTIED_WORDS + np.log2(np.maximum(vocabulary.counts, 2)).astype(np.int64)
        _, tied = np.unique(np.where(words < _UNTIED_WORDS, words, count_bins), return_inverse=True)
        tie = (np.arange(band_count)[:, None] * (tied.max() + 1) + tied).ravel()
        unused = UNKNOWN * band_count  # `<s>` and `</s>` are in no window.
        groups = [PenaltyGroup("self-trigger", len(tie), (0.0, 1.0), unused, tie)]
        paired = terms.pairs.word
        if len(paired):
            overlap = 1 + _PAIR_OVERLAP * (np.bincount(paired)[paired] - 1.0)
            groups.append(PenaltyGroup("trigger-pair", len(paired), (0.0, 0.1), overlap=overlap))
        return groups

    def merge_prior(
        self, terms: WindowTerms, prior: WindowTerms, weights: Floats, mapping: PriorMapping
    ) -> tuple[WindowTerms, Floats]:
        ids, dropped_word = mapping.word_ids, mapping.dropped_word
        triggers, words = prior.pairs
        self_weights, pair_weights = np.split(weights, [prior.size - len(words)])
        prior_pairs = Pairs(ids[triggers], ids[words])
        pairs, pair_centre = merge_pairs(terms.pairs, prior_pairs, pair_weights, dropped_word)
        word_count = len(mapping.vocabulary)
        self_centre = np.zeros((len(terms.windows), word_count))
        self_centre[: len(prior.windows), ids] = self_weights.reshape(-1, prior.words)
        self_centre[:, np.arange(word_count) == dropped_word] = 0
        merged = replace(terms, pairs=pairs, words=word_count)
        return merged, np.concatenate([self_centre.ravel(), pair_centre])

    def stored(self, terms: WindowTerms, weights: Floats) -> FolderContent:
        return {"triggers": _feature_table(terms, weights)}, {self.info_key: list(terms.windows)}

    def load(self, model: Folder, vocabulary: Vocabulary) -> tuple[WindowTerms, Floats]:
        trigger, word, _, farthest, weight = model.read("triggers").values()
        is_self = trigger == word
        word_count = len(vocabulary)
        cells = np.searchsorted(self.trigger_window, farthest[is_self]) * word_count + word[is_self]
        self_weights = np.bincount(cells, weight[is_self], len(self.trigger_window) * word_count)
        pairs = Pairs(trigger[~is_self], word[~is_self])
        terms = WindowTerms(self.trigger_window, self.pair_bands, pairs, word_count)
        return terms, np.concatenate([self_weights, weight[~is_self]])

    def list_features(self, terms: WindowTerms, weights: Floats, words: pa.Array) -> FeatureBatches:
        trigger, word, *distances, weight = _feature_table(terms, weights).values()
        context = take_strings(words, trigger)
        if len(terms.windows) > 1:
            bands, band = np.unique(np.stack(distances, axis=1), axis=0, return_inverse=True)
            names = from_strings([f"{nearest}-{farthest}" for nearest, farthest in bands])
            context = join_with_spaces(context, take_strings(names, band.ravel()))
        yield context, word, weight

    def extra_columns(self, prepared: Folder) -> Columns:
        """Return every word of the corpus in order. A process's shards share one copy."""
        with _streams_lock:
            if prepared.data_folder not in _streams:
                _streams.clear()
                _streams[prepared.data_folder] = _map_stream(prepared)
            return {"stream": _streams[prepared.data_folder]}

    def report_section(self, model: Folder, vocabulary: Vocabulary) -> ReportSection:
        trigger, word, nearest, farthest, weight = model.read("triggers").values()
        symbols = vocabulary.symbols
        headings = {False: ("Pairs", "After"), True: ("Words that recur", "Words back")}
        rankings = {}
        for is_self, heading in headings.items():
            rows = np.flatnonzero(((trigger == word) == is_self) & (weight > 0))
            # Rare words share a weight. The commonest of them stands for the rest.
            _, firsts, counts = np.unique(-weight[rows], return_index=True, return_counts=True)
            ranking = []
            for row, count in zip(rows[firsts], counts[:_REPORTED_FEATURES].tolist(), strict=False):
                band = f"{nearest[row]}\N{EN DASH}{farthest[row]}"
                context = band if is_self else str(symbols[trigger[row]])
                ranking.append((context, str(symbols[word[row]]), np.exp(weight[row]), count - 1))
            rankings[heading] = ranking
        summary = "The factor by which an earlier word multiplies the odds of a later one."
        return ReportSection("Strongest triggers", summary, rankings)


@kernel(KernelUse.BOTH | KernelUse.RARELY)
def _pack_stream(
    stream: Ints, end: int, starts_document: Bools, position: Longs, earlier: Ints
) -> tuple[int, int]:
    """Drop each `</s>` from `end` on, in place. Return where the last document starts and ends.

    Each token gets its `position` in the packed stream, and its document's `earlier` words.
    """
    document_start = 0
    for token, word in enumerate(stream[end:]):
        document_start = end if starts_document[token] else document_start
        position[token] = end
        earlier[token] = end - document_start
        stream[end] = word
        end += word != END
    return document_start, end


def _map_stream(prepared: Folder) -> Ints:
    """Copy the corpus's words to a mapped file, whose pages the system can drop and read again."""
    length = prepared.description["corpus"]["words"]
    advice = "Set TMPDIR to a larger disk"
    files.check_disk_space(tempfile.gettempdir(), 4 * length, "the text that triggers read", advice)
    with tempfile.TemporaryFile() as file:
        for name in prepared.file_infos:
            if name.startswith("stream-"):
                file.write(prepared.read(name)["word"])
        file.flush()
        return np.asarray(np.memmap(file, np.int32, "r+", shape=length))


def _feature_table(terms: WindowTerms, weights: Floats) -> Columns:
    """A row fires if its trigger last occurred from `nearest` to `farthest` words back."""
    edges = np.array([0, *terms.windows], np.int32)
    triggers, paired = terms.pairs
    band, word = np.indices((len(terms.windows), terms.words), np.int32).reshape(2, -1)
    table = {
        "trigger": np.append(word, triggers),
        "word": np.append(word, paired),
        "nearest": np.append(edges[band] + 1, np.ones_like(paired)),
        "farthest": np.append(edges[band + 1], np.full_like(paired, edges[terms.pair_bands])),
        "weight": weights,
    }
    return {name: table[name][table["word"] >= UNKNOWN] for name in table}


def _warn_if_dense(terms: WindowTerms, vocabulary: Vocabulary, corpus: dict[str, int]) -> None:
    shares = vocabulary.counts / vocabulary.counts.sum()
    shares[:UNKNOWN] = 0
    half_document = corpus["words"] / corpus["documents"] / 2
    lengths = np.minimum(terms.table.windows[[-1, terms.pair_bands - 1]], half_document)
    # p(a word is in a window) = 1 - exp(-the window's length · the word's share)
    in_self_window, in_pair_window = -np.expm1(-lengths[:, None] * shares)
    self_triggers = in_self_window.sum()
    pairs = (in_pair_window * np.diff(terms.table.pair_starts)).sum()
    active = self_triggers + pairs
    if active > max(_DENSE_SHARE * terms.words, _MIN_DENSE_TRIGGERS):
        fix = "fewer --trigger-pairs" if pairs > self_triggers else "a shorter --trigger-window"
        warn(
            f"About {active:,.0f} triggers are active at each word, in a vocabulary of "
            f"{terms.words:,}: so dense that the cluster expansion is no faster than a sum over "
            f"the vocabulary. Training is still exact, and quicker with {fix}."
        )
