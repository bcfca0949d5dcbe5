import csv
import gzip
import io
import json
import random

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from corpus_views import documents, read_blocks, sentences

from daskmaxent.corpus import limits
from daskmaxent.corpus.tables import delimited
from daskmaxent.corpus.tables.values import topic_key
from daskmaxent.errors import InputError, InputWarning
from daskmaxent.options import ReadOptions
from daskmaxent.storage import decoding
from daskmaxent.text.normalizer import Normalizer
from daskmaxent.text.tokenizer import tokenize

pytestmark = pytest.mark.filterwarnings("error::daskmaxent.errors.InputWarning")

TSV = "doc\ttopic\ttext\n1\tpets\tnull\n1\tpets\tNA 007\n2\tcafé\t007\n"
CLEAN = [("null", True, "pets"), ("NA 007", False, "pets"), ("007", True, "café")]
COLUMNS = {"doc": [1, 1, 2], "topic": ["pets", "pets", "café"], "text": ["null", "NA 007", "007"]}
HEADER, ROWS = TSV.split("\n", 1)

SAVED_AS = {
    "clean.tsv": TSV,
    "commas.csv": TSV.replace("\t", ","),
    "semicolons.csv": TSV.replace("\t", ";"),
    "tabs.csv": TSV,
    "commas.tsv": TSV.replace("\t", ","),
    "padded.csv": TSV.replace("\t", ", ").replace("null", '"null" '),
    "excel.CSV": ("\ufeffsep=;\n" + TSV.replace("\t", ";")).replace("\n", "\r\n"),
    "utf16.tsv": TSV.replace("\n", "\r\n").encode("utf-16"),
    "title.tsv": "Calls, by topic\t\t\nText\n\n" + TSV,
    "empty_rows.tsv": "\n" + TSV.replace("null\n", "null\n\n\t\t\n \n1\tpets\t\n") + "\t\t\n",
    "header_case.tsv": " Doc \tTOPIC\tText\xa0\n" + ROWS,
    "trailing_cells.tsv": HEADER + "\n" + ROWS.replace("\n", "\t\t\n"),
    "short_rows.tsv": HEADER + "\tnote\n" + ROWS,
    "all_quoted.tsv": "".join('"' + row.replace("\t", '"\t"') + '"\n' for row in TSV.splitlines()),
    "spaced_ids.tsv": TSV.replace("1\tpets\tNA", " 1 \t pets \tNA"),
    "concatenated.tsv": TSV.replace("2\t", f"\ufeff{HEADER}\n2\t"),
    "packed.tsv.gz": gzip.compress(TSV.encode(), mtime=0),
    "records.jsonl": pd.DataFrame(COLUMNS).to_json(orient="records", lines=True),
    "uneven.jsonl": '{"Doc":1,"Topic":"pets","Text":"null","x":[]}\n\n{}\n'
    '{"text":"NA 007","doc":"1","topic":"pets"}\n{"doc":2,"topic":"café","text":"007"}',
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_every_way_of_saving_gives_the_clean_result(save, name):
    assert sentences(save(name, SAVED_AS[name])) == CLEAN


@pytest.mark.parametrize(
    "make",
    [
        pa.table,
        pa.record_batch,
        pd.DataFrame,
        lambda columns: pd.DataFrame(columns).astype("category"),
        lambda columns: pd.DataFrame({**columns, "doc": [1, "1", 2.0]}),
        pl.DataFrame,
        lambda columns: pl.DataFrame(
            columns, {**dict.fromkeys(columns, pl.Categorical), "doc": int}
        ),
        lambda columns: pl.LazyFrame(columns).cast({"topic": pl.Enum(["café", "pets"])}),
        lambda columns: dd.from_pandas(pd.DataFrame(columns), npartitions=3),
    ],
)
def test_tables_in_memory(make):
    assert sentences(make(COLUMNS)) == CLEAN


def test_parquet(tmp_path, save):
    pq.write_table(pa.table(COLUMNS), path := tmp_path / "a.parquet", row_group_size=1)
    assert sentences(path) == CLEAN
    assert sentences(save("a.parquet.gz", gzip.compress(path.read_bytes()))) == CLEAN
    with pytest.raises(InputError, match=r"b\.parquet: the Parquet file is truncated"):
        sentences(save("b.parquet", path.read_bytes()[:-20]))
    with pytest.raises(InputError, match="not a Parquet file"):
        sentences(save("c.parquet", TSV))


def test_a_partition_column_is_read_from_folder_names(tmp_path):
    pq.write_to_dataset(pa.table(COLUMNS), tmp_path, partition_cols=["topic"])
    assert sentences(tmp_path) == [CLEAN[2], *CLEAN[:2]]


def test_named_columns(save):
    path = save("a.tsv", "Call ID\tsubject\tdoc\n" + ROWS)
    names = {"doc_column": "call_id", "topic_column": "subject", "text_column": "doc"}
    assert sentences(path, **names) == CLEAN
    assert documents(save("b.tsv", "doc\na\na\n"), text_column="doc") == [["a"], ["a"]]
    with pytest.raises(InputError, match=r"no column is named 'text'.*'subject'.*--text-column"):
        sentences(path)
    with pytest.raises(InputError, match=r"no column is named 'label'.*--topic-column"):
        sentences(path, text_column="doc", topic_column="label")


@pytest.mark.parametrize("form", ["jsonl", "uneven jsonl", "parquet", "arrow", "pandas"])
def test_nested_fields(save, tmp_path, form):
    rows = [
        {"doc": doc, "meta": {"body": text, "about": {"topic": topic}}}
        for doc, topic, text in zip(*COLUMNS.values(), strict=True)
    ]
    pq.write_table(table := pa.Table.from_pylist(rows), tmp_path / "a.parquet")
    source = {
        "jsonl": save("a.jsonl", "\n".join(map(json.dumps, rows))),
        "uneven jsonl": save("b.txt", "\n\n".join(json.dumps(row | {"x": []}) for row in rows)),
        "parquet": tmp_path / "a.parquet",
        "arrow": table,
        "pandas": pd.DataFrame(rows),
    }[form]
    assert sentences(source, text_column="meta.body", topic_column="meta.about.topic") == CLEAN
    if form in ("jsonl", "parquet", "arrow"):
        with pytest.raises(InputError, match=r"no column is named 'meta.text'.*'meta.body'"):
            sentences(source, text_column="meta.text")


def test_a_column_with_that_very_name_comes_before_a_nested_field(save):
    row = {"meta": {"body": "nested"}, "meta.body": "flat"}
    for source in (save("a.jsonl", json.dumps(row)), pa.Table.from_pylist([row])):
        assert documents(source, text_column="meta.body") == [["flat"]]


def test_the_topic_column_can_be_left_unread():
    table = pa.table({"text": ["a"], "topic": [[1, 2]]})
    assert sentences(table, topics_matter=False, topic_column="absent") == [("a", True, None)]
    with pytest.raises(InputError, match="column 'topic': values of type list"):
        sentences(table)


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_quoted_line_breaks_make_sentences_of_one_document(save, delimiter):
    text = 'id|text\n1|"a\r\n\r\nsaid ""b"""\n2|c\n'.replace("|", delimiter)
    assert documents(save("a.tsv", text)) == [["a", 'said "b"'], ["c"]]


def test_one_column_keeps_its_commas(save):
    assert documents(save("a.csv", 'text\na, b\n"c, d"\n')) == [["a, b"], ["c, d"]]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (['"Hello."', "b"], ['"Hello."', "b"]),
        (['"Hello."', '"b"'], ["Hello.", "b"]),
        (['"Well, no."', "b"], ["Well, no.", "b"]),
        (['"Well, no."', 'a "b"'], ['"Well, no."', 'a "b"']),
    ],
)
def test_quotes_around_a_tsv_cell_go_only_if_a_writer_put_them_there(save, cells, expected):
    assert documents(save("a.tsv", "doc\ttext\n1\t" + "\n1\t".join(cells))) == [expected]


