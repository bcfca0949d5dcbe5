"""Exporting a model that has a tokeniser: how its tokens are spelt, and the tokeniser's file."""

import pyarrow as pa

from daskmaxent.errors import InputError
from daskmaxent.formats.stored_model import StoredModel
from daskmaxent.storage.arrow import from_strings
from daskmaxent.storage.outputs import open_output
from daskmaxent.text.subwords.base import LibraryTokenizer
from daskmaxent.text.vocabulary import MARKERS, Vocabulary

_NEMO_OFFSET = 100
_FIRST_SURROGATE = 0xD800


def write_tokenizer(stored: StoredModel, path: str) -> None:
    content = _library_tokenizer(stored, "--format tokenizer").content
    with open_output(path) as file:
        file.write(content)


def token_spellings(stored: StoredModel, form: str) -> dict[str, str] | None:
    """Return how `--tokens` spells each of the tokeniser's symbols, or None if as they are."""
    if form not in ("pieces", "ids", "nemo"):
        raise InputError(f"--tokens is {form!r}; give pieces, ids or nemo")
    if form == "pieces":
        return None
    ids = _library_tokenizer(stored, f"--tokens {form}").symbols
    if form == "ids":
        return {symbol: str(token_id) for symbol, token_id in ids.items()}
    if max(ids.values()) + _NEMO_OFFSET >= _FIRST_SURROGATE:
        raise InputError(
            f"--tokens nemo has characters for {_FIRST_SURROGATE - _NEMO_OFFSET:,} tokens, since "
            "UTF-8 cannot hold the next ones. Use a smaller tokeniser, or --tokens ids."
        )
    return {symbol: chr(token_id + _NEMO_OFFSET) for symbol, token_id in ids.items()}


def spelt_words(vocabulary: Vocabulary, spellings: dict[str, str] | None) -> pa.Array:
    """Return the words to write. The markers keep their names in every form."""
    if spellings is None:
        return vocabulary.written()
    symbols = vocabulary.symbols[len(MARKERS) :].to_pylist()
    if strangers := [symbol for symbol in symbols if symbol not in spellings]:
        raise InputError(
            f"The model has tokens that its tokeniser has no id for, such as {strangers[0]!r}. "
            "They come from an ARPA file that was cut otherwise. Export with --tokens pieces."
        )
    return from_strings([*MARKERS, *(spellings[symbol] for symbol in symbols)])


def _library_tokenizer(stored: StoredModel, flag: str) -> LibraryTokenizer:
    tokenizer = stored.normalizer.tokenizer
    if not isinstance(tokenizer, LibraryTokenizer):
        raise InputError(
            f"{flag} needs a model that was made with --tokenizer or --subwords, and "
            f"{stored.folder.path} was not. For an ARPA file, run `compile --tokenizer` first."
        )
    return tokenizer
