import re
import shutil
import subprocess
import sys

import pytest
from outside_tools import EXAMPLES, outside_module, require, trained

SENTENCES = ["the dog is in the garden", "i think the weather is cold", "the car is in the garage"]


def run(script, *arguments):
    command = [sys.executable, EXAMPLES / "speech" / script, *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.clusters
def test_speech_is_decoded_with_an_export_and_rescored(tmp_path, monkeypatch):
    outside_module("pocketsphinx")
    require(shutil.which("flite"), "flite")
    monkeypatch.chdir(tmp_path)
    trained([*SENTENCES, "a dock is old"] * 3, "model").export("model.arpa")
    (tmp_path / "said.tsv").write_text("doc\ttext\n" + "".join(f"d\t{s}\n" for s in SENTENCES))
    run("decode.py", "said.tsv", "model.arpa", "lists/test")
    shutil.copytree("lists/test", "lists/dev")
    scores = re.findall(r"\t(-\d+\.\d+)\t", (tmp_path / "lists/test/nbest.tsv").read_text())
    assert len(set(scores)) > 2 * len(SENTENCES)
    output = run("compare.py", "lists", "ours=model")
    assert "| 0.00% | 0.00% (0.0 to 0.0) |" in output
    assert "3 utterances of synthetic speech, 18 words" in output
