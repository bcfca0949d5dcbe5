import gzip

import pytest

from daskmaxent.corpus import read_table, read_text, read_vocabulary, row_place
from daskmaxent.errors import InputError


def test_text_is_decoded_as_a_corpus_is(save):
    assert read_text(save("a.gz", gzip.compress("é\r\nb".encode("utf-16")))) == "é\nb\n"
    assert read_text(save("b", b"\xe9"), "latin-1") == "é\n"


def test_text_refusals(save, tmp_path):
    with pytest.raises(InputError, match="absent: no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="cannot be read"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="this is a PDF"):
        read_text(save("a", "%PDF-1.4"))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_text(save("b", "a\n" * 600_000), max_bytes=1 << 20)


@pytest.mark.parametrize(
    "content",
    [
        "The\n007\ncafé\n",
        "\ufeff<s>\r\n The \r\n\r\n007\r\nthe\r\ncafe\u0301\r\n</s>",
        "<eps> 0\nThe 1\n007 2\ncafé 3\n#0 4\n<s> 5\n",
        "The\t-1.5\n007\t-2e-3\ncafé\t1,200\n",
        "     12 The\n      7 007\n      1 café\n",
    ],
)
def test_vocabulary_layouts(save, content):
    assert read_vocabulary(save("words", content), lowercase=True) == ["the", "007", "café"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\nnew york\n", "line 2: 'new york' is not one word"),
        ("a whole sentence\n", "line 1"),
        ("<s>\n", "the vocabulary is empty"),
        ("a\n" + "b" * 40_000, "line 2: the word .* is longer"),
    ],
    ids=lambda value: value[:20],
)
def test_vocabulary_refusals(save, content, message):
    with pytest.raises(InputError, match=message):
        read_vocabulary(save("words", content), lowercase=False)


@pytest.mark.parametrize("empty_row", ["", ";", ";;"])
def test_table_rows_know_their_line(save, empty_row):
    path = save("lists.txt", f'Lists\nID;Text;x\n01;"a\nb";\n{empty_row}\n02;;\n')
    table = read_table(path, ["id", "text"], ["absent"])
    assert table.column_names[:-1] == ["id", "text"]
    assert table.select(["id", "text"]).to_pydict() == {"id": ["01", "02"], "text": ["a\nb", ""]}
    assert [row_place(table, row) for row in (0, 1)] == [f"{path}, line 3", f"{path}, line 6"]


def test_table_refusals(save):
    with pytest.raises(InputError, match="no column is named 'score'; found 'id', 'text'"):
        read_table(save("a.tsv", "id\ttext\n1\ta\n"), ["id", "score"])
    with pytest.raises(InputError, match="the table is empty"):
        read_table(save("b.tsv", "id\ttext\n"), ["id"])
