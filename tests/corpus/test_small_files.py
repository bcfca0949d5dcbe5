import gzip

import pytest

from daskmaxent.errors import InputError
from daskmaxent.storage.decoding import read_text
from daskmaxent.tasks.rescore.nbest import read_lists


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
    table = f'Lists\nUtterance;Text;acoustic;x\n01;"a\nb";1;\n{empty_row}\n02;;2;\n'
    first, second = read_lists(str(save("lists.txt", table))).utterances
    assert (first.name, first.hypotheses) == ("01", ["a\nb"])
    assert (second.name, second.hypotheses) == ("02", [""])
    for score, line in ((";1;", 3), (";2;", 6)):
        with pytest.raises(InputError, match=f"lists.txt, line {line}: the acoustic score"):
            read_lists(str(save("lists.txt", table.replace(score, ";x;"))))


def test_table_refusals(save):
    with pytest.raises(InputError, match="no column is named 'acoustic'; found 'utterance', 'te"):
        read_lists(str(save("a.tsv", "utterance\ttext\n1\ta\n")))
    with pytest.raises(InputError, match="the table is empty"):
        read_lists(str(save("b.tsv", "utterance\ttext\tacoustic\n")))
