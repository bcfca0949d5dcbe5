"""Reading an ARPA file's unigrams, and numbering its words as a trained model's are numbered.

The markers come first, and then the other words by falling probability.
"""

from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError, warn
from daskmaxent.formats.arpa.parse_lines import LOG10_ZERO, ParsedNgrams, parse_lines
from daskmaxent.formats.arpa.read_sections import ArpaSections, SectionChunks
from daskmaxent.formats.compiled.word_hash import build_word_hash
from daskmaxent.formats.folder.partitions import ModelSize
from daskmaxent.runtime.budget import MemoryBudget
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

LOG10_MISSING_UNKNOWN = -100.0  # KenLM gives `<unk>` this score if a file does not list it.
_FOREIGN_MARKERS = (
    ("!ENTER", "!EXIT"),
    ("!SENT_START", "!SENT_END"),
    ("SENT_START", "SENT_END"),
    ("SENTENCE_START", "SENTENCE_END"),
    ("<bos>", "<eos>"),
    ("<sos>", "<eos>"),
    ("<BOS>", "<EOS>"),
    ("<SOS>", "<EOS>"),
)
"""HTK and other toolkits write these for `<s>` and `</s>`."""
_BYTES_PER_WORD = 160
_LINE_COPIES = 5


class ArpaUnigrams(NamedTuple):
    vocabulary: Vocabulary
    word_hash: Longs
    file_word_hash: Longs
    """This is for the file's lines. It also has any foreign markers, which in a text are words."""
    log10: Floats
    backoff: Floats
    has_repeats: bool


def unigram_bytes(size: ModelSize) -> int:
    """Return the memory for numbering the words."""
    return _BYTES_PER_WORD * size.counts[0] + _LINE_COPIES * size.word_bytes


def read_unigrams(
    sections: ArpaSections, budget: MemoryBudget
) -> tuple[list[ParsedNgrams], ModelSize, SectionChunks]:
    """Return the unigrams, the model's size, and the chunks of the other sections.

    Unigrams that cannot fit in the budget are only counted.
    """
    unigrams = []
    word_count = line_bytes = 0
    chunks = iter(sections)
    for length, lines in chunks:
        if length > 1:
            chunks = chain([(length, lines)], chunks)
            break
        parsed = parse_lines(lines, 1, sections)
        word_count += len(parsed.line)
        line_bytes += len(lines.text)
        if budget.allows(unigram_bytes(ModelSize([word_count], line_bytes)), 0):
            unigrams.append(parsed)
    return unigrams, ModelSize([word_count, *sections.counts[1:]], line_bytes), chunks


def number_words(chunks: list[ParsedNgrams], file_name: str) -> ArpaUnigrams:
    file_words, first_rows = _distinct_words(chunks)
    if not len(file_words):
        raise InputError(f"{file_name} has no unigrams. Repair or copy the ARPA file again.")

    # Find the markers among the file's words: as usual, in capitals, or as another toolkit's.
    listed = Vocabulary.of(file_words)
    capitals = [marker.upper() for marker in MARKERS]
    usual_ids = listed.ids(MARKERS, ABSENT)
    capital_ids = listed.ids(capitals, ABSENT)
    markers = np.where(usual_ids == ABSENT, capital_ids, usual_ids)
    foreign = _foreign_markers(listed, markers, file_name) if markers[END] == ABSENT else {}
    if foreign:
        markers[list(foreign.values())] = listed.ids(list(foreign))
    # A marker in capitals is an ordinary word only if the file lists both forms.
    aliases = {
        word: marker for marker, word in enumerate(capitals) if capital_ids[marker] == ABSENT
    }
    aliases |= {word: marker for marker, word in enumerate(capitals) if usual_ids[marker] == ABSENT}

    # An absent marker has the index -1, which finds the value that is appended here.
    log10 = np.append(np.concatenate([chunk.log10 for chunk in chunks])[first_rows], LOG10_ZERO)
    backoff = np.append(np.concatenate([chunk.backoff for chunk in chunks])[first_rows], 0.0)
    ranked = np.argsort(-log10[:-1], kind="stable")
    ranked = ranked[~np.isin(ranked, markers)]
    words = pa.concat_arrays([from_strings(MARKERS), file_words.take(from_numpy(ranked))])
    order = np.concatenate([markers, ranked])
    log10 = np.minimum(log10[order], 0, dtype=float)
    backoff = backoff[order].astype(float)
    log10[START] = -np.inf
    if markers[UNKNOWN] == ABSENT:
        log10[UNKNOWN] = LOG10_MISSING_UNKNOWN

    word_hash = file_word_hash = build_word_hash(len(words), words, aliases)
    if foreign:
        file_word_hash = build_word_hash(len(words) + len(foreign), words, aliases | foreign)
    has_repeats = sum(len(chunk.line) for chunk in chunks) > len(first_rows)
    vocabulary = Vocabulary.of(symbol_array(words))
    return ArpaUnigrams(vocabulary, word_hash, file_word_hash, log10, backoff, has_repeats)


def _distinct_words(chunks: list[ParsedNgrams]) -> tuple[pa.Array, Longs]:
    """Return the words, and the index of the first unigram of each."""
    text = np.concatenate([np.empty(0, np.uint8), *(chunk.words for chunk in chunks)])
    line_feeds = np.flatnonzero(text == ord("\n"))
    offsets = np.append(0, line_feeds - np.arange(len(line_feeds)))
    encoded = bytes_to_strings(np.delete(text, line_feeds).tobytes(), offsets).dictionary_encode()
    _, first_rows = np.unique(to_numpy(encoded.indices), return_index=True)
    return encoded.dictionary, first_rows


def _foreign_markers(listed: Vocabulary, markers: Ints, file_name: str) -> dict[str, int]:
    """For a file without `</s>`, return the words that stand for its missing markers, and warn."""
    with_end = [pair for pair in _FOREIGN_MARKERS if listed.ids(pair, ABSENT)[END] != ABSENT]
    with_both = [pair for pair in with_end if listed.ids(pair, ABSENT)[START] != ABSENT]
    if not with_end:
        warn(
            f"{file_name} has no unigram {MARKERS[END]}, so the end of a sentence scores "
            f"{LOG10_ZERO:g}, and perplexities leave it out. If it has another marker, respell "
            f"that as {MARKERS[END]}."
        )
        return {}
    foreign = {with_end[0][END]: END}
    if with_both and markers[START] == ABSENT:
        foreign = {with_both[0][START]: START, with_both[0][END]: END}
    warn(
        f"{file_name} marks sentences with {' and '.join(foreign)}. Scoring adds the markers "
        "itself, so leave them out of the text."
    )
    return foreign
