import gzip
import random

import pytest

from daskmaxent.errors import InputError, InputWarning
from daskmaxent.tasks.rescore.nbest import read_lists, read_references
from daskmaxent.tasks.rescore.word_error import WordErrors, count_errors
from daskmaxent.text.normalizer import Normalizer

TABLE = """\
doc\tutterance\tacoustic\ttext
a\t007\t-10.5\tcafé null
a\t007\t-11\t
b\tNA\t-3e2\tyes
"""
LISTS = [("a", "007", ["café null", ""], [-10.5, -11]), ("b", "NA", ["yes"], [-300])]
ARCHIVES = {
    "words_text": "u-a-10 last\nu-a-1 the cat\nu-a-2\nv-1 no\n",
    "acwt": "u-a-1 10.5\nu-a-2 -2\nu-a-10 7\nv-1 1\n",
}


def plain(lists):
    return [(u.document, u.name, u.hypotheses, u.acoustic.tolist()) for u in lists.utterances]


def saved(folder, name, content):
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def archives(folder, **changes):
    for name, content in (ARCHIVES | changes).items():
        if content is not None:
            saved(folder, name, content)
    return str(folder)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("clean.tsv", TABLE),
        ("wide.tsv", TABLE.replace("\n", "\r\n").encode("utf-16")),
        ("excel.csv", "\ufeffMy lists\n\n" + TABLE.replace("\t", ";") + ";;;\n"),
        ("header.tsv", TABLE.replace("utterance", " Utterance ").replace("-11", " \u221211 ")),
        ("packed.tsv.gz", gzip.compress(TABLE.encode(), mtime=0)),
        ("no-suffix", TABLE),
        ("german.csv", TABLE.replace("\t", ";").replace(".", ",")),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, name, content):
    assert plain(read_lists(saved(tmp_path, name, content))) == LISTS


def test_rows_in_any_order_are_grouped_by_first_appearance(tmp_path):
    rng = random.Random(0)
    for _ in range(20):
        rows = [(rng.choice("ab"), rng.choice("123"), -n, f"w{n}") for n in range(30)]
        text = "doc,utterance,acoustic,text\n" + "".join("{},{},{},{}\n".format(*r) for r in rows)
        keys = list(dict.fromkeys(row[:2] for row in rows))
        keys.sort(key=lambda key: key[0] != rows[0][0])
        expected = [
            (*key, [r[3] for r in rows if r[:2] == key], [r[2] for r in rows if r[:2] == key])
            for key in keys
        ]
        assert plain(read_lists(saved(tmp_path, "lists.csv", text))) == expected


@pytest.mark.parametrize("score", ["", "nan", "-inf", "-1,5", "1_0", "1e999", "-1 234.5", "x"])
def test_a_score_that_is_no_plain_number_is_refused_by_line(tmp_path, score):
    with pytest.raises(InputError, match=r"lists\.tsv, line 3: the acoustic score"):
        read_lists(saved(tmp_path, "lists.tsv", TABLE.replace("-11", score)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("b\tNA", "\tNA"), "line 4: the doc is empty"),
        (TABLE.replace("NA", " "), "line 4: the utterance is empty"),
        (TABLE.replace("acoustic", "am"), "no column is named 'acoustic'"),
        (TABLE.replace("-10.5", "-10,500"), "line 2: the acoustic score '-10,500'"),
        (TABLE.splitlines()[0], "empty"),
    ],
)
def test_an_incomplete_table_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_lists(saved(tmp_path, "lists.tsv", content))


def test_kaldi_costs_are_negated_and_hypotheses_ranked(tmp_path):
    graph = {"lmwt.nolm": "u-a-1 1\nu-a-2 2\nu-a-10 3\nv-1 4\n"}
    lists = read_lists(archives(tmp_path, **graph))
    assert plain(lists) == [
        ("", "u-a", ["the cat", "", "last"], [-10.5, 2, -7]),
        ("", "v", ["no"], [-1]),
    ]
    assert lists.utterances[0].graph.tolist() == [-1, -2, -3]


