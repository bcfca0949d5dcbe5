"""ARPA text that KenLM, Kaldi, PocketSphinx, SRILM and pyctcdecode all take."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from daskmaxent.errors import InputError, warn
from daskmaxent.model.backoff import NEVER, BackoffChunk, BackoffOrder, backoff_ngrams
from daskmaxent.model.scorer import Scorer
from daskmaxent.model.stored import StoredModel
from daskmaxent.storage.lines import numerals, phrases, tabbed_lines
from daskmaxent.symbols.alphabet import ABSENT, END, START, UNKNOWN

_DECIMALS = 6
_HIGHEST_ORDERS = {"PocketSphinx": 5, "KenLM as usually built": 6}
_RESERVED_WORDS = {
    "<UNK>": "KenLM takes for the unknown word. If it is that, pass --unk '<UNK>'",
    "<eps>": "Kaldi takes for no word. Respell it in the corpus",
    "#0": "Kaldi takes for its back-off symbol. Respell it in the corpus",
}


def arpa_text(scorer: Scorer, words: pa.Array, twin: int, topic: str | None) -> Iterator[bytes]:
    """Refuses and warns at the call; the text is made as it is drawn. The word `twin`, unless
    it is `ABSENT`, becomes one with the unknown word."""
    _refuse_if_inexact(stored := scorer.stored, topic)
    topic_id = None if topic is None else stored.topic_id(topic)
    orders = [order for order in backoff_ngrams(scorer, topic_id, twin) if order.count]
    if len(orders) == 1:
        orders.append(_redundant_bigram(backoff_ngrams(scorer, topic_id, twin)[0]))
    _warn_of_readers(stored, len(orders), twin)
    return _sections(orders, words, stored.folder.path)


def _refuse_if_inexact(stored: StoredModel, topic: str | None) -> None:
    used = stored.factor.used
    if options := " and ".join(kind.flag for kind, _, _ in used if not kind.has_arpa_form):
        raise InputError(
            f"{stored.folder.path}: a model trained with {options} has no exact ARPA form, since "
            "it looks further back than an n-gram. Apply it to N-best lists with `daskmaxent "
            f"rescore`, export its features to a .tsv file, or train one without {options}."
        )
    if topic is None and (hidden := stored.factor.hidden) and hidden.terms.size:
        raise InputError(
            f"{stored.folder.path}: a mixture of topics has no exact ARPA form. Export one topic "
            f"with --topic NAME (such as {stored.topics[0]!r}; `daskmaxent info --json` lists "
            "them), apply the mixture to N-best lists with `daskmaxent rescore`, export its "
            "features to a .tsv file, or train with --topic-words 0."
        )


def _redundant_bigram(unigrams: BackoffOrder) -> BackoffOrder:
    """KenLM wants order 2 or more, so state one bigram that backing off would give anyway."""
    log10 = next(unigrams.chunks).log10[END : END + 1]
    return BackoffOrder(1, iter([BackoffChunk(np.array([[START, END]]), log10, np.zeros(1))]))


def _warn_of_readers(stored: StoredModel, order: int, twin: int) -> None:
    limits = [f"{name} above {most}" for name, most in _HIGHEST_ORDERS.items() if order > most]
    if limits:
        message = f"The model has order {order}; readers that refuse it: {', '.join(limits)}"
        warn(f"{message}. Train with a lower --order for them.")
    ids = stored.alphabets.outcome.ids(list(_RESERVED_WORDS), missing=ABSENT)
    for (word, meaning), found in zip(_RESERVED_WORDS.items(), ids, strict=True):
        if found > UNKNOWN and found != twin:
            warn(f"The model has the word {word}, which {meaning}.")


def _sections(orders: list[BackoffOrder], words: pa.Array, name: str) -> Iterator[bytes]:
    counts = "".join(f"ngram {length}={order.count}\n" for length, order in enumerate(orders, 1))
    yield f"\\data\\\n{counts}".encode()
    for length, order in enumerate(orders, 1):
        yield f"\n\\{length}-grams:\n".encode()
        for chunk in order.chunks:
            log10 = np.maximum(chunk.log10, NEVER)
            if not np.isfinite(log10 + chunk.backoff).all():
                raise InputError(
                    f"{name}: some weights are too extreme to normalise. Train it again with a "
                    "smaller --sigma2."
                )
            columns = [numerals(log10.round(_DECIMALS)), phrases(words, chunk.words.T)]
            # pyctcdecode drops a word that has no back-off, and Kaldi refuses one at the top.
            if length < len(orders):
                columns.append(numerals(chunk.backoff.round(_DECIMALS)))
            yield tabbed_lines(*columns)
    yield b"\n\\end\\\n"
