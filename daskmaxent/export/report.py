"""One self-contained HTML page about a model and its training."""

import os
from importlib import resources
from pathlib import PurePath
from typing import Any

import jinja2

from daskmaxent.errors import InputError
from daskmaxent.export.charts import FRAME, Plot, line_plot
from daskmaxent.model.stored import StoredModel
from daskmaxent.storage import files
from daskmaxent.storage.finding import format_suffix
from daskmaxent.storage.outputs import open_output


def write_report(stored: StoredModel, path: files.PathLike) -> None:
    path = os.fspath(path)
    if path != files.STANDARD_STREAM and format_suffix(path) not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page. Give a name that ends in .html.")
    if stored.is_from_arpa:
        raise InputError(
            f"{stored.folder.path} comes from an ARPA file: there is no training to report."
        )
    pages = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    pages.filters |= {
        "grouped": "{:,}".format,
        "count_of": lambda count, noun: f"{count:,} {noun}{'s' * (count != 1)}",
        "duration": _duration,
        "setting": _setting,
    }
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    info = stored.info()
    page = pages.from_string(template).render(
        name=PurePath(stored.folder.path).name,
        info=info,
        frame=FRAME,
        convergence=_convergence(info),
        sections=stored.report_sections(),
    )
    with open_output(path) as file:
        file.write(page.encode(errors="backslashreplace"))


def _convergence(info: dict[str, Any]) -> dict[str, Plot]:
    history = info["training"]["history"]
    if len(history) < 2:
        return {}
    tokens = max(info["corpus"]["words"] + info["corpus"]["sentences"], 1)
    objective = [step["objective"] / tokens for step in history]
    iterations = [step["iteration"] for step in history]
    plots = {"Objective, in nats a token": line_plot(iterations, objective, "iteration")}
    above = [
        (step["seconds"], value - objective[-1])
        for step, value in zip(history, objective, strict=True)
        if value > objective[-1]
    ]
    if len(above) > 1:
        seconds, gaps = zip(*above, strict=True)
        plots["Distance from the final objective"] = line_plot(seconds, gaps, "seconds", log_y=True)
    return plots


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{1 if seconds >= 10 else 2}f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def _setting(value: Any) -> str:
    if value is None or value == []:
        return "\N{EN DASH}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(_setting, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)
