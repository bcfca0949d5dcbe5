"""Write commands.md and api.md, from the command line's help and the public docstrings."""

import ast
import inspect
import re
import textwrap
from collections import defaultdict
from pathlib import Path
from typing import Any

import click
from click.testing import CliRunner

import daskmaxent
from daskmaxent.api.jobs import JobMethods
from daskmaxent.cli import app

COMMANDS_HEAD = """\
# Commands

This is the text of `--help`. Defaults are in brackets, and the flags that several commands take are
[at the end](#shared-flags).

Results go to standard output, and progress to standard error. The exit status is 2 for bad usage
or input, 1 if the disk or the memory ran out, and 128 plus the signal's number after an interrupt.
"""
API_HEAD = """\
# Python API

Only these names are public, and those of the adapters for [speech decoders](speech.md) and [the
kenlm module](from-kenlm.md). Python's `help` gives more details, and examples.
"""


def code_flags(text: str) -> str:
    """Put flags and markers in backquotes, so that Markdown leaves them as they are."""
    pieces = text.split("`")
    flag_or_marker = re.compile(r"--[a-z][\w-]*(?: \d+)?|</?\w+>")
    pieces[::2] = [flag_or_marker.sub(r"`\g<0>`", piece) for piece in pieces[::2]]
    return "`".join(pieces)


def flag_row(option: click.Option) -> str:
    usage = " ".join(filter(None, [", ".join(option.opts), option.metavar]))
    cells = f"`{usage}`", code_flags(option.help or "")
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def flag_table(rows: list[str]) -> str:
    return "\n".join(["| flag | meaning |", "|---|---|", *rows])


def commands_page() -> str:
    """A flag that several commands share is listed once, with those commands."""
    commands_by_row = defaultdict(list)
    for name, command in app.commands.items():
        # A command loads its flags when it is run.
        CliRunner().invoke(app, [name, "--help"], catch_exceptions=False)
        for option in command.params:
            if isinstance(option, click.Option):
                commands_by_row[flag_row(option)].append(name)
    rows_by_commands = defaultdict(list)
    for row, names in commands_by_row.items():
        rows_by_commands[tuple(names)].append(row)

    sections = [COMMANDS_HEAD.strip()]
    for name, command in app.commands.items():
        arguments = [p.metavar or "" for p in command.params if isinstance(p, click.Argument)]
        sections += [f"## {name}", "    " + " ".join(["daskmaxent", name, *arguments])]
        sections.append(code_flags(command.help or "").strip())
        if (name,) in rows_by_commands:
            sections.append(flag_table(rows_by_commands[name,]))
    sections.append("## Shared flags")
    for names, rows in rows_by_commands.items():
        if len(names) > 1:
            sections += ["### Of " + ", ".join(names), flag_table(rows)]
    return "\n\n".join(sections) + "\n"


def as_markdown(docstring: str) -> str:
    """Convert the sections of a Google-style docstring, and leave some out."""

    def section(match: re.Match[str]) -> str:
        title = match[1]
        body = textwrap.dedent(match[2]).strip()
        if title in ("Example", "Raises"):
            return ""
        if title == "Returns":
            return f"\n{title}: {body}\n"
        return "\n" + re.sub(r"^(\S[^:\n]*):", r"- `\1`:", body, flags=re.M) + "\n"

    text = re.sub(r"^(\w+):\n((?: {4}.*\n?)+)", section, docstring, flags=re.MULTILINE)
    return re.sub(r"\n{3,}", "\n\n", text).strip()


def signature(function: Any) -> str:
    """Give the parameters as the source has them, without their types."""
    [definition] = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    for node in ast.walk(definition.args):
        if isinstance(node, ast.arg):
            node.annotation = None
    return "(" + ast.unparse(definition.args).removeprefix("self").removeprefix(", ") + ")"


def api_entry(name: str, value: Any, level: str) -> str:
    """An error, or a method that commands.md describes as a command, gets only its summary."""
    title = name + (signature(value) if inspect.isfunction(value) else "")
    text = as_markdown(inspect.getdoc(value) or "")
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if is_error or value in vars(JobMethods).values():
        text, *_ = text.split("\n\n")
    return f"{level} `{title}`\n\n{text}"


def api_page() -> str:
    first = ["train", "load", "Model", "State", "Batch", "Evaluation"]
    sections = [API_HEAD.strip()]
    for name in dict.fromkeys([*first, *daskmaxent.__all__]):
        sections.append(api_entry(name, getattr(daskmaxent, name), "##"))
        # `Model` inherits its methods, and those of its bases come first.
        owners = getattr(daskmaxent, name).__mro__[::-1] if name in ("Model", "Batch") else ()
        for member, value in (item for owner in owners for item in vars(owner).items()):
            if not member.startswith("_") or member == "__contains__":
                sections.append(api_entry(f"{name}.{member}", value, "###"))
    return "\n\n".join(sections) + "\n"


PAGES = {"commands.md": commands_page, "api.md": api_page}

if __name__ == "__main__":
    for file_name, make_page in PAGES.items():
        Path(__file__).with_name(file_name).write_text(make_page(), encoding="utf-8", newline="\n")
