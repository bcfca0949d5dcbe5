"""Linear interpolation, word by word, with an outside model that the `kenlm` module reads.

The mixture's vocabulary is the union of the two. A model gives nothing to a word that only the
other knows, and a word that neither knows gets the mixture of their `<unk>` probabilities. So the
mixture sums to 1 over the union and `<unk>`.
"""

import os
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from daskmaxent.arrays import Floats
from daskmaxent.errors import InputError, warn
from daskmaxent.model.evaluation import ScoredBlock
from daskmaxent.model.listing import sentence_texts
from daskmaxent.model.scorer import Scores
from daskmaxent.model.stored import StoredModel
from daskmaxent.storage.streams import open_stream
from daskmaxent.storage.text import Lines, read_lines
from daskmaxent.symbols.alphabet import MARKERS
from daskmaxent.symbols.tokenizer import TokenBlock

_COMMON_WORDS = 100
_WEIGHT_DECIMALS = 4


class OutsideModel:
    def __init__(self, path: str, encoding: str | None, verbatim: bool) -> None:
        self.path = path
        self._model = _load(path, encoding, verbatim)
        self._spellings: dict[str, str] = {}

    def try_spellings(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Our words are normalised, and this model may know them only as they were written."""
        for word, spelling in pairs:
            if word not in self._model and spelling in self._model:
                self._spellings[word] = spelling

    def block_scores(self, block: TokenBlock) -> Scores:
        self.try_spellings(block.respelled or ())
        return self.scores(sentence_texts(block).to_pylist())

    def scores(self, sentences: Iterable[str]) -> Scores:
        """Each sentence's words and its `</s>`."""
        if self._spellings:
            spell = self._spellings.get
            sentences = (" ".join(spell(w, w) for w in text.split(" ")) for text in sentences)
        tokens = (token for text in sentences for token in self._model.full_scores(text))
        found = np.fromiter(tokens, [("log10", float), ("length", int), ("unknown", bool)])
        return Scores(found["log10"], ~found["unknown"])

    def match_words(self, stored: StoredModel) -> None:
        self.try_spellings(stored.alphabets.outcome.spellings.items())
        common = stored.alphabets.outcome.symbols[len(MARKERS) :][:_COMMON_WORDS].to_pylist()
        known = sum(word in self._model or word in self._spellings for word in common)
        if known < len(common) / 2:
            warn(
                f"{self.path} knows {known} of the model's {len(common)} commonest words. Check "
                "that both use the same case, encoding and tokenisation."
            )


def _load(path: str, encoding: str | None, verbatim: bool) -> Any:
    try:
        import kenlm
    except ImportError as error:
        raise InputError(
            "--mix needs the kenlm module. Install it with: pip install 'daskmaxent[kenlm]'"
        ) from error
    config = kenlm.Config()
    config.show_progress, config.arpa_complain = False, kenlm.ARPALoadComplain.NONE
    with open_stream(path) as stream, tempfile.NamedTemporaryFile(suffix=".arpa") as copy:
        is_binary = stream.head.startswith(b"mmap lm http")
        is_plain = stream.compression is None and os.path.isfile(path)
        if is_plain and (is_binary or stream.head.lstrip().startswith(b"\\data\\\n")):
            readable = path
        else:
            # KenLM wants a local file that is clean UTF-8 and has nothing above \data\.
            pieces = iter(lambda: stream.read(1 << 20), b"")
            if not is_binary:
                pieces = _from_header(read_lines(stream, encoding, verbatim), path)
            copy.writelines(pieces)
            copy.flush()
            readable = copy.name
        try:
            return kenlm.Model(readable, config)
        except (OSError, UnicodeError) as error:  # Its message may quote bytes that are not UTF-8.
            cause = " ".join(str(error.__cause__ or error).split("'.\n")[-1].split())[:300]
    raise InputError(f"{path}: KenLM cannot read this model ({cause}). Name a whole ARPA file.")


def _from_header(chunks: Iterator[Lines], path: str) -> Iterator[bytes]:
    for piece, _ in chunks:
        if (start := piece.find(b"\\data\\")) >= 0:
            yield piece[start:]
            yield from (chunk.text for chunk in chunks)
            return
    raise InputError(f"{path}: there is no \\data\\ line. Name an ARPA file or a KenLM binary.")


def _probabilities(ours: Scores, theirs: Scores) -> tuple[Floats, Floats]:
    return (
        np.where(ours.known | ~theirs.known, 10.0**ours.log10, 0.0),
        np.where(theirs.known | ~ours.known, 10.0**theirs.log10, 0.0),
    )


class Mix(NamedTuple):
    outside: OutsideModel
    weight: float
    """The outside model's share. At 0 or 1 the other model is left out, with its vocabulary."""

    def scores(self, ours: Scores, theirs: Scores) -> Scores:
        if self.weight == 0:
            return ours
        if self.weight == 1:
            return theirs
        own, other = _probabilities(ours, theirs)
        mixed = (1 - self.weight) * own + self.weight * other
        return Scores(np.log10(mixed), ours.known | theirs.known)

    def blocks(self, blocks: Iterable[ScoredBlock]) -> Iterator[ScoredBlock]:
        for block, log10, known in blocks:
            theirs = self.outside.block_scores(block)
            yield ScoredBlock(block, *self.scores(Scores(log10, known), theirs))


def tune_weight(outside: OutsideModel, dev: Iterable[ScoredBlock]) -> float:
    """The weight with the lowest perplexity on dev, strictly between 0 and 1."""
    from scipy.optimize import minimize_scalar

    parts = []
    for block, log10, known in dev:
        theirs = outside.block_scores(block)
        both = np.stack(_probabilities(Scores(log10, known), theirs))
        parts.append(both[:, known | theirs.known])
    if not parts:
        raise InputError("The text for --mix-tune has no sentences. Check it and --text-column.")
    own, other = np.concatenate(parts, axis=1)
    least = 10.0**-_WEIGHT_DECIMALS
    best = minimize_scalar(
        lambda weight: -np.log((1 - weight) * own + weight * other).sum(),
        bounds=(least, 1 - least),
        method="bounded",
    )
    return round(float(best.x), _WEIGHT_DECIMALS)
