"""Files that would train a useless model get a warning, and clean ones get none."""

import json

import pyarrow as pa
import pytest
from corpus_views import documents, sentences
from outside_tools import command

import daskmaxent
from daskmaxent import InputWarning

pytestmark = pytest.mark.filterwarnings("error::daskmaxent.errors.InputWarning")

LINES, COUNTS = ["the cat sat", "a dog ran off", "it rained", "we went home"], [120, 7, 7, 1]
CHINESE = ["今天天气很好", "我们去公园散步", "他喜欢看书"]


def formatted(layout, lines=LINES):
    rows = enumerate(zip(lines, COUNTS, strict=False), 1)
    return "".join(layout.format(n=n, text=text, count=count) + "\n" for n, (text, count) in rows)


SUSPICIOUS = [
    (
        "a.tsv",
        "text\tcount\n" + formatted("{text}\t{count}"),
        "column of counts, 'count'.*--weight-column",
    ),
    ("a.csv", "Freq,doc,text\n" + formatted("{count},1,{text}"), "column of counts, 'Freq'"),
    ("a.csv", "text,n\n" + formatted("{text},{count}"), "column of counts, 'n'"),
    ("a.jsonl", formatted('{{"text": "{text}", "count": {count}}}'), "column of counts"),
    ("a.txt", formatted("{text}\t{count}"), "column of counts.*--counts"),
    ("a.txt", formatted("{text} {count}"), "column of counts"),
    ("a.txt", formatted("{text},{count}"), "column of counts"),
    ("a.txt", formatted("{count:7} {text}"), "start each line with a count"),
    (
        "text",
        formatted("sw02001-A_00{n} {text}"),
        "an id, such as 'sw02001-A_001'.*--utterance-ids",
    ),
    ("text", formatted("utt{n}\t{text}"), "--utterance-ids"),
    ("text", formatted("{n} {text}"), "--utterance-ids"),
    ("text", formatted("103-1240-000{n} 17 {count} 4"), "--utterance-ids"),
    ("a.trn", formatted("<s> {text} </s> (an_{n})"), "end each line with an id"),
    ("a.txt", formatted("<s>{text}</s>"), "markers glued.*Put spaces"),
    ("a.txt", formatted("<s> {text}</S>"), "markers glued"),
    ("a.tsv", "text\n" + formatted("<s>{text}</s>"), "markers glued"),
    ("a.txt", formatted("{text}。", CHINESE), "no spaces.*Segment"),
    ("a.txt", "これは日本語の文です\n", "no spaces"),
    ("a.txt", "วันนี้อากาศดีมากเลย เราไปเดินเล่นที่สวนกัน\n", "no spaces"),
    ("a.jsonl", json.dumps({"text": CHINESE[0]}), "no spaces"),
    ("a.txt", "".join(f"the|cat|{letter}\n" for letter in "abcdefghijklmnopqrstu"), "no spaces"),
]
CLEAN = [
    formatted("{text}"),
    formatted("<s> {text} </s>"),
    formatted("{text} {n}"),
    formatted("w{n} w{count} w2"),
    formatted("{n} {count} 5"),
    formatted("dial {n} {count}"),
    "1984 was a year\n" + formatted("{text}") + "it cost 5\n",
    "今天 天气 很 好\n我们 去 公园 散步\n",
    "\n".join(map(" ".join, CHINESE)),
    "t h e _ c a t\na _ d o g\n",
    "yes\nno\n" * 30,
    "il a dit\xa0: oui \xa0 non\n",
    "the word 中华人民共和国 is long, but this line is English\n",
]


@pytest.mark.parametrize(("name", "content", "message"), SUSPICIOUS, ids=lambda value: value[:25])
def test_one_warning_names_the_cause_and_the_fix(save, name, content, message):
    with pytest.warns(InputWarning, match=f"{name} .*{message}") as caught:
        sentences(save(name, content))
    assert len(caught) == 1


@pytest.mark.parametrize("content", CLEAN, ids=lambda value: value[:25])
def test_clean_text_gets_none(save, content):
    assert sentences(save("a.txt", content))


def test_tables_and_lists_in_memory_are_examined_too():
    with pytest.warns(InputWarning, match="column of counts"):
        sentences(pa.table({"text": LINES, "count": COUNTS}))
    with pytest.warns(InputWarning, match="no spaces"):
        sentences(CHINESE)
    assert sentences(pa.table({"text": LINES, "token_count": COUNTS, "n": COUNTS}))
    assert sentences(pa.table({"text": LINES, "count": COUNTS}), topic_column="count")


@pytest.mark.parametrize("gap", [" ", "\t", "\xa0"])
def test_utterance_ids_are_no_words_and_silence_ends_no_document(save, gap):
    text = f"u1{gap}a b\nu2\n u3 {gap}\r\nu4{gap}c\n\nu5{gap}d"
    assert documents(save("text", text), utterance_ids=True) == [["a b", "c"], ["d"]]
    assert documents(text.split("\n"), utterance_ids=True) == [["a b", "c"], ["d"]]


def test_every_command_takes_utterance_ids(save, tmp_path):
    plain, kaldi = save("a.txt", formatted("{text}")), save("text", formatted("u{n} {text}"))
    expected = daskmaxent.train(plain, tmp_path / "plain").evaluate(plain)
    command("prepare", kaldi, "-o", tmp_path / "prepared", "--utterance-ids")
    for source in (kaldi, tmp_path / "prepared"):
        command("train", source, "-o", model := tmp_path / "m", "--utterance-ids")
        assert daskmaxent.load(model).evaluate(kaldi, utterance_ids=True) == expected
    for name in ("eval", "score"):
        assert command(name, model, kaldi, "--utterance-ids") == command(name, model, plain)


def test_utterance_ids_where_there_are_none(save):
    with pytest.warns(InputWarning, match="seems to have no ids"):
        sentences(LINES * 2, utterance_ids=True)
    with pytest.warns(InputWarning, match="is a table"):
        assert documents(save("a.tsv", "id\ttext\nu\ta b\n"), utterance_ids=True) == [["a b"]]
