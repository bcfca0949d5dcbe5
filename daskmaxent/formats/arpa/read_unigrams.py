"""An ARPA file's vocabulary, numbered as ours are: the markers, then by falling probability."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError, warn
from daskmaxent.formats.arpa.parse_lines import LOG10_ZERO, ParsedNgrams
from daskmaxent.formats.compiled.word_hash import build_word_hash
from daskmaxent.storage.arrow import bytes_to_strings, from_numpy, from_strings, to_numpy
from daskmaxent.text.vocabulary import (
    ABSENT,
    END,
    MARKERS,
    START,
    UNKNOWN,
    Vocabulary,
    symbol_array,
)
from daskmaxent.util.array_types import Floats, Ints, Longs

WITHOUT_UNKNOWN = -100.0
"""KenLM's score for the unknown word, if a file has none."""
_OTHER_MARKERS = (
    ("!ENTER", "!EXIT"),
    ("!SENT_START", "!SENT_END"),
    ("SENT_START", "SENT_END"),
    ("SENTENCE_START", "SENTENCE_END"),
    ("<bos>", "<eos>"),
    ("<sos>", "<eos>"),
    ("<BOS>", "<EOS>"),
    ("<SOS>", "<EOS>"),
)
"""What HTK and others write for `<s>` and `</s>`."""


class Unigrams(NamedTuple):
    words: Vocabulary
    lexicon: Longs
    file_lexicon: Longs
    """For the file's own lines. It has the other markers too, which in a text are words."""
    log10: Floats
    backoff: Floats
    repeated: int


def _distinct(runs: list[ParsedNgrams]) -> tuple[pa.Array, Longs]:
    """The words, and where each is first."""
    text = np.concatenate([np.empty(0, np.uint8), *(run.words for run in runs)])
    ends = np.flatnonzero(text == ord("\n"))
    offsets = np.append(0, ends - np.arange(len(ends)))
    encoded = bytes_to_strings(np.delete(text, ends).tobytes(), offsets).dictionary_encode()
    return encoded.dictionary, np.unique(to_numpy(encoded.indices), return_index=True)[1]


def _other_markers(listed: Vocabulary, markers: Ints, name: str) -> dict[str, int]:
    """For a file without `</s>`: the words that stand for the markers it lacks."""
    present = [pair for pair in _OTHER_MARKERS if listed.ids(pair, ABSENT)[END] != ABSENT]
    whole = [pair for pair in present if listed.ids(pair, ABSENT)[START] != ABSENT]
    others = {present[0][END]: END} if present else {}
    if whole and markers[START] == ABSENT:
        others = {whole[0][START]: START, whole[0][END]: END}
    if others:
        warn(
            f"{name} marks sentences with {' and '.join(others)}. Scoring adds the markers itself, "
            "so leave them out of the text."
        )
    else:
        warn(
            f"{name} has no unigram {MARKERS[END]}, so the end of a sentence scores {LOG10_ZERO:g}, and "
            f"perplexities leave it out. If it has another marker, respell that as {MARKERS[END]}."
        )
    return others


def number_words(runs: list[ParsedNgrams], name: str) -> Unigrams:
    written, firsts = _distinct(runs)
    if not len(written):
        raise InputError(f"{name} has no unigrams. Repair or copy the ARPA file again.")
    listed = Vocabulary.of(written)
    capitals = [marker.upper() for marker in MARKERS]
    usual, other = listed.ids(MARKERS, ABSENT), listed.ids(capitals, ABSENT)
    markers = np.where(usual == ABSENT, other, usual)
    others = _other_markers(listed, markers, name) if markers[END] == ABSENT else {}
    if others:
        markers[list(others.values())] = listed.ids(list(others))
    also = {word: number for number, word in enumerate(capitals) if other[number] == ABSENT}
    also |= {word: number for number, word in enumerate(capitals) if usual[number] == ABSENT}

    # A marker that is absent takes the last place.
    log10 = np.append(np.concatenate([run.log10 for run in runs])[firsts], LOG10_ZERO)
    backoff = np.append(np.concatenate([run.backoff for run in runs])[firsts], 0.0)
    ranked = np.argsort(-log10[:-1], kind="stable")
    ranked = ranked[~np.isin(ranked, markers)]
    words = pa.concat_arrays([from_strings(MARKERS), written.take(from_numpy(ranked))])
    order = np.concatenate([markers, ranked])
    log10, backoff = np.minimum(log10[order], 0, dtype=float), backoff[order].astype(float)
    log10[START] = -np.inf
    if markers[UNKNOWN] == ABSENT:
        log10[UNKNOWN] = WITHOUT_UNKNOWN

    lexicon = file_lexicon = build_word_hash(len(words), words, also)
    if others:
        file_lexicon = build_word_hash(len(words) + len(others), words, also | others)
    repeated = sum(len(run.line) for run in runs) - len(firsts)
    alphabet = Vocabulary.of(symbol_array(words))
    return Unigrams(alphabet, lexicon, file_lexicon, log10, backoff, repeated)
