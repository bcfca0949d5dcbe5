"""How to read a corpus. Apart from `corpus` so that the command line imports it without Arrow."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """A column left at None has its usual name, and `doc` and `topic` may then be absent."""

    text_column: str | None = None
    doc_column: str | None = None
    topic_column: str | None = None
    encoding: str | None = None
    utterance_ids: bool = False
    skip_bad_records: bool = False
