import json

import pandas as pd
import pyarrow as pa
import pytest
from corpus_views import documents
from outside_tools import command

from daskmaxent import InputError, InputWarning

LONG = b"x" * 40_000
GOOD = {
    "a.txt": (b"a\n", b"b\n"),
    "a.tsv": (b"doc\ttext\n1\ta\n", b"1\tb\n"),
    "a.csv": (b"doc,text\n1,a\n", b"1,b\n"),
    "a.jsonl": (b'{"doc": 1, "text": "a"}\n', b'{"doc": 1, "text": "b"}\n'),
}
BAD = [
    ("a.txt", b"caf\xe9 x", "0xE9"),
    ("a.txt", b"x \0 y", "NUL"),
    ("a.txt", LONG, "longer than"),
    ("a.tsv", b"1\tx\ty", "3 cells"),
    ("a.tsv", b"\xff\tx", "0xFF"),
    ("a.tsv", b"2\t" + LONG, "longer than"),
    ("a.csv", b'1,"x" y', "opens with a quote"),
    ("a.csv", b'1,"x\xff\ny"', "0xFF"),
    ("a.jsonl", b'{"doc": 1, "text": "cut \\ud83d"}', r"lone surrogate, '\\ud83d'.*emoji"),
    ("a.jsonl", b'{"doc": "\\udc00", "text": "x"}', "'doc' is not valid Unicode"),
    ("a.jsonl", b'{"doc": 1, "text": "cut', "not valid JSON"),
    ("a.jsonl", b"[1]", "not a JSON object"),
    ("a.jsonl", b'{"doc": 1, "text": ["x"]}', "it is a list"),
    ("a.jsonl", b'{"doc": 1, "text": "\\u0000"}', "NUL"),
    ("a.jsonl", b'{"doc": 1, "text": "\xe9"}', "0xE9"),
]


@pytest.mark.parametrize(("name", "bad", "cause"), BAD, ids=lambda value: value[:25])
def test_a_bad_record_is_named_or_left_out(save, name, bad, cause):
    before, after = GOOD[name]
    path, line = save(name, before + bad + b"\n" + after + bad + b"\n"), before.count(b"\n") + 1
    with pytest.raises(InputError, match=f"{name}, line {line}: .*{cause}.*--skip-bad-records"):
        documents(path)
    with pytest.warns(InputWarning, match=f"Skipped 2 records.*{name}, line {line}:") as caught:
        assert documents(path, skip_bad_records=True) == [["a", "b"]]
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("source", "place"),
    [
        (["a", "cut \ud83d", None, "b"], "Sentence 2"),
        (pa.table({"doc": [1] * 4, "text": [b"a", b"\xff", b"\0", b"b"]}), "row 2"),
        (pd.DataFrame({"doc": 1, "text": ["a", "\ud83d", ["x"], "b"]}, dtype=object), "row 2"),
    ],
    ids=["list", "arrow", "pandas"],
)
def test_records_in_memory(source, place):
    with pytest.raises(InputError, match=f"{place}: .*--skip-bad-records"):
        documents(source)
    with pytest.warns(InputWarning, match=f"Skipped 2 records.*{place}:"):
        assert documents(source, skip_bad_records=True) == [["a", "b"]]


def test_the_first_is_the_first_in_the_file_whatever_its_cause(save):
    path = save("a.jsonl", '{"text": "\\u0000"}\nbroken\n{"text": "a"}\n')
    with pytest.warns(InputWarning, match="Skipped 2 records.*line 1:"):
        documents(path, skip_bad_records=True)


@pytest.mark.filterwarnings("ignore:Skipped 1 record that")
def test_the_commands_take_the_flag(save, tmp_path):
    path, model = save("a.jsonl", '{"text": "a"}\n{"text": "\\ud83d"}\n'), tmp_path / "m"
    command("prepare", path, "-o", tmp_path / "prepared", "--skip-bad-records")
    command("train", path, "-o", model, "--skip-bad-records")
    assert json.loads(command("eval", model, path, "--skip-bad-records", "--json"))["words"] == 1
    assert command("score", model, path, "--skip-bad-records").split()[1:] == ["a"]
