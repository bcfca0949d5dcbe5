"""What every model of a merged file forbids stays impossible."""

import pytest
from arpa_files import parsed
from outside_tools import command

import daskmaxent

CLOSED = """\\data\\
ngram 1=5
ngram 2=4
ngram 3=1

\\1-grams:
-99\t<s>\t-0.30103
-0.60206\t</s>
-0.30103\ttea\t0.124939
-0.60206\tmilk\t-99
-99\tdarn

\\2-grams:
-0.124939\t<s> tea\t0
-99\ttea milk
0\tmilk tea\t-99
-99\ttea darn

\\3-grams:
0\tmilk tea </s>

\\end\\
"""
OPEN = CLOSED.replace("-99\tdarn", "-0.60206\t<unk>\n-99\tdarn").replace("1=5", "1=6")
OPEN = OPEN.replace("-0.30103\ttea", "-0.60206\ttea")


def merged(save, other, *flags):
    path = save("merged", "")
    command("export", save("a", CLOSED), "--mix", save("b", other), "-o", path, *flags)
    return path


def test_a_file_merged_with_itself_is_itself(save):
    path = merged(save, CLOSED)
    entries, _ = parsed(path)
    assert ("<unk>",) not in entries
    assert entries["darn",][0] == entries["tea", "milk"][0] == -99
    assert entries["milk",][1] == entries["milk", "tea"][1] == -99
    assert entries["tea",][0] == -0.30103
    result, original = daskmaxent.load(path), daskmaxent.load(path.with_name("a"))
    for text in ("darn", "neverseen", "tea milk", "milk milk", "milk tea tea", "milk tea", "tea"):
        assert result.score(text) == pytest.approx(original.score(text), abs=1e-4)


def test_what_one_model_allows_has_its_share(save):
    entries, _ = parsed(merged(save, OPEN))
    assert 10 ** entries["<unk>",][0] == pytest.approx(0.125, rel=1e-5)
    assert entries["darn",][0] == -99


def test_a_closed_vocabulary_may_have_its_own_unknown_word(save):
    entries, _ = parsed(merged(save, CLOSED.replace("darn", "[unk]"), "--unk", "[unk]"))
    assert {"[unk]", "darn", "tea"} <= {ngram[0] for ngram in entries}
    assert entries["tea",][0] == -0.30103
