"""Base images for the Dockerfiles, made without a container registry.

Debian's Python comes from debootstrap. One image has the dependencies' wheels, and the other has
micromamba and MinIO's package, so both Dockerfiles build unchanged with no network. Docker keeps
the images between runs. Run this file to make them and print BASE_IMAGE=... and MAMBA_IMAGE=...
"""

import hashlib
import json
import os
import platform
import re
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
PYTHON_RECIPE = f"""\
FROM {DEBIAN}
COPY wheels /wheels
ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
"""
MAMBA_RECIPE = f"""\
FROM {DEBIAN}
COPY micromamba /usr/bin/
COPY channels /channels
ENV MAMBA_ROOT_PREFIX=/opt/conda MAMBA_CHANNEL_ALIAS=file:///channels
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


def download_wheels(context):
    folder = context / "wheels"
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(5, GLIBC_MINOR + 1))]
    platforms = [f"--platform={tag}_{platform.machine()}" for tag in tags]
    target = ["--only-binary=:all:", f"--python-version={PYTHON}", *platforms]
    run(sys.executable, "-m", "pip", "download", "--dest", folder, *target, *requirements())


def minio_package():
    dockerfile = (PROJECT / "cluster_configs" / "store.Dockerfile").read_text()
    return re.search(r"minio-server\S*", dockerfile)[0]


def download_minio(context):
    """Make a copy of conda-forge that has only MinIO and what it needs."""
    cache, prefix = context.parent / "cache", context.parent / "minio"
    create = ["create", "--yes", "--prefix", prefix, "--channel", "conda-forge", minio_package()]
    run("micromamba", *create, env=os.environ | {"CONDA_PKGS_DIRS": str(cache)})
    records = [json.loads(path.read_text()) for path in prefix.glob("conda-meta/*.json")]
    for subdir in {"noarch", *(record["subdir"] for record in records)}:
        folder = context / "channels" / "conda-forge" / subdir
        folder.mkdir(parents=True)
        packages = {record["fn"]: record for record in records if record["subdir"] == subdir}
        for name, record in packages.items():
            del record["url"], record["channel"]
            shutil.copy(next(cache.rglob(name)), folder)
        (folder / "repodata.json").write_text(json.dumps({"packages.conda": packages}))
    shutil.copy(shutil.which("micromamba"), context)


def make_image(role, recipe, contents, download, programs=()):
    """Return the image's name, or None where it cannot be made."""
    digest = hashlib.sha256(repr((recipe, contents)).encode()).hexdigest()[:12]
    name = f"daskmaxent-test-{role}:{digest}"
    if has_image(name):
        return name
    has_debian = has_image(DEBIAN) or (shutil.which("debootstrap") and os.geteuid() == 0)
    if not has_debian or not all(map(shutil.which, programs)):
        return None
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as executor:
        context = Path(folder, "context")
        debian = executor.submit(import_debian, Path(folder))
        download(context)
        debian.result()
        (context / "Dockerfile").write_text(recipe)
        run("docker", "build", "--tag", name, context)
    return name


def base_images():
    """Return the build's variables. One that is left out means the official image."""
    images = {
        "BASE_IMAGE": ("base", PYTHON_RECIPE, requirements(), download_wheels),
        "MAMBA_IMAGE": ("mamba", MAMBA_RECIPE, minio_package(), download_minio, ["micromamba"]),
    }
    names = {key: os.environ.get(key) or make_image(*image) for key, image in images.items()}
    return {key: name for key, name in names.items() if name}


if __name__ == "__main__":
    made = base_images()
    if len(made) < 2:
        sys.exit("This needs debootstrap and micromamba, and to be run as root.")
    print(*(f"{key}={name}" for key, name in made.items()))
