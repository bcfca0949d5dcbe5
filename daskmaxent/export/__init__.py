"""A model as a file: compiled, ARPA, a table of features, and an HTML report."""

import re
from dataclasses import dataclass, replace

import pyarrow as pa

from daskmaxent.corpus.words import UNKNOWN_PATTERN
from daskmaxent.errors import InputError
from daskmaxent.export.arpa import write_arpa
from daskmaxent.export.destination import Destination
from daskmaxent.export.tsv import write_tsv
from daskmaxent.model.stored import StoredModel
from daskmaxent.progress import Progress
from daskmaxent.storage.buffers import from_strings
from daskmaxent.storage.finding import format_suffix
from daskmaxent.symbols.alphabet import ABSENT, UNKNOWN, Vocabulary


@dataclass(frozen=True)
class ExportOptions:
    path: str
    topic: str | None = None
    unk: str = "<unk>"
    format: str | None = None
    memory: int | None = None
    sorts: bool = False

    @property
    def chosen_format(self) -> str:
        """Without one, a name that ends in .tsv gets the table and any other gets ARPA."""
        format = self.format or ("tsv" if format_suffix(self.path) == ".tsv" else "arpa")
        if format not in ("arpa", "tsv"):
            raise InputError(f"--format is {format!r}; give arpa or tsv")
        return format


def export_model(stored: StoredModel, job: ExportOptions, progress: Progress) -> None:
    name, topic, unk, format = job.path, job.topic, job.unk, job.chosen_format
    twin = _twin(stored, unk)
    history, words = (_spelled(alphabet, unk) for alphabet in stored.alphabets)
    destination = Destination(name)
    if format == "arpa":
        write_arpa(stored, words, twin, topic, job.sorts, destination, job.memory, progress)
    elif job.sorts:
        raise InputError(f"{name}: --sorted is for ARPA files. Leave it out, or export to ARPA.")
    elif topic is not None:
        raise InputError(
            f"{name}: the table holds every topic's features. Leave out --topic, or export to ARPA."
        )
    elif twin != ABSENT:
        raise InputError(
            f"--unk is {unk!r}, which is a word of the model, with features of its own. Leave out "
            "--unk, or export to ARPA, which makes one word of the two."
        )
    else:
        write_tsv(stored, history, words, destination, job.memory, progress)


def _spelled(alphabet: Vocabulary, unk: str) -> pa.Array:
    """As the user writes it, with the unknown word spelled as asked."""
    words = alphabet.written()
    return pa.concat_arrays([words[:UNKNOWN], from_strings([unk]), words[UNKNOWN + 1 :]])


def _twin(stored: StoredModel, unk: str) -> int:
    """The word, if any, that is spelled as `--unk` asks and was meant as the unknown word."""
    if stored.normalizer.split(unk) != [unk] or not (
        stored.normalizer.verbatim or unk.isprintable()
    ):
        raise InputError(f"--unk is {unk!r}; give one word, without white space")
    is_bracketed = re.match(UNKNOWN_PATTERN, unk)
    rules = stored.normalizer if is_bracketed else replace(stored.normalizer, lowercase=False)
    [twin] = stored.alphabets.outcome.ids([rules.normalize(unk)], missing=ABSENT).tolist()
    if twin != ABSENT and not is_bracketed:
        raise InputError(f"--unk is {unk!r}, which is a word of the model; give another spelling")
    return twin if twin > UNKNOWN else ABSENT
