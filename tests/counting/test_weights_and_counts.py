"""--weight-column and --counts give the model of the text that they stand for."""

import gzip
import itertools
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from arpa_files import backed_off, parsed
from corpora import AUTOMATON, exported_weights, random_table, write_tsv
from outside_tools import command, no_warning, trained
from splitting import splitting

import daskmaxent
from daskmaxent import InputError
from daskmaxent.corpus import source

EXACT = {"tolerance": 1e-13, "max_iterations": 300}
TABLE = random_table(4, 30)
TEXT = TABLE["text"].to_pylist()


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same(one, other, folder, within=1e-3):
    assert one.vocabulary == other.vocabulary
    expected = pytest.approx(exported_weights(other, folder), abs=within)
    assert exported_weights(one, folder) == expected


def counts_of(text, order, least=1):
    counts = Counter()
    for tokens in (["<s>", *each.split(), "</s>"] for each in text):
        for length in range(1, order + 1):
            counts.update(" ".join(tokens[n : n + length]) for n in range(len(tokens) - length + 1))
    return {ngram: n for ngram, n in counts.items() if n >= least or " " not in ngram}


def lines_of(counts, between="\t"):
    return [f"{ngram}{between}{count}" for ngram, count in counts.items()]


@pytest.mark.parametrize("form", ["table", "t.tsv", "t.parquet", "scattered"])
@pytest.mark.parametrize(
    "options", [{}, {"min_count": [30, 30], "drop_unknown": True, "topic_words": 2}], ids=str
)
def test_a_weight_is_a_row_written_that_often(tmp_path, monkeypatch, form, options):
    rows = TABLE.to_pylist()[:: 1 + 3 * (form == "scattered")] * (1 + (form == "scattered"))
    weighted = [row | {"n": [3, 1, 1, 0, 2][number % 5]} for number, row in enumerate(rows)]
    repeated = pa.Table.from_pylist([row for row in weighted for _ in range(row["n"])])
    expected = trained(repeated, "repeated", **options, **EXACT)
    pq.write_table(table := pa.Table.from_pylist(weighted), "t.parquet", row_group_size=7)
    write_tsv(tmp_path / "t.tsv", table.cast(pa.schema(dict.fromkeys(table.column_names, "str"))))
    monkeypatch.setattr(source, "BLOCK_BYTES", 200)
    model = trained(form if "." in form else table, "m", weight_column="n", **options, **EXACT)
    assert_same(model, expected, tmp_path)
    for entry in "corpus", "topic_prior":
        assert model.info()[entry] == expected.info()[entry]


@pytest.mark.parametrize("scale", [1e-3, 1e9])
def test_weights_of_any_size_only_scale_the_likelihood(tmp_path, scale):
    table = pa.table({"text": TEXT, "n": [scale] * len(TEXT)})
    options = {"memory": "500M", "l1": 0, "order": 2, **EXACT}
    model = trained(table, "m", weight_column="n", sigma2=2 / scale, **options)
    expected = trained(TEXT, "plain", sigma2=2, **options)
    assert model.evaluate(TEXT).perplexity == pytest.approx(
        expected.evaluate(TEXT).perplexity, 1e-3
    )


@pytest.mark.parametrize("cell", ["", "many", "-1", "nan", "inf", "1e13", "1,5"])
def test_a_bad_weight_is_placed_or_skipped(tmp_path, cell):
    (tmp_path / "t.tsv").write_text(f"text\tn\na b\t 2.0 \nc\t{cell}\n\t\nb\t1e0\n")
    with pytest.raises(InputError, match=rf"t.tsv, line 3: the weight is '{cell}'.*--skip-bad"):
        daskmaxent.train("t.tsv", "m", weight_column="n")
    with pytest.warns(daskmaxent.InputWarning, match="Skipped 1 record"):
        model = daskmaxent.train("t.tsv", "m", weight_column="n", skip_bad_records=True)
    assert model.info()["corpus"]["words"] == 5


