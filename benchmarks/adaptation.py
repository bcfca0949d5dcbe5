"""Ways to join an old text and a new one: pooling, interpolation, one ARPA file and adaptation.

    python benchmarks/adaptation.py train-10m.txt train.tsv.gz test.tsv.gz --sentences 4000
    python benchmarks/adaptation.py train-10m.txt train.tsv.gz test.tsv.gz

The models are trigrams without topics, and all know the words of the old text and the whole new
one. Interpolation has the share that is best on the test text. SRILM, if it is on PATH, merges the
same two ARPA files, and adapts a maximum entropy model of its own.
"""

import argparse
import shutil
import tempfile
from itertools import islice
from pathlib import Path
from typing import Any

from measuring import argument_parser, evaluate, output_of, plain_text, print_table, run_daskmaxent
from peers import srilm_perplexity


def compare(options: argparse.Namespace, folder: Path) -> None:
    old = plain_text(options.old, folder / "old")
    whole = plain_text(options.new, folder / "new")
    test = plain_text(options.test, folder / "test")
    new = folder / "sample"
    with open(whole, "rb") as file:
        new.write_bytes(b"".join(islice(file, options.sentences)))
    words = {word for path in (old, whole) for word in path.read_bytes().split()}
    vocabulary = folder / "words"
    vocabulary.write_bytes(b"\n".join(sorted(words)) + b"\n")
    # The whole of the new text is read as it is, with its documents.
    adapting = new if options.sentences else options.new

    def train(name: str, *arguments: Any) -> Path:
        model = folder / f"{name}.model"
        run_daskmaxent("train", "-o", model, "--vocab", vocabulary, "--topic-words", 0, *arguments)
        return model

    models = {"the old text": train("old", old), "the new text": train("new", new)}
    models["both, pooled"] = train("pooled", old, new)
    first, second, merged = (folder / f"{name}.arpa" for name in ("old", "new", "merged"))
    run_daskmaxent("export", models["the old text"], "-o", first)
    run_daskmaxent("export", models["the new text"], "-o", second)
    mixed = evaluate(first, test, "--mix", second, "--mix-tune", test)
    share = mixed["mix_weight"]
    run_daskmaxent("export", first, "--mix", second, "--mix-weight", share, "-o", merged)
    models["`export --mix`"] = merged
    models["`--prior`"] = train("adapted", adapting, "--prior", models["the old text"])
    models["`--prior`, as an ARPA file"] = train("from-arpa", adapting, "--prior", first)
    figures = {name: evaluate(model, test)["perplexity"] for name, model in models.items()}
    figures["`--mix`"] = mixed["perplexity"]
    if shutil.which("ngram-count") is None:
        print("SRILM is absent: ngram-count not on PATH\n")
    else:
        both = ["-lm", first, "-mix-lm", second, "-lambda", 1 - share]
        output_of(["ngram", "-unk", *both, "-write-lm", merged])
        figures["SRILM `-mix-lm -write-lm`"] = evaluate(merged, test)["perplexity"]
        count = ["ngram-count", "-order", 3, "-maxent", "-vocab", vocabulary]
        output_of([*count, "-text", old, "-lm", folder / "prior"])
        output_of([*count, "-text", new, "-init-lm", folder / "prior", "-lm", folder / "srilm"])
        figures["SRILM `-maxent -init-lm`"] = srilm_perplexity(folder / "srilm", 3, test)
    print_table(["trigram", "perplexity"], [[name, f"{x:.2f}"] for name, x in figures.items()])


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    for text in "old", "new", "test":
        parser.add_argument(text, type=Path)
    parser.add_argument("--sentences", type=int, help="take only this many of the new text")
    with tempfile.TemporaryDirectory() as name:
        compare(parser.parse_args(), Path(name))
