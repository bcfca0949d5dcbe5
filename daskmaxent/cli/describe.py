"""The commands that write a model out: `export`, `info` and `report`."""

from typing import Annotated

from daskmaxent.cli.commands import OUTPUT, AsJson, ModelPath
from daskmaxent.cli.score import print_json
from daskmaxent.declaring import Option


def export(
    model: ModelPath,
    output: Annotated[str, Option("Any name, or - for standard output.", "FILE", flags=OUTPUT)],
    topic: Annotated[str | None, Option("For ARPA: the topic to export.", "NAME")] = None,
    unk: Annotated[str, Option("How to spell the unknown word [<unk>].", "WORD")] = "<unk>",
    format: Annotated[str | None, Option("[tsv for FILE.tsv, otherwise arpa]", "arpa|tsv")] = None,
) -> None:
    """Write the model as an ARPA back-off model or as a table of features."""
    from daskmaxent.export import export_model
    from daskmaxent.model.stored import StoredModel

    export_model(StoredModel.open(model), output, topic, unk, format)


def info(model: ModelPath, as_json: AsJson = False) -> None:
    """Check a model's files, and describe it and its training."""
    from daskmaxent.model.stored import StoredModel

    stored = StoredModel.open(model)
    stored.verify()
    about = stored.info()
    if as_json:
        print_json(about)
        return
    corpus, training = about["corpus"], about["training"]
    print(f"order {about['order']}, vocabulary of {about['vocabulary_size']:,}")
    if (about.get("coverage") or 1) < 1:
        print(f"the vocabulary covers {about['coverage']:.1%} of the training tokens")
    print("trained on " + ", ".join(f"{count:,} {name}" for name, count in corpus.items()))
    print(f"{training['solver']}, {training['iterations']} iterations, {training['stop_reason']}")
    for title, values in (each for kind in stored.kinds for each in kind.summary(about).items()):
        if values:
            shown = ", ".join(map(str, values[:8])) + (", ..." if len(values) > 8 else "")
            print(f"{len(values):,} {title}: {shown}")
    print(f"\n{'features':<14}{'count':>14}{'l1':>10}{'sigma2':>10}")
    for group, count in about["features"].items():
        l1, sigma2 = about["penalties"][group].values()
        print(f"{group:<14}{count:>14,}{l1:>10.3g}{sigma2 or float('inf'):>10.3g}")


def report(
    model: ModelPath,
    output: Annotated[str, Option("The page to write.", "FILE.html", flags=OUTPUT)],
) -> None:
    """Write one self-contained HTML page about the model and its training."""
    from daskmaxent.export.report import write_report
    from daskmaxent.model.stored import StoredModel

    write_report(StoredModel.open(model), output)
