"""`select` copies the very records that `score --records` ranks best."""

import gzip
import json
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from corpora import random_table
from little_memory import set_everywhere, traced_peak
from outside_tools import command, trained
from processes import environment

from daskmaxent import InputError, InputWarning
from daskmaxent.storage.scratch import Spool
from daskmaxent.tasks.select import ranking, run

pytestmark = pytest.mark.usefixtures("in_a_folder")

GOOD = "a b c"
BAD = "c c a zz"
TEXTS = random_table(8, documents=30)["text"].to_pylist()


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return trained([GOOD] * 30 + TEXTS[:20], tmp_path_factory.mktemp("model") / "m")


@pytest.fixture(params=[1 << 20, 1, 7], ids=lambda size: f"chunks of {size}")
def chunk_bytes(request, monkeypatch):
    """Small chunks cut every line end and character in two, and small batches every run."""
    set_everywhere(monkeypatch, "CHUNK_BYTES", request.param)
    monkeypatch.setattr(ranking, "_RECORDS_AT_ONCE", request.param)


def kept_bytes(model, source, name="kept", **options):
    """Keep the records whose text is `GOOD`."""
    model.select(source, name, max_perplexity=1.2 * model.perplexity(GOOD), **options)
    return Path(name).read_bytes()


FILES = {
    "plain.txt": [f"+{GOOD}\n", f"-{BAD}\n", "-\n", f"+  {GOOD}\t\n", "- \n", f"+{GOOD}\n"],
    "ends.txt": [f"+{GOOD}\r\n", f"-{BAD}\r", f"+{GOOD}\r\r\n", f"+{GOOD}\r\r\r\n", f"+{GOOD}\r"],
    "objects.jsonl": [
        f'+{{"id": 1.10, "text": "{GOOD}", "n": 12345678901234567890123, "x": "\\u00e9"}}\n',
        "-\n",
        f'-{{"text": "{BAD}"}}\n',
        f'+{{ "x" : [1,\t{{"y": null}}], "text":"{GOOD}\\n{GOOD}" }}\r\n',
        '-{"text": ""}\n',
        f'+{{"text": "{GOOD}"}}\n',
    ],
    "quoted.csv": [
        "+id,text,note\r\n",
        f'+007,"{GOOD}\n{GOOD}","one\r\n""two""\r\n"\r\n',
        f'-8,{BAD},"x\ny"\r\n',
        "-\r\n",
        f"+=1+1,{GOOD},caf\xe9\r\n",
        f'+"9","{GOOD}","\n"\r\n',
    ],
    "two-line header.csv": ['+"row\nid",text\n', f"-1,{BAD}\n", f"+2,{GOOD}\n"],
    "ragged.csv": ["+text;a;b\n", f'+"{GOOD}\n{GOOD}"\n', f"-{BAD};1\n", f"+{GOOD};1;2;;\n"],
    "scattered.tsv": [
        "+A title\n",
        "+doc\ttopic\ttext\tnote\n",
        f'+d1\tx\t{GOOD}\t5" wide\n',
        f"-d2\tx\t{BAD}\t\n",
        f"+d2\ty\t{GOOD}\tNA\n",
        f"+d1\t\t{GOOD}\t\n",
    ],
}
"""Each line begins with + if it is to be kept."""


def whole_and_kept(lines):
    kept = (line for line in lines if line[0] == "+")
    return "".join(line[1:] for line in lines), "".join(line[1:] for line in kept)


@pytest.mark.usefixtures("chunk_bytes")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32-be", "cp1252"])
@pytest.mark.parametrize("name", FILES)
def test_records_are_copied_byte_for_byte(model, save, name, encoding):
    whole, kept = whole_and_kept(FILES[name])
    path = save(name, whole.encode(encoding))
    assert kept_bytes(model, path, encoding=encoding) == kept.encode(encoding)


