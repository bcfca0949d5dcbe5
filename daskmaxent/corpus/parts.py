"""Cutting files into parts that workers can read, each on its own."""

import io
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise

import pyarrow as pa

from daskmaxent.corpus import limits
from daskmaxent.corpus.reader import Reader, Span
from daskmaxent.corpus.tables.frames import row_group_sizes
from daskmaxent.errors import InputError
from daskmaxent.storage.bad_records import BadRecords
from daskmaxent.storage.decoding import detect_encoding, read_lines
from daskmaxent.storage.inputs import COMPRESSION_SUFFIXES, InputFile
from daskmaxent.storage.streams import Stream, open_stream

InputPart = list[Span]
"""Some whole files, or some of one file."""
_SAMPLE_BYTES = 1 << 19
_FILE_COST = 1 << 14
"""Opening a file takes as long as reading this many bytes."""
_LONGEST_MEAN_WORD = 16


def cut_into_parts(found: Sequence[InputFile], reader: Reader, part_bytes: int) -> list[InputPart]:
    parts: list[InputPart] = []
    room = 0
    for file in found:
        size = file.size or 0
        if size > part_bytes and len(spans := list(_spans(file, size, reader, part_bytes))) > 1:
            parts += ([span] for span in spans)
            room = 0
            continue
        cost = part_bytes if file.size is None else size + _FILE_COST
        if cost > room:
            parts.append([])
            room = part_bytes
        parts[-1].append(Span(file, size))
        room -= cost
    return parts


def _spans(file: InputFile, size: int, reader: Reader, part_bytes: int) -> Iterator[Span]:
    """Nothing for a file that must be read whole. Its faults wait until it is its turn."""
    if file.path.lower().endswith(COMPRESSION_SUFFIXES):
        return
    with suppress(InputError, pa.ArrowException, UnicodeError), open_stream(file.path) as stream:
        if stream.is_parquet and not stream.compression:
            sizes, least_text = row_group_sizes(stream, reader.columns, reader.doc_column)
            if least_text is None or least_text > limits.MAX_REGROUPED_BYTES:
                ends = [0, *accumulate(sizes)]
                firsts = {end // part_bytes: at for at, end in reversed(list(enumerate(ends[:-1])))}
                for first, stop in pairwise([*sorted(firsts.values()), len(sizes)]):
                    share = size * (ends[stop] - ends[first]) // max(ends[-1], 1)
                    yield Span(file, share, row_groups=range(first, stop))
        elif _plain_sample(stream, reader):
            count = -(-size // part_bytes)
            for start, stop in pairwise(size * at // count for at in range(count + 1)):
                yield Span(file, stop - start, lines=range(start, stop))


def _plain_sample(stream: Stream, reader: Reader) -> bytes:
    """The first lines, if the file is plain UTF-8 text."""
    faults, encoding = (
        BadRecords(reader.bad_records.skips, deferred_warnings=[]),
        reader.options.encoding,
    )
    if stream.compression or detect_encoding(stream, encoding, faults) != "utf-8":
        return b""
    start = stream.read(_SAMPLE_BYTES)
    lines = Stream(io.BytesIO(start[: start.rfind(b"\n") + 1]), stream.name)
    sample = b"".join(each.text for each in read_lines(lines, encoding, reader.verbatim, faults))
    return b"" if reader.is_table(sample, stream.name, faults) else sample


def estimate_min_words(found: Sequence[InputFile], reader: Reader) -> int:
    """A low guess, made before reading. Only plain text has a size that tells: the largest file's
    start stands for all files whose names end as its name does."""
    largest = max(found, key=lambda file: file.size or 0, default=None)
    if largest is None or not largest.size or largest.path.lower().endswith(COMPRESSION_SUFFIXES):
        return 0
    sample = b""
    with suppress(InputError), open_stream(largest.path) as stream:
        sample = _plain_sample(stream, reader)[: _SAMPLE_BYTES // 8]
    words = len(sample.split()) - sample.count(b"\n") * bool(reader.options.utterance_ids)
    density = min(max(words, 0) / 2 / max(len(sample), 1), 1 / _LONGEST_MEAN_WORD)
    alike = (file for file in found if file.path[-4:] == largest.path[-4:])
    return int(density * sum(file.size or 0 for file in alike))
