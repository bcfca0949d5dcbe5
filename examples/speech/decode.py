"""Speak a table's sentences with flite, decode them with PocketSphinx, and write N-best lists.

    python decode.py test.tsv first-pass.arpa lists/test --utterances 500

writes lists/test/nbest.tsv and lists/test/references.tsv, as `daskmaxent rescore` reads them. It
needs `apt install flite` and `pip install pocketsphinx`.
"""

import argparse
import csv
import functools
import gzip
import itertools
import math
import subprocess
import sys
import tempfile
import wave
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import pocketsphinx

# PocketSphinx lists paths, and many paths spell the same words.
PATHS_SEARCHED = 2000


def conversations(table: Path, utterances: int) -> Iterator[tuple[str, str, str]]:
    """Yield (document, utterance, text) of whole documents, in order, until there are enough."""
    opener = gzip.open if table.suffix == ".gz" else open
    with opener(table, "rt", encoding="utf-8", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        for document, turns in itertools.groupby(rows, key=lambda row: row["doc"]):
            if utterances <= 0:
                return
            for number, row in enumerate(turns, 1):
                utterances -= 1
                yield document, f"{document}-{number:04}", row["text"]


def speak(text: str, scratch: Path) -> bytes:
    """Return 16 kHz, 16-bit samples, which is what PocketSphinx's English model expects."""
    path = scratch / "speech.wav"
    subprocess.run(["flite", "-voice", "slt", "-t", text, "-o", path], check=True)
    with wave.open(str(path)) as audio:
        return audio.readframes(audio.getnframes())


class Lattice:
    """A word lattice in HTK's format, for acoustic scores.

    The scores in PocketSphinx's N-best list include its language model's, so they cannot be
    rescored. The lattice keeps the acoustic part apart.
    """

    def __init__(self, path: Path) -> None:
        words: dict[str, str | None] = {}
        self.links: dict[tuple[str, str | None], list[tuple[str, float]]] = defaultdict(list)
        for line in path.read_text(encoding="utf-8").splitlines():
            fields = dict(field.split("=", 1) for field in line.split() if "=" in field)
            if "start" in fields:
                self.start = fields["start"]
            elif "end" in fields:
                self.end = fields["end"]
            elif "I" in fields:
                # Silence, noise and the sentence markers are named !NULL, !SENT_START, ...
                words[fields["I"]] = None if fields["W"].startswith("!") else fields["W"]
            elif "J" in fields:
                link = fields["E"], float(fields["a"])
                self.links[fields["S"], words[fields["E"]]].append(link)
        self.reached = functools.cache(self._reached)

    def acoustic_score(self, text: str) -> float | None:
        """Return the natural-log likelihood of the best path that spells `text`, if any does."""
        return self.reached(tuple(text.split())).get(self.end)

    def _reached(self, words: tuple[str, ...]) -> dict[str, float]:
        best = self._follow(self.reached(words[:-1]), words[-1]) if words else {self.start: 0.0}
        fresh = best
        while fresh:
            silent = self._follow(fresh, None)
            fresh = {n: score for n, score in silent.items() if score > best.get(n, -math.inf)}
            best = best | fresh
        return best

    def _follow(self, nodes: dict[str, float], word: str | None) -> dict[str, float]:
        best: dict[str, float] = {}
        for node, score in nodes.items():
            for target, link_score in self.links.get((node, word), ()):
                best[target] = max(best.get(target, -math.inf), score + link_score)
        return best


def hypotheses(
    decoder: pocketsphinx.Decoder, samples: bytes, scratch: Path, limit: int
) -> list[tuple[float, str]]:
    """Return distinct (acoustic score, text), the decoder's own choice first."""
    decoder.start_utt()
    decoder.process_raw(samples, full_utt=True)
    decoder.end_utt()
    choice, paths = decoder.hyp(), decoder.get_lattice()
    chosen = choice.hypstr if choice else ""
    if paths is None:
        return [(0.0, chosen)]
    paths.write_htk(str(scratch / "lattice.slf"))
    lattice = Lattice(scratch / "lattice.slf")
    others = (path.hypstr for path in itertools.islice(decoder.nbest(), PATHS_SEARCHED) if path)
    texts = list(dict.fromkeys([chosen, *others]))[:limit]
    scored = [(lattice.acoustic_score(text), text) for text in texts]
    return [(score, text) for score, text in scored if score is not None] or [(0.0, chosen)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", type=Path, help="TSV with the columns doc and text")
    parser.add_argument("arpa", type=Path, help="the language model of the first pass")
    parser.add_argument("output", type=Path, help="a folder for the lists")
    parser.add_argument("--utterances", type=int, default=500, help="at least so many")
    parser.add_argument("--hypotheses", type=int, default=100, help="at most so many of each")
    arguments = parser.parse_args()

    decoder = pocketsphinx.Decoder(lm=str(arguments.arpa), loglevel="ERROR")
    arguments.output.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        open(arguments.output / "nbest.tsv", "w", encoding="utf-8") as lists,
        open(arguments.output / "references.tsv", "w", encoding="utf-8") as references,
    ):
        scratch = Path(folder)
        print("doc", "utterance", "acoustic", "text", sep="\t", file=lists)
        print("utterance", "text", sep="\t", file=references)
        turns = conversations(arguments.table, arguments.utterances)
        for done, (document, utterance, text) in enumerate(turns, 1):
            samples = speak(text, scratch)
            for score, words in hypotheses(decoder, samples, scratch, arguments.hypotheses):
                print(document, utterance, f"{score:.3f}", words, sep="\t", file=lists)
            print(utterance, text, sep="\t", file=references)
            if done % 50 == 0:
                print(f"decoded {done} utterances", file=sys.stderr)


if __name__ == "__main__":
    main()
