"""Choosing the vocabulary, and saying why it covers little of the corpus if it does."""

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
from daskmaxent.storage.arrow import from_strings, regex_mask, take_strings, to_numpy
from daskmaxent.storage.inputs import display_name
from daskmaxent.text.normalizer import Normalizer, SpellingCounts
from daskmaxent.text.subwords.base import SPACE_TOKEN
from daskmaxent.text.vocabulary import (
    END,
    MARKERS,
    MAX_SYMBOL_BYTES,
    UNKNOWN,
    WORD_COPIES,
    Vocabulary,
    isin,
    symbol_array,
    total_bytes,
    unique_symbols,
)
from daskmaxent.util.array_types import Bools, Longs

COMMON_WORDS = 100
"""Two vocabularies are compared by so many of the commonest words."""
SUBWORD_MARK = "^(▁|Ġ|##)|(@@|</w>)$"
_HASH_BYTES_PER_WORD = 80
_DECODER_SYMBOLS = (
    r"(?i)^(#[0-9]+|#nonterm\S*|<\|\S+\|>|[<\[]"
    r"(eps|epsilon|blk|blank|ctc|ctc_blank|sos/eos|sos|eos|bos|pad|cls|sep|mask|phi|rho|sigma"
    r"|unused[0-9]+|extra_id_[0-9]+)[>\]])$"
)
_MIN_COVERAGE = 0.5
_MISMATCHES = {
    "The two differ in case: pass --lowercase.": "^$",
    "The list holds subword pieces: give their --tokenizer in its place.": SUBWORD_MARK,
    "Punctuation is attached to words on one side only: tokenise both alike.": r"^\pP+|\pP+$",
}
"""The advice applies if the list and the text agree once case and its pattern are removed."""
_MIN_MISMATCH_SHARE = 0.15
"""A mismatch is named if it accounts for more than this share of the tokens."""


class WordList(NamedTuple):
    """The words of `--vocab`."""

    name: str
    spellings: dict[str, list[str]]
    """For each normalised word, the ways in which the file spells it."""

    @classmethod
    def read(cls, path: str, encoding: str | None, normalizer: Normalizer) -> "WordList":
        spellings: dict[str, list[str]] = {}
        for written in read_word_list(path, encoding, normalizer.verbatim):
            word = normalizer.normalize(written)
            if word not in NOT_WORDS:
                spellings.setdefault(word, []).append(normalizer.spelling(written))
        if normalizer.tokenizer:  # A list of characters need not name the space.
            spellings.setdefault(SPACE_TOKEN, [SPACE_TOKEN])
        return cls(display_name(path), spellings)

    def digest(self) -> str:
        words = list(self.spellings)
        if words[:1] == ["<eps>"]:  # Stored digests leave out the symbols of a Kaldi table.
            words = [word for word in words if not re.fullmatch("<eps>|#[0-9]+", word)]
        return hashlib.sha256("\n".join(sorted(words)).encode()).hexdigest()


class VocabLimits(NamedTuple):
    """A word is kept if it passes all three limits, or if the prior model knows it."""

    word_list: WordList | None
    min_count: int
    max_size: int | None
    prior_words: pa.Array | None
    tokens: pa.Array | None = None
    """A tokeniser's whole vocabulary, which takes the place of the three limits."""


class WordCounts(NamedTuple):
    words: pa.Array
    counts: Longs
    """For weighted text they are floats. For count files each word has a row of them."""

    @classmethod
    def none(cls) -> "WordCounts":
        return cls(from_strings([]), np.empty(0, np.int64))

    @classmethod
    def total(cls, parts: Sequence["WordCounts"]) -> "WordCounts":
        """Add up the parts. The result starts with the markers."""
        words, indices = unique_symbols([from_strings(MARKERS), *(part.words for part in parts)])
        dtype = np.result_type(np.int64, *{part.counts.dtype for part in parts})
        counts = np.zeros((len(words), *parts[0].counts.shape[1:]), dtype)
        for part, part_indices in zip(parts, indices[1:], strict=True):
            counts[part_indices] += part.counts
        return cls(words, counts)

    @property
    def bytes_to_add(self) -> int:
        return word_merge_bytes(len(self.words), self.words.nbytes)


def word_merge_bytes(words: float, word_bytes: float) -> int:
    """Bound the memory that `WordCounts.total` takes for a part of this size."""
    return int(WORD_COPIES * word_bytes + _HASH_BYTES_PER_WORD * words)


