"""The features of a model with classes, as rows of the table. A class is written as its number."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskmaxent.arrays import Floats, IntRows, Ints
from daskmaxent.expansion.chains import CLASS, Chain, words_back
from daskmaxent.model.stored import StoredModel
from daskmaxent.storage.buffers import from_strings
from daskmaxent.storage.lines import EMPTY, join_with_spaces, take_strings
from daskmaxent.symbols.alphabet import END


class Rows(NamedTuple):
    kind: str
    contexts: pa.Array
    owners: Ints
    """By feature: its place among the contexts."""
    names: pa.Array
    """Of the outcomes."""
    outcomes: Ints
    weights: Floats


def class_rows(stored: StoredModel, words: pa.Array) -> Iterator[Rows]:
    weights = stored.class_weights
    crossed, table = weights.factorization, weights.class_features()
    classes = from_strings(list(map(str, range(crossed.classes))))
    # A label may hold a tab or a line break, which would end its cell.
    topics = from_strings([" ".join(name.split()) for name in stored.topics])

    def contexts(chain: Chain, values: IntRows) -> pa.Array:
        """`values` has those of `c1`, if the chain's problem tells it, and of its columns."""
        columns = dict(zip(chain.every_column[: len(values)], values, strict=True))
        cells = []
        for column in chain.context(len(values) - chain.is_after_class):
            names = {"w": words, "c": classes}[column[0]] if words_back(column) else topics
            [label] = from_strings([f"{column}="])
            cells.append(
                pc.binary_join_element_wise(label, take_strings(names, columns[column]), EMPTY)
            )
        return join_with_spaces(*cells)

    every, predicted = np.arange(crossed.classes), np.arange(END, len(words))
    yield Rows(CLASS, from_strings([""]), 0 * every, classes, every, crossed.class_weights)
    yield Rows("member", classes, crossed.class_of[END:], words, predicted, weights.unigrams[END:])
    for number, dense in weights.by_chain():
        value, outcome, weight = (
            table[n][table["chain"] == number] for n in ("value", CLASS, "weight")
        )
        names = contexts(crossed.chains[number], np.arange(len(dense))[None])
        yield Rows(CLASS, names, value, classes, outcome, weight)
    for read, _ in stored.forests():
        for values, owners, features in read().levels():
            problems, of_chain = np.divmod(values[0], len(crossed.chains))
            for number in np.unique(of_chain):
                chain, own = crossed.chains[number], of_chain == number
                names = contexts(
                    chain, np.vstack([problems, values[1:]])[1 - chain.is_after_class :, own]
                )
                rows, places = own[owners], np.cumsum(own) - 1
                outcomes = classes if chain.predicts == CLASS else words
                found = features["outcome"][rows], features["weight"][rows]
                yield Rows(chain.predicts, names, places[owners[rows]], outcomes, *found)
