"""The commands that write a model out: `compile`, `export`, `info` and `report`."""

from typing import Annotated, cast

from daskmaxent.cli.commands import OUTPUT, AsJson, ModelPath, print_json
from daskmaxent.formats.open_model import OpenOptions, open_model
from daskmaxent.formats.stored_model import first_few
from daskmaxent.options import EncodingOption, MemoryOption, ReadOptions
from daskmaxent.storage.outputs import check_not_an_input
from daskmaxent.tasks.compile import compile_model
from daskmaxent.tasks.export import ExportOptions, export_mixed
from daskmaxent.tasks.mixing import MixOptions
from daskmaxent.tasks.report import write_report
from daskmaxent.util.jit import KernelUse, preloading_kernels
from daskmaxent.util.option_spec import Option
from daskmaxent.util.progress import Progress

_Page = Annotated[str, Option("The page to write.", "FILE.html", flags=OUTPUT)]


def compile_file(
    model: ModelPath,
    output: Annotated[str, Option("The file to write.", "FILE", flags=OUTPUT)],
    quantize: Annotated[int | None, Option("Keep 2 to 16 bits a score [32].", "BITS")] = None,
    memory: MemoryOption = None,
    encoding: EncodingOption = None,
) -> None:
    how, progress = OpenOptions(encoding, cast(int | None, memory)), Progress(shown=True)
    with preloading_kernels(KernelUse.SCORING, progress.note):
        compile_model(model, output, quantize, how, progress)


def export(
    model: ModelPath,
    output: Annotated[str, Option("Any name, or - for standard output.", "FILE", flags=OUTPUT)],
    mixing: MixOptions,
    reading: ReadOptions,
    topic: Annotated[str | None, Option("For ARPA: the topic to export.", "NAME")] = None,
    unk: Annotated[str, Option("How to spell the unknown word [<unk>].", "WORD")] = "<unk>",
    format: Annotated[str | None, Option("[tsv for FILE.tsv, otherwise arpa]", "arpa|tsv")] = None,
    memory: MemoryOption = None,
    sorted: Annotated[bool, Option("Sort each order's ARPA lines, as IRSTLM needs.")] = False,
) -> None:
    """MODEL may be an ARPA file too. With --mix it is one ARPA file of all the models."""
    job = ExportOptions(output, topic, unk, format, cast(int | None, memory), sorted)
    check_not_an_input(output, [model, *mixing.mix, mixing.mix_tune])
    export_mixed(model, job, mixing, reading, Progress(shown=True))


def info(model: ModelPath, as_json: AsJson = False) -> None:
    stored = open_model(model, OpenOptions())
    stored.verify()
    about = stored.info()
    if as_json:
        print_json(about)
        return
    print(f"order {about['order']}, vocabulary of {about['vocabulary_size']:,}")
    if compiled := about.get("compiled"):
        print("compiled: {bits} bits a score, {bytes:,} bytes".format(**compiled))
    if stored.is_from_arpa:
        print(
            "from an ARPA file of " + ", ".join(f"{n:,} {g}s" for g, n in about["features"].items())
        )
        return
    corpus, training = about["corpus"], about["training"]
    if (about.get("coverage") or 1) < 1:
        print(f"the vocabulary covers {about['coverage']:.1%} of the training tokens")
    print("trained on " + ", ".join(f"{count:,} {name}" for name, count in corpus.items()))
    print(f"{training['solver']}, {training['iterations']} iterations, {training['stop_reason']}")
    if held := about.get("adaptation"):
        print("adapted with trust {trust:.3g} and looseness {looseness:.3g}".format(**held))
    if (pruning := about.get("pruning")) and pruning["rounds"]:
        print("pruned from {whole:,} n-grams to at most {max_ngrams:,}".format(**pruning))
    for entry in (kind.info_key for kind in stored.templates):
        if values := about.get(entry):
            print(f"{len(values):,} {entry.replace('_', ' ')}: {first_few(values)}")
    if stage := about.get("second_stage"):
        text = "the text of --tune" if stage["on_tune"] else "held-out text"
        print(f"second stage fitted on {stage['tokens']:,} tokens of {text}")
    width = max(14, *map(len, about["features"]))
    print(f"\n{'features':<{width}}{'count':>14}{'l1':>10}{'sigma2':>10}")
    for group, count in about["features"].items():
        l1, sigma2 = about["penalties"][group].values()
        print(f"{group:<{width}}{count:>14,}{l1:>10.3g}{sigma2 or float('inf'):>10.3g}")


def report(model: ModelPath, output: _Page) -> None:
    write_report(open_model(model, OpenOptions()), output)
