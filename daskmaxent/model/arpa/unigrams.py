"""An ARPA file's vocabulary, numbered as ours are: the markers, then by falling probability."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.arrays import Floats, Longs
from daskmaxent.errors import InputError
from daskmaxent.model.arpa.parsing import Ngrams
from daskmaxent.model.trie.lexicon import new_lexicon
from daskmaxent.storage.buffers import cut_strings, from_numpy, from_strings, to_numpy
from daskmaxent.symbols.alphabet import ABSENT, END, MARKERS, START, Alphabet, symbol_array

_WITHOUT_UNKNOWN = -100.0
"""KenLM's score for the unknown word, if a file has none."""


class Unigrams(NamedTuple):
    words: Alphabet
    lexicon: Longs
    log10: Floats
    backoff: Floats
    repeated: int


def _distinct(runs: list[Ngrams]) -> tuple[pa.Array, Longs]:
    """The words, and where each is first."""
    text = np.concatenate([np.empty(0, np.uint8), *(run.words for run in runs)])
    ends = np.flatnonzero(text == ord("\n"))
    offsets = np.append(0, ends - np.arange(len(ends)))
    encoded = cut_strings(np.delete(text, ends).tobytes(), offsets).dictionary_encode()
    return encoded.dictionary, np.unique(to_numpy(encoded.indices), return_index=True)[1]


def number_words(runs: list[Ngrams], name: str) -> Unigrams:
    written, firsts = _distinct(runs)
    listed = Alphabet.of(written)
    capitals = [marker.upper() for marker in MARKERS]
    usual, other = listed.ids(MARKERS, ABSENT), listed.ids(capitals, ABSENT)
    markers = np.where(usual == ABSENT, other, usual)
    if markers[END] == ABSENT:
        raise InputError(f"{name} has no unigram {MARKERS[END]}, so it cannot end a sentence.")
    also = {word: number for number, word in enumerate(capitals) if other[number] == ABSENT}
    also |= {word: number for number, word in enumerate(capitals) if usual[number] == ABSENT}
    log10 = np.append(np.concatenate([run.log10 for run in runs])[firsts], _WITHOUT_UNKNOWN)
    backoff = np.append(np.concatenate([run.backoff for run in runs])[firsts], 0.0)
    ranked = np.argsort(-log10[:-1], kind="stable")
    ranked = ranked[~np.isin(ranked, markers)]
    words = pa.concat_arrays([from_strings(MARKERS), written.take(from_numpy(ranked))])
    order = np.concatenate([markers, ranked])
    log10, backoff = np.minimum(log10[order], 0, dtype=float), backoff[order].astype(float)
    log10[START] = -np.inf
    lexicon, repeated = new_lexicon(len(words), words, also), sum(len(r.line) for r in runs)
    return Unigrams(
        Alphabet.of(symbol_array(words)), lexicon, log10, backoff, repeated - len(firsts)
    )
