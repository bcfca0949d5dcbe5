"""Word error and time in two decoders' first pass, beside KenLM in the same decoder.

    pip install "daskmaxent[pyctcdecode,flashlight,kenlm,benchmark]"
    grep . train-10m.txt | lmplz -o 4 > kenlm.arpa
    daskmaxent train train-10m.txt -o best --order 4 --skips --cache 500
    python benchmarks/decoding.py pyctcdecode dev.npz test.npz kenlm.arpa kenlm.arpa best
    python benchmarks/decoding.py flashlight dev.npz test.npz kenlm.arpa best

`speech.py` makes the .npz files. Each model's two weights are tuned on dev. Our models start each
sentence from their own transcript of the passage so far. The first ARPA file goes to KenLM itself.
Given again, it is decoded through our adapter, which tells what the adapter changes from what the
model does. The intervals come from a paired bootstrap over whole passages.
"""

import functools
import logging
import multiprocessing
import time
from collections.abc import Callable
from itertools import pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from measuring import argument_parser, print_table

import daskmaxent
from daskmaxent.tasks.rescore.word_error import count_errors

BEAM = 100
RESAMPLES = 10_000
Weights = tuple[float, float]  # The language model's weight, and what each word adds.


class Utterance(NamedTuple):
    log_probs: np.ndarray
    reference: str


def read_speech(path: Path) -> tuple[list[str], list[list[Utterance]]]:
    """Return the labels, in lower case as the models are, and the passages."""
    stored = np.load(path)
    frames = np.split(stored["log_probs"], np.cumsum(stored["frame_counts"])[:-1])
    utterances = list(map(Utterance, frames, stored["sentences"].tolist()))
    bounds = np.append(0, np.cumsum(stored["passage_lengths"]))
    labels = [label.lower() for label in stored["labels"].tolist()]
    return labels, [utterances[first:end] for first, end in pairwise(bounds)]


class Pyctcdecode:
    grid = (0.45, 0.6, 0.75, 0.9), (-1.5, 0.0, 1.5)

    def __init__(
        self,
        labels: list[str],
        arpa: Path,
        model: daskmaxent.Model | None,
        look_ahead: bool = False,
    ) -> None:
        import pyctcdecode

        from daskmaxent.adapters.pyctcdecode import build_ctcdecoder

        if model is None:
            self._decoder = pyctcdecode.build_ctcdecoder(labels, str(arpa))
        else:
            self._decoder = build_ctcdecoder(labels, model, look_ahead=look_ahead)

    def set_weights(self, weights: Weights) -> None:
        self._decoder.reset_params(*weights)

    def decode(self, log_probs: np.ndarray, state: daskmaxent.State | None) -> str:
        return self._decoder.decode(log_probs, beam_width=BEAM, lm_start_state=state)


class Flashlight:
    """The lexicon has every word of the ARPA file that the labels can spell."""

    grid = (0.8, 1.2, 1.6, 2.0), (-2.0, -0.5, 1.0)

    def __init__(self, labels: list[str], arpa: Path, model: daskmaxent.Model | None) -> None:
        from flashlight.lib.text.decoder import SmearingMode, Trie
        from flashlight.lib.text.decoder.kenlm import KenLM
        from flashlight.lib.text.dictionary import Dictionary

        from daskmaxent.adapters.flashlight import LanguageModel

        self._labels = labels
        self._words = [word for word in _vocabulary(arpa) if set(word) <= set(labels) - {"|"}]
        dictionary = Dictionary([*self._words, "<unk>"])
        self._lm = (
            KenLM(str(arpa), dictionary) if model is None else LanguageModel(model, dictionary)
        )
        self._trie = Trie(len(labels), labels.index("|"))
        start = self._lm.start(False)
        for index, word in enumerate(self._words):
            spelling = [labels.index(letter) for letter in f"{word}|"]
            self._trie.insert(spelling, index, self._lm.score(start, index)[1])
        self._trie.smear(SmearingMode.MAX)

    def set_weights(self, weights: Weights) -> None:
        from flashlight.lib.text.decoder import CriterionType, LexiconDecoder, LexiconDecoderOptions

        options = LexiconDecoderOptions(
            beam_size=BEAM,
            beam_size_token=len(self._labels),
            beam_threshold=25.0,
            lm_weight=weights[0],
            word_score=weights[1],
            unk_score=-np.inf,
            sil_score=0.0,
            log_add=False,
            criterion_type=CriterionType.CTC,
        )
        special = self._labels.index("|"), self._labels.index("<pad>"), len(self._words)
        self._decoder = LexiconDecoder(options, self._trie, self._lm, *special, [], False)

    def decode(self, log_probs: np.ndarray, state: daskmaxent.State | None) -> str:
        if state is not None:
            self._lm.start_state = state
        results = self._decoder.decode(log_probs.ctypes.data, *log_probs.shape)
        best = max(results, key=lambda result: result.score)
        return " ".join(self._words[index] for index in best.words if index >= 0)


