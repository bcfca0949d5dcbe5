"""`train` and `prepare`."""

from typing import Annotated

from daskmaxent.cli import options as shared
from daskmaxent.cli.declaring import flag, option
from daskmaxent.progress import Progress
from daskmaxent.settings import DEFAULT_TOPIC_WORDS, Settings


def train(
    inputs: shared.Inputs,
    output: Annotated[str, option("The model's folder.", "MODEL", "--output", "-o")],
    order: shared.Order = None,
    vocab: shared.Vocab = None,
    max_vocab: shared.MaxVocab = None,
    min_count: shared.MinCount = "1",
    lowercase: shared.Lowercase = False,
    language: shared.Language = None,
    verbatim: shared.Verbatim = False,
    drop_unknown: shared.DropUnknown = False,
    topic_words: Annotated[
        int | None, option(f"Words a topic, on average; 0 for none [{DEFAULT_TOPIC_WORDS}].", "N")
    ] = None,
    topics: shared.Topics = None,
    triggers: shared.Triggers = False,
    trigger_window: shared.TriggerWindow = None,
    trigger_pairs: shared.TriggerPairs = None,
    automaton: shared.AutomatonFile = None,
    l1: Annotated[float | None, option("Every weight's l1 penalty [by group].", "X")] = None,
    sigma2: Annotated[
        float | None, option("Every weight's Gaussian variance; inf for none [by group].", "X")
    ] = None,
    tune: Annotated[str | None, option("Choose the penalties on this text.", "DEV")] = None,
    prior: Annotated[str | None, option("Adapt this model.", "MODEL")] = None,
    solver: Annotated[str, option("The solver [tree].", "tree|iis|gis")] = "tree",
    max_iterations: Annotated[int | None, option("Stop after N [by solver].", "N")] = None,
    tolerance: Annotated[
        float | None,
        option("Stop when the objective falls by less than this share; 0: never [by solver].", "X"),
    ] = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    cluster: shared.Cluster = None,
    wait_seconds: shared.WaitSeconds = 60.0,
    shards: shared.Shards = None,
    work_dir: Annotated[
        str | None, option("Keep shards and checkpoints here [MODEL.work, then removed].", "DIR")
    ] = None,
    resume: Annotated[bool, flag("--resume", "Go on from the last checkpoint.")] = False,
    checkpoint_seconds: Annotated[
        float | None, option("Time between checkpoints [20 times their cost, 5 s at least].", "S")
    ] = None,
    text_column: shared.TextColumn = None,
    doc_column: shared.DocColumn = None,
    topic_column: shared.TopicColumn = None,
    encoding: shared.Encoding = None,
    utterance_ids: shared.UtteranceIds = False,
    skip_bad_records: shared.SkipBadRecords = False,
) -> None:
    """Train a model on text, or on a prepared corpus.

    INPUT is text or tables: files, folders, globs, s3:// URLs, or - for standard input.
    """
    settings, where = Settings.split(locals())
    progress = Progress(shown=True)
    from daskmaxent.corpus import Paths
    from daskmaxent.training.job import train_model

    train_model(Paths(inputs), output, settings, where, progress)
    progress.note("Done")


def prepare(
    inputs: shared.Inputs,
    output: Annotated[str, option("The prepared corpus's folder.", "DIR", "--output", "-o")],
    order: shared.Order = None,
    vocab: shared.Vocab = None,
    max_vocab: shared.MaxVocab = None,
    min_count: shared.MinCount = "1",
    lowercase: shared.Lowercase = False,
    language: shared.Language = None,
    verbatim: shared.Verbatim = False,
    drop_unknown: shared.DropUnknown = False,
    topics: shared.Topics = None,
    triggers: shared.Triggers = False,
    trigger_window: shared.TriggerWindow = None,
    trigger_pairs: shared.TriggerPairs = None,
    automaton: shared.AutomatonFile = None,
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    cluster: shared.Cluster = None,
    wait_seconds: shared.WaitSeconds = 60.0,
    shards: shared.Shards = None,
    text_column: shared.TextColumn = None,
    doc_column: shared.DocColumn = None,
    topic_column: shared.TopicColumn = None,
    encoding: shared.Encoding = None,
    utterance_ids: shared.UtteranceIds = False,
    skip_bad_records: shared.SkipBadRecords = False,
) -> None:
    """Count text into Parquet shards, which `train DIR` reuses."""
    settings, where = Settings.split(locals())
    progress = Progress(shown=True)
    from daskmaxent.corpus import Paths
    from daskmaxent.training.job import prepare_corpus

    prepare_corpus(Paths(inputs), output, settings, where, progress)
    progress.note("Done")
