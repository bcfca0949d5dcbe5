"""Kaldi's text N-best archives, as `nbest-to-linear` and `int2sym.pl` write them.

A line is `UTTERANCE-RANK` and then words or a cost, which is a negated natural log.
"""

import re
from collections.abc import Iterator

import numpy as np

from daskmaxent.errors import InputError
from daskmaxent.storage import files
from daskmaxent.storage.decoding import read_text
from daskmaxent.tasks.rescore.utterances import (
    Utterance,
    numeric_order,
    parse_archive,
    parse_number,
)

WORDS_FILES = ("words_text", "text")
_ACOUSTIC_COST_FILES = ("acwt", "ac_cost")
_GRAPH_COST_FILES = ("lmwt.nolm",)
_HYPOTHESIS_ID = re.compile(r"(.+)-([0-9]{1,9})")


def read_archives(folder: str, encoding: str | None) -> list[Utterance]:
    """Read a folder of archives, or its subfolders, of which Kaldi leaves one for each job."""
    folders = [folder]
    if not _find_file(folder, WORDS_FILES):
        names = sorted(files.list_folder(folder), key=numeric_order)
        subfolders = (files.join(folder, name) for name in names)
        folders = [path for path in subfolders if _find_file(path, WORDS_FILES)]
    if not folders:
        raise InputError(
            f"{folder}: the folder has no file named {' or '.join(WORDS_FILES)}. Name a folder of "
            "Kaldi's text N-best archives, or a table of hypotheses."
        )
    utterances: dict[str, Utterance] = {}
    for path in folders:
        for utterance in _read_folder(path, encoding):
            if utterance.name in utterances:
                raise InputError(
                    f"{path}: the utterance {utterance.name!r} is also in an earlier folder. "
                    "Name the archives of one decoding."
                )
            utterances[utterance.name] = utterance
    if not utterances:
        raise InputError(f"{folder}: the archives are empty. Check that the decoding finished.")
    return list(utterances.values())


def _find_file(folder: str, names: tuple[str, ...]) -> str | None:
    paths = (files.join(folder, name + suffix) for name in names for suffix in ("", ".gz"))
    return next(filter(files.is_file, paths), None)


def _read_archive(path: str, encoding: str | None) -> Iterator[tuple[str, str, str]]:
    return parse_archive(path, read_text(path, encoding, verbatim=True))


def _read_folder(folder: str, encoding: str | None) -> list[Utterance]:
    texts: dict[str, str] = {}
    ranked_keys: dict[str, list[tuple[int, str]]] = {}
    words_path = str(_find_file(folder, WORDS_FILES))
    for location, key, text in _read_archive(words_path, encoding):
        match = _HYPOTHESIS_ID.fullmatch(key)
        if not match:
            raise InputError(
                f"{location}: {key[:60]!r} does not end in a rank. Kaldi names hypotheses "
                "UTTERANCE-1, UTTERANCE-2 and so on."
            )
        name, rank = match.groups()
        texts[key] = text
        ranked_keys.setdefault(name, []).append((int(rank), key))

    acoustic_path = _find_file(folder, _ACOUSTIC_COST_FILES)
    if not acoustic_path:
        raise InputError(
            f"{folder}: there is no file of acoustic costs. Write the last output of "
            f"nbest-to-linear to {' or '.join(_ACOUSTIC_COST_FILES)}."
        )
    acoustic = _read_scores(acoustic_path, texts, encoding)
    graph_path = _find_file(folder, _GRAPH_COST_FILES)
    graph = _read_scores(graph_path, texts, encoding) if graph_path else dict.fromkeys(texts, 0.0)

    utterances = []
    for name, ranked in ranked_keys.items():
        keys = [key for _, key in sorted(ranked)]
        utterance = Utterance.of("", name, [(texts[key], acoustic[key]) for key in keys])
        utterances.append(utterance._replace(graph=np.array([graph[key] for key in keys])))
    return utterances


def _read_scores(path: str, texts: dict[str, str], encoding: str | None) -> dict[str, float]:
    """Read an archive of costs, which must have the same keys as `texts`, and negate them."""
    lines = _read_archive(path, encoding)
    scores = {key: -parse_number(cost, location, "cost") for location, key, cost in lines}
    if unmatched := scores.keys() ^ texts.keys():
        key = min(unmatched)
        mismatch = "has words but no cost" if key in texts else "has a cost but no words"
        raise InputError(f"{path}: {key[:60]!r} {mismatch}. Write all the archives in one run.")
    return scores


def assign_documents(
    utterances: list[Utterance], path: str, encoding: str | None
) -> list[Utterance]:
    """Group utterances by a file like `utt2spk`, in its order, or like `segments`, by time."""
    places: dict[str, tuple[str, float, int]] = {}  # Each is (document, start time, line).
    for index, (location, name, value) in enumerate(_read_archive(path, encoding)):
        fields = value.split()
        if len(fields) not in (1, 3, 4):
            raise InputError(
                f"{location}: expected `UTTERANCE DOCUMENT` or `UTTERANCE DOCUMENT START END`, as "
                "in Kaldi's utt2spk and segments."
            )
        start = parse_number(fields[1], location, "start time") if len(fields) > 1 else 0.0
        places[name] = fields[0], start, index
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
