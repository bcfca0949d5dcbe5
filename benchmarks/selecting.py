"""`select`: its time beside `score --records`, and how good a model of what it keeps is.

    python benchmarks/selecting.py train-10m.txt train.tsv.gz test.tsv.gz

The first text is general, and the others are of the wanted kind. The model that selects has the
first tenth of the wanted training text. The rest is mixed into the general text, in passages of 200
words that are shuffled. The general model of --against has a random sample of as many words. All
the models that are compared have the mixed corpus's vocabulary, so they know the same test words.
"""

import json
import random
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measuring import (
    argument_parser,
    evaluate,
    in_turns,
    plain_text,
    print_table,
    run_daskmaxent,
    timed,
    warm_up,
)

_PASSAGE_WORDS = 200
_FRACTION = 0.2


def passages(path: Path) -> Iterator[str]:
    lines = []
    words = 0
    for line in path.read_text("utf-8").splitlines():
        lines.append(line)
        words += len(line.split())
        if words >= _PASSAGE_WORDS:
            yield "\n".join(lines)
            lines = []
            words = 0


def write_records(path: Path, texts: list[str]) -> Path:
    rows = (json.dumps({"id": number, "text": text}) + "\n" for number, text in enumerate(texts))
    path.write_text("".join(rows), "utf-8")
    return path


def compiled_model(text: Path) -> Path:
    run_daskmaxent("train", text, "-o", text.with_suffix(".model"))
    run_daskmaxent("compile", text.with_suffix(".model"), "-o", text.with_suffix(".bin"))
    return text.with_suffix(".bin")


def compare_times(model: Path, corpora: dict[str, Path], folder: Path) -> None:
    rows = []
    for name, corpus in corpora.items():
        kept, on_dask = folder / f"kept{corpus.suffix}", folder / f"dask{corpus.suffix}"
        score = "score", model, corpus, "--records", "-o", folder / "scores.jsonl"
        select = "select", model, corpus, "--fraction", _FRACTION
        scoring, selecting = in_turns(
            [timed(run_daskmaxent, *score), timed(run_daskmaxent, *select, "-o", kept)]
        )
        run_daskmaxent(*select, "-o", on_dask, "--workers", 2)
        is_same = kept.read_bytes() == on_dask.read_bytes()
        rows.append(
            [name, f"{scoring:.2f}", f"{selecting:.2f} ({selecting / scoring:.2f})", is_same]
        )
    print_table(["records", "score --records, s", "select, s (ratio)", "the same on Dask"], rows)


def compare(general_text: Path, wanted_text: Path, test: Path, folder: Path) -> None:
    warm_up(folder)
    general_lines = plain_text(general_text, folder / "general.txt")
    wanted = list(passages(plain_text(wanted_text, folder / "wanted.txt")))
    seed_count = len(wanted) // 10
    mixed = [*passages(general_lines), *wanted[seed_count:]]
    generator = random.Random(0)
    generator.shuffle(mixed)
    corpus = write_records(folder / "mixed.jsonl", mixed)
    model = compiled_model(write_records(folder / "seed.jsonl", wanted[:seed_count]))
    general = compiled_model(
        write_records(folder / "any.jsonl", generator.sample(mixed, seed_count))
    )
    compare_times(model, {"passages of JSON Lines": corpus, "lines of text": general_lines}, folder)

    fifth = generator.sample(mixed, round(_FRACTION * len(mixed)))
    texts = {"the whole": corpus, "a random fifth": write_records(folder / "random.jsonl", fifth)}
    for name, flags in {"select": [], "select --against": ["--against", general]}.items():
        texts[name] = folder / f"selected-{len(flags)}.jsonl"
        run_daskmaxent("select", model, corpus, "-o", texts[name], "--fraction", _FRACTION, *flags)
    vocabulary = folder / "words.txt"
    vocabulary.write_text("\n".join({word for text in mixed for word in text.split()}), "utf-8")
    rows = []
    for name, text in texts.items():
        run_daskmaxent("train", text, "-o", folder / "model", "--vocab", vocabulary)
        rows.append([name, f"{evaluate(folder / 'model', test)['perplexity']:.2f}"])
    print_table(["a trigram of", "test perplexity"], rows)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    for argument in "general", "wanted", "test":
        parser.add_argument(argument, type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        compare(options.general, options.wanted, options.test, Path(name))
