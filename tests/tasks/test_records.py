"""One result for each record, in order, whatever the input's and the output's format."""

import csv
import datetime
import gzip
import io
import json
from decimal import Decimal
from itertools import repeat

import dask.dataframe as dd
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from corpora import AUTOMATON, random_table, write_tsv
from outside_tools import command, trained

from daskmaxent import InputError, InputWarning
from daskmaxent.cli import app
from daskmaxent.corpus.source import Corpus
from daskmaxent.corpus.tables import frames
from daskmaxent.options import ReadOptions
from daskmaxent.runtime.threads import ThreadRuntime
from daskmaxent.storage import decoding
from daskmaxent.tasks.records import score_records

pytestmark = pytest.mark.usefixtures("in_a_folder")

FIELDS = ["sentences", "words", "oovs", "log10_prob", "perplexity"]
TEXTS = ["a b\nc", "", None, "a zebra", " \t", "<s> </s>", 'b " \\ \x01 é,\r\nd </s> <s> e', None]
ROWS = [{"id": 10 + n, "text": text} for n, text in enumerate(TEXTS * 3)]
SENTENCES = [["a b", "c"], [], [], ["a zebra"], [], [], ['b " \\ \x01 é,', "d", "e"], []] * 3


def with_path(table, folder, **options):
    """Train a model, and note its folder on it for the tests that run a command."""
    model = trained(table, folder, **options)
    model.path = str(folder)
    return model


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return with_path(random_table(51), tmp_path_factory.mktemp("plain") / "m", topic_words=0)


@pytest.fixture(scope="module")
def reader_of_documents(tmp_path_factory):
    folder = tmp_path_factory.mktemp("documents") / "m"
    return with_path(random_table(51, 12), folder, automaton=AUTOMATON, trigger_window=9)


