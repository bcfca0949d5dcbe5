"""Finding and running the examples of the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def examples(page):
    """Return each block's language, its code, and the `text` block straight after it, if any."""
    pattern = r"^```(sh|python)\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?"
    return re.findall(pattern, page.read_text("utf-8"), re.M | re.S)


def run_example(language, code, folder):
    """Return what it prints."""
    script = folder / "example"
    script.write_text(code, encoding="utf-8")
    runner = ["bash", "-eo", "pipefail"] if language == "sh" else [sys.executable]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        [*runner, script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, code + done.stderr
    return done.stdout
