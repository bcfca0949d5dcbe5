import gzip

import pytest

from daskmaxent.corpus.small_tables import row_place, table_in
from daskmaxent.errors import InputError
from daskmaxent.storage.streams import open_stream
from daskmaxent.storage.text import read_text


def read_table(path, *columns):
    with open_stream(path) as stream:
        return table_in(stream, *columns)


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
