"""What every tokeniser does, and the tokeniser for characters.

A *token* is spelt as the tokeniser spells it. A model stores it as a *symbol*, which differs only
where an ARPA file could not hold the token: see `LibraryTokenizer.symbol`. A *cut* line is its
symbols with spaces between them, so all later steps can take those for words.
"""

import hashlib
import importlib
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Self

from daskmaxent.corpus.words import ASCII_SPACE, NOT_WORDS, split_at_spaces
from daskmaxent.errors import InputError
from daskmaxent.text.vocabulary import MARKERS, UNKNOWN

SPACE_TOKEN = "\N{LOWER ONE EIGHTH BLOCK}"
_SPACE_PICTURES = {ord(space): 0x2400 + ord(space) for space in ASCII_SPACE}
"""Unicode has a visible picture of each ASCII control and of the space."""


class Tokenizer(ABC):
    """Two tokenisers with the same `identity` are equal."""

    identity: str
    """This stands for the tokeniser in a manifest."""
    tokens_per_word: ClassVar[int] = 2
    """About how many there are, by which blocks of text are made smaller."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tokenizer) and other.identity == self.identity

    def __hash__(self) -> int:
        return hash(self.identity)

    @abstractmethod
    def tokenize(self, text: str) -> list[str]: ...

    @abstractmethod
    def detokenize(self, tokens: Sequence[str]) -> str: ...

    @abstractmethod
    def symbol(self, token: str) -> str: ...

    def tokens_of(self, symbols: Sequence[str]) -> list[str]:
        """Undo `symbol`."""
        return list(symbols)

    def text_of(self, symbols: Sequence[str]) -> str:
        return self.detokenize(self.tokens_of(symbols))

    def cut(self, line: str) -> str:
        """No sentence marker is among the symbols."""
        symbols = map(self.symbol, self.tokenize(line))
        return " ".join(symbol for symbol in symbols if symbol not in NOT_WORDS)

    def cut_lines(self, lines: list[str]) -> list[str]:
        return list(map(self.cut, lines))


class Characters(Tokenizer):
    """Each character is a token, and so is the white space between two words."""

    identity = "characters"
    tokens_per_word = 5

    def __init__(self, verbatim: bool) -> None:
        self._verbatim = verbatim

    def tokenize(self, text: str) -> list[str]:
        return list(self._joined(text))

    def detokenize(self, tokens: Sequence[str]) -> str:
        return "".join(tokens).replace(SPACE_TOKEN, " ")

    def symbol(self, token: str) -> str:
        return SPACE_TOKEN if token == " " else token

    def cut(self, line: str) -> str:
        return " ".join(self._joined(line))

    def _joined(self, text: str) -> str:
        return SPACE_TOKEN.join(split_at_spaces(text, self._verbatim))


class LibraryTokenizer(Tokenizer):
    """A tokeniser that is a library's file. The library is imported when it is first needed."""

    kind: ClassVar[str]
    """The name of the library's module."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self.identity = f"{self.kind}-{hashlib.sha256(content).hexdigest()[:16]}"

    @classmethod
    @lru_cache(maxsize=4)
    def of(cls, content: bytes) -> Self:
        """Return the one object for a file, so that a process parses it only once."""
        return cls(content)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (type(self), self._compressed)

    @property
    @abstractmethod
    def tokens(self) -> dict[str, int]:
        """The whole vocabulary, with the library's ids. It raises `ValueError` for a bad file."""

    @property
    @abstractmethod
    def unknown_token(self) -> str | None: ...

    def symbol(self, token: str) -> str:
        """The unknown token is `<unk>`, and ASCII white space is written as its picture."""
        return self._respelled.get(token) or token.translate(_SPACE_PICTURES)

    def tokens_of(self, symbols: Sequence[str]) -> list[str]:
        return list(map(self._token_of_respelled.get, symbols, symbols))

    @cached_property
    def symbols(self) -> dict[str, int]:
        """The whole vocabulary as symbols, with the library's ids, but without any marker."""
        ids = {self.symbol(token): token_id for token, token_id in self.tokens.items()}
        markers = {*NOT_WORDS, MARKERS[UNKNOWN]}
        return {symbol: ids[symbol] for symbol in ids if symbol not in markers}

    @cached_property
    def _respelled(self) -> dict[str, str]:
        """The symbol of each token of the vocabulary that is not its own."""
        taken = set(self.tokens)
        symbols = {}
        with_spaces = (token for token in taken if split_at_spaces(token, verbatim=True) != [token])
        for token in sorted(with_spaces):
            symbol = token.translate(_SPACE_PICTURES)
            while symbol in taken:
                symbol += "\N{SYMBOL FOR NULL}"
            taken.add(symbol)
            symbols[token] = symbol
        if self.unknown_token:
            symbols[self.unknown_token] = MARKERS[UNKNOWN]
        return symbols

    @cached_property
    def _token_of_respelled(self) -> dict[str, str]:
        return {symbol: token for token, symbol in self._respelled.items()}

    @cached_property
    def _compressed(self) -> bytes:
        return zlib.compress(self.content, 1)


def _unpickle(tokenizer_type: type[LibraryTokenizer], compressed: bytes) -> LibraryTokenizer:
    return tokenizer_type.of(zlib.decompress(compressed))


def import_library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"This tokeniser needs the {name} library, here and on any workers. Run: "
            "pip install 'daskmaxent[subwords]'"
        ) from error
