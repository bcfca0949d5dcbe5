"""`demo`."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from daskmaxent.api import train
from daskmaxent.cli.demo_corpus import training_and_held_out
from daskmaxent.model.stored import StoredModel
from daskmaxent.options import RuntimeOptions
from daskmaxent.progress import Progress

_MODELS: dict[str, dict[str, Any]] = {
    "trigram without topics": {"topic_words": 0},
    "trigram with topics": {},
    "with topics and triggers": {"triggers": True},
}
_TOPICS_SHOWN = 8


def demo(where: RuntimeOptions) -> None:
    """Unless told where, it starts two local workers."""
    if (where.workers, where.scheduler, where.cluster) == (None, None, None):
        where.workers = 2
    progress, lines = Progress(shown=True), []
    progress.note("Collecting the docstrings of Python's standard library")
    training, held_out = training_and_held_out()
    with tempfile.TemporaryDirectory(prefix="daskmaxent-demo-") as name:
        folder = Path(name, "model")
        for title, options in _MODELS.items():
            progress.note(f"Model: {title}")
            model = train(training, folder, progress=True, **options, **vars(where))
            result = model.evaluate(held_out)
            lines.append(f"  {title:<26}perplexity {result.perplexity:.2f}")
        sections = StoredModel.open(folder).report_sections()
    words = model.info()["corpus"]["words"]
    print(f"\nTrained on {words:,} words of docstrings; the package is the topic.")
    print(f"On {result.words:,} held-out words, with the topic predicted from earlier words:")
    print("\n".join(lines))
    print(f"\nTop words of {_TOPICS_SHOWN} of the {len(model.topics)} topics:")
    lists = {k: v for section in sections for k, v in section.word_lists.items()}
    for topic, _ in Counter(training["topic"].to_pylist()).most_common(_TOPICS_SHOWN):
        print(f"  {topic:<16}{' '.join(lists[topic][:8])}")
