"""How much of a history the n-grams can still use, so that a state need keep no more.

A history is cut to its longest ending that is a context. That is safe if each context, without its
last word, is a context too: then no later word can bring back into use what was cut. Training
ensures this. An ARPA file, a prior, `--drop-unknown` or quantising may not, so such a model is
searched for the words after which a history must stay whole.
"""

import numpy as np

from daskmaxent.formats.compiled.container import CompiledFile
from daskmaxent.formats.compiled.layout import (
    NOWHERE,
    TrieLayout,
    block_at,
    child_address,
    child_at,
    entry_at,
    layout_of,
    root_address,
    word_at,
)
from daskmaxent.text.vocabulary import ABSENT
from daskmaxent.util.array_types import Bools, Ints, Longs
from daskmaxent.util.jit import KernelUse, jit_helper, kernel


@jit_helper
def shorten_history(file: Longs, layout: TrieLayout, history: Ints) -> None:
    """Replace by `ABSENT` the words beyond the longest context. The last word comes first."""
    address = NOWHERE
    for back, word in enumerate(history):
        if back == 0:
            address = root_address(file, layout, word)
        elif address != NOWHERE:
            address = child_address(file, layout, block_at(file, layout, address), word)
        if address == NOWHERE:
            history[back] = ABSENT


def find_shortening_words(compiled: CompiledFile) -> Bools:
    """Return, for each word, whether a history that ends in it may be cut. This reads the file."""
    layout = compiled.layout
    may_shorten = np.ones(layout.words, np.bool_)
    words, addresses, prefixes, slots = np.zeros((4, layout.order + 1), np.int64)
    _find_missing_prefixes(compiled.cells, words, addresses, prefixes, slots, may_shorten)
    return may_shorten


@kernel(KernelUse.ON_DEMAND)
def _find_missing_prefixes(
    file: Longs, words: Longs, addresses: Longs, prefixes: Longs, slots: Longs, may_shorten: Bools
) -> None:
    """Visit the contexts depth first. A context's *prefix* is itself without its last word.

    The four buffers describe the context that is being visited and its endings, by length: the
    oldest word, the address, the prefix's address, and the next slot among the children.
    """
    layout = layout_of(file)
    for last_word in range(layout.words):
        addresses[1] = root_address(file, layout, last_word)
        slots[1] = 0
        length = int(addresses[1] != NOWHERE)
        while length > 0:
            block = block_at(file, layout, addresses[length])
            if length == layout.order - 1 or slots[length] == block.children.slots:
                length -= 1
                continue
            entry = entry_at(layout, block.children, slots[length])
            older = word_at(file, layout, entry)
            is_spare = slots[length] > 0 and older == words[length + 1]  # It repeats a neighbour.
            slots[length] += 1
            if is_spare:
                continue
            if length == 1:
                prefix = root_address(file, layout, older)
            elif prefixes[length] == NOWHERE:
                prefix = NOWHERE
            else:
                prefix = child_address(
                    file, layout, block_at(file, layout, prefixes[length]), older
                )
            length += 1
            words[length] = older
            addresses[length] = child_at(file, layout, block, entry)
            prefixes[length] = prefix
            slots[length] = 0
            if prefix == NOWHERE:
                for word in words[2 : length + 1]:
                    may_shorten[word] = False
