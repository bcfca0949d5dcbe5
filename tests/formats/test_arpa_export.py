import bz2
import gzip
import lzma
import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest
from arpa_files import backed_off, parsed
from outside_tools import QUOTES, command, outside_module, topical_table, trained
from splitting import trained_with_split_words

from daskmaxent import InputError, InputWarning
from daskmaxent.formats.arpa import write

TABLE = topical_table(0)
TEXT = TABLE["text"].to_pylist()
HELD_OUT = [*topical_table(1, 6)["text"].to_pylist(), "", "never seen", "a", "a b", "a a a a a a"]
COUNTS = {"order": 4, "counts": True}
DROPPED = {"max_vocab": 2, "drop_unknown": True}
CASES = {
    **{f"order {n}": (TEXT, {"order": n}, None) for n in range(1, 6)},
    "cutoffs": (TEXT, {"order": 4, "min_count": [1, 2, 3, 3]}, None),
    "cutoff empties the top": (TEXT, {"order": 3, "min_count": [1, 1, 9999]}, None),
    "cutoff empties all": (TEXT, {"order": 3, "min_count": 9999}, None),
    "capped vocabulary": (TEXT, {"max_vocab": 4}, None),
    "dropped unknown": (TEXT, {"order": 4, "max_vocab": 4, "drop_unknown": True}, None),
    "dropped and cut": (TEXT, {"order": 5, "min_count": 3, **DROPPED}, None),
    "shards": (TEXT, {"order": 4, "shards": 7}, None),
    "pruned": (TEXT, {"order": 5, "max_ngrams": 150}, None),
    "pruned to the least": (TEXT, {"order": 4, "max_ngrams": 19}, None),
    "pruned shards": (TABLE, {"order": 4, "shards": 7, "max_ngrams": 60}, "pets"),
    "counts without prefixes": (["a b a of 3", "<s> a b a 2", "of a a </s> 2"], COUNTS, None),
    "unigram topic": (TABLE, {"order": 1}, "cars"),
    "trigram topic": (TABLE, {"order": 3}, "pets"),
    "one word": (["a"], {}, None),
    "duplicates": (["a b"] * 500, {}, None),
    "unpenalised": (["a b"] * 500, {"l1": 0, "sigma2": math.inf, "max_iterations": 30}, None),
    "order above any sentence": (["a", "b"], {"order": 8}, None),
}


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    made = {}
    for name, (source, options, topic) in CASES.items():
        folder = tmp_path_factory.mktemp("arpa")
        train = trained_with_split_words if "shards" in options else trained
        model = train(source, folder / "model", **options)
        model.export(folder / "model.arpa", topic=topic)
        made[name] = model, topic, folder / "model.arpa"
    return made


def word_scores(model, topic, sentence):
    state = model.start(topic)
    for word in [*sentence.split(), "</s>"]:
        score, state = model.step(state, word)
        yield score


