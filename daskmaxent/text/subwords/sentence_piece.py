"""A SentencePiece model, with the same pieces as the library gives for each whole line.

Most models never join across a space. Each distinct word is then cut once, and a line's pieces are
those of its words, which is several times as fast as the library. Other models, and the few words
whose pieces may depend on their line, are left to the library a line at a time.
"""

import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import pyarrow.compute as pc

from daskmaxent.errors import InputError
from daskmaxent.storage.arrow import SPACE, from_strings, join_runs, to_numpy
from daskmaxent.text.subwords.base import SPACE_TOKEN, LibraryTokenizer, import_library
from daskmaxent.util.protobuf import read_fields

# These numbers are from the library's sentencepiece_model.proto.
_TRAINER_SPEC, _NORMALIZER_SPEC = 2, 3
_MODEL_TYPE, _UNIGRAM = 3, 1
_RULES_NAME = 1

_STANDARD_RULES = (b"identity", b"nfkc", b"nfkc_cf", b"nmt_nfkc", b"nmt_nfkc_cf")
"""None of these normalisers has a rule that spans a space."""
_MAX_REMEMBERED_WORDS = 200_000
_MAX_WORD_CHARACTERS = 100
_MIN_MARGIN = 0.02
"""A unigram model adds its scores along the line in single precision. So rounding decides between
two ways to cut a word that are closer than this, in a line of up to `_MAX_UNIGRAM_CHARACTERS`."""
_MAX_UNIGRAM_CHARACTERS = 4000
_NEEDS_LINE = "\n"
"""This stands for the symbols of a word that cannot be cut alone. No symbol has it."""
_USUAL_COVERAGE = 0.9995


class _WordMemo(dict[str, str]):
    """Maps a word to its cut form. When it is full it starts afresh."""

    def __init__(self, cut_word: Callable[[str], str]) -> None:
        self._cut_word = cut_word

    def __missing__(self, word: str) -> str:
        if len(word) > _MAX_WORD_CHARACTERS:
            return _NEEDS_LINE
        if len(self) >= _MAX_REMEMBERED_WORDS:
            self.clear()
        self[word] = symbols = self._cut_word(word)
        return symbols


class SentencePieceModel(LibraryTokenizer):
    kind = "sentencepiece"

    @cached_property
    def tokens(self) -> dict[str, int]:
        pieces = self._processor.id_to_piece(list(range(self._processor.get_piece_size())))
        return {piece: piece_id for piece_id, piece in enumerate(pieces)}

    @property
    def unknown_token(self) -> str:
        return str(self._processor.id_to_piece(self._processor.unk_id()))

    def tokenize(self, text: str) -> list[str]:
        """An unknown piece is given as it was written, though it scores as `<unk>`."""
        return self._processor.encode(text, out_type=str)  # type: ignore[no-any-return]

    def detokenize(self, tokens: Sequence[str]) -> str:
        return str(self._processor.decode_pieces(list(tokens))) if tokens else ""

    def cut(self, line: str) -> str:
        if len(line) <= self._max_line_by_words:
            symbols = " ".join(map(self._cut_words.__getitem__, line.split(" ")))
            if _NEEDS_LINE not in symbols:
                return symbols
        return super().cut(line)

    def cut_lines(self, lines: list[str]) -> list[str]:
        """Do as `cut` does. Arrow handles the words, so that other threads can run meanwhile."""
        if self._max_line_by_words < 0:
            return super().cut_lines(lines)
        words_by_line = pc.split_pattern(from_strings(lines), " ")
        words = words_by_line.flatten().dictionary_encode()
        cut_words = from_strings([self._cut_words[word] for word in words.dictionary.to_pylist()])
        lengths = to_numpy(pc.list_value_length(words_by_line))
        cut = join_runs(cut_words.take(words.indices), lengths, SPACE).to_pylist()
        for number, line in enumerate(lines):
            if _NEEDS_LINE in cut[number] or len(line) > self._max_line_by_words:
                cut[number] = super().cut(line)
        return cut  # type: ignore[no-any-return]

    @cached_property
    def _processor(self) -> Any:
        library = import_library(self.kind)
        if not {_TRAINER_SPEC, _NORMALIZER_SPEC} <= self._fields.keys():
            raise ValueError("it is cut short")  # The library would go on with the pieces it found.
        try:
            return library.SentencePieceProcessor(model_proto=self.content)
        except (RuntimeError, OSError) as error:
            raise ValueError(str(error)) from error

    @cached_property
    def _fields(self) -> dict[int, Any]:
        return read_fields(self.content)

    @cached_property
    def _is_unigram(self) -> bool:
        return bool(read_fields(self._fields[_TRAINER_SPEC]).get(_MODEL_TYPE, _UNIGRAM) == _UNIGRAM)

    @cached_property
    def _max_line_by_words(self) -> float:
        """The length of the longest line that may be cut a word at a time."""
        rules = read_fields(self._fields[_NORMALIZER_SPEC]).get(_RULES_NAME)
        joins_words = any(SPACE_TOKEN in piece[1:] or " " in piece for piece in self.tokens)
        marks_each_word = self.tokenize(" a  a ") == 2 * self.tokenize("a")
        has_space = SPACE_TOKEN in self.tokens  # Otherwise one unknown piece can span two words.
        if rules not in _STANDARD_RULES or joins_words or not (marks_each_word and has_space):
            return -1
        return _MAX_UNIGRAM_CHARACTERS if self._is_unigram else float("inf")

    @cached_property
    def _cut_words(self) -> _WordMemo:
        return _WordMemo(self._cut_word)

    def _cut_word(self, word: str) -> str:
        # The library drops the mark of a space from the end of its input, but not from a word's.
        if SPACE_TOKEN in word or (self._is_unigram and self._is_close_call(word)):
            return _NEEDS_LINE
        return super().cut(word)

    def _is_close_call(self, word: str) -> bool:
        best_two = self._processor.nbest_encode_as_ids(word, 2)
        if len(best_two) < 2:
            return False
        first, second = (sum(map(self._scores.__getitem__, ids)) for ids in best_two)
        return bool(abs(first - second) < _MIN_MARGIN)

    @cached_property
    def _scores(self) -> list[float]:
        return list(self._processor.get_score(list(self.tokens.values())))


def learn_pieces(word_counts: Iterable[tuple[str, int]], size: int) -> SentencePieceModel:
    """Learn byte-pair encoding with at most `size` pieces, the library's three markers included."""
    word_counts = list(word_counts)
    characters = set("".join(word for word, _ in word_counts))

    def lines() -> Iterator[str]:
        return (f"{word}\t{count}" for word, count in word_counts)

    content = io.BytesIO()
    try:
        import_library(SentencePieceModel.kind).SentencePieceTrainer.train(
            sentence_iterator=lines(),
            model_writer=content,
            input_format="tsv",
            model_type="bpe",
            vocab_size=size,
            hard_vocab_limit=False,
            # Rare characters become unknown only if they would crowd out the longer pieces.
            character_coverage=1.0 if len(characters) <= size / 2 else _USUAL_COVERAGE,
            minloglevel=2,
        )
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"SentencePiece cannot learn {size:,} pieces from this text. Each common character "
            f"needs one, and the text has {len(characters):,} characters. Raise --subwords."
        ) from error
    return SentencePieceModel.of(content.getvalue())
