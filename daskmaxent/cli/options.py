"""The arguments that several commands share."""

from typing import Annotated

from daskmaxent import settings
from daskmaxent.cli.declaring import argument, flag, option

Inputs = Annotated[tuple[str, ...], argument("INPUT...")]
ModelPath = Annotated[str, argument("MODEL")]
Json = Annotated[bool, flag("--json", "Print JSON.")]

TextColumn = Annotated[str | None, option("A table's column of text [text].", "NAME")]
DocColumn = Annotated[str | None, option("A table's column of documents [doc].", "NAME")]
TopicColumn = Annotated[str | None, option("A table's column of topics [topic].", "NAME")]
Encoding = Annotated[str | None, option("Of files that do not declare one [UTF-8].", "NAME")]
UtteranceIds = Annotated[
    bool, flag("--utterance-ids", "Each line starts with an id, as in Kaldi's `text`.")
]
SkipBadRecords = Annotated[
    bool, flag("--skip-bad-records", "Leave out lines and rows that cannot be read.")
]

Workers = Annotated[int | None, option("Start a local Dask cluster of N processes.", "N")]
Scheduler = Annotated[str | None, option("Use a running Dask scheduler.", "ADDRESS")]
Cluster = Annotated[str | None, option("Use the cluster that this file configures.", "FILE")]
WaitSeconds = Annotated[float, option("How long to wait for workers [60].", "S")]

Order = Annotated[int | None, option(f"The longest n-gram [{settings.DEFAULT_ORDER}].", "N")]
Vocab = Annotated[str | None, option("The vocabulary: a list, a table or JSON.", "FILE")]
MaxVocab = Annotated[int | None, option("Keep the N commonest words.", "N")]
MinCount = Annotated[
    str,
    option(
        "The least count of an n-gram of order 2 and up; or one for each order from 1, of which "
        "the first limits the vocabulary [1].",
        "N[,N...]",
    ),
]
Lowercase = Annotated[bool, flag("--lowercase", "Lower-case all text, also when scoring.")]
Language = Annotated[str | None, option("With --lowercase: this language's rules.", "tr|az")]
Verbatim = Annotated[bool, flag("--verbatim", "Split at ASCII white space only; change nothing.")]
DropUnknown = Annotated[bool, flag("--drop-unknown", "Do not learn to predict unknown words.")]
Topics = Annotated[int | None, option("Find K topics among unlabelled documents.", "K")]
Triggers = Annotated[bool, flag("--triggers", "Add self-triggers and trigger pairs.")]
TriggerWindow = Annotated[
    str | None,
    option(
        "How many earlier words trigger; with several lengths, the distance matters "
        f"[{','.join(map(str, settings.DEFAULT_TRIGGER_WINDOWS))}].",
        "W[,W...]",
    ),
]
TriggerPairs = Annotated[
    int | None, option(f"The number of trigger pairs [{settings.DEFAULT_TRIGGER_PAIRS}].", "N")
]
AutomatonFile = Annotated[str | None, option("Add features for this automaton's states.", "FILE")]
Shards = Annotated[int | None, option("The number of partitions [by size and threads].", "N")]
