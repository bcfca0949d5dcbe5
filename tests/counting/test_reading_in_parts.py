"""Workers that read parts of the input give what one reader gives."""

import gzip
import os
import random
import zlib
from functools import partial
from unittest.mock import patch

import pyarrow as pa
import pytest
from counted import CopyingRuntime, content, prepare
from little_memory import set_everywhere
from outside_tools import no_warning
from pyarrow import parquet

import daskmaxent
from daskmaxent.corpus import limits, parts
from daskmaxent.corpus import source as sources
from daskmaxent.corpus.reader import CorpusReader, FileSpan
from daskmaxent.corpus.tables.values import UNWEIGHTED
from daskmaxent.counting import tokenize
from daskmaxent.counting.digest import Crc
from daskmaxent.counting.prepare import RawCorpus, is_source_of
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.counting.tokenize import TokenizeSpec, tokenize_part
from daskmaxent.errors import InputError
from daskmaxent.options import ReadOptions
from daskmaxent.storage import files
from daskmaxent.storage.columns import concatenate
from daskmaxent.storage.streams import open_range
from daskmaxent.text.normalizer import Normalizer

pytestmark = pytest.mark.usefixtures("in_a_folder")
LINES = "".join(f"line {'abc'[number % 3]} of text\n" for number in range(300))


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(parts, "_SAMPLE_BYTES", 64)


def outcome(source, runtime, block_bytes, **options):
    try:
        prepared, warnings = prepare(source, "out", runtime, block_bytes, **options)
    except InputError as error:
        return str(error)
    return content(prepared), warnings


def check(source, block_bytes=500, coordinator_reads=False, **options):
    """Return the outcome, once it is known to be that of one reader."""
    with patch.object(tokenize, "_MAX_PART_SHARE", 0):
        expected = outcome(source, alone := CopyingRuntime(), sources.BLOCK_BYTES, **options)
    assert outcome(source, runtime := CopyingRuntime(), block_bytes, **options) == expected
    assert alone.tasks["tokenize_part"] == 0 and runtime.tasks["tokenize_part"] > 1
    assert isinstance(expected, str) or bool(runtime.broadcast_text_bytes) == coordinator_reads
    return expected


def test_ranges_give_each_line_once(save):
    text = b"a\n\n\nbcd\r\ne\rf\n" + b"g" * 9000 + b"\nlast"
    path = str(save("a", text))
    for cut in [*range(1, 18), 4096, 4108, *range(len(text) - 7, len(text))]:
        actual = []
        for start, stop in [(0, cut), (cut, cut + 1), (cut + 1, len(text) + 1)]:
            with open_range(path, "a", start, stop) as stream:
                actual.append(stream.read())
        assert b"".join(actual) == text
        assert len(actual[0]) == (text.find(b"\n", cut - 1) + 1 or len(text))


@pytest.mark.parametrize("seed", range(8))
def test_plain_text(save, seed):
    rng = random.Random(seed)
    words = ["a", "b", "B", "\xe9", "e\u0301", "\ufeff", "\ufeffa"]
    words += ["<s>", "</s> <s>", "\xa0", "PAR1"]
    words += ["\udcff", "\0"] * (seed % 2)
    ends = ["\n", "\n", "\r\n", "\r\r\n", "\r", "\n\n"]
    paths = []
    for number, lines in enumerate([40, 0, 1, 30]):
        rows = (" ".join(rng.choices(words, k=rng.randrange(4))) for _ in range(lines))
        text = "\ufeff" * (seed > 3) + "".join(row + rng.choice(ends) for row in rows)
        text += rng.choice(["", "z", "\x1a"])
        paths.append(save(f"{number}.txt", text.encode(errors="surrogateescape")))
    options = {"verbatim": seed in (2, 3, 4), "utterance_ids": seed in (1, 4, 6)}
    with patch("daskmaxent.corpus.reader.CorpusReader._should_examine", return_value=False):
        actual, warnings = check(paths, 16, skip_bad_records=bool(seed % 2), **options)
    assert actual[0]["corpus"]["documents"] > 3
    assert sum("Skipped" in warning for warning in warnings) == seed % 2


