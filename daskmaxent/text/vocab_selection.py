"""Choosing the alphabet of words: the markers, then the rest by falling count.

How much of the corpus a limited vocabulary covers, and why that may be little.
"""

import hashlib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.corpus.word_lists import read_word_list
from daskmaxent.corpus.words import NOT_WORDS, UNKNOWN_PATTERN
from daskmaxent.errors import InputError, warn
from daskmaxent.storage.arrow import from_numpy, from_strings, regex_mask, to_numpy
from daskmaxent.storage.inputs import display_name
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.vocabulary import (
    END,
    MARKERS,
    MOST_BYTES,
    UNKNOWN,
    WORD_COPIES,
    Vocabulary,
    bytes_in,
    isin,
    symbol_array,
    unique_symbols,
)
from daskmaxent.util.array_types import Bools, Longs

Respelled = Counter[tuple[str, str]]
"""By a word and another spelling of it: the tokens that were written so."""
_HASHING_BYTES = 80
_DECODER_SYMBOLS = (
    r"(?i)^(#[0-9]+|#nonterm\S*|<\|\S+\|>|[<\[]"
    r"(eps|epsilon|blk|blank|ctc|ctc_blank|sos/eos|sos|eos|bos|pad|cls|sep|mask|phi|rho|sigma"
    r"|unused[0-9]+|extra_id_[0-9]+)[>\]])$"
)


class WordList(NamedTuple):
    """The words of `--vocab`."""

    name: str
    spellings: dict[str, list[str]]
    """For each normalised word, the ways in which the file spells it."""

    @classmethod
    def read(cls, path: str, encoding: str | None, rules: Normalizer) -> "WordList":
        spellings: dict[str, list[str]] = {}
        for written in read_word_list(path, encoding, rules.verbatim):
            if (word := rules.normalize(written)) not in NOT_WORDS:
                spellings.setdefault(word, []).append(rules.spelling(written))
        return cls(display_name(path), spellings)

    def digest(self) -> str:
        words = list(self.spellings)
        if words[:1] == ["<eps>"]:  # Stored digests leave out the symbols of a Kaldi table.
            words = [word for word in words if not re.fullmatch("<eps>|#[0-9]+", word)]
        return hashlib.sha256("\n".join(sorted(words)).encode()).hexdigest()


class VocabLimits(NamedTuple):
    """Which words are kept: those that pass all three limits, and those that a prior knows."""

    word_list: WordList | None
    least: int
    max_size: int | None
    prior_words: pa.Array | None


class WordCounts(NamedTuple):
    words: pa.Array
    counts: Longs
    """Of weighted text, they are floats. Of count files, each word has a row of them."""

    @classmethod
    def total(cls, parts: Sequence["WordCounts"]) -> "WordCounts":
        """It starts with the markers."""
        words, places = unique_symbols([from_strings(MARKERS), *(part.words for part in parts)])
        dtype = np.result_type(np.int64, *{part.counts.dtype for part in parts})
        counts = np.zeros((len(words), *parts[0].counts.shape[1:]), dtype)
        for part, own in zip(parts, places[1:], strict=True):
            counts[own] += part.counts
        return cls(words, counts)

    @property
    def bytes_to_add(self) -> int:
        """The memory that `total` takes for it, at most."""
        return bytes_to_add(len(self.words), self.words.nbytes)


def bytes_to_add(words: float, word_bytes: float) -> int:
    return int(WORD_COPIES * word_bytes + _HASHING_BYTES * words)


def choose_vocabulary(
    found: WordCounts, respelled: Respelled, sentences: int, limits: VocabLimits
) -> tuple[Vocabulary, Vocabulary]:
    """The vocabulary, and the corpus's words that it leaves out."""
    listed = None if limits.word_list is None else symbol_array(list(limits.word_list.spellings))
    if listed is not None:
        found = WordCounts.total([found, WordCounts(listed, np.zeros(len(listed), np.int64))])
    words, counts = found
    is_word = np.arange(len(words)) >= len(MARKERS)
    passes = is_word & (counts >= (limits.least if limits.least > 1 else 0))
    if listed is not None:
        passes &= isin(words, listed) & ~regex_mask(words, UNKNOWN_PATTERN)
        passes &= (counts > 0) | ~regex_mask(words, _DECODER_SYMBOLS)
    ranked = to_numpy(pc.sort_indices(words).cast(pa.int64()))
    ranked = ranked[np.argsort(-counts[ranked], kind="stable")]
    kept = np.zeros(len(words), np.bool_)
    kept[ranked[passes[ranked]][: limits.max_size]] = True
    if limits.prior_words is not None:
        kept |= is_word & (counts > 0) & isin(words, limits.prior_words)
    left_out = ranked[(is_word & ~kept & (counts > 0))[ranked]]
    counts = np.ceil(counts).astype(np.int64)
    ranked = np.concatenate([np.arange(len(MARKERS)), ranked[kept[ranked]]])
    chosen = symbol_array(words.take(from_numpy(ranked)))
    spellings = _spellings(chosen, counts[ranked], respelled, limits.word_list)
    vocabulary = Vocabulary(chosen, counts[ranked], spellings)
    vocabulary.counts[UNKNOWN] += counts[left_out].sum()
    vocabulary.counts[END] = sentences
    others = words.take(from_numpy(left_out))
    others = symbol_array(others) if bytes_in(others) <= MOST_BYTES else others
    return vocabulary, Vocabulary(others, counts[left_out])


