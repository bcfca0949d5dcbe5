"""The compiled file against the folder, which `test_scoring` holds to the definition."""

import gzip
import json
import pickle
import shutil
import subprocess
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from arpa_files import parsed
from corpora import AUTOMATON, documents_of, exported_weights, random_table, write_tsv
from outside_tools import command, outside_module, trained
from splitting import trained_with_split_words

import daskmaxent
from daskmaxent import InputError
from daskmaxent.formats import open_model
from daskmaxent.formats.compiled import list_ngrams, lookup, write_ngrams
from daskmaxent.formats.folder import partitions, parts
from daskmaxent.runtime import memory as budget
from daskmaxent.runtime import threads
from daskmaxent.storage import scratch
from daskmaxent.util.pinning import Pinned

pytestmark = pytest.mark.usefixtures("pairs_in_tiny_corpora")

TABLE = random_table(21, documents=30, sentences=9, words=13)
HELD_OUT = random_table(22, documents=4, words=14)
SENTENCES = [*HELD_OUT["text"].to_pylist(), *TABLE["text"].to_pylist()[:9]]
PLAIN = {"topic_words": 0}
MODELS = {
    "unigram": {"order": 1, **PLAIN},
    "bigram": {"order": 2, **PLAIN},
    "whole words": {"order": 6, "split": 0, **PLAIN},
    "dropped": {"order": 4, "max_vocab": 8, "drop_unknown": True, "min_count": 2, **PLAIN},
    "everything": {"order": 4, "automaton": AUTOMATON, "trigger_window": [2, 9]},
}


@pytest.fixture(params=MODELS)
def model(request, tmp_path):
    return trained_with_split_words(TABLE, tmp_path / "m", **MODELS[request.param])


@pytest.fixture(scope="module")
def wide_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("wide") / "m"


@pytest.fixture(scope="module")
def wide(wide_folder):
    """Its tables have spare slots, every width of count, and more values than codes."""
    random = np.random.default_rng(0)
    words = np.minimum(random.zipf(1.15, (9000, 12)), random.integers(1, 30000, (9000, 12)))
    words[:, ::4] = 1
    text = list(map(" ".join, words.astype(str)))
    return trained_with_split_words(text[:8500], wide_folder, split=4, order=4), text


def compiled(model, path, quantize=None):
    model.compile(path, quantize)
    return daskmaxent.load(path)


def test_it_scores_as_the_folder_does_without_the_folder(model, tmp_path):
    file = compiled(model, tmp_path / "file")
    shutil.rmtree(tmp_path / "m")
    for name in ("order", "topics", "vocabulary"):
        assert getattr(file, name) == getattr(model, name)
    assert file.info() == model.info() | {"compiled": file.info()["compiled"]}
    for mode in ("predict", "given"):
        actual = vars(file.evaluate(HELD_OUT, topic_mode=mode))
        reference = vars(model.evaluate(HELD_OUT, topic_mode=mode))
        assert actual == pytest.approx(reference, rel=1e-6)
    state = model.start()
    for word in (w for words in documents_of(HELD_OUT)[0][1] for w in [*words, "</s>"]):
        np.testing.assert_allclose(file.distribution(state), model.distribution(state), rtol=1e-5)
        (score, _), (expected, state) = file.step(state, word), model.step(state, word)
        assert score == pytest.approx(expected, abs=1e-6)
    assert pickle.loads(pickle.dumps(file)).score("a b") == file.score("a b")


def test_it_exports_and_is_quantised_as_the_folder_is(model, tmp_path, monkeypatch):
    monkeypatch.setattr(list_ngrams, "_NGRAMS_PER_PARTITION", 300)
    monkeypatch.setattr(list_ngrams, "_CONTEXTS_AT_ONCE", 7)
    file = compiled(model, tmp_path / "file")
    actual, reference = (exported_weights(source, tmp_path) for source in (file, model))
    end = "ngram", "", "</s>"
    scale = actual[end] - reference[end]  # Common to all unigrams, so idle.
    shifted = {key: value + scale * (key[:2] == ("ngram", "")) for key, value in reference.items()}
    assert actual == pytest.approx(shifted, abs=2e-6)
    actual = compiled(file, tmp_path / "q", 16).evaluate(HELD_OUT)
    reference = compiled(model, tmp_path / "q", 16).evaluate(HELD_OUT)
    # The two have other n-grams shared, and so other codebooks.
    assert vars(actual) == pytest.approx(vars(reference), rel=5e-5)
    if not model.topics:
        for name in ("file", "m"):
            command("export", tmp_path / name, "-o", tmp_path / f"{name}.arpa")
        (actual, _), (reference, _) = (parsed(tmp_path / f"{name}.arpa") for name in ("file", "m"))
        assert actual.keys() == reference.keys()
        in_order = [actual[key] for key in reference]
        np.testing.assert_allclose(in_order, [*reference.values()], atol=3e-6)


