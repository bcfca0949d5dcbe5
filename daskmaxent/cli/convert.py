"""The commands that write a model in another format: `compile` and `export`."""

from typing import Annotated, cast

from daskmaxent.cli.commands import OUTPUT_FLAGS, ModelPath, OutputFile
from daskmaxent.counting.count_files.write import write_counts
from daskmaxent.counting.prepared_corpus import PREPARED, PreparedCorpus
from daskmaxent.errors import InputError
from daskmaxent.formats.open_model import OpenOptions, arpa_normalizer
from daskmaxent.options import ArpaTextOptions, EncodingOption, MemoryOption, ReadOptions
from daskmaxent.storage.files import absolute_path
from daskmaxent.storage.folder import read_folder_type
from daskmaxent.storage.outputs import check_not_an_input
from daskmaxent.tasks.compile import compile_model
from daskmaxent.tasks.export import ExportOptions, export_model
from daskmaxent.tasks.mixing import MixOptions
from daskmaxent.text.vocabulary import Vocabulary
from daskmaxent.util.jit import KernelUse, preloading_kernels
from daskmaxent.util.option_spec import Option
from daskmaxent.util.progress import Progress

_QUANTIZE = Option(
    "Keep 2 to 16 bits of each n-gram's probability and back-off weight, like KenLM's -q and -b "
    "[32: no quantisation].",
    "BITS",
)


def compile_file(
    model: ModelPath,
    output: Annotated[str, Option("The file to write.", "FILE", flags=OUTPUT_FLAGS)],
    text_options: ArpaTextOptions,
    quantize: Annotated[int | None, _QUANTIZE] = None,
    memory: MemoryOption = None,
    encoding: EncodingOption = None,
) -> None:
    """Write a model as one binary file, like KenLM's build_binary.

    MODEL is the folder that `train` wrote, an ARPA file, a compiled file, or - for standard input.
    The result opens at once, whatever its size. KenLM cannot read it.
    """
    check_not_an_input(output, [text_options.tokenizer])
    open_options = OpenOptions(
        encoding, cast(int | None, memory), normalizer=arpa_normalizer(text_options)
    )
    progress = Progress(shown=True)
    with preloading_kernels(KernelUse.SCORING, progress.note):
        compile_model(model, output, quantize, open_options, progress)


_TOPIC = Option("The topic to write as ARPA. A model with topics needs it.", "NAME")
_FORMAT = Option(
    "The format to write, of which tokenizer is the model's tokeniser as its library's file [tsv "
    "for FILE.tsv, otherwise arpa].",
    "arpa|tsv|tokenizer|counts",
)
_TOKENS = Option(
    "Write a tokeniser's tokens as they are, as its ids, or as NeMo's characters chr(id + 100) "
    "[pieces].",
    "pieces|ids|nemo",
)
_SORTED = Option("Sort the ARPA lines of each order by their words, as IRSTLM needs.")


def export(
    model: ModelPath,
    output: OutputFile,
    mix_options: MixOptions,
    read_options: ReadOptions,
    topic: Annotated[str | None, _TOPIC] = None,
    unk: Annotated[str, Option("How to write the unknown word [<unk>].", "WORD")] = "<unk>",
    format: Annotated[str | None, _FORMAT] = None,
    memory: MemoryOption = None,
    sorted: Annotated[bool, _SORTED] = False,
    tokens: Annotated[str, _TOKENS] = "pieces",
) -> None:
    """Write a model as an ARPA back-off file or a table of its features, or a corpus as counts.

    MODEL is the folder that `train` wrote, a file compiled from it without --quantize, or an ARPA
    file. ARPA holds an n-gram model exactly, or one topic of a topic model. A model with any other
    features can only be written as the table, which has a row for each feature and its weight.

    With --mix, the result is one ARPA file with the words and n-grams of all the models, like that
    of SRILM's ngram -mix-lm -write-lm. The flags for reading text apply to --mix-tune.

    With --format counts, MODEL is a folder that `prepare` wrote. The result has each n-gram, a tab
    and its count, for SRILM's ngram-count -read or for `train --counts`.
    """
    options = ExportOptions(output, topic, unk, format, cast(int | None, memory), sorted, tokens)
    check_not_an_input(output, [model, *mix_options.mix, mix_options.mix_tune])
    if format == "counts":
        _export_counts(model, options, mix_options)
    elif read_folder_type(absolute_path(model)) == PREPARED.name:
        raise InputError(f"{model} is a prepared corpus, not a model. Add --format counts.")
    else:
        export_model(model, options, mix_options, read_options, Progress(shown=True))


def _export_counts(path: str, options: ExportOptions, mix_options: MixOptions) -> None:
    model_flags = {
        "--topic": options.topic is not None,
        "--sorted": options.sort_lines,
        "--tokens": options.tokens != "pieces",
        "--mix": bool(mix_options.mix),
        "--unk": options.unk != "<unk>",
    }
    for flag, is_given in model_flags.items():
        if is_given:
            raise InputError(f"{flag} is for a model, and --format counts writes a corpus; drop it")
    prepared = PreparedCorpus.open(path, PREPARED)
    words = Vocabulary.read(prepared).written()
    write_counts(prepared, words, options.path, options.memory, Progress(shown=True))
