"""How much of the corpus a limited vocabulary covers, and why that may be little."""

from collections.abc import Callable

import pyarrow.compute as pc

from daskmaxent.arrays import Bools
from daskmaxent.corpus.words import UNKNOWN_PATTERN
from daskmaxent.errors import InputError, warn
from daskmaxent.storage.buffers import regex_mask
from daskmaxent.symbols.alphabet import MARKERS, Vocabulary, isin, symbol_array
from daskmaxent.symbols.vocabulary import WordList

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
