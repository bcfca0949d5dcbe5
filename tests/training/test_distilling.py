"""`prune` makes a smaller model of any other, from that model alone."""

from itertools import accumulate
from pathlib import Path

import numpy as np
import pytest
import runs
from arpa_files import parsed
from corpora import AUTOMATON, exported_weights
from outside_tools import command, trained
from splitting import split_of, splitting

import daskmaxent
from daskmaxent import InputError
from daskmaxent.training.distil import histories

pytestmark = pytest.mark.usefixtures("in_a_folder")

TRAINED = {
    "n-grams": {"topic_words": 0, "order": 4, "lowercase": True},
    "topics, states and a cache": {"automaton": AUTOMATON, "cache": 20},
    "triggers": {"trigger_window": [5, 20], "topic_words": 0},
    "classes": {"classes": 8, "topic_words": 0},
    "all": {"classes": 8, "skips": True, "cache": 20, "order": 4},
}
SIZE = 900


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("teachers")
    runs.write_corpus(folder)
    return folder


def teacher_named(name, folder):
    if not (folder / name).exists():
        trained(folder / "train.tsv", folder / name, **TRAINED[name])
    return daskmaxent.load(folder / name)


def size_of(model):
    """Count as --max-ngrams does, with the unigram of `<s>`."""
    features = model.info()["features"].items()
    is_kept_whole = ("topic", "state", "trigger", "cache")
    return 1 + sum(n for group, n in features if not any(word in group for word in is_kept_whole))


def divergence(teacher, student):
    """Return the mean KL divergence after the histories of the teacher's own sentences."""
    total = []
    places = [student.vocabulary.index(word) for word in teacher.vocabulary[1:]]
    for sentence in teacher.sample(150, seed=12345):
        for context in accumulate(sentence.split(), "{} {}".format, initial=""):
            p = teacher.distribution(teacher.start(context=context))[1:]
            q = student.distribution(student.start(context=context))[places]
            total.append((p * np.log(p / q)).sum())
    return np.mean(total)


@pytest.mark.parametrize("name", TRAINED)
def test_a_model_is_as_good_as_one_pruned_with_its_text(name, folder, tmp_path):
    teacher = teacher_named(name, folder)
    small = teacher.prune("small", SIZE)
    assert 0.95 * SIZE < size_of(small) <= SIZE < size_of(teacher) / 2
    assert small.vocabulary == teacher.vocabulary and small.topics == teacher.topics
    with_text = trained(folder / "train.tsv", "with-text", max_ngrams=SIZE, **TRAINED[name])
    assert divergence(teacher, small) < 1.05 * divergence(teacher, with_text)
    test = folder / "test.tsv"
    assert small.evaluate(test).perplexity < 1.04 * with_text.evaluate(test).perplexity

    before, after = exported_weights(teacher, tmp_path), exported_weights(small, tmp_path)
    assert after.keys() <= before.keys()
    for key, weight in before.items():
        assert key[0] not in ("trigger", "cache") or after[key] == weight
    assert "pruned from" in command("info", "small")
    command("report", "small", "-o", "small.html")
    assert sorted(path.name for path in tmp_path.glob("small*")) == ["small", "small.html"]


@pytest.mark.parametrize("name", TRAINED)
@pytest.mark.parametrize("bits", [None, 8])
def test_a_compiled_file_that_fits_already_keeps_its_scores(name, bits, folder):
    teacher_named(name, folder).compile("whole.bin", quantize=bits)
    teacher = daskmaxent.load("whole.bin")
    same = teacher.prune("same", 10**9, sample_words=1)
    test = folder / "test.tsv"
    within = 0.01 if bits else 1e-5  # Quantised n-grams are normalised again.
    assert same.evaluate(test).perplexity == pytest.approx(
        teacher.evaluate(test).perplexity, within
    )


@pytest.mark.parametrize("name", ["topics, states and a cache", "all"])
def test_the_teacher_fits_its_own_expectations(name, folder, monkeypatch):
    """So cutting the few cheapest features, and refitting all, hardly changes it."""
    monkeypatch.setattr(histories, "_TOKENS_PER_TASK", 20_000)
    teacher = teacher_named(name, folder)
    nearly = teacher.prune("nearly", int(0.97 * size_of(teacher)), sample_words=100_000)
    assert nearly.info()["pruning"]["rounds"]
    assert divergence(teacher, nearly) < 1e-3


