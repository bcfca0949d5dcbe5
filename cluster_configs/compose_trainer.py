"""The program of docker-compose.yml's trainer, the one container that sees the user's folder.

`train` copies the text to the store, trains there, and copies the model back. `fetch` takes only
the last step. Any other command, such as `daskmaxent eval`, is run as it is in the user's folder.
"""

import os
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import click

from daskmaxent.__main__ import run
from daskmaxent.cli import app
from daskmaxent.errors import InputError
from daskmaxent.formats.stored_model import MODEL
from daskmaxent.storage import files
from daskmaxent.storage.folder import Folder, open_draft
from daskmaxent.storage.inputs import find_files

USER_FOLDER = Path("/corpus")
BUCKET = "s3://daskmaxent"
CLUSTER_FILE = Path(__file__).with_name("compose.yaml")
_COPY_BYTES = 8 << 20
_plain_train = app.commands["train"]


@click.command(context_settings={"ignore_unknown_options": True}, add_help_option=False)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
@click.pass_context
def train(context: click.Context, arguments: tuple[str, ...]) -> None:
    usual = ["--cluster", str(CLUSTER_FILE), *arguments]
    with _plain_train.make_context("train", usual, context.parent) as parsed:
        flags = parsed.params
        output = files.absolute_path(flags["output"])
        model = place_in_store(output)
        with open_draft(output, MODEL):  # A folder that cannot be written fails before the work.
            text = upload(flags["inputs"], f"{model}.text")
        flags.update(inputs=(text,), output=model)
        _plain_train.invoke(parsed)
    download(model, output)
    files.remove(text)


@click.command()
@click.argument("model")
def fetch(model: str) -> None:
    """Copy s3://daskmaxent/MODEL to MODEL in your folder."""
    output = files.absolute_path(model)
    download(place_in_store(output), output)


def place_in_store(output: str) -> str:
    if USER_FOLDER not in Path(output).parents:  # It would vanish with the container.
        raise InputError(f"{output} is not within the folder of CORPUS. Give a name such as model.")
    return files.join(BUCKET, *Path(output).relative_to(USER_FOLDER).parts)


def upload(inputs: Sequence[str], folder: str) -> str:
    """Replace the folder's content with the inputs' files, numbered so as to keep their order."""
    sources = find_files(inputs)
    click.echo(f"Copying the text to {folder}", err=True)
    store, bucket = files.open_store(BUCKET)
    with files.explain_store_errors(BUCKET), suppress(FileExistsError):
        store.mkdir(bucket)
    files.remove(folder)
    for number, source in enumerate(sources):
        # A folder's hidden files are not read, and its notes cause a warning.
        url = files.join(folder, f"{number:08}", f"{number}-{os.path.basename(source.path)}")
        with (
            files.open_to_read(source.path) as file,
            files.atomic_writer(url, expected_bytes=source.size or 0) as copy,
        ):
            shutil.copyfileobj(file, copy, _COPY_BYTES)
    return folder


def download(model: str, output: str) -> None:
    stored = Folder.open(model, MODEL)
    with open_draft(output, MODEL) as draft:
        for name in stored.file_infos:
            path = files.join(output, draft.data_folder, f"{name}.parquet")
            files.write(path, stored.verified_bytes(name))
        draft.publish(list(stored.file_infos.values()), stored.description)
    click.echo(f"Copied the model to {os.path.relpath(output)} in your folder", err=True)


def enter_user_folder() -> None:
    """Become the folder's owner, who can read the text and should own the model."""
    if os.getuid() == 0:
        status = USER_FOLDER.stat()
        os.setgroups([])
        os.setgid(status.st_gid)
        os.setuid(status.st_uid)
    os.chdir(USER_FOLDER)


if __name__ == "__main__":
    enter_user_folder()
    command = sys.argv[1:]
    if command[0] not in (train.name, fetch.name):
        try:
            os.execvp(command[0], command)
        except OSError as error:
            sys.exit(f"Error: {command[0]}: {error.strerror}. Use train, fetch or daskmaxent.")
    app.add_command(train)
    app.add_command(fetch)
    run()