DECODERS = {"pyctcdecode": Pyctcdecode, "flashlight": Flashlight}


@functools.cache
def _vocabulary(arpa: Path) -> tuple[str, ...]:
    return daskmaxent.load(arpa).vocabulary


class System(NamedTuple):
    name: str
    decoder: Any
    model: daskmaxent.Model | None  # This is None for KenLM itself.

    def transcribe(self, passage: list[Utterance]) -> list[str]:
        transcripts = []
        state = self.model and self.model.start()
        for utterance in passage:
            transcripts.append(self.decoder.decode(utterance.log_probs, state))
            for word in [*transcripts[-1].split(), "</s>"] if self.model else ():
                _, state = self.model.step(state, word)
        return transcripts


def errors_in(passage: list[Utterance], transcripts: list[str]) -> int:
    pairs = zip(passage, transcripts, strict=True)
    return sum(count_errors(said.reference.split(), [text.split()])[0] for said, text in pairs)


def word_count(passage: list[Utterance]) -> int:
    return sum(len(utterance.reference.split()) for utterance in passage)


_count_dev_errors: Callable[[Weights], int]
"""Forked processes find the function here, since a decoder cannot be pickled."""


def _dev_errors(weights: Weights) -> int:
    return _count_dev_errors(weights)


def tune(system: System, dev: list[list[Utterance]]) -> tuple[Weights, int]:
    """Return the point of the grid that has the fewest errors, and their number."""
    global _count_dev_errors

    def _count_dev_errors(weights: Weights) -> int:
        system.decoder.set_weights(weights)
        return sum(errors_in(passage, system.transcribe(passage)) for passage in dev)

    grid = list(product(*system.decoder.grid))
    with multiprocessing.get_context("fork").Pool() as pool:
        errors = pool.map(_dev_errors, grid, 1)
    return grid[np.argmin(errors)], min(errors)


def interval(numerators: np.ndarray, denominators: np.ndarray) -> tuple[float, float]:
    """Return the 95% interval of the sums' ratio, in percent."""
    count = len(numerators)
    draws = np.random.default_rng(0).integers(count, size=(RESAMPLES, count))
    ratios = numerators[draws].sum(axis=1) / denominators[draws].sum(axis=1)
    low, high = np.percentile(100 * ratios, [2.5, 97.5])
    return low, high


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("decoder", choices=DECODERS)
    for name in ("dev", "test", "arpa"):
        parser.add_argument(name, type=Path)
    parser.add_argument("models", type=Path, nargs="+")
    options = parser.parse_args()
    logging.disable(logging.WARNING)  # pyctcdecode remarks on the labels for each decoder.

    labels, dev = read_speech(options.dev)
    _, test = read_speech(options.test)
    models = {"KenLM": None}
    models |= {path.name: daskmaxent.load(path) for path in options.models}
    make_decoder = functools.partial(DECODERS[options.decoder], labels, options.arpa)
    systems = [System(name, make_decoder(model), model) for name, model in models.items()]
    if options.decoder == "pyctcdecode":  # flashlight's trie always looks ahead.
        for name, _, model in systems[1:]:
            decoder = make_decoder(model, look_ahead=True)
            systems.append(System(f"{name}, looking ahead", decoder, model))
    tuned = [tune(system, dev) for system in systems]

    # The systems take each passage in turn, so that a change in the machine's speed affects all.
    errors = np.zeros((len(systems), len(test)))
    seconds = np.zeros(len(systems))
    for column, passage in enumerate(test):
        for row, (system, (weights, _)) in enumerate(zip(systems, tuned, strict=True)):
            system.decoder.set_weights(weights)
            started = time.perf_counter()
            transcripts = system.transcribe(passage)
            seconds[row] += time.perf_counter() - started
            errors[row, column] = errors_in(passage, transcripts)

    words = np.array([word_count(passage) for passage in test])
    dev_words = sum(map(word_count, dev))
    print(f"Synthetic speech: {dev_words:,} words of dev, and {words.sum():,} of test\n")
    rows = []
    for row, (weights, dev_errors) in enumerate(tuned):
        change = errors[row] - errors[0]
        word_error = 100 * errors[row].sum() / words.sum(), *interval(errors[row], words)
        relative = 100 * change.sum() / errors[0].sum(), *interval(change, errors[0])
        cells = (
            systems[row].name,
            "{:g}, {:g}".format(*weights),
            f"{100 * dev_errors / dev_words:.2f}",
            "{:.2f} ({:.1f} to {:.1f})".format(*word_error),
            "{:+.1f}% ({:+.1f} to {:+.1f})".format(*relative),
            f"{seconds[row]:.1f} ({seconds[row] / seconds[0]:.2f})",
        )
        rows.append(cells)
    print_table(["model", "weights", "dev", "test", "against KenLM", "seconds (ratio)"], rows)


if __name__ == "__main__":
    main()
