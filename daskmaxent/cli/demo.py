"""`demo`."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from daskmaxent.options import Where

_MODELS: dict[str, dict[str, Any]] = {
    "trigram without topics": {"topic_words": 0},
    "trigram with topics": {},
    "with topics and triggers": {"triggers": True},
}
_TOPICS_SHOWN = 8


def demo(where: Where) -> None:
    """Train on the standard library's docstrings, on two local Dask workers."""
    from daskmaxent.cli import demo_corpus
    from daskmaxent.cli.score import open_scorer
    from daskmaxent.corpus.source import Corpus
    from daskmaxent.model.evaluation import score_blocks, summarize
    from daskmaxent.progress import Progress
    from daskmaxent.training.run import train_model
    from daskmaxent.training.settings import Settings

    if (where.workers, where.scheduler, where.cluster) == (None, None, None):
        where.workers = 2
    progress = Progress(shown=True)
    progress.note("Collecting the docstrings of Python's standard library")
    training, held_out = demo_corpus.training_and_held_out()
    lines = []
    with tempfile.TemporaryDirectory(prefix="daskmaxent-demo-") as name:
        train, test, model = (Path(name, each) for each in ("train.tsv", "test.tsv", "model"))
        demo_corpus.write_table(train, training)
        demo_corpus.write_table(test, held_out)
        for title, options in _MODELS.items():
            progress.note(f"Model: {title}")
            settings = Settings.of(options | vars(where))
            stored = train_model(Corpus(train, settings.reading), model, settings, progress)
            result = summarize(
                score_blocks(open_scorer(str(model)), Corpus(test, settings.reading))
            )
            lines.append(f"  {title:<26}perplexity {result.perplexity:.2f}")
        words = stored.info()["corpus"]["words"]
        print(f"\nTrained on {words:,} words of docstrings; the package is the topic.")
        print(f"On {result.words:,} held-out words, with the topic predicted from earlier words:")
        print("\n".join(lines))
        print(f"\nTop words of {_TOPICS_SHOWN} of the {len(stored.topics)} topics:")
        lists = {k: v for section in stored.sections() for k, v in section.word_lists.items()}
        for topic, _ in Counter(row.topic for row in training).most_common(_TOPICS_SHOWN):
            print(f"  {topic:<16}{' '.join(lists[topic][:8])}")
