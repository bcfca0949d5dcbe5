"""The demo, from a copy of the package that is installed outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def install(requirement, target):
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--target", target, requirement)
    return {
        path.relative_to(target): path.read_bytes()
        for path in target.glob("daskmaxent/**/*")
        if path.is_file() and path.suffix != ".pyc"
    }


@pytest.mark.clusters
@pytest.mark.timeout(600)
def test_the_demo_runs_from_a_wheel_and_a_git_url_installs_the_same(tmp_path):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "daskmaxent", source / "daskmaxent")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "A copy"]):
        call(*git, *step)
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, source)
    installed = install(*tmp_path.glob("*.whl"), site)
    assert install(f"git+{source.as_uri()}", tmp_path / "from-git") == installed
    assert Path("daskmaxent/tasks/report.html.jinja") in installed

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    printed = call(site / "bin" / "daskmaxent", "demo", **outside)
    assert list(site.rglob("*.nbi")), "the demo compiled its kernels in another copy"
    plain, topics, triggers = map(float, re.findall(r"perplexity ([\d.]+)", printed))
    assert plain > topics > triggers
    assert re.search(r"asyncio .*coroutine", printed)
