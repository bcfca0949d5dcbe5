"""`export --format counts` writes what a plain count of the text gives, and `--counts` reads it."""

import gzip
from collections import Counter
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from corpora import AUTOMATON, assert_same, random_table, write_tsv
from outside_tools import command, no_warning, trained
from splitting import splitting

from daskmaxent import InputError
from daskmaxent.counting.count_files import write

pytestmark = pytest.mark.usefixtures("in_a_folder")
EXACT = {"tolerance": 1e-13, "max_iterations": 300}
TABLE = random_table(4, 30)
TEXT = TABLE["text"].to_pylist()


def counts_of(sentences, order, weights=None):
    counts = Counter()
    for number, sentence in enumerate(sentences):
        tokens = ["<s>", *sentence.split(), "</s>"]
        for length in range(1, order + 1):
            for first in range(len(tokens) - length + 1):
                counts[" ".join(tokens[first : first + length])] += (
                    weights[number] if weights else 1
                )
    return counts


def exported(prepared="prepared"):
    command("export", prepared, "-o", "counts.gz", "--format", "counts")
    lines = gzip.decompress(Path("counts.gz").read_bytes()).decode().splitlines()
    counts = dict(line.split("\t") for line in lines)
    assert len(counts) == len(lines)
    return counts


@pytest.mark.parametrize("split", [0, 4])
@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("flags", [[], ["--automaton", AUTOMATON, "--triggers"], ["--cache", 5]])
def test_each_ngram_has_one_line_with_its_count(tmp_path, monkeypatch, flags, order, split):
    monkeypatch.setattr(write, "_LINES_AT_ONCE", 50)
    text = write_tsv(tmp_path / "text.tsv", TABLE)
    with splitting(split):
        command("prepare", text, "-o", "prepared", "--order", order, "--shards", 3, *flags)
    assert exported() == {ngram: str(count) for ngram, count in counts_of(TEXT, order).items()}


@pytest.mark.parametrize(
    "flags",
    [[], ["--max-vocab", 5], ["--max-vocab", 5, "--drop-unknown"], ["--characters"]],
    ids=str,
)
def test_the_counts_give_the_corpuss_model(save, tmp_path, flags):
    command("prepare", save("text.txt", "\n".join(TEXT)), "-o", "prepared", *flags)
    exported()
    options = {"characters": "--characters" in flags, "drop_unknown": "--drop-unknown" in flags}
    from_counts = trained("counts.gz", "counts", counts=True, **options, **EXACT)
    assert_same(from_counts, trained("prepared", "m", **EXACT), tmp_path)


def test_weights_give_fractions():
    weights = [0.25 * (1 + number % 3) for number in range(len(TEXT))]
    pq.write_table(pa.table({"text": TEXT, "times": weights}), "text.parquet")
    command("prepare", "text.parquet", "-o", "prepared", "--weight-column", "times")
    assert {ngram: float(n) for ngram, n in exported().items()} == counts_of(TEXT, 3, weights)


def test_counts_with_a_cutoff_come_back_as_they_were(save):
    counts = {k: str(n) for k, n in counts_of(TEXT, 3).items() if n >= 2 or " " not in k}
    path = save("cut.txt", "".join(f"{ngram}\t{count}\n" for ngram, count in counts.items()))
    with splitting(2), no_warning():
        command("prepare", path, "-o", "prepared", "--counts", "--shards", 3)
    assert exported() == counts


@pytest.mark.parametrize("version", ["version-1", "version-2", "version-3-subwords"])
def test_stored_corpora_give_counts_that_add_up(version, request):
    counts = exported(request.config.rootpath / "tests/stored" / version / "work/corpus")
    order = max(len(ngram.split()) for ngram in counts)
    after = Counter()
    for ngram, count in counts.items():
        after[ngram.rpartition(" ")[0]] += int(count)
    histories = [n for n in counts if len(n.split()) < order and not n.endswith("</s>")]
    assert order > 1 and {n: after[n] for n in histories} == {n: int(counts[n]) for n in histories}


def test_models_and_corpora_are_not_confused(save):
    command("prepare", save("text.txt", "a b\n"), "-o", "prepared")
    model = trained("prepared", "m")
    for arguments, message in [
        (["prepared"], "Add --format counts"),
        (["m", "--format", "counts"], "is not a prepared corpus"),
        (["prepared", "--format", "counts", "--sorted"], "--sorted is for a model"),
    ]:
        with pytest.raises(InputError, match=message):
            command("export", *arguments, "-o", "out")
    with pytest.raises(InputError, match="A model has no counts"):
        model.export("out", format="counts")
    assert not Path("out").exists()