def test_kaldi_jobs_are_read_in_numeric_order_and_grouped_by_segments(tmp_path):
    (tmp_path / "decode").mkdir()
    archives(tmp_path / "decode" / "archives.2")
    archives(tmp_path / "decode" / "archives.10", words_text="w-1 hi\n", acwt="w-1 0\n")
    folder = str(tmp_path / "decode")
    assert [u.name for u in read_lists(folder).utterances] == ["u-a", "v", "w"]
    segments = saved(tmp_path, "segments", "u-a one 10 11\nv two 0 1\nw one 9.5 10\nx two 3 4\n")
    placed = [row[:2] for row in plain(read_lists(folder, segments))]
    assert placed == [("one", "w"), ("one", "u-a"), ("two", "v")]
    with pytest.raises(InputError, match="'w' is missing"):
        read_lists(folder, saved(tmp_path, "utt2spk", "u-a one\nv one\n"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"acwt": None}, "no file of acoustic costs"),
        ({"words_text": None, "acwt": None}, "no file named words_text"),
        ({"words_text": None}, "no file named words_text"),
        ({"acwt": "u-a-1 10.5\n"}, "'u-a-10' has words but no cost"),
        ({"words_text": "v-1 no\n"}, "'u-a-1' has a cost but no words"),
        ({"words_text": "v-1 no\nv-1 yes\n"}, "line 2: 'v-1' is also on line 1"),
        ({"words_text": "v no\n"}, "line 1: 'v' does not end in a rank"),
        ({"acwt": "v-1 1,5\n"}, "acwt, line 1: the cost"),
        ({"words_text": "", "acwt": ""}, "empty"),
    ],
)
def test_broken_kaldi_archives_are_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read_lists(archives(tmp_path, **changes))


def test_references_come_from_a_table_or_a_kaldi_text(tmp_path):
    lists = read_lists(saved(tmp_path, "lists.tsv", TABLE))
    table = saved(tmp_path, "said.csv", "utterance,text\nNA,\n007,a b\n")
    assert read_references(table, lists) == ["a b", ""]
    assert read_references(saved(tmp_path, "text", "NA\n007 a b\n"), lists) == ["a b", ""]
    with pytest.raises(InputError, match="1 of 2 utterances have no reference, such as 'NA'"):
        read_references(saved(tmp_path, "text", "007 a b\n"), lists)
    with pytest.warns(InputWarning, match="1 of 3 references have no N-best list"):
        read_references(saved(tmp_path, "text", "007 a\nNA b\nother c\n"), lists)


def test_ids_that_restart_in_each_document_need_the_document_in_the_references(tmp_path):
    lists = read_lists(saved(tmp_path, "lists.tsv", TABLE.replace("NA", "007")))
    table = saved(tmp_path, "said.csv", "doc,utterance,text\nb,007,second\na,007,first\n")
    assert read_references(table, lists) == ["first", "second"]
    with pytest.raises(InputError, match="same utterance ids"):
        read_references(saved(tmp_path, "text", "007 first\n"), lists)


@pytest.mark.parametrize(
    ("reference", "hypothesis", "errors"),
    [("a b c", "a b c", 0), ("a b c", "a x c d", 2), ("a b", "", 2), ("", "a", 1), ("", "", 0)],
)
def test_word_errors(reference, hypothesis, errors):
    counted = count_errors(reference.split(), [hypothesis.split(), reference.split()])
    assert counted.tolist() == [errors, 0]


def test_the_rate_is_over_reference_words_normalised_as_the_model_does(tmp_path):
    utterances = read_lists(saved(tmp_path, "lists.tsv", TABLE)).utterances
    errors = WordErrors.of(
        utterances, ["<s> CAFE\u0301 null </s>", "oh yes"], Normalizer(True), "said"
    )
    assert (errors.rate([0, 0]), errors.rate([1, 0]), errors.oracle()) == (0.25, 0.75, [0, 0])
