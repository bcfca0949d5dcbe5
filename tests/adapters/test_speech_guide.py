"""The blocks of docs/speech.md run. Stored log-probabilities stand in for the acoustic model."""

import shutil
import subprocess

import numpy as np
import pytest
from manual import ROOT, examples, run_example
from outside_tools import outside_module, require


@pytest.mark.decoders
def test_the_guide_goes_from_text_to_transcripts(speech, tmp_path):
    for library in ("pyctcdecode", "flashlight", "transformers"):
        outside_module(library)
    require(shutil.which("flite"), "flite")
    (tmp_path / "train.txt").write_text("\n".join([*speech.story, ""] * 6))
    written = [f"{sentence.capitalize()}." for sentence in speech.story]
    (tmp_path / "written.txt").write_text("\n".join([*written, ""] * 6))
    (talk := tmp_path / "talk").mkdir()
    np.save(tmp_path / "labels.npy", speech.labels)
    for number, log_probs in enumerate(speech.utterances):
        np.save(talk / f"{number}.npy", log_probs)
    sentence = speech.sentences[1]  # Without a model, both networks write "flower" in it.
    subprocess.run(["flite", "-voice", "rms", "-t", sentence, talk / "1.wav"], check=True)

    blocks = [
        block[:2] for block in examples(ROOT / "docs/speech.md") if "Wav2Vec2" not in block[1]
    ]
    _, *transcripts = (run_example(language, code, tmp_path) for language, code in blocks)
    assert len(transcripts) == 3
    for transcript in transcripts:
        assert sentence in transcript.lower()
