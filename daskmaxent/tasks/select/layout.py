"""What the input files must share for their records to go into one file, and that file's name."""

from typing import NamedTuple

import pyarrow as pa

from daskmaxent.corpus.record_reader import DELIMITED, JSON_LINES, PARQUET, RecordFormat
from daskmaxent.corpus.tables.detect_format import DELIMITED_SUFFIXES, JSON_SUFFIXES
from daskmaxent.corpus.tables.frames import open_parquet, partition_values
from daskmaxent.errors import InputError
from daskmaxent.storage.bad_records import BadRecords
from daskmaxent.storage.decoding import detect_encoding
from daskmaxent.storage.inputs import InputFile, display_name, format_suffix
from daskmaxent.storage.streams import open_stream

_FORMAT_OF_SUFFIX = {
    ".parquet": PARQUET,
    **dict.fromkeys(JSON_SUFFIXES, JSON_LINES),
    **dict.fromkeys(DELIMITED_SUFFIXES, DELIMITED),
}


class FileLayout(NamedTuple):
    file: InputFile
    format: RecordFormat
    encoding: str = ""
    """That of text. Parquet has the next two instead."""
    schema: pa.Schema | None = None
    """It includes any columns that the names of the file's folders give."""
    compression: str = ""

    @classmethod
    def of(cls, file: InputFile, format: RecordFormat, encoding: str | None) -> "FileLayout":
        """The file must have a record."""
        with open_stream(file.readable_path, file.path) as stream:
            if format.name != PARQUET:
                codec = detect_encoding(stream, encoding, BadRecords(accepts_any_word=True))
                return cls(file, format, codec)
            with open_parquet(stream) as table:
                schema = table.schema_arrow
                for name, value in partition_values(table, stream.name).items():
                    schema = schema.append(pa.field(name, value.type))
                compression = table.metadata.row_group(0).column(0).compression
                return cls(file, format, schema=schema, compression=compression)

    def check_is_like(self, first: "FileLayout") -> None:
        if self.format.name != first.format.name:
            difference = f"is {self.format.name}, and {first._name} is {first.format.name}"
        elif self.format.header != first.format.header or self.schema != first.schema:
            difference = f"has other columns than {first._name}"
        elif self.format.delimiter != first.format.delimiter:
            difference = f"has another delimiter than {first._name}"
        elif self.encoding != first.encoding:
            difference = f"is in {self.encoding}, and {first._name} in {first.encoding}"
        else:
            return
        raise InputError(
            f"{self._name} {difference}. Their records cannot be copied into one file, so select "
            "from each alone, or make them alike."
        )

    def check_output_name(self, output: str) -> None:
        """Refuse a name by which the output would be read as another format."""
        suffix = format_suffix(output)
        if suffix == format_suffix(self.file.path) or suffix not in _FORMAT_OF_SUFFIX:
            return
        has_commas = self.format.delimiter in (b",", b";")
        has_tabs = self.format.delimiter == b"\t"
        is_wrong_delimiter = has_tabs if suffix == ".csv" else has_commas
        if _FORMAT_OF_SUFFIX[suffix] != self.format.name or is_wrong_delimiter:
            name = "TSV" if has_tabs else "CSV" if has_commas else self.format.name
            raise InputError(
                f"{output}: records keep their format, and {self._name} is {name}. Give -o a name "
                "that ends as the input's does."
            )

    @property
    def _name(self) -> str:
        return display_name(self.file.path)