def test_plain_text_beside_a_table_weighs_1_and_other_weights_do_not_resume(tmp_path):
    (tmp_path / "t.tsv").write_text("text\tn\na b\t2\n")
    (tmp_path / "plain.txt").write_text("c\n")
    inputs, options = ["t.tsv", "plain.txt"], {"weight_column": "n", "work_dir": "work"}
    with pytest.warns(daskmaxent.InputWarning, match="plain text, so it has no column 'n'"):
        assert daskmaxent.train(inputs, "m", **options).info()["corpus"]["words"] == 5
    (tmp_path / "t.tsv").write_text("text\tn\na b\t3\n")
    with pytest.raises(InputError, match="other data"):
        trained(inputs, "m", resume=True, **options)


@pytest.mark.parametrize("split", [0, 4])
@pytest.mark.parametrize(
    "options",
    [{}, {"order": 1}, {"order": 4}, {"max_vocab": 5, "drop_unknown": True}, {"min_count": 3}],
    ids=str,
)
def test_full_counts_give_the_texts_model(tmp_path, monkeypatch, options, split):
    expected = trained(TEXT, "text", **options, **EXACT)
    (tmp_path / "counts.tsv").write_text("\n".join(lines_of(counts_of(TEXT, 4))))
    monkeypatch.setattr(source, "BLOCK_BYTES", 500)
    with splitting(split), no_warning():
        model = daskmaxent.train("counts.tsv", "m", counts=True, shards=3, **options, **EXACT)
    assert_same(model, expected, tmp_path)
    assert model.info()["corpus"] == expected.info()["corpus"] | {"documents": 0}


