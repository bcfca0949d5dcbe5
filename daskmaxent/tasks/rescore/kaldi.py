"""Kaldi's text N-best archives, as `nbest-to-linear` and `int2sym.pl` write them.

A line is `UTTERANCE-RANK` and then words or a cost, which is a negated natural log.
"""

import re

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.decoding import read_text
from daskmaxent.tasks.rescore.utterances import Utterance, keyed_lines, parse_number

WORDS = ("words_text", "text")
ACOUSTIC_COSTS = ("acwt", "ac_cost")
GRAPH_COSTS = ("lmwt.nolm",)
_HYPOTHESIS_ID = re.compile(r"(.+)-([0-9]{1,9})")


def read_archives(folder: str, encoding: str | None) -> list[Utterance]:
    """The lists in a folder of archives or, as Kaldi's jobs leave them, in its subfolders."""
    jobs = [folder]
    if not _find(folder, WORDS):
        names = sorted(files.list_folder(folder), key=lambda name: (len(name), name))
        jobs = [job for name in names if _find(job := files.join(folder, name), WORDS)]
    if not jobs:
        raise InputError(
            f"{folder}: the folder has no file named {' or '.join(WORDS)}. Name a folder of "
            "Kaldi's text N-best archives, or a table of hypotheses."
        )
    utterances: dict[str, Utterance] = {}
    for job in jobs:
        for utterance in _read_job(job, encoding):
            if utterances.setdefault(utterance.name, utterance) is not utterance:
                raise InputError(
                    f"{job}: the utterance {utterance.name!r} is also in an earlier folder. "
                    "Name the archives of one decoding."
                )
    if not utterances:
        raise InputError(f"{folder}: the archives are empty. Check that the decoding finished.")
    return list(utterances.values())


def _find(folder: str, names: tuple[str, ...]) -> str | None:
    paths = (files.join(folder, name + suffix) for name in names for suffix in ("", ".gz"))
    return next(filter(files.is_file, paths), None)


def _read_job(folder: str, encoding: str | None) -> list[Utterance]:
    texts: dict[str, str] = {}
    ranked: dict[str, list[tuple[int, str]]] = {}
    words = str(_find(folder, WORDS))
    for place, key, text in keyed_lines(words, read_text(words, encoding, verbatim=True)):
        if not (parts := _HYPOTHESIS_ID.fullmatch(key)):
            raise InputError(
                f"{place}: {key[:60]!r} does not end in a rank. Kaldi names hypotheses "
                "UTTERANCE-1, UTTERANCE-2 and so on."
            )
        texts[key] = text
        ranked.setdefault(parts[1], []).append((int(parts[2]), key))
    if not (path := _find(folder, ACOUSTIC_COSTS)):
        raise InputError(
            f"{folder}: there is no file of acoustic costs. Write the last output of "
            f"nbest-to-linear to {' or '.join(ACOUSTIC_COSTS)}."
        )
    acoustic = _read_scores(path, texts, encoding)
    path = _find(folder, GRAPH_COSTS)
    graph = _read_scores(path, texts, encoding) if path else dict.fromkeys(texts, 0.0)
    utterances = []
    for name, hypotheses in ranked.items():
        keys = [key for _, key in sorted(hypotheses)]
        scores = (np.array([kind[key] for key in keys]) for kind in (acoustic, graph))
        utterances.append(Utterance("", name, [texts[key] for key in keys], *scores))
    return utterances


def _read_scores(path: str, texts: dict[str, str], encoding: str | None) -> dict[str, float]:
    lines = keyed_lines(path, read_text(path, encoding, verbatim=True))
    scores = {key: -parse_number(cost, place, "cost") for place, key, cost in lines}
    if unmatched := scores.keys() ^ texts.keys():
        key = min(unmatched)
        fault = "has words but no cost" if key in texts else "has a cost but no words"
        raise InputError(f"{path}: {key[:60]!r} {fault}. Write all the archives in one run.")
    return scores


def assign_documents(
    utterances: list[Utterance], path: str, encoding: str | None
) -> list[Utterance]:
    """Group by a file like `utt2spk`, in its order, or like `segments`, in order of time."""
    places: dict[str, tuple[str, float, int]] = {}
    for place, name, rest in keyed_lines(path, read_text(path, encoding, verbatim=True)):
        fields = rest.split()
        if len(fields) not in (1, 3, 4):
            raise InputError(
                f"{place}: expected `UTTERANCE DOCUMENT` or `UTTERANCE DOCUMENT START END`, as in "
                "Kaldi's utt2spk and segments."
            )
        start = parse_number(fields[1], place, "start time") if fields[1:] else 0.0
        places[name] = fields[0], start, len(places)
    seen = set()
    for utterance in utterances:
        if utterance.name not in places:
            raise InputError(f"{path}: the utterance {utterance.name!r} is missing. Add it.")
        if utterance.name in seen:
            raise InputError(
                f"{path}: several documents have an utterance {utterance.name!r}, so this file "
                "cannot place it. Leave the file out, or give each utterance an id of its own."
            )
        seen.add(utterance.name)
    ordered = sorted(utterances, key=lambda utterance: places[utterance.name])
    return [utterance._replace(document=places[utterance.name][0]) for utterance in ordered]