@pytest.mark.parametrize("case", CASES)
def test_the_file_keeps_every_rule_and_backs_off_to_our_scores(exports, case):
    model, topic, path = exports[case]
    entries, order = parsed(path)
    for sentence in HELD_OUT:
        words = ("<s>", *(w if w in model else "<unk>" for w in sentence.split()), "</s>")
        actual = [backed_off(entries, words[: n + 1][-order:]) for n in range(1, len(words))]
        assert actual == pytest.approx(list(word_scores(model, topic, sentence)), abs=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_kenlm_gives_our_scores_without_complaint(exports, case, capfd):
    kenlm = outside_module("kenlm")
    model, topic, path = exports[case]
    config = kenlm.Config()
    config.show_progress, config.arpa_complain = False, kenlm.ARPALoadComplain.NONE
    kenlm_model = kenlm.Model(str(path), config)
    assert capfd.readouterr().err == ""
    for sentence in HELD_OUT:
        actual = [score for score, _, _ in kenlm_model.full_scores(sentence)]
        assert actual == pytest.approx(list(word_scores(model, topic, sentence)), abs=1e-4)


def run_reader(script, paths):
    """In a process of its own, since these libraries end it when they dislike a file."""
    arguments = [sys.executable, "-c", script, *map(str, paths)]
    return subprocess.run(arguments, capture_output=True, encoding="utf-8", errors="replace")


def test_kaldi_compiles_every_export_without_complaint(exports, tmp_path):
    outside_module("kaldilm")
    script = (
        "import sys, kaldilm\n"
        "for path in sys.argv[1:]: print(len(kaldilm.arpa2fst(path, disambig_symbol='#0')))"
    )
    result = run_reader(script, [path for _, _, path in exports.values()])
    assert result.returncode == 0, result.stderr
    assert "[W]" not in result.stderr + result.stdout
    assert sum(line.isdigit() and int(line) > 0 for line in result.stdout.split("\n")) == len(CASES)

    misplaced = tmp_path / "misplaced.arpa"
    misplaced.write_bytes(exports["one word"][2].read_bytes().replace(b"<s> a\t", b"a <s>\t"))
    result = run_reader(script, [misplaced])
    assert "[W]" in result.stderr + result.stdout


def test_pocketsphinx_gives_our_scores_without_complaint(exports):
    outside_module("pocketsphinx")
    script = """
import sys, pocketsphinx
pocketsphinx.set_loglevel("WARN")
logs = pocketsphinx.LogMath()
for path in sys.argv[1:]:
    model = pocketsphinx.NGramModel(pocketsphinx.Config(lw=1.0, wip=1.0), logs, path)
    for length in 2, 3, 5:
        ngram = ["<s>", "a", "a", "a", "</s>"][:length][::-1]
        print(logs.log_to_log10(model.prob(ngram)))
"""
    result = run_reader(script, [path for _, _, path in exports.values()])
    assert (result.returncode, result.stderr) == (0, "")
    # PocketSphinx 5.1 misses some back-offs when it asks any 5-gram model about four words.
    by_case = (list(word_scores(model, topic, "a a a")) for model, topic, _ in exports.values())
    expected = [scores[length - 2] for scores in by_case for length in (2, 3, 5)]
    assert list(map(float, result.stdout.split())) == pytest.approx(expected, abs=1e-3)


def test_compression_chunks_and_the_command_change_nothing(exports, tmp_path, monkeypatch):
    _, topic, path = exports["trigram topic"]
    monkeypatch.setattr(write, "_LINES_AT_ONCE", 7)
    command("export", path.with_name("model"), "-o", tmp_path / "M.ARPA.GZ", "--topic", topic)
    assert gzip.decompress((tmp_path / "M.ARPA.GZ").read_bytes()) == path.read_bytes()


@pytest.mark.parametrize(
    "name", ["lm.gz", "model.lm", "lm", "m.arpa.xz", "m.bz2", "m.zst", "m.txt"]
)
def test_any_name_gets_arpa_compressed_as_it_says(exports, tmp_path, name):
    _, _, path = exports["order 3"]
    command("export", path.with_name("model"), "-o", tmp_path / name)
    data = (tmp_path / name).read_bytes()
    unpack = {"gz": gzip.decompress, "xz": lzma.decompress, "bz2": bz2.decompress}
    unpack["zst"] = lambda data: pa.input_stream(pa.py_buffer(data), "zstd").read()
    assert unpack.get(name.split(".")[-1], bytes)(data) == path.read_bytes()


def test_standard_output_pipes_and_the_format_flag(exports, tmp_path):
    model, _, path = exports["order 3"]
    folder = path.with_name("model")
    assert command("export", folder, "-o", "-") == path.read_text("utf-8")
    assert command("export", folder, "-o", "-", "--format", "tsv").startswith("kind\t")
    model.export(tmp_path / "m.tsv", format="arpa")
    assert (tmp_path / "m.tsv").read_bytes() == path.read_bytes()
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as threads:
        received = threads.submit(pipe.read_bytes)
        model.export(pipe)
        assert received.result() == path.read_bytes()
    with pytest.raises(InputError, match="belongs to a stored model"):
        model.export(folder / "manifest.json")


@pytest.mark.parametrize("literal", [["café"], ["café", "the", "a"]], ids=["rarer", "commoner"])
def test_a_word_that_was_meant_as_unknown_is_merged_with_it(tmp_path, literal):
    texts = [" ".join("<UNK>" if w in literal else w for w in text.split()) for text in TEXT]
    model = trained(TABLE.set_column(2, "text", [texts]), tmp_path / "model", order=4)
    model.export(tmp_path / "m.arpa", unk="<UNK>", topic="pets")
    entries, order = parsed(tmp_path / "m.arpa")
    commoner = max(["<unk>", "<UNK>"], key=" ".join(texts).split().count)
    for sentence in texts[:30]:
        state, history = model.start("pets"), ("<s>",)
        for word in sentence.replace("<unk>", "<UNK>").split():
            expected = dict(zip(model.vocabulary[1:], model.distribution(state)[1:], strict=True))
            expected["<UNK>"] += expected.pop("<unk>")
            actual = {w: 10 ** backed_off(entries, (*history, w)[-order:]) for w in expected}
            assert actual == pytest.approx(expected, rel=2e-5)
            state, history = model.step(state, word.replace("<UNK>", commoner))[1], (*history, word)


def test_the_unknown_word_can_be_respelled(exports, tmp_path):
    model, _, path = exports["order 3"]
    model.export(tmp_path / "m.arpa", unk="[UNK]")
    assert (tmp_path / "m.arpa").read_bytes() == path.read_bytes().replace(b"<unk>", b"[UNK]")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("m.arpa", {}, "mixture of topics.*--topic NAME.*rescore.*--topic-words 0"),
        ("m.arpa", {"topic": "boats"}, "no topic 'boats'"),
        ("m.arpa", {"topic": "cars", "unk": "the"}, "a word of the model"),
        ("m.arpa", {"topic": "cars", "unk": "</s>"}, "a word of the model"),
        ("m.arpa", {"topic": "cars", "unk": "a\xa0b"}, "one word"),
        ("m.arpa", {"topic": "cars", "unk": ""}, "one word"),
        ("m.tsv", {"topic": "cars"}, "every topic"),
        ("m.txt", {"format": "csv"}, "give arpa, tsv, tokenizer or counts"),
    ],
)
def test_a_refusal_leaves_the_earlier_file(exports, tmp_path, name, options, message):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(InputError, match=message):
        exports["trigram topic"][0].export(tmp_path / name, **options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_triggers_and_states_are_never_dropped(tmp_path):
    for options in {"triggers": True}, {"automaton": QUOTES}:
        model = trained(TABLE, tmp_path / "model", max_iterations=2, **options)
        with pytest.raises(InputError, match=f"--{next(iter(options))} has no exact ARPA.*rescore"):
            model.export(tmp_path / "m.arpa", topic="cars")


@pytest.mark.parametrize(
    ("text", "order", "message"),
    [
        (TEXT, 6, r"refuse it: PocketSphinx above 5\."),
        (TEXT, 7, "PocketSphinx above 5, KenLM as usually built above 6"),
        (["a <UNK>"], 2, "the word <UNK>, which KenLM"),
    ],
)
def test_what_a_common_reader_would_refuse_is_warned_of(tmp_path, text, order, message):
    model = trained(text, tmp_path / "model", order=order, max_iterations=2)
    with pytest.warns(InputWarning, match=message):
        model.export(tmp_path / "m.arpa")
    assert parsed(tmp_path / "m.arpa")[1] == order