@pytest.fixture(params=["at once", "in pieces"], autouse=True)
def pieces(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(decoding, "CHUNK_BYTES", 16)
        monkeypatch.setattr("daskmaxent.corpus.tables.delimited.SAMPLE_BYTES", 16)
        monkeypatch.setattr(frames, "_MAX_BATCH_ROWS", 2)


def result(model, sentences):
    words = [word for sentence in sentences for word in sentence.split()]
    log10 = sum(map(model.score, sentences))
    perplexity = 10 ** (-log10 / (len(words) + len(sentences))) if words else None
    oovs = sum(word not in model for word in words)
    return dict(zip(FIELDS, [len(sentences), len(words), oovs, log10, perplexity], strict=True))


def assert_rows(actual, expected):
    assert [list(row) for row in actual] == [list(row) for row in expected]
    for row, other in zip(actual, expected, strict=True):
        near = {k: pytest.approx(v, rel=1e-12) for k, v in other.items() if type(v) is float}
        assert row == other | near


def expected_rows(model, kept=lambda row: row):
    pairs = enumerate(zip(ROWS, SENTENCES, strict=True), 1)
    return [{"record": n, **kept(row), **result(model, split)} for n, (row, split) in pairs]


def run(model, *arguments):
    return command("score", model.path, "--records", *arguments)


def records(model, *arguments):
    return list(map(json.loads, run(model, *arguments).split("\n")[:-1]))


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def test_json_lines_and_parquet_give_each_row_with_its_columns(model, save):
    save("a.jsonl", json_lines(ROWS[:5]) + "\n")
    pq.write_table(pa.Table.from_pylist(ROWS[5:]), "b.parquet", row_group_size=4)
    assert_rows(records(model, "a.jsonl", "b.parquet", "--keep", "id,text"), expected_rows(model))
    run(model, "a.jsonl", "b.parquet", "--keep", "id, text", "-o", "out.parquet")
    assert_rows(pq.read_table("out.parquet").to_pylist(), expected_rows(model))
    run(model, "a.jsonl", "b.parquet", "--keep", "id, text", "-o", "out.parquet.gz")
    with gzip.open("out.parquet.gz") as file:
        assert pq.read_table(pa.BufferReader(file.read())) == pq.read_table("out.parquet")
    run(model, "a.jsonl", "b.parquet", "-o", "out.jsonl.gz")
    with gzip.open("out.jsonl.gz") as file:
        assert_rows(list(map(json.loads, file)), expected_rows(model, lambda _: {}))


@pytest.mark.parametrize(("name", "delimiter"), [("out.tsv", "\t"), ("out.csv", ",")])
def test_a_table_of_results_reads_back(model, save, name, delimiter):
    run(model, save("a.jsonl", json_lines(ROWS)), "--keep", "id,text", "-o", name)
    with open(name, newline="", encoding="utf-8") as file:
        actual = list(csv.DictReader(file, delimiter=delimiter))
    assert [row.pop("text") for row in actual] == [row["text"] or "" for row in ROWS]
    numbers = [{key: float(cell) if cell else None for key, cell in row.items()} for row in actual]
    assert_rows(numbers, expected_rows(model, lambda row: {"id": row["id"]}))


def test_a_csv_files_cells_stay_text(model, save):
    csv.writer(file := io.StringIO()).writerows(
        [["ID", "text"], *([f"0{r['id']}", r["text"]] for r in ROWS)]
    )
    actual = records(model, save("a.csv", file.getvalue()), "--keep", "id")
    assert_rows(actual, expected_rows(model, lambda row: {"id": f"0{row['id']}"}))
    actual = records(model, save("one.csv", 'text\n\na b\n""\n\nc\n'))
    assert [row["words"] for row in actual] == [0, 2, 0, 0, 1]


@pytest.mark.parametrize("make", [pa.Table.from_pylist, pd.DataFrame, pl.DataFrame])
def test_a_frame_gives_an_arrow_table(model, make):
    assert_rows(
        model.score_records(make(ROWS), keep=["id", "text"]).to_pylist(), expected_rows(model)
    )


def test_each_of_pythons_strings_is_a_record(model):
    actual = model.score_records(row["text"] for row in ROWS)
    assert_rows(actual.to_pylist(), expected_rows(model, lambda _: {}))
    assert model.score_records([], keep="text").column_names == ["record", "text", *FIELDS]


def test_each_line_of_plain_text_is_a_record(model, save):
    lines = ["", "a b", "", " ", "c </s> <s> d", "", "e"]
    paths = (
        save("a.txt", "\r\n".join(lines[:4]) + "\n"),
        save("b", ""),
        save("c", "\n".join(lines[4:])),
    )
    sentences = [[], ["a b"], [], [], ["c", "d"], [], ["e"]]
    pairs = enumerate(zip(lines, sentences, strict=True), 1)
    expected = [{"record": n, "text": line, **result(model, split)} for n, (line, split) in pairs]
    assert_rows(records(model, *paths, "--keep", "text"), expected)
    with pytest.warns(InputWarning, match="has no records"):
        assert run(model, "b") + run(model, "b", "-o", "empty.parquet") == ""
    assert len(pq.read_table("empty.parquet")) == 0


def test_utterance_ids_can_be_kept(model, save):
    actual = records(
        model, save("text", "u1 a b\nu2\n\nu3\tc\nu4 \n"), "--utterance-ids", "--keep", "id"
    )
    pairs = [("u1", 2), ("u2", 0), ("", 0), ("u3", 1), ("u4", 0)]
    assert [(row["id"], row["words"]) for row in actual] == pairs


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("a.txt", ["\0", "a", "b\0", "\0", "a b c d", "\0"]),
        ("a.jsonl", ["{", '{"text":"a"}', '{"text":"\\u0000"}', "[]", '{"text":"a b c d"}', "x"]),
        ("a.csv", ["id,text", "1,a,b", "2,a", "3,\0", "4,a,b", "5,a b c d", "6,a,b"]),
    ],
)
def test_a_skipped_record_keeps_its_number(model, save, name, lines):
    save(name, "\n".join(lines))
    with pytest.raises(InputError, match="--skip-bad-records"):
        run(model, save(f"bad-{name}", "\n".join(lines).encode().replace(b"\0", b"\xff")))
    with pytest.warns(InputWarning, match="Skipped 8 records"):
        actual = records(model, name, name, "--skip-bad-records")
    assert [(row["record"], row["words"]) for row in actual] == [(2, 1), (5, 4), (8, 1), (11, 4)]