@pytest.mark.parametrize("bad_line", [b"\xff", b"\0", b"x" * 40_000], ids=["byte", "nul", "word"])
def test_bad_records_are_placed_in_the_file(save, bad_line):
    save("a.txt", LINES)
    save("b.txt", b"\n".join([LINES.encode(), bad_line] * 2))
    assert check(["a.txt", "b.txt"], 3000).startswith("b.txt, line 302: ")
    _, [warning] = check(["a.txt", "b.txt"], 3000, skip_bad_records=True)
    assert warning.startswith("Skipped 2 records") and "b.txt, line 302: " in warning


def test_the_first_bad_record_wins(save):
    paths = [save("a.txt", LINES.encode() + b"\xff"), save("b.txt", "%PDF-1.4\n" + LINES)]
    assert "a.txt, line 301" in check(paths)
    assert "b.txt: this is a PDF" in check([save("c.txt", LINES), *paths[::-1]])
    assert "empty.txt: it is empty" in check([save("empty.txt", "\n" * 2000)])


def test_files_of_every_form_with_their_warnings(save):
    table = "doc\ttopic\ttext\n{}\tSport\tone\n{}\t{}\ttwo\n"
    paths = [
        save("a.gz", gzip.compress(LINES.encode())),
        save("b.txt", LINES.encode("utf-16")),
        save("c.tsv", table.format(1, 2, "Art")),
        save("empty.tsv", ""),
        save("d.tsv", table.format(2, 3, "")),
        save("e.txt", ""),
        save("f.tsv", table.format(3, 4, "ART")),
        save("g.jsonl", '{"text": "caf\xe9", "topic": "news"}\n{"other": 1}\n'),
        *(save(f"h{number}.txt", "<s>glued on</s>\n") for number in range(7)),
        save("i.txt", LINES * 2),
    ]
    (description, _), warnings = check(paths, encoding="cp1252")
    assert description["topics"] == ["Sport", "Art", "news", "(no topic)"]
    assert description["corpus"]["documents"] == 2 + 5 + 1 + 7 + 1
    causes = ("UTF-8", "no 'text'", "glued")
    assert [sum(cause in warning for warning in warnings) for cause in causes] == [1, 1, 5]


def test_a_worker_gives_no_warning_itself(save):
    """On a cluster nobody would see it."""
    path = save("a.tsv", "a\tb\ndoc\ttext\n1\tone\n")
    corpus = sources.Corpus(path, ReadOptions()).open(False, False, False)
    new_reader = partial(CorpusReader, ReadOptions(), False, False, False)
    spec = TokenizeSpec(Normalizer(), new_reader, UNWEIGHTED, "", None, 1 << 30)
    with no_warning():
        _, reader, _ = tokenize_part([FileSpan(corpus.files[0], 0)], 0, 0, spec)
    with pytest.warns(daskmaxent.InputWarning, match="the header is on line 2"):
        corpus.reader.bad_records.merge(reader.bad_records, 0)


def test_a_long_line_is_left_to_the_coordinator(save, monkeypatch):
    set_everywhere(monkeypatch, "LONG_BLOCK_BYTES", 100_000)
    path = save("a.txt", LINES * 20 + "a " * 120_000 + "\n" + LINES * 40)
    actual, _ = prepare(path, "tight", runtime := CopyingRuntime(4, 2 << 20), 50_000)
    assert runtime.threads == 1 and runtime.broadcast_text_bytes and runtime.tasks["tokenize_part"]
    expected, _ = prepare(path, "ample", CopyingRuntime())
    for entry in ("digest", "corpus"):
        assert actual.description[entry] == expected.description[entry]


