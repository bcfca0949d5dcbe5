"""Whatever is done to a compiled or an ARPA file, it gets a message or a score, never a crash."""

import gzip
import warnings
import zlib
from contextlib import suppress

import numpy as np
import pytest
from corpora import AUTOMATON, random_table
from outside_tools import command, trained

import daskmaxent
from daskmaxent import InputError
from daskmaxent.formats.arpa import parse_lines
from daskmaxent.formats.compiled import container, lookup, usable_history, word_hash
from daskmaxent.lm.kernels import conditioned, word_list
from daskmaxent.lm.kernels.classes import tokens as class_tokens
from daskmaxent.lm.kernels.classes import words as class_words
from daskmaxent.lm.source import ModelSource

TABLE = random_table(31, documents=12)
TEXT = TABLE["text"].to_pylist()[:4]
KERNELS = {
    lookup: ["_score_rows"],
    usable_history: ["_find_missing_prefixes"],
    word_list: ["backoff_log_probs"],
    word_hash: ["_find_words"],
    conditioned: ["score_tokens", "score_words"],
    class_tokens: ["score_tokens"],
    class_words: ["score_words"],
    parse_lines: ["_parse"],
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    plain = trained(TABLE, folder / "a", topic_words=0, order=4)
    plain.compile(folder / "plain")
    plain.compile(folder / "quantised", 5)
    plain.export(folder / "arpa")
    templates = trained(TABLE, folder / "b", automaton=AUTOMATON, trigger_window=4)
    templates.compile(folder / "templates")
    trained(TABLE, folder / "c", classes=3, skips=True, cache=3).compile(folder / "classes")
    trained(TABLE, folder / "d", cache=2, topic_words=0).compile(folder / "cache")
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture(params=["compiled", "bounds checked"])
def kernels(request, monkeypatch):
    """Python raises IndexError where compiled code would read outside an array."""
    for module, names in KERNELS.items() if request.param != "compiled" else ():
        for name in names:
            kernel = getattr(module, name)
            monkeypatch.setattr(kernel, "_dispatcher", kernel.interpreted)
    stepping = lookup.score_word, conditioned.step, class_tokens.step
    for kernel in (lookup.score_text, word_hash._find_words, *stepping):
        call = kernel if request.param == "compiled" else kernel.interpreted
        monkeypatch.setattr(kernel, "fast_call", call)
    return request.param


def use(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = daskmaxent.load(path)
        model.score_records(TEXT)
        model.distribution(model.step(model.start(), "a")[1])
        model.batch(2).advance([3, 4]).advance([4, 4]).log_probs()
        return [model.score(text) for text in TEXT]


@pytest.mark.parametrize("name", ["plain", "templates"])
def test_any_change_to_a_small_compiled_file_is_noticed(samples, save, name):
    data, random = samples[name], np.random.default_rng(0)
    changed = [data[:size] for size in (0, 5, 16, 24, 200, len(data) - 8, len(data) - 1)]
    changed += [data + b"\n", data + bytes(8), data.replace(b"\r\n", b"\n"), bytes(len(data))]
    ends = [*range(32), *range(len(data) - 120, len(data))]
    for place in [*ends, *random.integers(0, len(data), 100)]:
        changed.append(data[:place] + bytes([data[place] ^ 1 << place % 8]) + data[place + 1 :])
    for content in changed:
        with pytest.raises(InputError, match=r"damaged|not a model|newer"):
            daskmaxent.load(save("file", content))


@pytest.mark.parametrize("name", ["plain", "quantised", "templates", "classes", "cache"])
def test_no_content_takes_a_kernel_outside_a_large_file(samples, save, monkeypatch, kernels, name):
    monkeypatch.setattr(container, "_MAX_BYTES_VERIFIED_ON_OPENING", 0)
    monkeypatch.setattr(ModelSource, "verify", lambda _: None)  # It would stop the kernels early.
    sound, random = container.CompiledFile.of(samples[name], name), np.random.default_rng(1)
    for trial in range(60 if kernels == "compiled" else 12):
        cells = sound.cells.copy()
        places = random.integers(3, sound.layout.end, 1 + trial**2)
        extremes = random.choice([0, -1, 2**63 - 1, -(2**63), 64 * sound.layout.word_table - 1])
        flipped = cells[places] ^ 1 << random.integers(0, 63, len(places))
        noise = random.integers(-(2**63), 2**63, len(places))
        cells[places] = [flipped, noise, extremes][trial % 3]
        path = save(f"file-{trial}", cells.tobytes())
        assert len(use(path)) == len(TEXT)
    with pytest.raises(InputError, match="does not match its checksum"):
        command("info", path)


def with_unigrams(sample, log10):
    """As a large file, which is not checked when it is opened."""
    sound = container.CompiledFile.of(sample, "")
    cells = sound.cells.copy()
    cells[sound.layout.word_table : sound.layout.word_hash] = 0
    cells[sound.layout.word_table : sound.layout.word_hash : 2] = np.float64(log10).view(np.int64)
    return cells.tobytes()


@pytest.mark.parametrize("log10", [0, 3, np.nan, np.inf, -1e30])
def test_an_impossible_score_leads_to_the_checksum(samples, save, monkeypatch, log10):
    monkeypatch.setattr(container, "_MAX_BYTES_VERIFIED_ON_OPENING", 0)
    path, sound = save("file", with_unigrams(samples["plain"], log10)), save("m", samples["plain"])
    text, lists = save("text", "a b\n"), save("lists.csv", "utterance,acoustic,text\nu,0,a b\n")
    model = daskmaxent.load(path)
    for scoring in (
        lambda: model.score("a b"),
        lambda: model.perplexity("a b"),
        lambda: model.full_scores("a b"),
        lambda: model.step(model.start(), "a"),
        lambda: model.distribution(model.start()),
        lambda: model.evaluate(TEXT),
        lambda: model.score_records(TEXT),
        lambda: command("rescore", path, lists),
        lambda: command("eval", sound, text, "--mix", path),
    ):
        with pytest.raises(InputError, match="does not match its checksum"):
            scoring()


def test_a_file_that_is_read_whole_is_verified(samples, save, tmp_path, monkeypatch):
    monkeypatch.setattr(container, "_MAX_BYTES_VERIFIED_ON_OPENING", 0)
    content, output = with_unigrams(samples["plain"], -1), tmp_path / "out"
    path, sound = save("file", content), save("sound", samples["plain"])
    for arguments in (
        ["train", save("text", "a b\n"), "--prior", path],
        ["export", path, "--mix", sound],
        ["export", sound, "--mix", path],
        ["export", path],
        ["compile", path],
        ["score", save("file.gz", gzip.compress(content)), tmp_path / "text"],
    ):
        with pytest.raises(InputError, match="does not match its checksum"):
            command(*arguments, "-o", output)
        assert not output.exists()


def test_a_trailer_with_a_good_checksum_is_still_not_trusted(samples, save):
    sound = container.CompiledFile.of(samples["plain"], "")
    for field in range(-14, -4):
        for value in (-1, 0, sound.cells[field] + 1, 1 << 40):
            cells = sound.cells.copy()
            cells[field] = value
            cells[-2] = zlib.crc32(cells[cells[-5] : -2].tobytes())
            with pytest.raises(InputError, match="damaged"):
                daskmaxent.load(save("file", cells.tobytes()))


def test_a_newer_version_is_refused(samples, save):
    with pytest.raises(InputError, match=r"format version 2.*Upgrade"):
        daskmaxent.load(save("file", samples["plain"][:16] + b"\2" + samples["plain"][17:]))


def test_an_arpa_file_gets_a_message_or_finite_scores(samples, save, kernels):
    data, random, outcomes = samples["arpa"], np.random.default_rng(2), set()
    insertions = [b"", b"\n", b" ", b"\t", b"-", b"e", b"e999", b"-i", b"nan", b"\\", b"\xff"]
    insertions += [b"\0", b"\n\\2-grams:\n", b"\n\\end\\\n", b"9" * 400, b"<s>", b"\n-inf", b"."]
    for trial in range(400 if kernels == "compiled" else 30):
        place = int(random.integers(0, len(data) if trial % 4 else 150))
        tail = data[place + random.choice([0, 1, 3, 40, len(data)], p=[0.3, 0.3, 0.2, 0.1, 0.1]) :]
        path, outcome = save("file", data[:place] + insertions[trial % 18] + tail), "refused"
        with suppress(InputError):
            assert np.isfinite(use(path)).all()
            outcome = "read"
        outcomes.add(outcome)
    assert outcomes == {"read", "refused"}
