"""The `--memory` that a refusal asks for is enough, and counts all that will be held."""

import re

import pytest
from little_memory import set_everywhere
from outside_tools import command, topical_table, trained

from daskmaxent import InputError
from daskmaxent.formats.arpa import arpa_source
from daskmaxent.runtime.memory import IDLE_BYTES

IDLE = IDLE_BYTES >> 20


def unigrams(words):
    lines = [f"-3\t{word}\n" for word in ["<s>", "</s>", *words]]
    return f"\\data\\\nngram 1={len(lines)}\n\\1-grams:\n{''.join(lines)}\\end\\\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("advice")
    model = trained(topical_table(0, 4), folder / "model", max_iterations=1)
    model.export(folder / "m.arpa", topic="pets")
    model.compile(folder / "m.bin")
    words = [*model.vocabulary[3:], *(f"{number}{'x' * 20_000}" for number in range(100))]
    (folder / "long.arpa").write_text(unigrams(words), "utf-8")
    (folder / "short.arpa").write_text(unigrams(word[:5] for word in words), "utf-8")
    (folder / "text").write_text("the cat\n")
    return folder


@pytest.fixture(autouse=True)
def small_tasks(folder, monkeypatch):
    """Shrink the smallest task, so that these models need more than the smallest run does."""
    monkeypatch.chdir(folder)
    set_everywhere(monkeypatch, "MIN_TASK_BYTES", 1 << 20)


def advice(arguments, megabytes):
    """Return the MiB that the refusal asks for, or None if the command ran."""
    try:
        command(*arguments.split(), "--memory", f"{megabytes}M")
    except InputError as refusal:
        return int(re.search(r"Give --memory (\d+)M", str(refusal))[1])
    return None


@pytest.mark.parametrize(
    "arguments",
    [
        "compile model -o out",
        "compile long.arpa -o out",
        "export m.bin -o out.xz --topic pets --sorted",
        "export model -o out.tsv.xz",
        "export long.arpa -o out",
        "export model --topic pets --mix long.arpa -o out",
        "eval model text",
        "score m.arpa text --mix long.arpa --mix model",
    ],
)
def test_the_advice_works_the_first_time(arguments):
    figures = {advice(arguments, megabytes) for megabytes in (1, IDLE + 1, IDLE + 3)}
    assert None not in figures
    assert [advice(arguments, figure) for figure in figures] == [None] * len(figures)


def test_so_does_the_advice_that_comes_after_the_whole_file_is_read(monkeypatch):
    monkeypatch.setattr(arpa_source, "_BIGRAM_BYTES", 100_000)
    late = advice("compile m.arpa -o out", IDLE + 1)
    assert late and advice("compile m.arpa -o out", late) is None


@pytest.mark.parametrize("arguments", ["compile {} -o out", "export {} --mix m.arpa -o out"])
def test_the_words_bytes_are_counted(arguments):
    """The long words come to 2 MB, and there are several copies at once."""
    assert advice(arguments.format("long.arpa"), 1) - advice(arguments.format("short.arpa"), 1) >= 8


def test_a_long_line_is_scored_alone_or_refused_for_the_longest(folder, monkeypatch):
    set_everywhere(monkeypatch, "LONG_BLOCK_BYTES", 1000)
    monkeypatch.setattr("daskmaxent.lm.feature_model.FeatureModel.block_bytes", 100)
    lines = ["a cat", "the " * 20_000, *["the dog"] * 30, "a " * 60_000, "the"]
    (folder / "lines").write_text("\n".join(lines))
    figure = advice("score m.bin lines", IDLE + 1)
    assert figure > IDLE + 4
    expected = command("score", "m.bin", "lines")
    assert command("score", "m.bin", "lines", "--memory", f"{figure}M") == expected