def test_stray_quotes_in_tsv_are_text(save):
    lines = ['"I went home.', "Then out.", 'It was late."', '"Hello"', '"No," he said', '"', '5"']
    path = save("a.tsv", "doc\ttext\n" + "".join(f"1\t{line}\n" for line in lines))
    assert documents(path) == [lines]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", 'doc,text\n1,a\n1,"b\n1,c\n', "line 3: a cell opens with a quote"),
        ("a.csv", 'doc,text\n1,"a\nb"\n1,c, d\n', "line 4: the row has 3 cells"),
        ("a.tsv", TSV + "3\tno topic here\n", "line 5: the row has 2 cells"),
        ("a.tsv", "text\ttext\na\tb\n", "2 columns are named 'text'"),
        ("a.tsv", "1\ta b\n1\ttext\n1\tc\n", "no column is named 'text'"),
        ("a.jsonl", '{"text": "a"}\n{"text": "b', "line 2: not valid JSON"),
        ("a.json", '[{"text": "a"}]', "line 1: not a JSON object"),
        ("a.jsonl", '{"body": "a"}\n', "no column is named 'text'; found 'body'"),
        (
            "a.jsonl",
            '{"text": "a"}\n{"text": ["b"]}\n',
            "line 2: the value of 'text'.*it is a list",
        ),
        ("a.jsonl", '{"text": "a"}\n{"text": "\\ud83d"}\n', r"line 2.*lone surrogate, '\\ud83d'"),
        ("a.jsonl", '{"text": "a"}\n{"text": "\\u0000"}\n', "line 2: the text holds a NUL"),
        ("a.jsonl", '{"text":' + "[" * 100_000, "line 1: the JSON is nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_an_ambiguous_table_is_refused_with_its_place(save, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        sentences(save(name, content))


def test_numeric_and_missing_topics(save):
    texts = ["a", "b", "c", "d"]
    lines = [{"text": "a"}, {"text": "b", "topic": 3}, {"text": "c", "topic": 3.0}]
    for source in [
        save("a.csv", "topic,text\n,a\n3,b\n3.0,c\n ,d\n"),
        save("a.jsonl", "\n".join(map(json.dumps, [*lines, {"text": "d", "topic": None}]))),
        pd.DataFrame({"text": texts, "topic": [None, 3, 3, np.nan]}),
        pd.DataFrame({"text": texts, "topic": [pd.NA, 3, "3", np.nan]}),
        pa.table({"text": texts, "topic": [None, 3.0, 3.0, float("nan")]}),
    ]:
        assert [topic for *_, topic in sentences(source)] == [None, "3", "3", None]


@pytest.mark.parametrize("gap", ["", "\n"], ids=["Arrow", "json"])
def test_both_json_parsers_format_numbers_alike(save, gap):
    path = save("a.jsonl", f'{{"text": -0}}\n{gap}{{"text": 9007199254740993}}\n')
    assert documents(path) == [["0"], ["9007199254740993"]]


def test_a_json_key_with_the_exact_name_wins_in_each_row(save):
    rows = '{"text":"a","doc":1,"Topic":"x"}\n{"text":"b","doc":1,"Topic":"x","topic":"y"}\n'
    assert sentences(save("a.jsonl", rows)) == [("a", True, "x"), ("b", False, "y")]


def test_topic_keys():
    assert topic_key(" Café ") == topic_key("CAFE\u0301") != topic_key("cafe")
    assert topic_key("3.0") == topic_key("3") != topic_key("003")


def test_rows_without_a_document_stand_alone(save):
    with pytest.warns(InputWarning, match="line 3: the 'doc' cell is empty"):
        actual = documents(save("a.csv", "doc,text\n1,a\n,b\n,c\n1,d\n"))
    assert actual == [["a", "d"], ["b"], ["c"]]


def test_scattered_documents_are_regrouped_and_keep_their_input_order(save):
    path = save("a.csv", 'doc,text\nx,a\ny,"b\nc"\nx,d\nx,e\ny,f\n')
    assert documents(path, block_bytes=1) == [["a", "d", "e"], ["b", "c", "f"]]
    [block] = read_blocks(path, ReadOptions())
    order = np.argsort(tokenize(block, Normalizer()).input_order)
    assert "".join("adebcf"[index] for index in order) == "abcdef"


@pytest.mark.parametrize("sample_bytes", [10, 1000])
def test_a_large_scattered_table_is_refused_if_documents_matter(save, monkeypatch, sample_bytes):
    monkeypatch.setattr(limits, "MAX_REGROUPED_BYTES", 1)
    monkeypatch.setattr(delimited, "SAMPLE_BYTES", sample_bytes)
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 4)
    adjacent = "doc,text\nx,a\nx,b\ny,c\n"
    assert documents(save("a.csv", adjacent)) == [["a", "b"], ["c"]]
    path = save("b.csv", adjacent + "x,d\n")
    with pytest.raises(InputError, match=r"line 5: document 'x' began earlier.*sort"):
        documents(path)
    assert documents(path, documents_matter=False) == [["a", "b"], ["c"], ["d"]]