def test_googles_folder_is_read_as_it_comes(tmp_path):
    counts = counts_of([each.replace("d", "<unk>") for each in TEXT], 3)
    for length, ngrams in itertools.groupby(sorted(counts, key=len_of), len_of):
        (folder := tmp_path / "web" / f"{length}gms").mkdir(parents=True)
        lines = lines_of({ngram: counts[ngram] for ngram in ngrams})
        text = "\n".join(lines).replace("s>", "S>").replace("<unk>", "<UNK>").encode()
        cut = text.rindex(b"\n", 0, len(text) // 2)
        parts = {f"{length}gm-0000.gz": text[:cut], f"{length}gm-0001.gz": text[cut:]}
        for name, part in (
            {"vocab.gz": text, "vocab_cs.gz": text} if length == 1 else parts
        ).items():
            (folder / name).write_bytes(gzip.compress(part))
        (folder / ("total" if length == 1 else f"{length}gm.idx")).write_text("12345\n")
    command("prepare", "web", "--counts", "-o", "prepared")
    expected = trained([each.replace("d", "<unk>") for each in TEXT], "text", **EXACT)
    assert_same(trained("prepared", "m", **EXACT), expected, tmp_path)


def len_of(ngram):
    return len(ngram.split())


def test_repeated_padded_and_fractional_lines_add_up(tmp_path):
    thirds = {ngram: f"{count / 3:.6g}" for ngram, count in counts_of(TEXT, 3).items()}
    odd = ["", "<s> <s> a 7", "a </s> <s> 2", "a </s> </s> 2", "never seen 0", "<s> 5"]
    lines = [*lines_of(thirds, " "), *odd, *lines_of(thirds, "  \t"), *lines_of(thirds)]
    model = trained(lines, "m", counts=True, **EXACT)
    assert_same(model, trained(TEXT, "text", **EXACT), tmp_path, within=3e-3)


@pytest.mark.parametrize("split", [0, 4])
@pytest.mark.parametrize("lengths", [(1, 2, 3), (1, 3), (3,), (4,)], ids=str)
def test_what_a_cutoff_leaves_out_is_seen_after_a_shorter_history(tmp_path, lengths, split):
    """Without a penalty the model expects each listed count, if the histories are the same."""
    counts = {g: n for g, n in counts_of(TEXT, 4, least=3).items() if len_of(g) in lengths}
    with splitting(split):
        model = trained(lines_of(counts), "m", counts=True, l1=0, sigma2=1e4, shards=3, **EXACT)
    model.export("m.arpa")
    entries, _ = parsed(tmp_path / "m.arpa")
    events = Counter()
    for ngram, count in ((tuple(g.split()), n) for g, n in counts.items() if g != "<s>"):
        events[ngram[-3:]] += count
        if place := lengths.index(len(ngram)):
            events[ngram[-lengths[place - 1] :]] -= count
    assert any(len(ngram) < 3 and ngram[0] != "<s>" for ngram in +events) == (len(lengths) > 1)
    for ngram in {ngram[-length:] for ngram in +events for length in (1, 2, 3)}:
        after = [(g, n) for g, n in events.items() if g[-len(ngram) : -1] == ngram[:-1]]
        expected = sum(n * 10 ** backed_off(entries, (*g[:-1], ngram[-1])) for g, n in after)
        assert expected == pytest.approx(sum(n for g, n in after if g[-1] == ngram[-1]), abs=0.02)


def test_counts_can_be_pruned_and_can_adapt_a_prior(tmp_path):
    lines = lines_of(counts_of(TEXT, 4, least=2))
    trained([line for line in lines if len_of(line) > 4], "m", counts=True, order=4, max_ngrams=40)
    command("export", "m", "-o", "m.arpa")
    assert 35 < len(parsed(tmp_path / "m.arpa")[0]) <= 40
    old = trained(random_table(9, 30), "prior")
    model = trained(lines, "m", counts=True, prior="prior")
    assert model.evaluate(TEXT).perplexity < 0.9 * old.evaluate(TEXT).perplexity


@pytest.mark.parametrize("split", [0, 5])
@pytest.mark.parametrize(("ngram", "change"), [("a b", 1), ("a b", 0), ("b", 1)])
def test_inconsistent_counts_name_the_ngram(tmp_path, split, ngram, change):
    counts = counts_of(["c a b", "c a b", "d a b"], 3) | {ngram: change}
    with (
        splitting(split),
        pytest.raises(InputError, match=f"in '{ngram}' occur {3 - change} times"),
    ):
        daskmaxent.train(lines_of(counts), "m", counts=True, shards=3)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "cause"),
    [("a b c", "the count is 'c'"), ("7", "has one field"), ("a -2", "the count is '-2'")],
)
def test_a_bad_line_is_placed_or_skipped(tmp_path, line, cause):
    (tmp_path / "counts").write_text(f"a 2\r\n\r\n{line}\r\n</s> 1\r\n")
    with pytest.raises(InputError, match=f"counts, line 3: .*{cause}"):
        daskmaxent.train("counts", "m", counts=True)
    model = trained("counts", "m", counts=True, skip_bad_records=True)
    assert model.vocabulary[3:] == ("a",)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (["a 1"], {"counts": True, "triggers": True}, "--triggers needs the documents"),
        (["a 1"], {"counts": True, "topics": 2}, "--topics needs the documents"),
        (["a 1"], {"counts": True, "automaton": AUTOMATON}, "--automaton needs the documents"),
        (["a 1"], {"counts": True, "weight_column": "n"}, "give one"),
        (["a b\t1999\t5\t2"], {"counts": True}, "counts by year"),
        (["<s> 4"], {"counts": True}, "no n-gram that predicts"),
        (TABLE, {"counts": True}, "this is a table"),
        (TABLE, {"weight_column": "n"}, "no column is named 'n'"),
        (TEXT, {"weight_column": "n"}, "a list has none"),
    ],
)
def test_what_cannot_be_is_refused(data, options, message):
    with pytest.raises(InputError, match=message):
        daskmaxent.train(data, "m", **options)