@pytest.mark.usefixtures("chunk_bytes")
def test_files_are_joined_under_one_header(model, save):
    paths = [
        save("empty.csv", ""),
        save("a.csv", f"\ufeffid,text\n1,{BAD}\n2,{GOOD}"),
        save("b.csv", f"id,text\n3,{BAD}\n"),
        save("c.csv.gz", gzip.compress(f"\ufeff\nid,text\n4,{GOOD}\n5,{BAD}".encode())),
    ]
    kept = gzip.decompress(kept_bytes(model, paths, "kept.csv.gz"))
    assert kept.decode() == f"\ufeffid,text\n2,{GOOD}\n4,{GOOD}\n"


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("a.txt", [f"+{GOOD}\n", f"-{GOOD} \udcff\n", f"+{GOOD} \n"]),
        (
            "a.jsonl",
            [f'+{{"text": "{GOOD}"}}\n', f'-{{"text": "{GOOD}"\n', f'+{{"text":"{GOOD}"}}\n'],
        ),
        ("a.csv", ["+id,text\n", f"+1,{GOOD}\n", f'-2,"{GOOD}" x\n', "-3,a,b\n", f"+4,{GOOD}\n"]),
    ],
)
def test_skipped_records_shift_no_other(model, save, name, lines):
    whole, kept = whole_and_kept(lines)
    path = save(name, whole.encode(errors="surrogateescape"))
    with pytest.raises(InputError, match="--skip-bad-records"):
        kept_bytes(model, path)
    assert not Path("kept").exists()
    with pytest.warns(InputWarning, match="Skipped"):
        assert kept_bytes(model, path, skip_bad_records=True).decode() == kept


def test_utterance_ids_stay(model, save):
    path = save("text", f"u1 {GOOD}\nu2\nu3 {BAD}\nu4 {GOOD}\n")
    assert kept_bytes(model, path, utterance_ids=True).decode() == f"u1 {GOOD}\nu4 {GOOD}\n"


def test_parquet_keeps_its_types_and_its_folders_columns(model, monkeypatch):
    monkeypatch.setattr("daskmaxent.corpus.tables.frames._MAX_BATCH_ROWS", 2)
    columns = {
        "text": pa.array([GOOD, BAD, None, GOOD, GOOD]),
        "when": pa.array(range(5), pa.timestamp("ns", "UTC")),
        "tags": pa.array([[{"a": 1}], None, [], [{"a": None}], [{"a": 2}]]),
        "kind": pa.array(list("xyxyx")).dictionary_encode(),
        "view": pa.array(list("abcde"), pa.string_view()),
    }
    table = pa.table(columns, metadata={"origin": "a test"})
    for language in "de", "en":
        Path(f"data/lang={language}").mkdir(parents=True)
        pq.write_table(
            table, f"data/lang={language}/0.parquet", row_group_size=3, compression="zstd"
        )
    kept_bytes(model, "data", "kept.parquet")
    kept = pq.ParquetFile("kept.parquet")
    stored = pq.ParquetFile("data/lang=de/0.parquet").read()
    rows = [stored.to_pylist()[row] for row in (0, 3, 4)]
    assert kept.read().to_pylist() == [
        row | {"lang": lang} for lang in ("de", "en") for row in rows
    ]
    assert kept.schema_arrow.remove(5).equals(stored.schema, check_metadata=True)
    assert kept.metadata.row_group(0).column(0).compression == "ZSTD"


