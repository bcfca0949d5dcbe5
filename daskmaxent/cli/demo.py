"""`demo`."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from daskmaxent.cli import options as shared

_MODELS: dict[str, dict[str, Any]] = {
    "trigram without topics": {"topic_words": 0},
    "trigram with topics": {},
    "with topics and triggers": {"triggers": True},
}
_TOPICS_SHOWN = 8


def demo(
    workers: shared.Workers = None,
    scheduler: shared.Scheduler = None,
    cluster: shared.Cluster = None,
) -> None:
    """Train on the standard library's docstrings, on two local Dask workers."""
    from daskmaxent import docstrings
    from daskmaxent.cli.using import open_scorer
    from daskmaxent.model.evaluation import score_blocks, summarize
    from daskmaxent.progress import Progress
    from daskmaxent.settings import Settings
    from daskmaxent.training.job import train_model

    if workers is None and scheduler is None and cluster is None:
        workers = 2
    where = {"workers": workers, "scheduler": scheduler, "cluster": cluster}
    progress = Progress(shown=True)
    progress.note("Collecting the docstrings of Python's standard library")
    training, held_out = docstrings.training_and_held_out()
    lines = []
    with tempfile.TemporaryDirectory(prefix="daskmaxent-demo-") as name:
        train, test, model = (Path(name, each) for each in ("train.tsv", "test.tsv", "model"))
        docstrings.write_table(train, training)
        docstrings.write_table(test, held_out)
        for title, options in _MODELS.items():
            progress.note(f"Model: {title}")
            settings = Settings(**options)
            stored = train_model(train, model, settings, where, progress)
            result = summarize(score_blocks(open_scorer(str(model)), test, settings.reading))
            lines.append(f"  {title:<26}perplexity {result.perplexity:.2f}")
        words = stored.info()["corpus"]["words"]
        print(f"\nTrained on {words:,} words of docstrings; the package is the topic.")
        print(f"On {result.words:,} held-out words, with the topic predicted from earlier words:")
        print("\n".join(lines))
        print(f"\nTop words of {_TOPICS_SHOWN} of the {len(stored.topics)} topics:")
        for topic, _ in Counter(row.topic for row in training).most_common(_TOPICS_SHOWN):
            print(f"  {topic:<16}{' '.join(stored.topic_words(topic, 8))}")
