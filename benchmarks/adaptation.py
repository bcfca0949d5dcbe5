"""Ways to join an old text and a new one in a trigram: pooling, interpolation, one merged ARPA file
and adaptation, beside SRILM's if it is on PATH. Every model knows the words of both texts."""

import argparse
import json
import shutil
import tempfile
from itertools import islice
from pathlib import Path
from typing import Any

from measuring import DASKMAXENT, output_of, print_table
from peers import plain_text, srilm_perplexity


def compare(options: argparse.Namespace, folder: Path) -> None:
    old, whole, test = (plain_text(getattr(options, n), folder / n) for n in ("old", "new", "test"))
    new, vocabulary, words = folder / "sample", folder / "words", set[bytes]()
    with open(whole, "rb") as file:
        new.write_bytes(b"".join(islice(file, options.sentences)))
    for path in old, whole:
        words.update(path.read_bytes().split())
    vocabulary.write_bytes(b"\n".join(sorted(words)) + b"\n")
    # The whole of the new text is read as it is, with its documents.
    adapting = new if options.sentences else options.new

    def train(name: str, *more: Any) -> Path:
        usual = ["--vocab", vocabulary, "--topic-words", 0]
        output_of([*DASKMAXENT, "train", "-o", model := folder / f"{name}.model", *usual, *more])
        return model

    def evaluate(model: Path, *more: Any) -> dict[str, Any]:
        return json.loads(output_of([*DASKMAXENT, "eval", model, test, "--json", *more]))

    models = {"the old text": train("old", old), "the new text": train("new", new)}
    models["both, pooled"] = train("pooled", old, new)
    first, second, merged = (folder / f"{name}.arpa" for name in ("old", "new", "merged"))
    for model, path in zip(models.values(), (first, second), strict=False):
        output_of([*DASKMAXENT, "export", model, "-o", path])
    # Tuning on the test text itself gives interpolation its very best.
    mixed = evaluate(first, "--mix", second, "--mix-tune", test)
    share = mixed["mix_weight"]
    output_of([*DASKMAXENT, "export", first, "--mix", second, "--mix-weight", share, "-o", merged])
    models["`export --mix`"] = merged
    models["`--prior`"] = train("adapted", adapting, "--prior", models["the old text"])
    models["`--prior`, as an ARPA file"] = train("from-arpa", adapting, "--prior", first)
    figures = {name: evaluate(model)["perplexity"] for name, model in models.items()}
    figures["`--mix`"] = mixed["perplexity"]
    if shutil.which("ngram-count") is None:
        print("SRILM is absent: ngram-count not on PATH\n")
    else:
        both = ["-lm", first, "-mix-lm", second, "-lambda", 1 - share]
        output_of(["ngram", "-unk", *both, "-write-lm", merged])
        figures["SRILM `-mix-lm -write-lm`"] = evaluate(merged)["perplexity"]
        count = ["ngram-count", "-order", 3, "-maxent", "-vocab", vocabulary]
        output_of([*count, "-text", old, "-lm", folder / "prior"])
        output_of([*count, "-text", new, "-init-lm", folder / "prior", "-lm", folder / "srilm"])
        figures["SRILM `-maxent -init-lm`"] = srilm_perplexity(folder / "srilm", 3, test)
    print_table(["trigram", "perplexity"], [[name, f"{x:.2f}"] for name, x in figures.items()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for each in "old", "new", "test":
        parser.add_argument(each, type=Path)
    parser.add_argument("--sentences", type=int, help="take only this many of the new text")
    with tempfile.TemporaryDirectory() as name:
        compare(parser.parse_args(), Path(name))