@pytest.mark.parametrize("name", ["a.txt", "a.jsonl", "a.csv", "a.parquet", None])
def test_a_nul_or_a_huge_word_is_an_unknown_word(model, save, monkeypatch, name):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 1 << 12)
    texts = ["a b\0c", "a b", "a " + "x" * 40_000, "\0"]
    save("a.txt", "\n".join(texts))
    save("a.csv", "\n".join(["text", *texts]))
    save("a.jsonl", json_lines({"text": text} for text in texts))
    pq.write_table(pa.table({"text": texts}), "a.parquet")
    actual = records(model, name, "--keep", "text") if name else None
    actual = actual or model.score_records(texts, keep="text").to_pylist()
    pairs = enumerate(zip(texts, ["a zebra", "a b", "a zebra", "zebra"], strict=True), 1)
    assert_rows(actual, [{"record": n, "text": t, **result(model, [s])} for n, (t, s) in pairs])


@pytest.mark.parametrize("flag", ["--keep", "--text-column", "--doc-column"])
def test_a_mistyped_key_is_refused_before_any_row(model, save, flag):
    path = save("a.jsonl", json_lines([*ROWS, {"text": "a", "late": "a"}]))
    arguments = ["score", model.path, str(path), "--records", flag, "lat"]
    outcome = CliRunner().invoke(app, arguments)
    assert "no column is named 'lat'" in str(outcome.exception) and outcome.stdout == ""
    assert [row["late"] for row in records(model, path, "--keep", "late")] == [None] * 24 + ["a"]


def test_json_values_of_any_type_come_out_as_they_went_in(model, save):
    columns = {
        "late": [None, None, 3, 4],
        "wider": [1, 2, 2.5, None],
        "mixed": [1, "1", [1], True],
        "long": [2**70, 1, 2, 3],
        "inexact": [2**60 + 1, 1, 1, 0.5],
        "date": ["2020-01-01", "007", "null", "\ud800"],
        "meta": [{"a": 1}, {"b": {"c": "x"}}, None, {"a": 2}],
        "hollow": [{}, {}, {}, {}],
    }
    rows = [{"text": "a", **{k: v[n] for k, v in columns.items()}} for n in range(4)]
    keep = "--keep", ",".join([*columns, "meta.a"])
    actual = records(model, save("a.jsonl", json_lines(rows)), *keep)
    columns["meta.a"] = [1, None, None, 2]
    assert json.dumps({key: [row[key] for row in actual] for key in columns}) == json.dumps(columns)
    run(model, "a.jsonl", *keep, "-o", "out.parquet")
    table = pq.read_table("out.parquet").to_pydict()
    assert [table[key] == columns[key] for key in ("late", "wider", "meta.a")] == [True] * 3
    assert table["meta"][1] == {"a": None, "b": {"c": "x"}}
    for key in ("mixed", "long", "inexact", "date", "hollow"):
        assert list(map(json.loads, table[key])) == columns[key]


def test_arrows_types_are_kept_or_written_as_json_has_them(model):
    columns = {
        "when": [datetime.datetime(2020, 1, 2, 3, 4, 5)],
        "day": [datetime.date(2020, 1, 2)],
        "price": [Decimal("1.50")],
        "ratio": [float("nan")],
        "tags": [["x", "é"]],
        "raw": [b"\xff"],
        "kind": pa.array(["k"]).dictionary_encode(),
    }
    pq.write_table(table := pa.table({"text": ["a"], **columns}), "a.parquet")
    [actual] = records(model, "a.parquet", "--keep", ",".join(columns))
    written = ["2020-01-02T03:04:05.000000", "2020-01-02", 1.5, None, ["x", "é"], "/w==", "k"]
    assert [actual[name] for name in columns] == written
    names = ["when", "day", "price", "tags", "raw"]
    assert model.score_records(table, names).select(names) == table.select(names)


