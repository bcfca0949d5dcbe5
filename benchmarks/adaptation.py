"""Adapt a trigram of other text to a small sample, beside the sample alone, both texts pooled and
SRILM's `-init-lm`. Every model has one vocabulary: the words of both texts."""

import argparse
import re
import shutil
import tempfile
from itertools import islice
from pathlib import Path

from measuring import output_of, print_table
from peers import plain_text, srilm_perplexity

import daskmaxent


def compare(options: argparse.Namespace, folder: Path) -> None:
    other, sample, vocabulary = (folder / name for name in ("other.txt", "sample.txt", "words"))
    # Spelled as a transcript is: lower case, without punctuation.
    sentences = re.split(r"[.!?%]\s", options.other.read_text("utf-8", "replace").lower())
    lines = (" ".join(re.findall(r"[a-z]+(?:'[a-z]+)?", sentence)) for sentence in sentences)
    other.write_text("\n".join(filter(None, lines)) + "\n")
    with open(plain_text(options.train, folder / "train.txt"), encoding="utf-8") as file:
        sample.write_text("".join(islice(file, options.sentences)), "utf-8")
    words = [path.read_text("utf-8").split() for path in (other, sample)]
    vocabulary.write_text("\n".join(sorted({*words[0], *words[1]})) + "\n", "utf-8")
    test = plain_text(options.test, folder / "test.txt")
    print(f"{len(words[0]):,} words of other text, {len(words[1]):,} in the sample\n")

    rows = []
    for name, source, prior in (
        ("other text", other, None),
        ("sample", sample, None),
        ("both, pooled", [other, sample], None),
        ("`--prior`", sample, folder / "other text"),
    ):
        model = daskmaxent.train(source, folder / name, vocab=vocabulary, prior=prior)
        rows.append([name, f"{model.evaluate(test).perplexity:.1f}"])
    if shutil.which("ngram-count") is None:
        print("SRILM is absent: ngram-count not on PATH\n")
    else:
        count = ["ngram-count", "-order", 3, "-maxent", "-vocab", vocabulary]
        output_of([*count, "-text", other, "-lm", folder / "prior"])
        output_of([*count, "-text", sample, "-init-lm", folder / "prior", "-lm", folder / "srilm"])
        rows.append(
            ["SRILM `-maxent -init-lm`", f"{srilm_perplexity(folder / 'srilm', 3, test):.1f}"]
        )
    print_table(["trigram", "perplexity"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="English prose")
    parser.add_argument("train", type=Path, help="the sample is the start of this corpus")
    parser.add_argument("test", type=Path)
    parser.add_argument("--sentences", type=int, default=4000)
    with tempfile.TemporaryDirectory() as name:
        compare(parser.parse_args(), Path(name))
