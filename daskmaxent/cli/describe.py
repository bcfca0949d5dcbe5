"""The commands that describe a model: `info` and `report`."""

import math
from typing import Annotated, Any

from daskmaxent.cli.commands import OUTPUT_FLAGS, AsJson, ModelPath, print_json
from daskmaxent.formats.open_model import OpenOptions, open_model
from daskmaxent.formats.stored_model import StoredModel, format_first_few
from daskmaxent.tasks.report import write_report
from daskmaxent.util.option_spec import Option

_PAGE = Option("The page to write, or - for standard output.", "FILE.html", flags=OUTPUT_FLAGS)


def info(model: ModelPath, as_json: AsJson = False) -> None:
    """Check a model's files for damage, and describe the model and its training.

    MODEL is the folder that `train` wrote, a compiled file or an ARPA file.
    """
    stored = open_model(model, OpenOptions())
    stored.verify()
    description = stored.info()
    if as_json:
        print_json(description)
        return
    print("order {order}, vocabulary of {vocabulary_size:,}".format(**description))
    if tokenizer := description.get("tokenizer"):
        print(f"tokeniser: {tokenizer}")
    if compiled := description.get("compiled"):
        print("compiled: {bits} bits a score, {bytes:,} bytes".format(**compiled))
    if stored.is_from_arpa:
        counts = (f"{count:,} {group}s" for group, count in description["features"].items())
        print("from an ARPA file of " + ", ".join(counts))
        _print_pruning(description)
    else:
        _print_training(stored, description)
        _print_features(description)


def _print_training(stored: StoredModel, description: dict[str, Any]) -> None:
    coverage = description.get("coverage") or 1
    if coverage < 1:
        print(f"the vocabulary covers {coverage:.1%} of the training tokens")
    counts = (f"{count:,} {name}" for name, count in description["corpus"].items())
    listing = ", ".join(counts)
    print(
        "trained on", listing.replace("words", "tokens") if stored.normalizer.tokenizer else listing
    )
    training = description["training"]
    print(f"{training['solver']}, {training['iterations']} iterations, {training['stop_reason']}")
    if adaptation := description.get("adaptation"):
        print("adapted with trust {trust:.3g} and looseness {looseness:.3g}".format(**adaptation))
    _print_pruning(description)
    for template in stored.templates:
        if values := description.get(template.info_key):
            noun = template.info_key.replace("_", " ")
            print(f"{len(values):,} {noun}: {format_first_few(values)}")
    if cache := description.get("second_stage"):
        text = "the text of --tune" if cache["on_tune"] else "held-out text"
        print(f"second stage fitted on {cache['tokens']:,} tokens of {text}")


def _print_pruning(description: dict[str, Any]) -> None:
    pruning = description.get("pruning")
    if pruning and pruning["rounds"]:
        print("pruned from {whole:,} n-grams to at most {max_ngrams:,}".format(**pruning))


def _print_features(description: dict[str, Any]) -> None:
    width = max(14, *map(len, description["features"]))
    print(f"\n{'features':<{width}}{'count':>14}{'l1':>10}{'sigma2':>10}")
    for group, count in description["features"].items():
        l1, sigma2 = description["penalties"][group].values()
        print(f"{group:<{width}}{count:>14,}{l1:>10.3g}{sigma2 or math.inf:>10.3g}")


def report(model: ModelPath, output: Annotated[str, _PAGE]) -> None:
    """Write one self-contained HTML page about a model and its training.

    MODEL is the folder that `train` wrote, or a file compiled from it. The page shows convergence,
    times, features, each topic's top words, and the settings.
    """
    write_report(open_model(model, OpenOptions()), output)
