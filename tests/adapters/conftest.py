"""A little speech, and models of its story.

`speech.npz` has wav2vec2's log-probabilities for the story's second half, which a Piper voice read
in noise. `benchmarks/speech.py story.txt speech.npz --passages 1 --words 40` made it.
"""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from outside_tools import trained

HERE = Path(__file__).parent
STORY = (HERE / "story.txt").read_text().splitlines()
MODELS = {"n-grams": {}, "best": {"order": 4, "classes": 5, "skips": True, "cache": 30}}


@pytest.fixture(scope="session")
def speech():
    stored = np.load(HERE / "speech.npz")
    return SimpleNamespace(
        labels=stored["labels"].tolist(),
        sentences=stored["sentences"].tolist(),
        utterances=np.split(stored["log_probs"], np.cumsum(stored["frame_counts"])[:-1]),
        story=STORY,
    )


@pytest.fixture(scope="session")
def story_models(tmp_path_factory):
    """A folder with each of `MODELS`, and the n-grams as `model.arpa`."""
    folder = tmp_path_factory.mktemp("story")
    models = [trained(STORY * 6, folder / name, **options) for name, options in MODELS.items()]
    models[0].export(folder / "model.arpa")
    return folder


@pytest.fixture(params=MODELS)
def model_path(request, story_models):
    return story_models / request.param
