"""A KenLM binary as the outside model, through the `kenlm` module."""

import functools
import os
import shutil
import tempfile
from collections.abc import Iterable
from typing import Any

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.model.opening import KENLM_MARK, is_model_file
from daskmaxent.model.scorer import Scores
from daskmaxent.storage import files
from daskmaxent.storage.streams import open_stream


def is_kenlm_binary(path: str) -> bool:
    """A pipe can be read only once, so it is taken for an ARPA file."""
    if not (is_model_file(path) and files.is_file(path)):
        return False
    with open_stream(path) as stream:
        return stream.head.startswith(KENLM_MARK)


def kenlm_model(path: str) -> Any:
    return _load(path, os.path.getmtime(path) if os.path.exists(path) else None)


@functools.lru_cache(maxsize=2)
def _load(path: str, _: float | None) -> Any:
    try:
        import kenlm
    except ImportError as error:
        raise InputError(
            f"{path} is a KenLM binary, which needs the kenlm module. Name its ARPA file, or: "
            "pip install 'daskmaxent[kenlm]'"
        ) from error
    config = kenlm.Config()
    config.show_progress = False
    with (
        open_stream(path) as stream,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
    ):
        plain_file = path
        if stream.compression is not None or not os.path.isfile(path):
            plain_file = os.path.join(folder, "model")
            with open(plain_file, "wb") as copy:  # Windows lets KenLM open it once it is closed.
                shutil.copyfileobj(stream, copy)
        try:
            return kenlm.Model(plain_file, config)
        except (OSError, UnicodeError) as error:  # Its message may quote bytes that are not UTF-8.
            cause = " ".join(str(error.__cause__ or error).split("'.\n")[-1].split())[:300]
    raise InputError(f"{path}: KenLM cannot read this model ({cause}). Name its ARPA file.")


def kenlm_scores(path: str, sentences: Iterable[str]) -> Scores:
    full_scores = kenlm_model(path).full_scores
    tokens = (token for text in sentences for token in full_scores(text))
    found = np.fromiter(tokens, [("log10", float), ("length", int), ("unknown", bool)])
    return Scores(found["log10"], ~found["unknown"])