def test_where_the_parts_are_cut_changes_no_score(model, tmp_path, monkeypatch):
    whole = [compiled(model, tmp_path / "a", bits).evaluate(TABLE) for bits in (None, 5)]
    monkeypatch.setattr(parts, "_MAX_PART_ROWS", 1)
    monkeypatch.setattr(partitions, "_ROWS_PER_BATCH", 97)
    assert [compiled(model, tmp_path / "b", bits).evaluate(TABLE) for bits in (None, 5)] == whole


def test_every_way_to_score_a_sentence_agrees(model):
    for sentence in [*SENTENCES, "", " a\tb\x1cc\u2003d\n", "a </s> <s> b", "\ufeff a é \ud800"]:
        for bos, eos in [(True, True), (True, False), (False, True), (False, False)]:
            state, steps = model.start(bos=bos), []
            words = [w for w in sentence.split() if w not in ("<s>", "\ufeff")] + ["</s>"] * eos
            for word in words:
                score, state = model.step(state, word)
                steps.append(score)
            scores = list(model.full_scores(sentence, bos, eos))
            assert [score for score, _, _ in scores] == pytest.approx(steps, rel=1e-12)
            assert [unknown for _, _, unknown in scores] == [word not in model for word in words]
            assert model.score(sentence, bos, eos) == pytest.approx(sum(steps), rel=1e-12)
            if bos and eos:
                assert model.perplexity(sentence) == pytest.approx(10 ** -np.mean(steps))


@pytest.mark.parametrize(
    "normalizing",
    [{}, {"verbatim": True}, {"lowercase": True}, {"lowercase": True, "language": "tr"}],
)
def test_a_sentence_is_cut_and_normalised_as_a_corpus_is(tmp_path, normalizing):
    characters = "aIİ\u0131Σ\u03c3é \t\x0b\x1c\x85\xa0\u2000\u3000\u200b"
    pieces = [*characters, "e\u0301", "<UNK>", "<unk>", " "]
    random = np.random.default_rng(1)
    text = ["a" + "".join(random.choice(pieces, 9)) for _ in range(300)]
    model = trained(text[:200], tmp_path / "m", **normalizing)
    expected = model.score_records(text)["log10_prob"].to_pylist()
    assert list(map(model.score, text)) == pytest.approx(expected, rel=1e-12)


def test_large_tables_give_the_scores_of_the_arpa_export(wide, tmp_path):
    model, text = wide
    model.export(tmp_path / "m.arpa")
    reference = outside_module("kenlm").Model(str(tmp_path / "m.arpa"))
    expected = [token for line in text[::3] for token in reference.full_scores(line)]
    perplexity = reference.perplexity(text[-1])
    for loaded in (model, compiled(model, tmp_path / "file"), daskmaxent.load(tmp_path / "m.arpa")):
        scores = [token for line in text[::3] for token in loaded.full_scores(line)]
        np.testing.assert_allclose(scores, expected, atol=1e-5)
        assert loaded.perplexity(text[-1]) == pytest.approx(perplexity, rel=1e-5)


@pytest.mark.parametrize("bits", [None, 6])
def test_python_and_the_compiled_kernels_give_the_same_bits(wide, tmp_path, bits):
    model, text = wide
    for cells in (m._source.compiled.cells for m in (model, compiled(model, tmp_path / "f", bits))):
        for sentence in text[::900]:
            arguments = cells, sentence.encode(), 1 << 32, True, True, np.empty(0)
            assert lookup.score_text.interpreted(*arguments) == lookup.score_text(*arguments)
        pinned = Pinned(lookup.TrieFile(cells))
        arguments = pinned.address, np.array([3, 4, 3], np.int32).tobytes(), 5
        assert lookup.score_word.interpreted(*arguments) == lookup.score_word(*arguments)


def test_fewer_bits_give_a_smaller_file_and_nearly_the_perplexity(wide, tmp_path):
    model, text = wide
    exact, errors, sizes = model.evaluate(text[8500:]).perplexity, {}, []
    for bits in (None, 16, 8, 3):
        perplexity = compiled(model, tmp_path / "f", bits).evaluate(text[8500:]).perplexity
        errors[bits] = abs(perplexity / exact - 1)
        sizes.append((tmp_path / "f").stat().st_size)
    assert errors[None] < 1e-6 and errors[16] < 1e-3 and errors[8] < 5e-3 and errors[3] < 0.2
    assert sizes[0] > sizes[2] > sizes[3]


def test_leaving_out_leaves_of_weight_zero_changes_no_score(wide, tmp_path, monkeypatch):
    model, text = wide
    whole, masks = compiled(model, tmp_path / "whole"), write_ngrams._written_masks
    monkeypatch.setattr(
        write_ngrams, "_written_masks", lambda scored, is_lossy: masks(scored, True)
    )
    less = compiled(model, tmp_path / "less")
    assert (tmp_path / "less").stat().st_size < 0.95 * (tmp_path / "whole").stat().st_size
    assert list(map(less.score, text)) == pytest.approx(list(map(whole.score, text)), abs=5e-5)