def test_ids_belong_to_their_file_but_a_document_may_span_two(save):
    parts = [save("a.csv", "doc,text\n1,a\n2,b\n"), save("b.csv", "doc,text\n2,c\n1,d\n")]
    assert documents(parts) == [["a"], ["b", "c"], ["d"]]


@pytest.mark.parametrize("name", ["clean.tsv", "commas.csv", "records.jsonl", "no header"])
def test_a_table_named_as_text_gets_a_warning(save, name):
    with pytest.warns(InputWarning, match=r"a\.txt looks like a table"):
        actual = sentences(save("a.txt", SAVED_AS.get(name, ROWS)))
    assert {topic for *_, topic in actual} == {None}


def test_naming_a_column_makes_a_table_of_any_file(save):
    assert sentences(save("a.txt", TSV), text_column="text") == CLEAN
    with pytest.warns(InputWarning, match="has no column 'label'"):
        assert documents(save("b.txt", "a b"), topic_column="label") == [["a b"]]


def test_prose_with_commas_is_not_a_table(save):
    assert len(sentences(save("a.txt", "sound, text, and film\nare kept here\n"))) == 2


@pytest.mark.parametrize("seed", range(36))
def test_what_a_writer_wrote_is_read_back_at_any_chunk_size(save, monkeypatch, seed):
    rng = random.Random(seed)
    atoms = [*'ab é,;" ', "\n", "\r\n", "null"]
    rows = [
        (f"d{row // 3}", rng.choice(["x", "y, z", ""]), "".join(rng.choices(atoms, k=row % 7)))
        for row in range(30)
    ]
    name, delimiter = rng.choice([("a.csv", ","), ("a.csv", ";"), ("a.tsv", "\t"), ("a.jsonl", "")])
    header = rng.sample(["doc", "topic", "text"], 3)
    records = [dict(zip(("doc", "topic", "text"), row, strict=True)) for row in rows]
    text = io.StringIO(newline="")
    if delimiter:
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        writer = csv.DictWriter(text, header, delimiter=delimiter, quoting=quoting)
        writer.writeheader()
        writer.writerows(records)
    else:
        text.writelines(json.dumps(record) + "\n" for record in records)
    expected, last = [], None
    for doc, topic, cell in rows:
        for words in filter(None, map(str.split, cell.splitlines())):
            expected.append((" ".join(words), doc != last, topic or None))
            last = doc
    monkeypatch.setattr(delimited, "SAMPLE_BYTES", 30)
    monkeypatch.setattr(decoding, "CHUNK_BYTES", rng.choice([5, 23, 10_000]))
    path = save(name, text.getvalue())
    assert sentences(path, block_bytes=rng.choice([1, 20, 10_000])) == expected


def test_switchboard_has_its_published_counts(switchboard):
    blocks = read_blocks(switchboard / "train.tsv.gz", ReadOptions())
    parts = [tokenize(block, Normalizer()) for block in blocks]
    assert sum(len(part.tokens) for part in parts) == 1_244_536
    assert sum(len(part.lengths) for part in parts) == 170_026
    assert sum(part.starts_document.sum() for part in parts) == 980
    assert len({word for part in parts for word in part.words.to_pylist()}) == 18_983
    assert len({topic for part in parts for topic in part.topics}) == 66