def _spellings(
    words: pa.Array, counts: Longs, respelled: Respelled, listed: WordList | None
) -> dict[str, str]:
    """The word list's spelling, or else the corpus's commonest."""
    in_list = {} if listed is None else listed.spellings
    ways: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for (word, spelling), count in sorted(respelled.items()):
        ways[word][spelling] = count
    odd = [*{*ways, *(word for word, each in in_list.items() if set(each) != {word})}]
    spellings: dict[str, str] = {}
    several = []
    numbers = Vocabulary.of(words).ids(odd).tolist() if odd else []
    for number, word in sorted(zip(numbers, odd, strict=True)):
        if number > UNKNOWN:
            used = Counter({word: counts[number] - ways[word].total()}) + ways[word]
            spelling = max(in_list.get(word) or used, key=used.__getitem__)
            spellings |= {word: spelling} if spelling != word else {}
            several += [word] * (len(used) > 1 or len(set(in_list.get(word, ()))) > 1)
    if several:
        warn(
            f"The text or the vocabulary spells {several[0]!r} in several ways that Unicode "
            f"takes for the same (words like this: {len(several):,}). Each is one word, and "
            "is exported in one spelling. --verbatim keeps them apart."
        )
    return spellings


COMMON_WORDS = 100
_LOW, _WORTH_NAMING = 0.5, 0.15
SUBWORD_MARK = "^(▁|Ġ|##)|(@@|</w>)$"
_CAUSES = {
    "The two differ in case: pass --lowercase.": "^$",
    "The list holds subword pieces: cut the text into the same pieces first.": SUBWORD_MARK,
    "Punctuation is attached to words on one side only: tokenise both alike.": r"^\pP+|\pP+$",
}
"""Each with what, besides case, must go for the two sides to agree if it is the cause."""


def warn_if_few_known(
    words: Vocabulary, whose: str, model: str, knows: Callable[[list[str]], Bools]
) -> None:
    """Of the commonest words, to another model."""
    common = words.symbols[len(MARKERS) :][:COMMON_WORDS].to_pylist()
    if (known := int(knows(common).sum())) < len(common) / 2:
        warn(
            f"{model} knows {known} of the {whose}'s {len(common)} commonest words. Check that "
            "both use the same case, encoding and tokenisation."
        )


def coverage(vocabulary: Vocabulary, left_out: Vocabulary, listed: WordList | None) -> float:
    """The share of the tokens that the vocabulary has, besides those written as unknown.

    Warns of a word list that covers few, and refuses one that covers none.
    """
    words, counts = vocabulary.symbols[len(MARKERS) :], vocabulary.counts[len(MARKERS) :]
    lost = left_out.counts * ~regex_mask(left_out.symbols, UNKNOWN_PATTERN)
    tokens = int(counts.sum() + lost.sum())
    if not tokens or listed is None:
        return int(counts.sum()) / tokens if tokens else 1.0
    # The list answers for itself, whatever other limits take away or a prior adds.
    entries = symbol_array(list(listed.spellings))
    is_listed = isin(left_out.symbols, entries)
    matched = int(counts[isin(words, entries)].sum() + lost[is_listed].sum())
    lost[is_listed] = 0
    cause = None
    for advice, odd in _CAUSES.items():
        sides = (pc.replace_substring_regex(each, odd, "") for each in (left_out.symbols, entries))
        regained = lost[isin(*map(pc.utf8_lower, sides))].sum()
        if regained > _WORTH_NAMING * tokens or (regained and not matched):
            cause = advice
            break
    share = 1 - int(lost.sum()) / tokens
    if cause or share < _LOW or not matched:
        unlisted = left_out.symbols.filter(pc.invert(pc.is_in(left_out.symbols, entries)))
        message = (
            f"The vocabulary {listed.name} covers {matched / tokens:.1%} of the text's tokens. It "
            f"starts with {entries[:3].to_pylist()} and lacks {unlisted[:3].to_pylist()}. "
        ) + (cause or "Check that it lists words, in the text's language, script and encoding.")
        if not share:
            raise InputError(message)
        warn(message)
    return int(counts.sum()) / tokens
