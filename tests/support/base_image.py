"""A base image for the Dockerfile, made without a container registry.

Debian's Python comes from debootstrap. The dependencies' wheels are put in the image, and its pip
is pointed at them, so the Dockerfile builds unchanged with no network. Docker keeps both images
between runs. Run this file to make the base and print its name, for BASE_IMAGE.
"""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

PROJECT = Path(__file__).parents[2]
SUITE, PYTHON, GLIBC_MINOR = "bookworm", "3.11", 36
DEBIAN = f"daskmaxent-test-debian:{SUITE}"
RECIPE = f"""\
FROM {DEBIAN}
COPY wheels /wheels
ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done.stdout


def has_image(name):
    return subprocess.run(["docker", "image", "inspect", name], capture_output=True).returncode == 0


def requirements():
    settings = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    project = settings["project"]
    extra = project["optional-dependencies"]["s3"]
    return [*project["dependencies"], *extra, *settings["build-system"]["requires"]]


def import_debian(scratch):
    if has_image(DEBIAN):
        return
    root, archive = scratch / "root", scratch / "root.tar"
    run("debootstrap", "--variant=minbase", "--include=python3,python3-venv", SUITE, root)
    unused = ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale")
    run("tar", "-C", root, *(f"--exclude=./{path}" for path in unused), "-cf", archive, ".")
    path = "ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    run("docker", "import", "--change", path, archive, DEBIAN)


def download_wheels(folder):
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(5, GLIBC_MINOR + 1))]
    platforms = [f"--platform={tag}_{platform.machine()}" for tag in tags]
    target = ["--only-binary=:all:", f"--python-version={PYTHON}", *platforms]
    run(sys.executable, "-m", "pip", "download", "--dest", folder, *target, *requirements())


def base_image():
    """The name of the base to build on; None for the official one, where ours cannot be made."""
    if "BASE_IMAGE" in os.environ:
        return os.environ["BASE_IMAGE"]
    digest = hashlib.sha256(repr((RECIPE, requirements())).encode()).hexdigest()[:12]
    name = f"daskmaxent-test-base:{digest}"
    if has_image(name):
        return name
    if not has_image(DEBIAN) and not (shutil.which("debootstrap") and os.geteuid() == 0):
        return None
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as executor:
        context = Path(folder, "context")
        debian = executor.submit(import_debian, Path(folder))
        download_wheels(context / "wheels")
        debian.result()
        (context / "Dockerfile").write_text(RECIPE)
        run("docker", "build", "--tag", name, context)
    return name


if __name__ == "__main__":
    print(base_image() or sys.exit("This needs debootstrap, and to be run as root."))
