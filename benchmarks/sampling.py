"""`sample` beside SRILM's `ngram -gen`, and completing a word beside one `distribution`.

    python benchmarks/sampling.py train-10m.txt test.txt

The models are 4-grams. SRILM, if it is on PATH, draws from our ARPA file, and its time to load that
is left out, as ours is. `sample` uses every core, and SRILM one. A completion has the first letter
of a test word and up to three words before it. Its time includes reading those, which the time of
`distribution` does not.
"""

import shutil
import tempfile
import time
from pathlib import Path

from measuring import argument_parser, in_turns, output_of, plain_text, print_table, timed, warm_up

import daskmaxent

_MODELS = {
    "n-grams": {},
    "--topics 64": {"topics": 64},
    "--skips": {"skips": True},
    "--skips --cache 500": {"skips": True, "cache": 500},
}
_SENTENCES = 30_000
_SRILM_SENTENCES = 300
_COMPLETIONS = 1000


def words_a_second(model: daskmaxent.Model) -> float:
    words = sum(len(sentence.split()) for sentence in model.sample(_SENTENCES, seed=0))
    [seconds] = in_turns([timed(lambda: model.sample(_SENTENCES, seed=0))])
    return words / seconds


def srilm_words_a_second(arpa: Path) -> float:
    command = ["ngram", "-order", 4, "-unk", "-lm", arpa, "-seed", 1]
    loading = timed(output_of, command)()
    started = time.perf_counter()
    words = len(output_of([*command, "-gen", _SRILM_SENTENCES]).split())
    return words / (time.perf_counter() - started - loading)


def completion_times(model: daskmaxent.Model, sentences: list[list[str]]) -> list[float]:
    """Return the microseconds of a distribution, and of a completion."""
    typed = [(" ".join(words[:-1]), words[-1][0]) for words in sentences]
    states = [model.start(context=context) for context, _ in typed]

    def distributions() -> None:
        for state in states:
            model.distribution(state)

    def completions() -> None:
        for context, prefix in typed:
            model.predict(context, prefix=prefix)

    times = in_turns([timed(distributions), timed(completions)])
    return [1e6 * seconds / len(typed) for seconds in times]


def compare(train: Path, test: Path, folder: Path) -> None:
    warm_up(folder)
    lines = plain_text(test, folder / "test").read_text("utf-8").splitlines()
    sentences = [line.split()[:4] for line in lines[:_COMPLETIONS]]
    rows = []
    for name, options in _MODELS.items():
        topic_words = None if "topics" in options else 0
        trained = daskmaxent.train(train, folder / "m", order=4, topic_words=topic_words, **options)
        trained.compile(folder / "m.bin")
        if not options and shutil.which("ngram"):
            trained.export(folder / "m.arpa")
            rows.append(["SRILM", f"{srilm_words_a_second(folder / 'm.arpa'):,.0f}", "", ""])
        model = daskmaxent.load(folder / "m.bin")
        whole, completion = completion_times(model, sentences)
        completing = f"{completion:.0f} ({completion / whole:.2f})"
        rows.append([name, f"{words_a_second(model):,.0f}", f"{whole:.0f}", completing])
    print_table(["model", "words a second", "distribution, µs", "completion, µs (ratio)"], rows)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        compare(arguments.train, arguments.test, Path(name))