@pytest.mark.parametrize("mode", ["predict", "given"])
@pytest.mark.parametrize("layout", ["adjacent", "scattered", "plain"])
def test_records_are_scored_in_their_documents(reader_of_documents, tmp_path, save, layout, mode):
    model, rows = reader_of_documents, random_table(52).to_pylist()
    rows = rows[::2] + rows[1::2] if layout == "scattered" else rows
    rows.insert(2, {"doc": "blank", "topic": "t1", "text": ""})
    path = write_tsv(tmp_path / "a.tsv", pa.Table.from_pylist(rows))
    if layout == "plain":
        path, mode = save("a.txt", "\n".join(row["text"] for row in rows)), "predict"
    lines = command("score", model.path, path, "--topic-mode", mode).splitlines()
    expected = [float(line.split()[0]) for line in lines]
    actual = [row["log10_prob"] for row in records(model, path, "--topic-mode", mode)]
    assert actual == pytest.approx([*expected[:2], 0, *expected[2:]], abs=1e-8)


def test_records_can_be_mixed(model, save):
    trained(["zebra a b c d e f"], "other").export("other.arpa")
    flags = save("a.jsonl", json_lines(ROWS)), "--mix", "other.arpa"
    lines = command("score", model.path, *flags).splitlines()
    actual = records(model, *flags)[3]
    assert (actual["oovs"], round(actual["log10_prob"], 8)) == (0, float(lines[2].split()[0]))


def test_a_dask_frame_gives_a_lazy_one(model):
    seen, table = [], pd.DataFrame(ROWS, index=[7] * len(ROWS))
    parts = [table[:0], table[:5], table[:0], table[5:6], table[6:]]
    frame = dd.from_map(lambda n: seen.append(n) or parts[n], range(5), meta=table[:0])
    lazy = model.score_records(frame, keep=["id"])
    assert (seen, lazy.npartitions) == ([], 5)
    actual = lazy.compute(scheduler="threads")
    assert list(actual.index) == list(table.index) and dict(actual.dtypes) == dict(lazy.dtypes)
    expected = expected_rows(model, lambda row: {"id": row["id"]})
    assert_rows(pa.Table.from_pandas(actual, preserve_index=False).to_pylist(), expected)
    assert list(lazy[lazy.oovs == 1].id.compute()) == [13, 21, 29]
    with pytest.raises(InputError, match="no column is named 'url'"):
        model.score_records(frame, keep=["url"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.jsonl", "--records", "--keep", "url"], "no column is named 'url'"),
        (["a.txt", "--records", "--keep", "id"], "plain text: no column is named 'id'"),
        (["a.jsonl", "--records", "--keep", "words"], "a field of the result"),
        (["a.jsonl", "--records", "--keep", "id,"], "names of columns"),
        (["a.jsonl", "--records", "--per-word"], "drop one"),
        (["a.jsonl", "--keep", "id"], "goes with --records"),
        (["a.jsonl", "-o", "out.parquet"], "goes with --records"),
        (["*.jsonl", "--records", "-o", "a.jsonl"], "would replace an input"),
    ],
)
def test_a_mistake_is_refused_and_writes_nothing(model, save, tmp_path, arguments, message):
    before = {save("a.jsonl", json_lines(ROWS)), save("a.txt", "a\n")}
    with pytest.raises(InputError, match=message):
        command("score", model.path, "-o", "out", *arguments)
    assert set(tmp_path.iterdir()) == before


def test_results_come_while_the_input_is_still_being_read(model):
    endless = Corpus(repeat("a b"), ReadOptions())
    assert next(score_records(model._lm, endless, [], "predict", len, ThreadRuntime())) > 0