def test_two_bits_still_give_probabilities(model, tmp_path):
    rough = compiled(model, tmp_path / "f", 2)
    scores = rough.score_records(TABLE)["log10_prob"].to_numpy()
    assert np.isfinite(scores).all() and (scores < 0).all()


def test_threads_share_a_model(model):
    expected = list(map(model.score, SENTENCES))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(model.score, SENTENCES * 20)) == expected * 20


def test_every_command_takes_it_whatever_its_name(model, tmp_path):
    text, folder = write_tsv(tmp_path / "text.tsv", HELD_OUT), tmp_path / "m"
    command("compile", folder, "-o", file := tmp_path / "named.arpa")
    (tmp_path / "packed").write_bytes(gzip.compress(file.read_bytes()))
    command("compile", tmp_path / "packed", "-o", tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == file.read_bytes()
    for path in (file, tmp_path / "packed"):
        assert command("eval", path, text) == command("eval", folder, text)
        assert command("predict", path, "a")[:6] == command("predict", folder, "a")[:6]
    assert set(command("info", folder).split("\n")) < set(command("info", file).split("\n"))
    assert json.loads(command("info", file, "--json"))["compiled"]["bits"] == 32
    assert "<html" in command("report", file, "-o", "-")


def test_what_cannot_be_done_is_refused_and_loses_nothing(wide, wide_folder, tmp_path):
    model, _ = wide
    folder, file = wide_folder, tmp_path / "file"
    loaded, content = compiled(model, file, 7), file.read_bytes()
    for arguments, message in [
        (["compile", folder, "-o", file, "--quantize", 1], "from 2 to 16"),
        (["compile", folder, "-o", file, "--quantize", 17], "from 2 to 16"),
        (["compile", folder, "-o", file, "--memory", "300M", "--quantize", 8], "Give --memory"),
        (["compile", folder, "-o", folder], "is a folder"),
        (["compile", folder, "-o", f"{folder}/manifest.json"], "belongs to a stored model"),
        (["compile", file, "-o", file], "would replace an input"),
        (["compile", file, "-o", tmp_path / "x", "--quantize", 8], "has no weights"),
        (["export", file, "-o", tmp_path / "x"], "has no weights"),
    ]:
        with pytest.raises(InputError, match=message):
            command(*arguments)
    with pytest.raises(InputError, match="has no weights"):
        loaded.export(tmp_path / "x")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [content]


def test_a_model_outlasts_its_files_replacement(wide, tmp_path):
    model, text = wide
    before = compiled(model, tmp_path / "file")
    scores = list(map(before.score, text[:50]))
    model.compile(tmp_path / "file", quantize=2)
    assert list(map(before.score, text[:50])) == scores


@pytest.mark.parametrize("source", ["m", "m.arpa"])
def test_it_is_built_within_the_memory(tmp_path, monkeypatch, source):
    words = np.random.default_rng(0).integers(0, 500, (3000, 30)).astype(str)
    model = trained(list(map(" ".join, words)), tmp_path / "m", order=5, shards=1, max_iterations=1)
    model.export(tmp_path / "m.arpa")
    monkeypatch.setattr(partitions, "_ROWS_PER_BATCH", 5000)
    monkeypatch.setattr(parts, "_BASE_TASK_BYTES", 1 << 20)
    monkeypatch.setattr(threads, "MIN_TASK_BYTES", 1 << 20)
    monkeypatch.setattr("daskmaxent.runtime.budget.MIN_TASK_BYTES", 1 << 20)
    monkeypatch.setattr("daskmaxent.storage.decoding.CHUNK_BYTES", 1 << 16)
    free_bytes, peaks = 14 << 20, []
    for memory in (1 << 40, 1 << 40, budget.IDLE_BYTES + free_bytes):
        tracemalloc.start()
        command("compile", tmp_path / source, "-o", tmp_path / "file", "--memory", memory)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < free_bytes < peaks[1]
    sentence = " ".join(words[0])
    expected = model.score(sentence)
    assert daskmaxent.load(tmp_path / "file").score(sentence) == pytest.approx(expected)


def test_a_large_folder_is_mapped_and_says_once_that_compiling_would_help(
    wide, wide_folder, monkeypatch
):
    model, text = wide
    expected = model.evaluate(text)
    monkeypatch.setattr(open_model, "_MIN_NGRAMS_FOR_ADVICE", 1000)
    monkeypatch.setattr(scratch, "_IN_MEMORY_BYTES", 1000)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        large = daskmaxent.load(wide_folder)
        assert large.evaluate(text) == expected
    assert ["daskmaxent compile" in str(warning.message) for warning in said] == [True]
    assert large._source.compiled.buffer.link is not None


def test_the_first_scores_need_no_numba(wide, tmp_path):
    model, text = wide
    expected = compiled(model, tmp_path / "file").score(text[0])
    script = (
        "import sys, daskmaxent; model = daskmaxent.load(sys.argv[1]); "
        "model.step(model.start(), '1'); print(model.score(sys.argv[2]), 'numba' in sys.modules)"
    )
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "file", text[0]])
    assert output.split() == [repr(expected).encode(), b"False"]
