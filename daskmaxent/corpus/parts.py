"""Cutting the input files into parts, each of which a worker can read by itself."""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise

import pyarrow as pa

from daskmaxent.corpus import limits
from daskmaxent.corpus.reader import CorpusReader, FileSpan
from daskmaxent.corpus.tables.frames import parquet_sizes
from daskmaxent.errors import InputError
from daskmaxent.storage.bad_records import BadRecords
from daskmaxent.storage.decoding import detect_encoding, read_lines
from daskmaxent.storage.inputs import COMPRESSION_SUFFIXES, InputFile
from daskmaxent.storage.streams import Stream, open_stream

InputPart = list[FileSpan]
"""Several whole files, or one span of a large file."""
_SAMPLE_BYTES = 1 << 19
_OPEN_COST_BYTES = 1 << 14
"""Opening a file takes as long as reading this many bytes."""
_MAX_WORDS_PER_BYTE = 1 / 16


def cut_into_parts(
    files: Sequence[InputFile], reader: CorpusReader, part_bytes: int
) -> list[InputPart]:
    parts: list[InputPart] = []
    free_bytes = 0
    for file in files:
        size = file.size or 0
        spans = list(_cut_file(file, size, reader, part_bytes)) if size > part_bytes else []
        if len(spans) > 1:
            parts += ([span] for span in spans)
            free_bytes = 0
            continue
        cost = part_bytes if file.size is None else size + _OPEN_COST_BYTES
        if cost > free_bytes:
            parts.append([])
            free_bytes = part_bytes
        parts[-1].append(FileSpan(file, size))
        free_bytes -= cost
    return parts


def _cut_file(
    file: InputFile, size: int, reader: CorpusReader, part_bytes: int
) -> Iterator[FileSpan]:
    """Yield nothing for a file that must be read whole. Any error waits until it is read."""
    if file.path.lower().endswith(COMPRESSION_SUFFIXES):
        return
    with suppress(InputError, pa.ArrowException, UnicodeError):
        with open_stream(file.path, wanted_bytes=_SAMPLE_BYTES) as stream:
            is_parquet = stream.is_parquet and not stream.compression
            is_plain = not is_parquet and bool(_sample_plain_text(stream, reader))
        if is_parquet:
            yield from _cut_parquet(file, size, reader, part_bytes)
        elif is_plain:
            count = -(-size // part_bytes)
            for start, end in pairwise(size * part // count for part in range(count + 1)):
                yield FileSpan(file, end - start, lines=range(start, end))


def _cut_parquet(
    file: InputFile, size: int, reader: CorpusReader, part_bytes: int
) -> Iterator[FileSpan]:
    with open_stream(file.path) as stream:
        group_sizes, min_text_bytes = parquet_sizes(stream, reader.columns, reader.doc_column)
    if min_text_bytes is not None and (
        min_text_bytes <= limits.MAX_REGROUPED_BYTES or reader.documents_matter
    ):
        return  # Its documents may have to be regrouped, or checked for being scattered.
    offsets = [0, *accumulate(group_sizes)]
    first_groups: dict[int, int] = {}
    for group, offset in enumerate(offsets[:-1]):
        first_groups.setdefault(offset // part_bytes, group)
    for first, end in pairwise([*first_groups.values(), len(group_sizes)]):
        share = size * (offsets[end] - offsets[first]) // max(offsets[-1], 1)
        yield FileSpan(file, share, row_groups=range(first, end))


def _sample_plain_text(stream: Stream, reader: CorpusReader) -> bytes:
    """Return the first lines if the file is plain UTF-8 text, and otherwise nothing."""
    encoding = reader.options.encoding
    muted = BadRecords(reader.bad_records.skips, deferred_warnings=[])
    if stream.compression or detect_encoding(stream, encoding, muted) != "utf-8":
        return b""
    head = stream.read(_SAMPLE_BYTES)
    lines = Stream(io.BytesIO(head[: head.rfind(b"\n") + 1]), stream.name)
    sample = b"".join(chunk.text for chunk in read_lines(lines, encoding, reader.verbatim, muted))
    return b"" if reader.is_table(sample, stream.name, muted) else sample


def estimate_min_words(files: Sequence[InputFile], reader: CorpusReader) -> int:
    """Make a low guess at the corpus's words before it is read.

    Only plain text has a size that tells. The start of the largest file stands for all files whose
    names end as its name does.
    """
    largest = max(files, key=lambda file: file.size or 0, default=None)
    if largest is None or not largest.size or largest.path.lower().endswith(COMPRESSION_SUFFIXES):
        return 0
    sample = b""
    with suppress(InputError), open_stream(largest.path, wanted_bytes=_SAMPLE_BYTES) as stream:
        sample = _sample_plain_text(stream, reader)[: _SAMPLE_BYTES // 8]
    words = len(sample.split())
    if reader.options.utterance_ids:
        words = max(words - sample.count(b"\n"), 0)
    words_per_byte = min(words / 2 / max(len(sample), 1), _MAX_WORDS_PER_BYTE)
    alike = (file for file in files if file.path[-4:] == largest.path[-4:])
    return int(words_per_byte * sum(file.size or 0 for file in alike))
