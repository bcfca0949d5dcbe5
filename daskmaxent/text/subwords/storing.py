"""Reading the file of `--tokenizer`, and keeping it as a table of a model or a prepared corpus."""

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.columns import Columns, from_parquet
from daskmaxent.storage.folder import Folder, Json
from daskmaxent.text.subwords.base import Characters, LibraryTokenizer, Tokenizer
from daskmaxent.text.subwords.hugging_face import HuggingFaceTokenizer
from daskmaxent.text.subwords.sentence_piece import SentencePieceModel

_TABLE = "tokenizer"
_TYPES = {library.kind: library for library in (SentencePieceModel, HuggingFaceTokenizer)}


def chosen_tokenizer(
    characters: bool, path: files.PathLike | None, verbatim: bool
) -> Tokenizer | None:
    """Return the tokeniser of `--characters` or `--tokenizer`."""
    if characters and path is not None:
        raise InputError("--characters and --tokenizer each say how to cut the text; give one")
    if characters:
        return Characters(verbatim)
    return None if path is None else _read_file(path)


def _read_file(path: files.PathLike) -> LibraryTokenizer:
    """Tell the two formats apart by their content, and refuse a file that is neither."""
    path = files.absolute_path(path)
    wanted = "a SentencePiece model or a Hugging Face tokenizer.json"
    if not files.is_file(path):
        raise InputError(f"--tokenizer is {path}, which is not a file. Name {wanted}.")
    content = files.read(path)
    # A SentencePiece model begins with a line feed and the length of a piece, which may be a `{`.
    is_json = content.lstrip().startswith(b"{") and content.rstrip().endswith(b"}")
    tokenizer = (HuggingFaceTokenizer if is_json else SentencePieceModel).of(content)
    try:
        if not tokenizer.symbols:
            raise ValueError("it has no tokens")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"{path} is damaged, or is not {wanted}. Check that it is the whole file, and not a "
            "list of tokens or a pointer of Git LFS."
        ) from error
    return tokenizer


def tokenizer_tables(tokenizer: Tokenizer | None) -> dict[str, Columns]:
    if not isinstance(tokenizer, LibraryTokenizer):
        return {}
    return {_TABLE: {"byte": np.frombuffer(tokenizer.content, np.uint8)}}


def stored_tokenizer(folder: Folder, settings: Json) -> Tokenizer | None:
    """Return the tokeniser that the settings of a folder's manifest name."""
    identity = settings.get("tokenizer")
    if identity is None:
        return None
    if identity == Characters.identity:
        return Characters(settings.get("verbatim", False))
    tokenizer_type = _TYPES.get(identity.partition("-")[0])
    if tokenizer_type is None or _TABLE not in folder.file_infos:
        raise InputError(f"{folder.path} has the tokeniser {identity}, which cannot be read.")
    return tokenizer_type.of(from_parquet(folder.verified_bytes(_TABLE))["byte"].tobytes())