def test_of_many_small_files_only_the_first_are_examined(save):
    for number in range(90):
        save(f"text/{number:02}.txt", "<s>glued on</s>\n" if number in (63, 64) else "a b\n")
    (description, _), [warning] = check("text", 200_000)
    assert description["corpus"]["documents"] == 90 and warning.startswith("text/63.txt")


@pytest.mark.parametrize("has_documents", [False, True])
def test_row_groups(monkeypatch, has_documents):
    monkeypatch.setattr(limits, "MAX_REGROUPED_BYTES", 100)
    rows = range(60)
    table = {"text": [f"the row of w{row}" if row % 10 else "<s>" for row in rows], "count": rows}
    table |= {"doc": [str(row // 15) for row in rows]} if has_documents else {}
    os.mkdir("topic=news")
    parquet.write_table(pa.table(table), path := "topic=news/a.parquet", row_group_size=10)
    (description, _), [warning] = check(path, 200)
    assert description["corpus"]["documents"] == (4 if has_documents else 54)
    assert description["topics"] == ["news"] and "column of counts" in warning
    table["text"][47] = "a\0"
    parquet.write_table(pa.table(table), path, row_group_size=10)
    assert check(path, 200).startswith(f"{path}, row 48: ")
    assert f"{path}, row 48: " in check(path, 200, skip_bad_records=True)[1][-1]


def test_a_scattered_table_is_regrouped_whole(save):
    table = pa.table({"doc": [str(row % 3) for row in range(60)], "text": ["a b c"] * 60})
    parquet.write_table(table, "a.parquet", row_group_size=10)
    assert check(["a.parquet", save("b.txt", LINES)])[0][0]["corpus"]["documents"] == 4


@pytest.mark.parametrize("workers_text", [None, "another text\n"])
def test_the_coordinator_reads_what_workers_cannot_see(save, monkeypatch, workers_text):
    paths = [save("seen.txt", LINES), save("ours.txt", LINES + "\n" + LINES).name]
    if workers_text:
        save("elsewhere/ours.txt", workers_text)
    monkeypatch.setattr(tokenize, "_working_folder", lambda: os.path.abspath("elsewhere"))
    assert check(paths, coordinator_reads=True)[0][0]["corpus"]["documents"] == 3


def test_the_coordinator_reads_a_pipe(save):
    paths, expected = [save("a.txt", LINES), save("b.txt", "a b\n")], CopyingRuntime()
    reading, writing = os.pipe()
    os.write(writing, b"a b\n")
    os.close(writing)
    actual = outcome([paths[0], f"/dev/fd/{reading}"], runtime := CopyingRuntime(), 500)
    os.close(reading)
    assert actual == outcome(paths, expected, 500)
    assert (runtime.broadcast_text_bytes, expected.broadcast_text_bytes) == (4, 0)


@pytest.mark.parametrize(("workers", "parts_read"), [(1, 0), (2, 2)])
def test_threads_are_given_no_part_that_would_hold_up_ctrl_c(
    save, monkeypatch, workers, parts_read
):
    monkeypatch.setattr(tokenize, "_MAX_PART_BYTES_ON_THREADS", 50)
    monkeypatch.setattr(CopyingRuntime, "workers", workers)
    paths = [save(f"{name}.gz", gzip.compress(LINES.encode())) for name in "ab"]
    prepare(paths, "out", runtime := CopyingRuntime(), 500)
    assert runtime.tasks["tokenize_part"] == parts_read


def test_checksums_join():
    data = random.Random(0).randbytes(70_000)
    for cut in (0, 1, 4097, len(data)):
        joined = Crc().extended(data[:cut]).followed_by(Crc().extended(data[cut:]))
        assert joined == (zlib.crc32(data), len(data))
    assert joined.with_first_bit_flipped().value == zlib.crc32(bytes([data[0] ^ 1]) + data[1:])


def test_resuming_knows_the_text_however_it_is_stored(save, monkeypatch):
    options = {"work_dir": "work", "max_iterations": 1, "tolerance": 0, "order": 1}
    monkeypatch.setattr(sources, "BLOCK_BYTES", 1000)
    daskmaxent.train(save("a.txt", LINES), "model", **options)
    options["resume"] = True
    daskmaxent.train(save("a.gz", gzip.compress(LINES.encode("utf-16"))), "model", **options)
    one, other = LINES.splitlines(keepends=True)[:2]
    swapped = save("b.txt", other + one + LINES[len(one + other) :])
    for changed in (swapped, [save("c.txt", one), save("d.txt", LINES[len(one) :])]):
        with pytest.raises(InputError, match="other data"):
            daskmaxent.train(changed, "model", **options)


def test_a_released_digest_of_several_blocks(save):
    text = "".join(f"{'word' * 200} {n}\n" + "\n" * (n % 7 == 0) for n in range(12_000))
    digest = "97ae1b6d13f41d1a4b6627d8955d7e53ca69541a9bdbde3d7cb69593104074f4"
    prepared = PreparedCorpus("", PREPARED, 2, "", {}, {"digest": digest})
    for written, is_same in [(text, True), (text.replace("11999", "11998"), False)]:
        corpus = sources.Corpus(save("a.txt", written), ReadOptions()).open(False, False, True)
        raw = RawCorpus(corpus, None, None, None)
        assert is_source_of(prepared, raw, "", CopyingRuntime()) == is_same


def held_text(prepared):
    names = sorted(name for name in prepared.file_infos if name.startswith("held_text"))
    columns = concatenate([prepared.read(name) for name in names])
    return {name: column.tolist() for name, column in columns.items()}


@pytest.mark.parametrize("block_bytes", [8, 100])
def test_workers_read_for_a_cache_and_hold_out_the_same_text(save, block_bytes):
    """The smaller blocks are single lines, so every chunk and document begins with a block."""
    lines = (f"line {number} of text\n" + "\n" * (number % 57 in (19, 21)) for number in range(160))
    paths = [save("a.txt", "".join(lines)), save("b.tsv", "text\none two\nthree\n")]
    with patch.object(tokenize, "_MAX_PART_SHARE", 0):
        expected, _ = prepare(paths, "alone", CopyingRuntime(), cache=20)
    actual, _ = prepare(paths, "parts", runtime := CopyingRuntime(), block_bytes, cache=20)
    assert runtime.tasks["tokenize_part"] > 1 and not runtime.broadcast_text_bytes
    assert held_text(actual) == held_text(expected)
    assert sum(held_text(actual)["starts_document"]) > 4
    assert actual.description == expected.description
    assert actual.file_infos["held_out"] == expected.file_infos["held_out"]


def test_a_cache_refuses_a_large_scattered_table_among_parts(save, monkeypatch):
    monkeypatch.setattr(limits, "MAX_REGROUPED_BYTES", 100)
    texts = [f"the row of w{row}" for row in range(60)]
    table = pa.table({"doc": [str(row // 10 % 3) for row in range(60)], "text": texts})
    parquet.write_table(table, "a.parquet", row_group_size=10)
    paths = [save("b.txt", LINES), "a.parquet"]
    assert "row 31: document '0' began earlier" in check(paths, 200, cache=20)


def test_cutting_a_file_on_a_store_fetches_only_its_start(tmp_path, monkeypatch):
    url = f"memory://{tmp_path.name}/a.txt"
    files.write(url, LINES.encode())
    corpus = sources.Corpus(url, ReadOptions()).open(False, False, False)
    monkeypatch.delattr(files, "open_to_read")
    assert len(parts.cut_into_parts(corpus.files, corpus.reader, 1000)) == 5
    assert parts.estimate_min_words(corpus.files, corpus.reader) > 0
