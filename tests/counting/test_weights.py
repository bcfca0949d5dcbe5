"""--weight-column gives the model of the text that the weights stand for."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from corpora import assert_same, random_table, write_tsv
from outside_tools import trained

import daskmaxent
from daskmaxent import InputError
from daskmaxent.corpus import source

pytestmark = pytest.mark.usefixtures("in_a_folder")
EXACT = {"tolerance": 1e-13, "max_iterations": 300}
TABLE = random_table(4, 30)
TEXT = TABLE["text"].to_pylist()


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