def numbered(save):
    rows = [json.dumps({"id": n, "doc": n // 4, "text": text}) for n, text in enumerate(TEXTS * 2)]
    return save("all.jsonl", "\n".join([*rows, '{"text": " "}', ""]))


def kept_ids():
    return [json.loads(line)["id"] for line in Path("kept").read_text().splitlines()]


@pytest.mark.usefixtures("chunk_bytes")
@pytest.mark.parametrize("fraction", [0.01, 0.25, 0.5, 0.999, 1])
def test_a_fraction_is_the_best_records_and_the_first_of_equals(model, save, fraction):
    path = numbered(save)
    scores = model.score_records(path).to_pydict()
    perplexity, words = np.array(scores["perplexity"][:-1]), np.array(scores["words"])
    best = np.sort(perplexity.argsort(kind="stable")[: int(fraction * len(perplexity) + 0.5)])
    assert model.select(path, "kept", fraction=fraction) == {
        "records": len(perplexity),
        "words": words.sum(),
        "kept_records": len(best),
        "kept_words": words[best].sum(),
        "below_minimum": 0,
        "threshold": perplexity[best].max(),
    }
    assert kept_ids() == best.tolist()


@pytest.mark.parametrize("options", [{"cache": 9, "classes": 3}, {"verbatim": True}])
def test_a_general_model_divides_the_perplexities(model, save, options):
    general = trained(random_table(9, 30), "general", **options)
    path = numbered(save)
    wanted, other = (m.score_records(path)[:-1].to_pydict() for m in (model, general))
    tokens = np.add(wanted["words"], wanted["sentences"])
    ratios = 10 ** (np.subtract(other["log10_prob"], wanted["log10_prob"]) / tokens)
    is_ample = np.array(wanted["perplexity"]) >= 6
    report = model.select(path, "kept", fraction=0.3, against="general", min_perplexity=6)
    best = np.where(is_ample, ratios, np.inf).argsort(kind="stable")[: round(0.3 * len(ratios))]
    assert kept_ids() == sorted(best) and report["below_minimum"] == sum(~is_ample) > 0
    model.select(path, "kept", max_perplexity=report["threshold"], against=general)
    assert kept_ids() == np.flatnonzero(ratios <= report["threshold"]).tolist()


def test_a_minimum_drops_repeated_phrases(model, save):
    path = save("all.txt", "\n".join([GOOD] * 5 + TEXTS[:20]))
    lowest = 1.1 * model.perplexity(GOOD)
    report = model.select(path, "kept", fraction=0.2, min_perplexity=lowest)
    kept = Path("kept").read_text().splitlines()
    assert len(kept) == 5 and GOOD not in kept and report["below_minimum"] >= 5
    alone = model.select(path, "kept", min_perplexity=lowest)
    assert alone["kept_records"] == 25 - report["below_minimum"]


def test_a_general_model_of_other_tokens_is_refused(model, save):
    general = trained(TEXTS, "general", characters=True)
    with pytest.raises(InputError, match="cut text into different tokens"):
        model.select(numbered(save), "kept", fraction=0.5, against=general)


@pytest.mark.parametrize("seed", range(5))
def test_the_threshold_is_exact_for_any_costs(seed, tmp_path):
    generator = random.Random(seed)
    values = [0.0, 5e-324, 1.0, np.nextafter(1, 2), 1 + 2**-30, 77.5, 1e308]
    records = np.zeros(40, ranking.RANKED)
    records["cost"] = generator.choices(values, k=40)
    records["first"] = range(40)
    ranked = ranking.Ranking(Spool(str(tmp_path)))
    ranked.add(records)
    for count in range(42):
        found = np.concatenate(list(ranked.lowest(count)))["first"]
        assert found.tolist() == sorted(records["cost"].argsort(kind="stable")[:count])


def test_memory_does_not_grow_with_the_records(model, save, monkeypatch):
    set_everywhere(monkeypatch, "CHUNK_BYTES", 1 << 14)
    monkeypatch.setattr(ranking, "_RECORDS_AT_ONCE", 1 << 12)
    peaks = []
    for copies in 1, 1000, 4000:  # The first loads the kernels.
        path = save("all.txt", "\n".join(TEXTS * copies))
        peaks.append(traced_peak(model.select, path, "kept", fraction=0.5)[1])
    added_records = 3000 * len(TEXTS)
    assert peaks[2] - peaks[1] < 4 * added_records


def test_the_command_reports_and_reads_a_pipe(model, save):
    path, text = model._stored.folder.path, f"doc\ttext\n1\t{BAD}\n2\t{GOOD}\n"
    printed = command("select", path, save("a.tsv", text), "-o", "kept.tsv", "--fraction", 0.5)
    assert printed == (
        "kept 1 of 2 records (50.0%), with 3 of 7 words (42.9%)\n"
        f"threshold: a perplexity of {model.perplexity(GOOD):.6g}\n"
    )
    flags = "-o", "-", "--fraction", "0.5", "--json", "--against", path
    ended = subprocess.run(
        [sys.executable, "-m", "daskmaxent", "select", path, "-", *flags],
        input=gzip.compress(text.encode()),
        capture_output=True,
        env=environment(),
    )
    assert ended.stdout.decode() == f"doc\ttext\n1\t{BAD}\n"  # Every ratio is 1.
    assert json.loads(ended.stderr.splitlines()[-1])["threshold"] == 1


def test_keeping_nothing_leaves_an_empty_table_and_a_warning(model, save):
    with pytest.warns(InputWarning, match="No record was kept"):
        report = model.select(save("a.csv", f"id,text\n1,{GOOD}\n"), "kept.csv", fraction=0)
    assert Path("kept.csv").read_text() == "id,text\n" and report["threshold"] is None


@pytest.mark.parametrize(
    ("inputs", "output", "options", "message"),
    [
        *((["a.csv"], "old", {"fraction": x}, "from 0 to 1") for x in (-0.1, 1.5, float("nan"))),
        (["a.csv"], "old", {"fraction": None}, "either --fraction or --max-perplexity"),
        (["a.csv"], "old", {"max_perplexity": 9}, "not both"),
        (
            ["a.csv"],
            "old",
            {"fraction": None, "max_perplexity": 3, "min_perplexity": 4},
            "is above",
        ),
        (["a.csv"], "a.csv", {}, "would replace an input"),
        (["a.csv"], "m.arpa", {"against": "m.arpa"}, "would replace an input"),
        (["a.csv"], "new.jsonl", {}, "keep their format, and .*a.csv is CSV"),
        (["a.csv"], "new.tsv", {}, "keep their format"),
        (["a.txt"], "new.parquet", {}, "a.txt is plain text"),
        (["a.csv", "a.txt"], "old", {}, "a.txt is plain text, and .*a.csv is TSV or CSV"),
        (["a.csv", "b.csv"], "old", {}, "b.csv has other columns"),
        (["a.txt", "wide.txt"], "old", {}, "wide.txt is in utf-16-le"),
        (["blank.txt"], "old", {}, "no sentences"),
    ],
)
def test_a_refusal_loses_nothing(model, save, tmp_path, inputs, output, options, message):
    contents = {"a.csv": "id,text\n1,a\n", "b.csv": "text,id\na,1\n", "a.txt": "a\n", "old": "old"}
    contents |= {"wide.txt": "\ufeffa\n".encode("utf-16-le"), "blank.txt": "\n \n"}
    for name, content in contents.items():
        save(name, content)
    model.export("m.arpa")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        model.select(inputs, output, **{"fraction": 0.5} | options)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("changed", [f"{BAD}\n", f"{GOOD}\n{BAD}\n{BAD}\n"])
def test_an_input_that_changes_between_the_passes_is_refused(model, save, monkeypatch, changed):
    path = save("a.txt", f"{BAD}\n{GOOD}\n")
    copy_records = run.copy_records

    def change_first(*arguments):
        path.write_text(changed)
        copy_records(*arguments)

    monkeypatch.setattr(run, "copy_records", change_first)
    with pytest.raises(InputError, match="while it was read"):
        kept_bytes(model, path)
    assert not Path("kept").exists()


def test_text_in_memory_is_refused(model):
    with pytest.raises(InputError, match="use `score_records`"):
        model.select([GOOD, BAD], "kept", fraction=0.5)
