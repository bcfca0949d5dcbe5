"""The UTF-8 bytes that each token adds to a text, whichever way its tokeniser marks words.

Tokenisers mark a word's start (`▁`, `Ġ`), its continuation (`##`) or its end (`</w>`). Rather than
know each way, this detokenises every token between two copies of a plain one, the *anchor*.
"""

import re
from collections.abc import Sequence

from daskmaxent.corpus.words import ASCII_SPACE
from daskmaxent.text.subwords.base import Tokenizer

_BYTE_FALLBACK = re.compile("<0x([0-9A-F]{2})>")
_VISIBLE_BYTES = [*range(33, 127), *range(161, 173), *range(174, 256)]
_OTHER_BYTES = sorted({*range(256)} - {*_VISIBLE_BYTES})
_BYTE_OF_CHARACTER = {chr(byte): byte for byte in _VISIBLE_BYTES}
_BYTE_OF_CHARACTER |= {chr(256 + number): byte for number, byte in enumerate(_OTHER_BYTES)}
"""Byte-level tokenisers, such as GPT-2's, spell each byte as one of these characters."""
_ONE_SORT_OF_SPACE = bytes.maketrans(ASCII_SPACE.encode(), b" " * len(ASCII_SPACE))


def token_bytes(tokenizer: Tokenizer, symbols: Sequence[str]) -> list[bytes]:
    """Return the bytes of each symbol in the middle of a text, with any white space as a space."""
    plain = (symbol for symbol in symbols if symbol.isalnum())
    anchors = (symbol for symbol in plain if tokenizer.text_of([symbol]) == symbol)
    anchor = next(anchors, symbols[0] if symbols else "")
    first_anchor_length = len(tokenizer.text_of([anchor]))
    last_anchor_length = len(tokenizer.text_of([anchor, anchor])) - first_anchor_length

    def bytes_of(symbol: str) -> bytes:
        text = tokenizer.text_of([anchor, symbol, anchor])
        added = text[first_anchor_length : len(text) - last_anchor_length]
        is_part_of_character = "\N{REPLACEMENT CHARACTER}" in added
        return _spelt_bytes(symbol) if is_part_of_character else added.encode()

    return [bytes_of(symbol).translate(_ONE_SORT_OF_SPACE) for symbol in symbols]


def _spelt_bytes(symbol: str) -> bytes:
    if match := _BYTE_FALLBACK.fullmatch(symbol):
        return bytes.fromhex(match[1])
    if all(character in _BYTE_OF_CHARACTER for character in symbol):
        return bytes(_BYTE_OF_CHARACTER[character] for character in symbol)
    return symbol.encode()
