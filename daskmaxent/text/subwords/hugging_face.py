"""A Hugging Face tokenizer.json. The library cuts each whole line, and adds no special token.

Versions 0 and 1 of the library differ, and both are in use, since transformers needs the first.
"""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from daskmaxent.corpus.words import NOT_WORDS
from daskmaxent.text.subwords.base import LibraryTokenizer, import_library
from daskmaxent.text.vocabulary import MARKERS, UNKNOWN

_LINES_AT_ONCE = 1000
"""The library's result for a line takes some hundred bytes for each token."""


class HuggingFaceTokenizer(LibraryTokenizer):
    kind = "tokenizers"

    @cached_property
    def tokens(self) -> dict[str, int]:
        return dict(sorted(self._tokenizer.get_vocab().items(), key=lambda item: item[1]))

    @cached_property
    def unknown_token(self) -> str | None:
        model = json.loads(self.content)["model"]
        if model.get("unk_id") is not None:
            return str(self._tokenizer.id_to_token(model["unk_id"]))
        return model.get("unk_token")  # type: ignore[no-any-return]

    def tokenize(self, text: str) -> list[str]:
        if hasattr(self._tokenizer, "tokenize"):  # This is version 1.
            return list(self._tokenizer.tokenize(text, add_special_tokens=False))
        return list(self._tokenizer.encode(text, add_special_tokens=False).tokens)

    def detokenize(self, tokens: Sequence[str]) -> str:
        ids = [self.tokens[token] for token in tokens if token in self.tokens]
        return str(self._tokenizer.decode(ids, skip_special_tokens=False))

    def cut(self, line: str) -> str:
        return self._joined(self._tokenizer.encode(line, add_special_tokens=False))

    def cut_lines(self, lines: list[str]) -> list[str]:
        cut: list[str] = []
        for first in range(0, len(lines), _LINES_AT_ONCE):
            batch = lines[first : first + _LINES_AT_ONCE]
            encodings = self._tokenizer.encode_batch(batch, add_special_tokens=False)
            cut += map(self._joined, encodings)
        return cut

    def _joined(self, encoding: Any) -> str:
        """Ids are used, since an added token's text may include the spaces around it."""
        return " ".join(map(self._symbol_of_id.__getitem__, encoding.ids))

    @cached_property
    def _symbol_of_id(self) -> list[str]:
        symbols = [MARKERS[UNKNOWN]] * (1 + max(self.tokens.values(), default=0))
        for token, token_id in self.tokens.items():
            symbols[token_id] = "" if token in NOT_WORDS else self.symbol(token)
        return symbols

    @cached_property
    def _tokenizer(self) -> Any:
        library = import_library(self.kind)
        try:
            # These settings are for feeding a network, and would cut, pad or vary a line's tokens.
            settings = json.loads(self.content) | {"truncation": None, "padding": None}
            if "dropout" in settings["model"]:
                settings["model"]["dropout"] = None
            tokenizer = library.Tokenizer.from_str(json.dumps(settings))
            return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer
        except Exception as error:  # The library has no narrower type.
            raise ValueError(repr(error)) from error