def choose_vocabulary(
    word_counts: WordCounts, respelled: SpellingCounts, sentences: int, limits: VocabLimits
) -> tuple[Vocabulary, Vocabulary]:
    """Return the vocabulary (markers first, then by falling count), and the words left out."""
    listed = limits.tokens
    if limits.word_list is not None:
        listed = symbol_array(list(limits.word_list.spellings))
    if listed is not None:
        unseen = WordCounts(listed, np.zeros(len(listed), np.int64))
        word_counts = WordCounts.total([word_counts, unseen])
    words, counts = word_counts
    is_word = np.arange(len(words)) >= len(MARKERS)
    # A minimum of 1 is no limit: listed words and weighted ones may have less.
    is_eligible = is_word & (counts >= (limits.min_count if limits.min_count > 1 else 0))
    if listed is not None:
        is_eligible &= isin(words, listed)
    if limits.word_list is not None:
        is_eligible &= ~regex_mask(words, UNKNOWN_PATTERN)
        is_eligible &= (counts > 0) | ~regex_mask(words, _DECODER_SYMBOLS)

    order = to_numpy(pc.sort_indices(words).cast(pa.int64()))  # This breaks ties of count.
    order = order[np.argsort(-counts[order], kind="stable")]
    is_kept = np.zeros(len(words), np.bool_)
    is_kept[order[is_eligible[order]][: limits.max_size]] = True
    if limits.prior_words is not None:
        is_kept |= is_word & (counts > 0) & isin(words, limits.prior_words)
    left_out = order[(is_word & ~is_kept & (counts > 0))[order]]
    counts = np.ceil(counts).astype(np.int64)
    order = np.concatenate([np.arange(len(MARKERS)), order[is_kept[order]]])

    kept_words = symbol_array(take_strings(words, order))
    spellings = _choose_spellings(kept_words, counts[order], respelled, limits.word_list)
    vocabulary = Vocabulary(kept_words, counts[order], spellings)
    vocabulary.counts[UNKNOWN] += counts[left_out].sum()
    vocabulary.counts[END] = sentences
    oovs = take_strings(words, left_out)
    if total_bytes(oovs) <= MAX_SYMBOL_BYTES:  # Only the vocabulary must keep within the limit.
        oovs = symbol_array(oovs)
    return vocabulary, Vocabulary(oovs, counts[left_out])


def _choose_spellings(
    words: pa.Array, counts: Longs, respelled: SpellingCounts, word_list: WordList | None
) -> dict[str, str]:
    """A word is exported in the word list's spelling, or else in the corpus's commonest."""
    in_list = {} if word_list is None else word_list.spellings
    in_corpus: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for (word, spelling), count in sorted(respelled.items()):
        in_corpus[word][spelling] = count
    respelled_in_list = (word for word, forms in in_list.items() if set(forms) != {word})
    candidates = list({*in_corpus, *respelled_in_list})
    ids = Vocabulary.of(words).ids(candidates).tolist() if candidates else []
    spellings = {}
    ambiguous = []
    for word_id, word in sorted(zip(ids, candidates, strict=True)):
        if word_id <= UNKNOWN:
            continue
        usage = Counter({word: counts[word_id] - in_corpus[word].total()}) + in_corpus[word]
        spelling = max(in_list.get(word) or usage, key=usage.__getitem__)
        if spelling != word:
            spellings[word] = spelling
        if len(usage) > 1 or len(set(in_list.get(word, ()))) > 1:
            ambiguous.append(word)
    if ambiguous:
        warn(
            f"The text or the vocabulary spells {ambiguous[0]!r} in several ways that Unicode "
            f"takes for the same (words like this: {len(ambiguous):,}). Each is one word, and "
            "is exported in one spelling. --verbatim keeps them apart."
        )
    return spellings


def warn_if_few_known(
    vocabulary: Vocabulary, owner: str, model_name: str, knows: Callable[[list[str]], Bools]
) -> None:
    """Warn if another model knows fewer than half of the vocabulary's commonest words."""
    common = vocabulary.symbols[len(MARKERS) :][:COMMON_WORDS].to_pylist()
    known = int(knows(common).sum())
    if known < len(common) / 2:
        warn(
            f"{model_name} knows {known} of the {owner}'s {len(common)} commonest words. Check "
            "that both use the same case, encoding and tokenisation."
        )


def check_coverage(
    vocabulary: Vocabulary, left_out: Vocabulary, word_list: WordList | None
) -> float:
    """Return the share of the tokens that the vocabulary has, besides those written as unknown.

    Warn of a word list that covers few, and refuse one that covers none.
    """
    words = vocabulary.symbols[len(MARKERS) :]
    counts = vocabulary.counts[len(MARKERS) :]
    oov_counts = np.where(regex_mask(left_out.symbols, UNKNOWN_PATTERN), 0, left_out.counts)
    tokens = int(counts.sum() + oov_counts.sum())
    if not tokens:
        return 1.0
    share = int(counts.sum()) / tokens
    if word_list is None:
        return share

    # The list is judged by itself, whatever other limits take away or a prior adds.
    listed = symbol_array(list(word_list.spellings))
    is_listed = isin(left_out.symbols, listed)
    listed_tokens = int(counts[isin(words, listed)].sum() + oov_counts[is_listed].sum())
    oov_counts[is_listed] = 0
    min_regained = _MIN_MISMATCH_SHARE * tokens if listed_tokens else 0
    advice = _explain_mismatch(left_out.symbols, oov_counts, listed, min_regained)
    list_share = 1 - int(oov_counts.sum()) / tokens
    if advice or list_share < _MIN_COVERAGE or not listed_tokens:
        unlisted = left_out.symbols.filter(pc.invert(pc.is_in(left_out.symbols, listed)))
        message = (
            f"The vocabulary {word_list.name} covers {listed_tokens / tokens:.1%} of the text's "
            f"tokens. It starts with {listed[:3].to_pylist()} and lacks "
            f"{unlisted[:3].to_pylist()}. "
        ) + (advice or "Check that it lists words, in the text's language, script and encoding.")
        if not list_share:
            raise InputError(message)
        warn(message)
    return share


def _explain_mismatch(
    oovs: pa.Array, counts: Longs, listed: pa.Array, min_regained: float
) -> str | None:
    """Return the first advice that would bring more than `min_regained` tokens into the list."""
    for advice, pattern in _MISMATCHES.items():
        stripped = (pc.replace_substring_regex(words, pattern, "") for words in (oovs, listed))
        if counts[isin(*map(pc.utf8_lower, stripped))].sum() > min_regained:
            return advice
    return None