def test_an_arpa_file_gives_an_arpa_file_of_that_size(folder):
    teacher = teacher_named("n-grams", folder)
    teacher.export("whole.arpa")
    divergences = []
    for size in len(teacher.vocabulary) + 1, 600, 2000:
        command("prune", "whole.arpa", "-o", "small", "--max-ngrams", size)
        command("export", "small", "-o", "small.arpa")
        assert 0.97 * size <= len(parsed(Path("small.arpa"))[0]) <= size
        divergences.append(divergence(teacher, daskmaxent.load("small.arpa")))
    assert divergences == sorted(divergences, reverse=True)

    # The folder serves wherever the file did.
    small = daskmaxent.load("small")
    small.compile("small.bin", quantize=8)
    expected = small.evaluate(folder / "test.tsv").perplexity
    for other in daskmaxent.load("small.bin"), daskmaxent.load("small.arpa"):
        assert other.evaluate(folder / "test.tsv").perplexity == pytest.approx(expected, 0.01)
    assert "pruned from" in command("info", "small")
    assert size_of(small.prune("smaller", 700)) <= 700
    assert trained(runs.sentences(5, 3), "adapted", prior="small").order == 4
    small.export("mixed.arpa", mix="whole.arpa")
    small.export("small.tsv")


@pytest.mark.parametrize("size", [3000, 10**6])
def test_a_quantised_file_that_lacks_prefixes_gives_a_whole_arpa_file(folder, size):
    trained(folder / "train.tsv", "m", order=4, topic_words=0, l1=1.5).compile("m.bin", quantize=8)
    small = daskmaxent.load("m.bin").prune("small", size, sample_words=50_000)
    small.export("small.arpa")
    assert len(parsed(Path("small.arpa"))[0]) <= size
    assert divergence(small, daskmaxent.load("small.arpa")) == pytest.approx(0, abs=1e-5)


def test_an_arpa_file_keeps_its_closed_vocabulary_and_its_tokeniser():
    trained(runs.sentences(0, 20), "m", characters=True, order=5).export("m.arpa")
    lines = Path("m.arpa").read_text().split("\n")
    closed = [line for line in lines if "<unk>" not in line]
    closed[1] = f"ngram 1={int(lines[1].split('=')[1]) - 1}"
    Path("m.arpa").write_text("\n".join(closed))
    command("prune", "m.arpa", "-o", "small", "--max-ngrams", 300, "--characters")
    small = daskmaxent.load("small")
    assert small.tokenize("w1 w2") == list("w1\u2581w2")
    small.export("small.arpa")
    assert "<unk>" not in Path("small.arpa").read_text()


def test_split_contexts_change_nothing(folder):
    teacher = teacher_named("n-grams", folder)
    usual = teacher.prune("usual", SIZE)
    with splitting(12):
        split = teacher.prune("split", SIZE)
    assert split_of(split).depth > 1
    assert divergence(teacher, split) == pytest.approx(divergence(teacher, usual), rel=0.02)


@pytest.mark.parametrize(
    "path",
    [
        *(f"version-{name}/model" for name in ("1", "1-words", "2", "2-classes", "3-subwords")),
        *(f"compiled-1/{name}" for name in ("exact", "from-arpa", "quantised")),
        "version-3-split-classes/model",
    ],
)
def test_every_stored_version_is_pruned(path, request):
    teacher = daskmaxent.load(request.config.rootpath / "tests/stored" / path)
    size = (size_of(teacher) + len(teacher.vocabulary)) // 2 + 1
    small = teacher.prune("small", size)
    assert size_of(small) <= size
    assert divergence(teacher, daskmaxent.load("small")) < 0.1


def test_a_model_of_unigrams_stays_as_it_is():
    teacher = trained(runs.sentences(0, 5), "m", order=1)
    assert teacher.prune("same", 1000).score("w1 w2") == pytest.approx(teacher.score("w1 w2"))


def test_a_name_that_looks_like_a_files_gets_a_warning():
    with pytest.warns(daskmaxent.InputWarning, match="small.arpa will be a folder"):
        trained(runs.sentences(0, 5), "m").prune("small.arpa", 500)


def test_a_refusal_loses_nothing(folder, tmp_path):
    teacher = trained(runs.sentences(0, 5), "m")
    teacher.export("m.arpa")
    words = len(teacher.vocabulary)
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    for model, output, size, message in [
        (
            "m",
            "new",
            words,
            f"the vocabulary alone has {words} unigrams.* Give {words + 1} or more.",
        ),
        ("m", "new", 0, "give a whole number of 1 or more"),
        ("m", "./m/", 500, "would replace an input"),
        ("m.arpa", "m.arpa", 500, "would replace an input"),
        ("m", "m.arpa", 500, "is a file"),
    ]:
        with pytest.raises(InputError, match=message):
            command("prune", model, "-o", output, "--max-ngrams", size)
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before
